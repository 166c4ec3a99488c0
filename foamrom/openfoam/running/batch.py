"""Solving prepared cases to their end times: here, or as Slurm jobs. A case that was cut short carries on."""

import asyncio
import os
import shutil
import threading
from collections.abc import Mapping
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from foamrom.errors import FoamromError
from foamrom.openfoam.case.folders import Copy, find_copies
from foamrom.openfoam.case.times import time_directories
from foamrom.openfoam.running.programs import run_program
from foamrom.openfoam.running.solver import following, latest_time
from foamrom.parallel.threads import thread_count
from foamrom.progress import Advance, listener


def is_solved(case: Path, end: float, step: float) -> bool:
    return latest_time(find_copies(case)[0]).value > end - step / 2


def solve_cases(ends: Mapping[Path, float], solver: str, advance: Advance) -> None:
    """Those that are not decomposed run side by side, as far as the cores go."""
    copies = {case: find_copies(case)[0] for case in ends}
    starts = {case: _drop_incomplete_times(copy) for case, copy in copies.items()}
    if shutil.which("sbatch") and "SLURM_JOB_ID" not in os.environ:
        asyncio.run(_submit(list(copies.values()), solver))
        return
    stop = threading.Event()

    def solve(case: Path) -> None:
        follow = following(starts[case], ends[case], advance)

        def on_line(line: str) -> None:
            if stop.is_set():
                raise InterruptedError
            follow(line)

        if not stop.is_set():
            run_program(case, solver, ranks=copies[case].subdomains, on_line=on_line)

    ranks = max((copy.subdomains for copy in copies.values()), default=1)
    with ThreadPoolExecutor(max(thread_count() // ranks, 1)) as pool:
        try:
            list(pool.map(solve, ends))
        finally:
            stop.set()


def _drop_incomplete_times(copy: Copy) -> float:
    """Returns the time that the solver will start from."""
    latest = latest_time(copy).value
    for folder in copy.folders:
        for time in time_directories([folder]):
            if time.value > latest:
                shutil.rmtree(folder.path / time.name)
    return latest


async def _submit(copies: list[Copy], solver: str) -> None:
    from foamlib import AsyncSlurmFoamCase

    listener().say(f"Submitting {len(copies)} job(s) to Slurm, and waiting for them.")
    jobs = (
        AsyncSlurmFoamCase(copy.root).run([solver], parallel=copy.subdomains > 1, cpus=copy.subdomains)
        for copy in copies
    )
    for copy, outcome in zip(copies, await asyncio.gather(*jobs, return_exceptions=True), strict=True):
        if isinstance(outcome, Exception):
            raise FoamromError(f"{copy.root}: the Slurm job failed ({outcome}). See its log.") from outcome
