"""Where a free run of a model ends up."""

from dataclasses import dataclass

import numpy as np

from foamrom.arrays import Floats
from foamrom.assessment.limit_cycle import LimitCycle, find_cycle, find_stable_point
from foamrom.assessment.tuning import ARRIVED, LONG_RUN, SAMPLES
from foamrom.model.rom import Model, run_freely
from foamrom.model.trajectory import fluctuation_energy


@dataclass(frozen=True, eq=False)
class Fate:
    """A blow-up, a stable cycle, a stable steady state, or none of them."""

    duration: float  # how long the run was followed
    energy: float | None  # the fluctuation energy at the end; None after a blow-up
    cycle: LimitCycle | None = None
    point: Floats | None = None


def follow(model: Model, state: Floats, lap: float, laps: int = LONG_RUN, known: LimitCycle | None = None) -> Fate:
    """Run from `state` until it arrives somewhere, or for `laps` times `lap`, which is about a period.

    A `known` cycle saves the search for it.
    """
    done = 0
    while done < laps:
        stretch = min(max(done, 4), laps - done)
        times = lap * (stretch - 2 + np.linspace(0, 2, 2 * SAMPLES + 1)[1:])
        run = run_freely(model, model.start_time + times, state, rtol=1e-5)
        if run.blow_up_time is not None:
            return Fate(done * lap + run.blow_up_time - model.start_time, None)
        tail = run.states
        state, done = tail[-1], done + stretch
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
