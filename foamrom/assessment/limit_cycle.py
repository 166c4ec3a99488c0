"""Limit cycles and steady states of a model, by Newton's method."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from foamrom.arrays import Floats
from foamrom.assessment.tuning import LEAST_STEPS, MOST_STEPS, NEUTRAL, NEWTON_ITERATIONS, RUNGE_KUTTA_STEP
from foamrom.model.rom import Model
from foamrom.model.trajectory import fluctuation_energy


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


def find_stable_point(model: Model, state: Floats) -> Floats | None:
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
