"""Measured runs of foamrom on the extruded cases."""

import shutil
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import cache, partial
from pathlib import Path
from typing import Any

from foamrom.arrays import Floats
from foamrom.basis.training import Training
from foamrom.model.model_file import ModelFamily, load_family
from foamrom.workflow.cache.archives import load_result
from harness.bench import HUNDREDTH, Bench, Size
from harness.processes import THREADS, Measurement, measure, warm

MODES = 8
SPACES = {"cartesian": "Cartesian", "mesh": "Mesh (the default)", "projected": "Mesh with projection"}
INPUT = "The input is the solved 2D turbulent cylinder, extruded to a binary OpenFOAM case."


@dataclass(frozen=True, eq=False)
class LargeRun:
    measurement: Measurement
    singular_values: Floats
    family: ModelFamily | None
    written: list[int]  # The sizes of the field files.

    @property
    def summary(self) -> dict[str, Any]:
        return self.measurement.value


@cache
def large_run(
    bench: Bench, case: Path, size: Size, space: str, last: str | None = None, ranks: int = 1, threads: int = THREADS
) -> LargeRun:
    """Up to the stage `last`, with compiled code and a warm page cache. The fields are deleted afterwards."""
    _compile(bench, space, min(ranks, 2))
    warm(case)
    return _run(bench, case, size, space, last, ranks, threads)


def default_run(bench: Bench, case: Path) -> LargeRun:
    """A whole one on the mesh, with a warm page cache."""
    warm(case)
    return _run(bench, case, bench.size, "mesh", None, 1, THREADS)


def two_at_once(bench: Bench, case: Path, size: Size, space: str, last: str) -> list[LargeRun]:
    """Serial runs that share nothing but the machine."""
    warm(case)
    with ThreadPoolExecutor(2) as pool:
        return list(pool.map(partial(_run, bench, case, size, space, last, 1, 1), ("large", "beside")))


@cache
def bare_gib(ranks: int = 1) -> float:
    return measure("harness.pipeline_jobs:idle", ranks=ranks, threads=1).gib


@cache
def _compile(bench: Bench, space: str, ranks: int) -> None:
    small = "projected" if space == "mesh" else space
    _run(bench, bench.extruded(HUNDREDTH, ranks), HUNDREDTH, small, None if ranks == 1 else "fit", ranks, 1)


def _run(
    bench: Bench, case: Path, size: Size, space: str, last: str | None, ranks: int, threads: int, folder: str = "large"
) -> LargeRun:
    output = bench.scratch(folder)
    options = {"output": output, "modes": MODES} | ({"pressure_projection": True} if space == "projected" else {})
    options |= {"spacing": size.spacing} if space == "cartesian" else {}
    options |= {"hold_out": 0} if last == "pod" else {}
    measurement = measure("harness.pipeline_jobs:stages", case, last, options, ranks=ranks, threads=threads)
    written = [path.stat().st_size for path in output.glob("fields/[0-9]*/*")]
    singular_values = load_result(output / "work/pod", Training).singular_values[:MODES]
    family = None if last == "pod" else load_family(output / "model.npz")
    shutil.rmtree(output)
    return LargeRun(measurement, singular_values, family, written)
