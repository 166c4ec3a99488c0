"""Trained at Re = 80 and 140, and held against solves at Re = 100 and 120."""

from collections import Counter
from collections.abc import Iterator

import numpy as np
from harness.bench import Bench
from harness.forces import shedding
from harness.solver_time import solver_seconds
from harness.tables import Cell, Table, at_most, deviation, equal, within
from harness.trained import trained

import foamrom
from foamrom.assessment.sweep import cycle_point
from foamrom.model.viscosities import viscosity

_CASES = {80: "re80", 100: "laminar", 120: "re120", 140: "re140"}
_BOUNDS = (0.5, 5, 2, 5)
_POINTS = 50


def tables(bench: Bench) -> Iterator[Table]:
    result = trained(bench, "re80", with_cases=[bench.bare("re140")])
    truths = {reynolds: _truth(bench, name) for reynolds, name in _CASES.items()}
    rows: list[list[Cell]] = []
    for reynolds in (100, 120):
        truth, nu = truths[reynolds], result.summary["nu"] * 80 / reynolds
        rows.append([reynolds, "pimpleFoam", *truth.tolist(), None])
        for name in ("eapg-matrix", "galerkin"):
            cycle = cycle_point(result.family, name, nu)
            found = cycle.frequency and 1 / cycle.frequency, cycle.energy, cycle.mean_drag, cycle.lift_amplitude
            misses = list(map(deviation, found, truth))
            cells = map(within, misses, _BOUNDS) if name == "eapg-matrix" else misses
            rows.append([reynolds, f"{name}, % off", *cells, cycle.verdict])
        between = truths[80] + (truths[140] - truths[80]) * np.log(reynolds / 80) / np.log(140 / 80)
        rows.append([reynolds, "Interpolation in log ν, % off", *map(deviation, between, truth), None])
    yield Table(
        f"Reynolds numbers that were not trained on, with default settings (r = {result.summary['modes']})",
        ["Re", "Source", "Period", "Cycle energy", "Mean drag", "Lift amplitude", "Verdict"],
        rows,
        "Trained on Re = 80 and 140. A dash marks a model that reaches no limit cycle.",
    )

    viscosities = np.linspace(*sorted(viscosity(run) for run in result.family.runs), _POINTS).tolist()
    summary = foamrom.sweep(bench.bare("re80"), viscosities, output=result.output)
    verdicts = Counter(point["verdict"] for point in summary["sweep"]["points"])
    seconds, solver = summary["seconds"]["sweep"], solver_seconds(bench, "laminar")
    counted = ", ".join(f"{count} {verdict}" for verdict, count in verdicts.items())
    yield Table(
        f"A sweep of {_POINTS} viscosities from Re = 80 to 140",
        ["Verdicts", "Sweep, s", "One period of pimpleFoam, s", "Ratio"],
        [[equal(counted, f"{_POINTS} attracting"), seconds, solver, at_most(seconds / solver, 1)]],
    )


def _truth(bench: Bench, name: str) -> np.ndarray:
    """Period, fluctuation energy, mean drag and lift amplitude of a solve."""
    forces = shedding(bench.solved(name))
    energy = trained(bench, name, "pod").true_energy
    return np.array([forces.period, energy, forces.mean_drag, forces.lift_amplitude])
