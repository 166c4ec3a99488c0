"""How far to trust a model between its training viscosities."""

from dataclasses import dataclass, replace

import numpy as np

from foamrom.assessment.long_run import Verdict, free_run
from foamrom.assessment.sweep import cycle_point
from foamrom.calibration.memory_length import fit_memory
from foamrom.model.model_file import ModelFamily
from foamrom.model.viscosities import viscosity


@dataclass(frozen=True)
class LeftOut:
    """The errors, as fractions, at a run that the memory fit did not see. None where there is no value.

    The basis still holds that run's snapshots, so a new viscosity will do somewhat worse.
    """

    nu: float
    period_error: float | None  # signed, of the model's cycle
    energy_error: float | None  # signed, of the model's cycle
    rom_error: float | None  # of one free run over the fit window, relative to its fluctuation
    verdict: Verdict
    extrapolated: bool  # the other runs all lie on one side of it


def leave_one_out(family: ModelFamily, name: str | None = None) -> list[LeftOut]:
    """Fit T again without each run in turn, and predict that run. Empty for fewer than three cycles."""
    if len(family.runs) < 3 or family.calibration:
        return []
    results = []
    for run in family.runs:
        nu, others = viscosity(run), tuple(other for other in family.runs if other is not run)
        reduced = replace(family, memory=fit_memory(family.operators, others), runs=others)
        point = cycle_point(reduced, name, nu)
        misses = free_run(reduced.model_of(run, name), run) - run.states
        error = float((misses**2).sum() / ((run.states - run.states.mean(axis=0)) ** 2).sum())
        results.append(
            LeftOut(
                nu=nu,
                period_error=1 / (point.frequency * run.period) - 1 if point.frequency and run.period else None,
                energy_error=point.energy / run.energy - 1 if point.energy and run.period else None,
                rom_error=error if np.isfinite(error) else None,
                verdict=point.verdict,
                extrapolated=not min(map(viscosity, others)) <= nu <= max(map(viscosity, others)),
            )
        )
    return results
