"""Friction that is no polynomial: a shear-thinning fluid and a Forchheimer zone, with their terms and without."""

import shutil
from collections.abc import Iterator
from pathlib import Path

from harness.bench import Bench
from harness.nonlinear_friction import SIGNALS
from harness.tables import Cell, Table, at_most, equal, percent
from harness.trained import trained
from harness.variations import edit

import foamrom

_SHEAR = "wallShearStress"
_ERRORS = "RMS errors in % of the solver's fluctuation"
#: For each flow, the edit that hides its term. The constant viscosity is about that of the stenosis's wall layers.
_HIDDEN = {
    "stenosis": ("transportProperties", "^transportModel.*", "transportModel Newtonian; nu 0.02;"),
    "screen": ("fvOptions", r"^ +f .*", "f (0 0 0);"),
}


def _without_its_term(bench: Bench, flow: str, case: Path) -> Path:
    """Links to the same snapshots, under dictionaries that lack the term."""
    folder = bench.scratch(f"without-{case.parent.name}-{case.name}")
    shutil.copytree(case / "constant", folder / "constant")
    for path in case.iterdir():
        if path.name != "constant":
            (folder / path.name).symlink_to(path)
    file, pattern, replacement = _HIDDEN[flow]
    edit(folder / "constant" / file, pattern, replacement)
    return folder


def _rows(bench: Bench, flow: str) -> Iterator[list[Cell]]:
    training = bench.solved(f"{flow}-training")
    result = trained(bench, flow, "predict", with_cases=[training], fields=[_SHEAR])
    cases = (bench.solved(flow), *sorted(training.glob("run*")))
    lacking, *runs = (_without_its_term(bench, flow, case) for case in cases)
    foamrom.run(lacking, "predict", with_cases=runs)
    verdict = equal(result.summary["models"]["eapg-matrix"]["verdict"], "attracting")
    for signal in SIGNALS:
        run = bench.solved(f"{flow}-{signal}")
        errors = foamrom.check(result.summary["case"], run, output=result.output)["rmsErrors"]
        without = foamrom.check(lacking, _without_its_term(bench, flow, run))["rmsErrors"]
        others = [errors["p"], errors[_SHEAR], without["U"], without["p"]]
        yield [run.name, result.summary["modes"], verdict, at_most(percent(errors["U"]), 5, "%"), *map(percent, others)]


def driven(bench: Bench) -> Iterator[Table]:
    header = ["Run", "Modes", "Verdict", "U", "p", "Wall shear", "U without the term", "p without the term"]
    rows = [row for flow in _HIDDEN for row in _rows(bench, flow)]
    yield Table(f"New inlet signals in a shear-thinning fluid, and through a Forchheimer zone: {_ERRORS}", header, rows)


def wake(bench: Bench) -> Iterator[Table]:
    result = trained(bench, "thinning-wake", "predict", fields=[_SHEAR])
    summary = result.summary
    held_out = f"{summary['times']['heldOut'][0]}:"
    errors = foamrom.check(summary["case"], summary["case"], time=held_out, output=result.output)["rmsErrors"]
    verdict = equal(summary["models"]["eapg-matrix"]["verdict"], "attracting")
    row = [summary["modes"], verdict, *(percent(errors[name]) for name in ("U", "p", _SHEAR, "Cd", "Cl"))]
    header = ["Modes", "Verdict", "U", "p", "Wall shear", "Cd", "Cl"]
    yield Table(f"The cylinder's wake in a shear-thinning fluid, held out: {_ERRORS}", header, [row])
