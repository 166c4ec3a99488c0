"""What the memory fit minimises: how far a model's runs are from the data, and disturbed ones from the cycle.

A goal is what one run should do. Its `residual` (m,) takes the states (M, r) at its shot's stops, and its `jacobian`
(m, r²) takes their derivatives (M, r, r²) too.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from foamrom.arrays import Floats
from foamrom.assessment.tuning import SCALED_STARTS
from foamrom.calibration.tuning import LEAST_PERIODS, MOST_PERIODS, MOST_TARGETS, RECOVERY_STOPS, SHRINKING
from foamrom.model.operators import Shooting, Shot
from foamrom.model.trajectory import Orbit, Trajectory


def targets(run: Trajectory) -> tuple[Floats, Floats]:
    """The times, counted from 0, and the states that one free run is to meet.

    A periodic run is repeated if it is short, and folded onto its first periods if it is long.
    """
    times, states = run.times - run.times[0], run.states
    if run.period is not None:
        whole = np.floor(run.duration / run.period + 0.01) + 1
        copies = int(np.ceil(LEAST_PERIODS / whole))
        times = (times + run.period * whole * np.arange(copies)[:, None]).ravel()
        times %= MOST_PERIODS * run.period
        times, order = np.unique(times, return_index=True)
        states = np.tile(states, (copies, 1))[order]
    chosen = np.unique(np.linspace(0, len(times) - 1, MOST_TARGETS).round().astype(int))
    return times[chosen], states[chosen]


@dataclass(frozen=True, eq=False)
class Track:
    """Meet the data at every stop."""

    shot: Shot
    states: Floats
    weight: float

    def residual(self, states: Floats) -> Floats:
        return self.weight * (states - self.states).ravel()

    def jacobian(self, states: Floats, sensitivities: Floats) -> Floats:
        return self.weight * sensitivities.reshape(states.size, -1)


def tracks(run: Trajectory, pieces: int, step: float, share: float) -> list[Track]:
    """Cut the targets into pieces that each start on the data. The squares sum to `share` × the error."""
    times, states = targets(run)
    weight = np.sqrt(share / len(times)) / run.amplitude
    cuts = np.unique(np.linspace(0, len(times) - 1, pieces + 1).round().astype(int))
    return [
        Track(Shot.through(states[first], times[first : last + 1], step), states[first + 1 : last + 1], weight)
        for first, last in pairwise(cuts)
    ]


@dataclass(frozen=True, eq=False)
class Recovery:
    """Be on the orbit at every stop, at whatever phase."""

    shot: Shot
    orbit: Orbit
    weight: float

    def residual(self, states: Floats) -> Floats:
        return self.weight * (states - self.orbit.at(self.orbit.nearest(states)[0])).ravel()

    def jacobian(self, states: Floats, sensitivities: Floats) -> Floats:
        phases, by_state = self.orbit.nearest(states)
        sliding = self.orbit.at(phases, 1)[:, :, None] * (by_state[:, None] @ sensitivities)
        return self.weight * (sensitivities - sliding).reshape(states.size, -1)


def recoveries(run: Trajectory, dynamics: Shooting, step: float, periods: int, cost: float) -> list[Recovery]:
    """A goal for each disturbance. Ending one amplitude from the cycle after `periods` adds `cost`."""
    if run.period is None:
        return []
    orbit = Orbit.through(run, run.period)
    times = run.period * np.append(0.0, periods - RECOVERY_STOPS)
    weight = np.sqrt(cost / len(RECOVERY_STOPS)) / run.amplitude
    goals = []
    for factor in SCALED_STARTS:
        for share in SHRINKING:
            goal = Recovery(Shot.through((1 + share * (factor - 1)) * run.states[0], times, step), orbit, weight)
            if (goal.residual(dynamics.states(goal.shot)) ** 2).sum() < 0.5 * cost:
                goals.append(goal)
                break
    return goals


@dataclass(frozen=True, eq=False)
class RunGoals:
    """The goals at one viscosity."""

    shooting: Callable[[Floats], Shooting]  # as a function of W (r, r)
    blend: Floats  # (k,): the share of each W at this viscosity
    goals: Sequence[Track | Recovery]

    def dynamics(self, weights: Floats) -> Shooting:
        return self.shooting(np.tensordot(self.blend, weights, 1))


@dataclass(frozen=True, eq=False)
class ShootingMisfit:
    """The residuals of all goals as a function of W (k, r, r). They are not finite where the model blows up."""

    runs: Sequence[RunGoals]

    def residual(self, weights: Floats) -> Floats:
        parts = []
        for run in self.runs:
            dynamics = run.dynamics(weights)
            parts += [goal.residual(dynamics.states(goal.shot)) for goal in run.goals]
        return np.concatenate(parts)

    def jacobian(self, weights: Floats) -> Floats:
        parts = []
        for run in self.runs:
            dynamics = run.dynamics(weights)
            rows = np.concatenate([goal.jacobian(*dynamics.sensitivities(goal.shot)) for goal in run.goals])
            parts.append(np.concatenate([share * rows for share in run.blend], axis=1))
        return np.concatenate(parts)
