"""The limit cycle of a model over a range of viscosities."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from foamrom.arrays import Floats
from foamrom.assessment.fate import fate_of
from foamrom.assessment.long_run import Verdict
from foamrom.model.model_file import ModelFamily
from foamrom.model.rom import positive
from foamrom.model.variables import VISCOSITY
from foamrom.progress import listener


@dataclass(frozen=True)
class CyclePoint:
    """Where a free run ends at one viscosity. What it lacks (a cycle, a force) is None."""

    nu: float
    verdict: Verdict
    frequency: float | None = None
    energy: float | None = None  # the mean of |a − ā|²/2 over the cycle
    mean_drag: float | None = None  # of Cd
    lift_amplitude: float | None = None  # half the range of Cl


def sweep(family: ModelFamily, viscosities: Iterable[float], name: str | None = None) -> list[CyclePoint]:
    values = [positive(VISCOSITY, nu) for nu in viscosities]
    points = []
    with listener().task("Sweeping the viscosity", len(values)) as advance:
        for nu in values:
            points.append(cycle_point(family, name, nu))
            advance(1)
    return points


def cycle_point(family: ModelFamily, name: str | None, nu: float) -> CyclePoint:
    """There are no data to match here: "attracting" means that the run arrives on a stable cycle."""
    model = family.unchecked_model(name, nu)
    fate = fate_of(model)
    if fate.energy is None or not (fate.cycle or fate.point is not None):
        return CyclePoint(nu, "blowing up" if fate.energy is None else "drifting")
    held = dict(zip(model.variables.inputs, model.initial_inputs, strict=True))
    outputs = model.outputs(fate.cycle.states if fate.cycle else np.array([fate.point]), held)
    drag = float(outputs["Cd"].mean()) if "Cd" in outputs else None
    if not fate.cycle:
        return CyclePoint(nu, "attracting" if model.training[0].regime == "settling" else "decaying", mean_drag=drag)
    lift = _half_range(outputs["Cl"]) if "Cl" in outputs else None
    return CyclePoint(nu, "attracting", 1 / fate.cycle.period, fate.cycle.energy, drag, lift)


def _half_range(values: Floats) -> float:
    """The peaks of a periodic signal lie between its samples, so interpolate it first."""
    return float(np.ptp(np.fft.irfft(np.fft.rfft(values), 16 * len(values))) * 16 / 2)
