"""Flows that settle: two lid-driven cavities, with default settings."""

import os
import shutil
from collections.abc import Iterator
from pathlib import Path

from foamlib import FoamCase
from harness.bench import Bench
from harness.tables import Cell, Table, at_most, equal, percent

import foamrom
from foamrom.openfoam.running.programs import run_program

_TUTORIALS = Path(os.environ.get("FOAM_TUTORIALS", "/usr/share/doc/openfoam-examples/examples"))


def tables(bench: Bench) -> Iterator[Table]:
    cases = {"Re = 500": bench.solved("cavity"), "OpenFOAM's own, at every step": _stock_cavity(bench)}
    yield Table(
        "Lid-driven cavities from rest",
        ["Cavity", "r", "Held out: U", "p", "Whole record: U", "p", "Headline over check", "Verdict"],
        [_row(bench, name, case) for name, case in cases.items()],
        "RMS errors over the whole record's fluctuation. The first snapshot's p counts in neither. In OpenFOAM's own, "
        "the level of p jumps in the solver's first steps, which makes most of the error over the whole record.",
    )


def _row(bench: Bench, name: str, case: Path) -> list[Cell]:
    output = bench.scratch("settling")
    summary = foamrom.run(case, "reconstruct", output=output)
    checked = foamrom.check(case, case, output=output)["rmsErrors"]
    ratio = summary["headline"]["rmsError"] / checked["U"]
    return [
        name,
        summary["modes"],
        at_most(percent(summary["fields"]["U"]["heldOutRmsError"]), 2, "%"),
        at_most(percent(summary["fields"]["p"]["heldOutRmsError"]), 4, "%"),
        at_most(percent(checked["U"]), 2, "%"),
        at_most(percent(checked["p"]), 4, "%"),
        at_most(max(ratio, 1 / ratio), 1.5),
        equal(summary["models"]["eapg-matrix"]["verdict"], "attracting"),
    ]


def _stock_cavity(bench: Bench) -> Path:
    case = shutil.copytree(_TUTORIALS / "incompressible/icoFoam/cavity/cavity", bench.scratch("stock-cavity"))
    FoamCase(case).control_dict["writeInterval"] = 1
    for program in ("blockMesh", "icoFoam"):
        run_program(case, program)
    return case
