"""What the help imports, and what a second run compiles."""

import re
import shutil
import sys
from collections.abc import Iterator
from pathlib import Path

from harness.bench import Bench
from harness.comparing import fastest
from harness.processes import execute, measure
from harness.tables import Table, at_most, equal
from numba.core.event import install_recorder

from foamrom.cli.main import main

_HEAVY = {"numpy", "scipy", "numba", "matplotlib", "mpi4py", "pyamg", "foamlib", "jinja2", "pyvista", "vtkmodules"}


def tables(bench: Bench) -> Iterator[Table]:
    command = ("-m", "foamrom", "-help")
    imported = set(re.findall(r"\| +(\w+)", execute(sys.executable, "-X", "importtime", *command)))
    if "foamrom" not in imported:
        raise RuntimeError("Python's list of imports was not understood")
    cache = str(bench.scratch("compiled"))
    first, second = (
        measure("suite.online_startup:demo", bench.scratch("demo"), NUMBA_CACHE_DIR=cache) for _ in range(2)
    )
    if not first.value:
        raise RuntimeError("No compilation was seen with an empty cache, so none would be seen later")
    heavy = equal(", ".join(sorted(imported & _HEAVY)) or "none", "none")
    yield Table(
        "Starting up",
        ["Command", "Time, s", "Over a later one", "Heavy imports", "Functions compiled"],
        [
            ["`foamrom -help`", fastest(lambda: execute(sys.executable, *command))[0], None, heavy, None],
            ["`foamrom demo`, the first ever", first.wall, at_most(first.wall / second.wall, 4), None, first.value],
            ["`foamrom demo`, again in a new folder", second.wall, None, None, at_most(second.value, 0, "")],
        ],
    )


def demo(folder: Path) -> int:
    """How many functions Numba compiled in this process."""
    with install_recorder("numba:compile") as recorder:
        if main(["demo", str(folder)]):
            raise RuntimeError("The demo failed")
    shutil.rmtree(folder)
    return sum(event.is_start for _, event in recorder.buffer)
