"""What one period costs pimpleFoam."""

import shutil
from functools import cache

from foamrom.openfoam.case.directory import open_case
from foamrom.openfoam.running.programs import run_program
from harness.bench import Bench
from harness.comparing import fastest
from harness.forces import shedding


@cache
def solver_seconds(bench: Bench, name: str, period: float | None = None) -> float:
    """On one core, from the last snapshot on, and with no fields written. The period is the shedding's by default."""
    case, copy = bench.solved(name), bench.scratch("solver")
    last = open_case(case).times[-1]
    for folder in ("system", "constant", last.name):
        shutil.copytree(case / folder, copy / folder)
    with (copy / "system/controlDict").open("a") as file:
        file.write(f"\nendTime {last.value + (period or shedding(case).period):.10g};\nwriteInterval 1000;\n")
    return fastest(lambda: run_program(copy, "pimpleFoam"), repeats=1)[0]
