"""Where a free run of a model ends up.

Newton's method confirms the cycle or steady state of a model that was fitted to replay one. A calibrated model has too
many modes for that, so it is simply run, and its cycle is measured.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from foamrom.arrays import Floats
from foamrom.assessment.limit_cycle import LimitCycle, find_cycle, find_stable_point
from foamrom.assessment.tuning import ARRIVED, LONG_RUN, MEASURED_PERIODS, SAMPLES, SETTLED, SETTLING_PERIODS
from foamrom.model.factored.input_signals import Signals
from foamrom.model.integration.steppers import between_steps, runge_kutta, stable_step
from foamrom.model.rom import Model, run_freely
from foamrom.model.trajectory import fluctuation_energy

#: So many periods are run between two looks at the states.
LAP = 20


@dataclass(frozen=True, eq=False)
class Fate:
    """A blow-up, a stable cycle, a stable steady state, or none of them."""

    duration: float  # how long the run was followed
    energy: float | None  # the fluctuation energy at the end; None after a blow-up
    cycle: LimitCycle | None = None
    point: Floats | None = None


def fate_of(model: Model) -> Fate:
    """From its initial state, with any inputs held as they begin."""
    if not model.experience.calibration:
        return follow(model, model.initial_state, model.swing_time)
    held = Signals.through(np.zeros(1), model.initial_inputs[None])
    *_, last_lap = laps(model, held, SETTLING_PERIODS, refinement=2)
    return measured_fate(model, *last_lap)


def follow(model: Model, state: Floats, lap: float, most: int = LONG_RUN, known: LimitCycle | None = None) -> Fate:
    """Run from `state` until it arrives somewhere, or for at `most` so many times `lap`, which is about a period.

    A `known` cycle saves the search for it.
    """
    done = 0
    while done < most:
        stretch = min(max(done, 4), most - done)
        times = lap * (stretch - 2 + np.linspace(0, 2, 2 * SAMPLES + 1)[1:])
        run = run_freely(model, model.start_time + times, state, rtol=1e-5)
        if run.blow_up_time is not None:
            return Fate(done * lap + run.blow_up_time - model.start_time, None)
        tail = run.states
        state = tail[-1]
        done += stretch
        if known and known.stable and known.distance(tail[::8]) < ARRIVED:
            return Fate(done * lap, known.energy, cycle=known)
        point = find_stable_point(model, tail.mean(axis=0))
        if point is not None and np.linalg.norm(tail - point, axis=1).max() < 0.1 * ARRIVED * model.state_size:
            return Fate(done * lap, 0.0, point=point)
        period = _return_time(times, tail)
        cycle = find_cycle(model, state, period) if period else None
        if cycle and cycle.stable and cycle.distance(tail[::8]) < ARRIVED:
            return Fate(done * lap, cycle.energy, cycle=cycle)
    return Fate(done * lap, fluctuation_energy(tail))


def _return_time(times: Floats, states: Floats) -> float | None:
    """How long ago the run last passed close by its final state, in the same direction."""
    offsets = states - states[-1]
    ahead = offsets @ (states[-1] - states[-2])
    near = 2 * ARRIVED * np.sqrt(2 * fluctuation_energy(states))
    for i in np.flatnonzero((ahead[:-2] < 0) & (ahead[1:-1] >= 0))[::-1]:
        share = ahead[i] / (ahead[i] - ahead[i + 1])
        if np.linalg.norm((1 - share) * offsets[i] + share * offsets[i + 1]) < near:
            return float(times[-1] - (1 - share) * times[i] - share * times[i + 1])
    return None


def laps(model: Model, signals: Signals, periods: int, refinement: int = 1) -> Iterator[tuple[Floats, Floats]]:
    """A run of fixed steps from the time 0, a lap at a time: its times and states."""
    state = model.initial_state
    first = np.append(signals.given(np.zeros(1), model.references), state)
    step = stable_step(model.slope.jacobians(first), model.swing_time) / refinement
    count = round(LAP * model.swing_time / step)
    bound = model.experience.blow_up_bound(state)
    model_slope = model.slope.system(model.slope.default_rtol, runs=1).slope
    for lap in range(periods // LAP):
        times = step * (lap * count + np.arange(2 * count + 1) / 2)
        given = signals.given(times, model.references)

        def slope(half_steps: int, states: Floats, given: Floats = given) -> Floats:
            return model_slope(np.concatenate([given[half_steps], states])[None])[0]

        states = runge_kutta(slope, state, step, count, bound)
        yield times[::2], states
        state = states[-1]


def measured_fate(model: Model, times: Floats, states: Floats) -> Fate:
    """From a run's last lap. A cycle shows in the upward crossings of the mode that swings most."""
    if not np.isfinite(states).all():
        return Fate(float(times[np.isnan(states[:, 0])][0]), None)
    duration = float(times[-1])
    late = states[-len(states) * MEASURED_PERIODS // LAP :]
    energy = fluctuation_energy(late)
    amplitude = np.sqrt(2 * energy)
    if amplitude < 0.1 * ARRIVED * model.state_size:
        return Fate(duration, energy, point=late[-1])
    swing = (late - late.mean(axis=0))[:, late.var(axis=0).argmax()]
    below = np.flatnonzero((swing[:-1] < 0) & (swing[1:] >= 0))
    crossings = below + swing[below] / (swing[below] - swing[below + 1])
    returns = np.linalg.norm(np.diff(between_steps(late, crossings), axis=0), axis=1)
    if len(crossings) < 3 or returns.max() > SETTLED * amplitude:
        return Fate(duration, energy)
    length = float(np.diff(crossings).mean())
    orbit = between_steps(late, crossings[-2] + length * np.arange(SAMPLES) / SAMPLES)
    cycle = LimitCycle(length * float(times[1] - times[0]), orbit, np.zeros(0, complex))
    return Fate(duration, cycle.energy, cycle=cycle)
