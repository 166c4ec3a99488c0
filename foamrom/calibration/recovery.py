"""The goal that makes the fit prefer stable models: a disturbed run should come back to the data's cycle."""

from dataclasses import dataclass

import numpy as np

from foamrom.arrays import Floats
from foamrom.assessment.tuning import SCALED_STARTS
from foamrom.calibration.tuning import RECOVERY_STOPS, SHRINKING
from foamrom.model.operators import Shooting, Shot
from foamrom.model.orbit import Orbit
from foamrom.model.trajectory import Trajectory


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
    orbit, times = Orbit.through(run, run.period), run.period * np.append(0.0, periods - RECOVERY_STOPS)
    weight = np.sqrt(cost / len(RECOVERY_STOPS)) / run.amplitude
    goals = []
    for factor in SCALED_STARTS:
        for share in SHRINKING:
            goal = Recovery(Shot.through((1 + share * (factor - 1)) * run.states[0], times, step), orbit, weight)
            if (goal.residual(dynamics.states(goal.shot)) ** 2).sum() < 0.5 * cost:
                goals.append(goal)
                break
    return goals
