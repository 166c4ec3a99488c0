"""The limit cycle of a model over a range of viscosities."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from foamrom.arrays import Floats
from foamrom.assessment.fate import follow
from foamrom.assessment.long_run import settled_cycle
from foamrom.assessment.stability import Verdict
from foamrom.model.factored.factored_model import FactoredModel
from foamrom.model.family import ModelFamily
from foamrom.model.rom import Model, positive
from foamrom.model.trajectory import fluctuation_energy
from foamrom.model.viscosities import nearest_run
from foamrom.progress import listener


@dataclass(frozen=True)
class CyclePoint:
    """Where a free run ends at one viscosity. What it lacks (a cycle, a force) is None."""

    nu: float
    frequency: float | None
    energy: float | None  # the mean of |a − ā|²/2 over the cycle
    mean_drag: float | None  # of Cd
    lift_amplitude: float | None  # half the range of Cl
    verdict: Verdict


def sweep(family: ModelFamily, viscosities: Iterable[float], name: str | None = None) -> list[CyclePoint]:
    values = [positive("nu", nu) for nu in viscosities]
    points = []
    with listener().task("Sweeping the viscosity", len(values)) as advance:
        for nu in values:
            points.append(cycle_point(family, name, nu))
            advance(1)
    return points


def cycle_point(family: ModelFamily, name: str | None, nu: float) -> CyclePoint:
    """There are no data to match here: "attracting" means that the run arrives on a stable cycle."""
    model, nearest = family.unchecked_model(name, nu), nearest_run(family.runs, nu)
    if isinstance(model, FactoredModel):
        cycle, last = settled_cycle(model)
        if cycle:
            return _on_cycle(model, *cycle)
        return CyclePoint(nu, None, None, None, None, "drifting" if np.isfinite(last).all() else "blowing up")
    fate = follow(model, model.initial_state, model.period or nearest.duration / 4)
    if fate.cycle:
        return _on_cycle(model, fate.cycle.period, fate.cycle.states)
    if fate.point is not None:
        outputs = model.outputs(fate.point)
        drag = float(outputs["Cd"]) if "Cd" in outputs else None
        return CyclePoint(nu, None, None, drag, None, "attracting" if nearest.regime == "settling" else "decaying")
    return CyclePoint(nu, None, None, None, None, "blowing up" if fate.energy is None else "drifting")


def _on_cycle(model: Model, period: float, states: Floats) -> CyclePoint:
    outputs = model.outputs(states, times=np.full(len(states), model.start_time - period))
    drag = float(outputs["Cd"].mean()) if "Cd" in outputs else None
    lift = _half_range(outputs["Cl"]) if "Cl" in outputs else None
    return CyclePoint(model.nu, 1 / period, fluctuation_energy(states), drag, lift, "attracting")


def _half_range(values: Floats) -> float:
    """The peaks of a periodic signal lie between its samples, so interpolate it first."""
    return float(np.ptp(np.fft.irfft(np.fft.rfft(values), 16 * len(values))) * 16 / 2)
