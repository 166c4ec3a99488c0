"""The limit cycle of a model over a range of viscosities."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from foamrom.arrays import Floats
from foamrom.assessment.fate import fate_of
from foamrom.assessment.long_run import Verdict
from foamrom.assessment.tuning import SAMPLES, SETTLED, SETTLING_PERIODS
from foamrom.model.model_file import ModelFamily
from foamrom.model.rom import Model, positive, run_freely
from foamrom.model.trajectory import fluctuation_energy
from foamrom.model.variables import VISCOSITY
from foamrom.progress import listener

# A driven flow is on a cycle if it repeats within so many of its inputs' cycles.
_MOST_CYCLES = 4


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
    if any(item.period for item in model.inputs):
        return _driven_point(model)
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


def _driven_point(model: Model) -> CyclePoint:
    """Under the inputs' own cycles. The flow may take several of them to repeat, or never do."""
    period = max(item.period or 0.0 for item in model.inputs)
    settled = model.experience.waveforms[0].times[-1] + SETTLING_PERIODS * model.swing_time
    times = settled + period * np.arange(2 * _MOST_CYCLES * SAMPLES) / SAMPLES
    run = run_freely(model, times)
    if run.blow_up_time is not None:
        return CyclePoint(model.nu, "blowing up")
    cycles = run.states.reshape(2 * _MOST_CYCLES, SAMPLES, -1)
    tolerance = SETTLED * np.sqrt(2 * fluctuation_energy(run.states))
    for count in range(1, _MOST_CYCLES + 1):
        if np.linalg.norm(cycles[count:] - cycles[:-count], axis=2).max() <= tolerance:
            last = slice(-count * SAMPLES, None)
            outputs = model.outputs(run.states[last], times=times[last])
            drag = float(outputs["Cd"].mean()) if "Cd" in outputs else None
            lift = _half_range(outputs["Cl"]) if "Cl" in outputs else None
            energy = fluctuation_energy(run.states[last])
            return CyclePoint(model.nu, "attracting", 1 / (count * period), energy, drag, lift)
    return CyclePoint(model.nu, "drifting")


def _half_range(values: Floats) -> float:
    """The peaks of a periodic signal lie between its samples, so interpolate it first."""
    return float(np.ptp(np.fft.irfft(np.fft.rfft(values), 16 * len(values))) * 16 / 2)
