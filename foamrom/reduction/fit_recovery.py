"""The goal that makes the fit prefer stable models: a disturbed run should come back to the data's cycle."""

from dataclasses import dataclass

import numpy as np

from foamrom.arrays import Floats
from foamrom.model.orbit import Orbit
from foamrom.model.stability import DISTURBANCES
from foamrom.model.training import TrainingRun
from foamrom.reduction.fit_shooting import Dynamics, Shot

# The distance from the cycle is taken at these times before the end, in periods.
_STOPS = np.array([0.75, 0.5, 0.25, 0.0])
# A run that is lost says nothing of how to mend it, so its disturbance shrinks until it is not.
_SHRINKING = (1.0, 0.5, 0.2, 0.05)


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


def recoveries(run: TrainingRun, dynamics: Dynamics, step: float, periods: int, cost: float) -> list[Recovery]:
    """A goal for each disturbance. Ending one amplitude from the cycle after `periods` adds `cost`."""
    if run.period is None:
        return []
    orbit, times = Orbit.through(run, run.period), run.period * np.append(0.0, periods - _STOPS)
    weight = np.sqrt(cost / len(_STOPS)) / run.amplitude
    goals = []
    for factor in DISTURBANCES:
        for share in _SHRINKING:
            goal = Recovery(Shot.through((1 + share * (factor - 1)) * run.states[0], times, step), orbit, weight)
            if (goal.residual(dynamics.states(goal.shot)) ** 2).sum() < 0.5 * cost:
                goals.append(goal)
                break
    return goals
