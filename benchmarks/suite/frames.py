"""Rotating frames at speeds that no training run had: a stirred tank under MRF, and an impeller under SRF."""

from collections.abc import Iterator

from harness.bench import Bench
from harness.tables import Cell, Table, at_most, equal, percent
from harness.trained import trained
from harness.turning_frames import FACTORS, SIGNALS

import foamrom


def _rows(bench: Bench, flow: str, tests: tuple[object, ...]) -> Iterator[list[Cell]]:
    result = trained(bench, flow, "predict", with_cases=[bench.solved(f"{flow}-training")])
    verdict = equal(result.summary["models"]["eapg-matrix"]["verdict"], "attracting")
    for run in (bench.solved(f"{flow}-{test}") for test in tests):
        errors = foamrom.check(result.summary["case"], run, output=result.output)["rmsErrors"]
        yield [run.name, result.summary["modes"], verdict, at_most(percent(errors["U"]), 5, "%"), percent(errors["p"])]


def new_speeds(bench: Bench) -> Iterator[Table]:
    rows = [*_rows(bench, "stirred", SIGNALS), *_rows(bench, "impeller", FACTORS)]
    title = "New speeds under MRF (stirred) and SRF (impeller): RMS errors in % of the solver's fluctuation"
    yield Table(title, ["Run", "Modes", "Verdict", "U", "p"], rows)
