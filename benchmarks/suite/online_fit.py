"""The fit of the memory matrix, beside SciPy's least_squares with finite differences over solve_ivp."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np
from harness.bench import Bench
from harness.comparing import fastest
from harness.processes import measure
from harness.tables import Cell, Table, at_least, percent
from harness.trained import PAPER_FORM, trained
from peers.scipy_ode import fit_matrix

import foamrom
from foamrom.model.model_file import load_family
from foamrom.model.viscosities import viscosity


def tables(bench: Bench) -> Iterator[Table]:
    output, budget = trained(bench, "turbulent", modes=8, **PAPER_FORM).output, 20 if bench.small else 120
    yield Table(
        "The matrix fit: turbulent cylinder, Cartesian, r = 8",
        ["Method", "Time, s", "Error over the fit window, %", "Speed-up"],
        measure("suite.online_fit:timed", output, budget, threads=1).value,
        "One thread. Both search for the best scalar first. SciPy's matrix is unconstrained, and it minds only "
        f"the error, at a tolerance of 1e-6; it is stopped after {budget} s. If it never gets to foamrom's error, "
        "the speed-up is a lower bound.",
    )
    rows = []
    for modes in (8, 12) if bench.small else (8, 24):
        summary = trained(bench, "turbulent", modes=modes, **PAPER_FORM).summary
        model = summary["models"]["eapg-matrix"]
        rows.append([modes, summary["seconds"]["fit"], percent(model["heldOutError"]), model["verdict"]])
    header = ["r", "Time, s", "Held-out error, %", "Verdict"]
    yield Table("The whole fit stage", header, rows, "With the pressure map and the four models' verdicts.")


def timed(output: Path, budget: float) -> list[list[Cell]]:
    family = load_family(output / "model.npz")
    run = family.runs[0]
    seconds, model = fastest(
        lambda: foamrom.fit(family.operators, viscosity(run), run.times, run.states, run.period), 2
    )
    error = float(np.sum((model.predict(run.times) - run.states) ** 2) / np.sum(run.states**2))

    unit = family.model("eapg")  # The paper's memory length, at w = 1.
    galerkin = replace(unit, memory_length=0 * unit.memory_length).tensors()
    memory = [whole - part for whole, part in zip(unit.tensors(), galerkin, strict=True)]
    history, converged = fit_matrix(galerkin, memory, run.times, run.states, budget)
    last = history[-1][0], min(found for _, found in history)
    level = next((entry for entry in history if entry[1] <= error), last)
    return [
        ["foamrom", seconds, 100 * error, None],
        ["SciPy, as near to that error as it gets", level[0], 100 * level[1], at_least(level[0] / seconds, 10)],
        [f"SciPy, {'converged' if converged else 'stopped'}", last[0], 100 * last[1], last[0] / seconds],
    ]
