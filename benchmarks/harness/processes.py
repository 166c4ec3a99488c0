"""Measuring a function in fresh processes, so that time, peak memory and thread counts are its own."""

import os
import pickle
import subprocess
import sys
import tempfile
import time
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from foamrom.openfoam.running.programs import MPI_SETTINGS
from foamrom.parallel.threads import usable_cores
from harness.child import Rank

#: Of every contender, unless a benchmark says otherwise.
THREADS = int(os.environ.get("OMP_NUM_THREADS") or usable_cores())


@dataclass(frozen=True)
class Measurement:
    wall: float  # From launch to exit, imports included.
    ranks: tuple[Rank, ...]

    @property
    def value(self) -> Any:
        return self.ranks[0].value

    @property
    def seconds(self) -> float:
        """Of the call alone."""
        return max(rank.seconds for rank in self.ranks)

    @property
    def gib(self) -> float:
        """The largest peak of resident memory among the ranks."""
        return max(rank.peak_bytes for rank in self.ranks) / 2**30


def execute(*words: object, environment: Mapping[str, str] | None = None) -> str:
    """What the program printed, on both streams."""
    command = [str(word) for word in words]
    done = subprocess.run(
        command,
        env=MPI_SETTINGS | dict(os.environ) | dict(environment or {}),
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
        errors="replace",
    )
    if done.returncode:
        raise RuntimeError(f"{' '.join(command)} ended with status {done.returncode}:\n{done.stdout[-3000:]}")
    return done.stdout


def measure(function: str, *arguments: Any, ranks: int = 1, threads: int = THREADS, **variables: str) -> Measurement:
    """Call "module:function" on each rank of a new run, with further environment `variables`."""
    paths = [str(Path(__file__).parents[1]), *filter(None, [os.environ.get("PYTHONPATH")])]
    environment = {"OMP_NUM_THREADS": str(threads), "PYTHONPATH": os.pathsep.join(paths), **variables}
    launcher = ["mpirun", "-np", ranks] if ranks > 1 else []
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        (folder / "call").write_bytes(pickle.dumps((function, arguments)))
        start = time.perf_counter()
        code = "from harness.child import main; main()"
        execute(*launcher, sys.executable, "-c", code, folder, environment=environment)
        wall = time.perf_counter() - start
        return Measurement(wall, tuple(pickle.loads(path.read_bytes()) for path in folder.glob("*.rank")))


def warm(case: Path) -> None:
    """Finish pending writes, bring the case's files into the page cache, and touch the memory that a run will need.

    A virtual machine returns free memory to its host, and is slow to get it back. Without the touch, a run would be
    the faster the more memory the one before it had used.
    """
    os.sync()
    size = sum(len(path.read_bytes()) for path in case.rglob("*") if path.is_file())
    free = os.sysconf("SC_AVPHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    np.ones(min(3 * size, free * 9 // 10), np.uint8)
