"""The error that a driven model announces, beside what `check` then finds on other signals of the same amplitude."""

from collections.abc import Iterator

import numpy as np
from harness.bench import Bench
from harness.recipes import BASES
from harness.tables import Cell, Table, percent
from harness.variations import DRIVES

import foamrom
from suite.what_if import excited

#: The case, patch and amplitude of each flow's training.
_FLOWS = {name: (base, DRIVES[name].patch, DRIVES[name].amplitude) for name, base in BASES.items()}
_FLOWS |= {"turbulent": ("turbulent", "inlet", 6), "junction": ("junction", "inlet", 30)}


def _row(bench: Bench, flow: str, base: str, patch: str, amplitude: float) -> list[Cell]:
    result = excited(bench, base, flow)
    summary = result.summary
    runs = foamrom.excite(bench.solved(base), bench.work / "cases" / f"{flow}-seed1", patch, amplitude, seed=1)
    errors = [foamrom.check(summary["case"], run, output=result.output)["rmsErrors"]["U"] or np.inf for run in runs]
    measured = float(np.sqrt(np.mean(np.square(errors))))
    announced = summary["headline"]["rmsError"]
    figures = map(percent, (announced, measured, min(errors), max(errors)))
    return [flow, summary["modes"], *figures, announced / measured]


def tables(bench: Bench) -> Iterator[Table]:
    yield Table(
        "The headline beside a check: RMS errors of U in %",
        ["Flow", "Modes", "Headline", "Measured", "Best run", "Worst run", "Headline over measured"],
        [_row(bench, flow, *training) for flow, training in _FLOWS.items()],
        "Measured is the root mean square over the runs of `excite -seed 1`.",
    )
