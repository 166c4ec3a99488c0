"""Where a free run of a model ends up: on a limit cycle, in a steady state, or in a blow-up.

Newton's method confirms the cycle or steady state of a model that was fitted to replay one. A calibrated model has too
many modes for that, so it is simply run, and its cycle is measured.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from foamrom.arrays import Floats
from foamrom.assessment.tuning import (
    ARRIVED,
    LEAST_STEPS,
    LONG_RUN,
    MEASURED_PERIODS,
    MOST_STEPS,
    NEUTRAL,
    NEWTON_ITERATIONS,
    RUNGE_KUTTA_STEP,
    SAMPLES,
    SETTLED,
    SETTLING_PERIODS,
)
from foamrom.model.inputs import Signals
from foamrom.model.rom import Model, run_freely
from foamrom.model.steppers import between_steps
from foamrom.model.trajectory import fluctuation_energy

#: So many periods are run between two looks at the states.
LAP = 20


@dataclass(frozen=True, eq=False)
class LimitCycle:
    period: float
    states: Floats  # (n, r), evenly spaced over one period
    multipliers: NDArray[np.complex128]  # (r − 1,), largest first, without the trivial 1 along the cycle

    @property
    def energy(self) -> float:
        return fluctuation_energy(self.states)

    @property
    def stable(self) -> bool:
        return bool(abs(self.multipliers[0]) < 1 - NEUTRAL)

    def distance(self, states: Floats) -> float:
        """The root mean square distance of states (M, r) from the cycle, over the cycle's amplitude."""
        chords = np.roll(self.states, -1, axis=0) - self.states
        offsets = states[:, None] - self.states
        along = np.clip((offsets * chords).sum(axis=2) / (chords**2).sum(axis=1), 0, 1)
        squares = ((offsets - along[..., None] * chords) ** 2).sum(axis=2).min(axis=1)
        return float(np.sqrt(squares.mean() / (2 * self.energy)))


def find_cycle(model: Model, state: Floats, period: float) -> LimitCycle | None:
    """The periodic orbit, stable or not, near a state and a period; None if Newton's method finds none.

    It solves a(P) = a(0) for a(0) and P, with each correction of a(0) normal to the flow.
    """
    r = model.modes
    guess = period
    slope = model.slope.differentiable()
    count = int(np.clip(period / (RUNGE_KUTTA_STEP * model.time_scale), LEAST_STEPS, MOST_STEPS))
    for _ in range(NEWTON_ITERATIONS):
        steps = np.full(count, period / count)
        stages = slope.stages(state, steps)
        orbit, end = stages[:-1, 0], stages[-1, 0]
        if r < 2 or not np.abs(stages).max() < 100 * model.state_size:
            return None
        size = np.sqrt(2 * fluctuation_energy(orbit))
        if size < 1e-4 * model.state_size:  # A steady state closes on itself for any period.
            return None
        monodromy = slope.monodromy(stages, steps)
        flow = period * model.rhs([state, end])
        if np.linalg.norm(end - state) < 1e-6 * size:
            return LimitCycle(period, orbit, _transverse_multipliers(monodromy, flow[0]))
        bordered = np.block([[monodromy - np.eye(r), flow[1][:, None] / size], [flow[0] / size, 0.0]])
        change = np.linalg.lstsq(bordered, np.append((state - end) / size, 0.0), rcond=1e-10)[0]
        change /= max(1.0, np.linalg.norm(change[:r]) / 0.3, abs(change[r]) / 0.1)
        state = state + size * change[:r]
        period *= 1 + float(change[r])
        if not 0.6 < period / guess < 1.6:
            return None
    return None


def _transverse_multipliers(monodromy: Floats, flow: Floats) -> NDArray[np.complex128]:
    normal = np.linalg.svd(flow[None])[2][1:]
    multipliers = np.linalg.eigvals(normal @ monodromy @ normal.T).astype(complex)
    return multipliers[np.argsort(-np.abs(multipliers), kind="stable")]


def _find_stable_point(model: Model, state: Floats) -> Floats | None:
    """The steady state near a state, if there is one and small disturbances of it decay."""
    for _ in range(NEWTON_ITERATIONS):
        jacobian = model.jacobian(state)
        change = np.linalg.lstsq(jacobian, -model.rhs(state))[0]
        state = state + change
        if not np.linalg.norm(change) < 100 * model.state_size:
            return None
        if np.linalg.norm(change) < 1e-9 * model.state_size:
            return state if np.linalg.eigvals(jacobian).real.max() * model.time_scale < -1e-9 else None
    return None


@dataclass(frozen=True, eq=False)
class Fate:
    """A blow-up, a stable cycle, a stable steady state, or none of them."""

    duration: float  # how long the run was followed
    energy: float | None  # the fluctuation energy at the end; None after a blow-up
    cycle: LimitCycle | None = None
    point: Floats | None = None


def fate_of(model: Model) -> Fate:
    """From its initial state, with any inputs held as they begin."""
    if not model.experience.calibration and model.flow is model:
        return follow(model, model.initial_state, model.swing_time)
    held = Signals.through(np.zeros(1), model.initial_inputs[None])
    *_, (times, states) = laps(model, model.initial_state[None], [held], SETTLING_PERIODS)
    return measured_fate(model, times, states[0])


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
        point = _find_stable_point(model, tail.mean(axis=0))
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


def laps(
    model: Model, states: Floats, signals: Sequence[Signals], periods: int, rtol: float | None = None
) -> Iterator[tuple[Floats, Floats]]:
    """A prediction under each of the signals, from its row of `states` at the model's start time, a lap at a time.

    Gives the time since the start, and the states (runs, times, r). A blow-up ends them.
    """
    for lap in range(-(-periods // LAP)):
        elapsed = model.swing_time * np.linspace(lap * LAP, (lap + 1) * LAP, LAP * SAMPLES + 1)
        times = model.start_time + elapsed
        run = run_freely(model, times, states, inputs=signals, start_time=times[0], rtol=rtol)
        # A prediction's own bound grows with its start.
        run.states[np.linalg.norm(run.states, axis=2) > model.experience.blow_up_bound(model.initial_state)] = np.nan
        yield elapsed, run.states
        if not np.isfinite(run.states).all():
            return
        states = run.states[:, -1]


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
