"""Designing a feedback law on a model.

Minimising the predicted output alone finds the model's errors, and the solver then does worse than with no control.
So the law steers towards the steady flow, pays for effort, and is not believed where it promises more than that flow
gives. Its gains start from linear-quadratic regulators, and are improved on whole runs by the cross-entropy method.
"""

from dataclasses import replace

import numpy as np
from scipy.linalg import LinAlgError, solve_continuous_are
from scipy.optimize import root

from foamrom.arrays import Floats
from foamrom.calibration.tuning import DESIGN_PERIODS, EFFORT, GENERATIONS, LAG, POPULATION, STEERED_MODES
from foamrom.model.factored.batches import stable_step
from foamrom.model.factored.factored_model import FactoredModel
from foamrom.model.feedback.law import Law, close_loop
from foamrom.progress import listener


def measure_of(values: Floats) -> Floats:
    """What is minimised, over the first axis: the root mean square. That is a drag's mean, and a lift's swing."""
    return np.sqrt(np.mean(values**2, axis=0))


def steady_state(model: FactoredModel, centres: Floats) -> Floats | None:
    """The one that the flow swings about, reached from the mean by way of ever weaker damping."""
    given, r = np.concatenate([centres - model.references, 0 * centres]), model.modes
    state = model.training[0].states.mean(axis=0)
    for rate in np.array([1.0, 0.5, 0.25, 0.1, 0.05, 0.0]) / model.flow_period:

        def residual(a: Floats, rate: float = rate, anchor: Floats = state) -> tuple[Floats, Floats]:
            values = np.concatenate([given, a])
            return model.slope(values[None])[0] - rate * (a - anchor), model.derivatives(values)[
                :, -r:
            ] - rate * np.eye(r)

        found = root(residual, state, jac=True, method="lm")
        state = found.x
    is_steady = np.linalg.norm(found.fun) * model.flow_period < 1e-2 * model.state_size
    return state if is_steady and np.linalg.norm(state) < 3 * model.state_size else None


def design_law(model: FactoredModel, output: str, centres: Floats, limits: Floats, starts: Floats, seed: int) -> Law:
    """`starts` are states of the free flow."""
    k, free = len(centres), model.training[0].states
    steady, period = steady_state(model, centres), model.flow_period
    law = Law(
        centres, limits, LAG * period, free.mean(axis=0) if steady is None else steady, np.zeros((k, model.modes))
    )
    costs, directions = _Costs(model, law, output, starts), _directions(model, law)
    # Each regulator is tried alone, and then all directions are mixed.
    weights = np.eye(len(directions))[: len(directions) - k * min(STEERED_MODES, model.modes)]
    weights = np.vstack([0 * directions[:, 0, 0], *(factor * weights for factor in (0.5, 1.0, 2.0))])
    random, found = np.random.default_rng(seed), costs(np.tensordot(weights, directions, 1))
    spread = np.eye(len(directions)) * 0.3**2
    with listener().task("Designing the law", GENERATIONS) as advance:
        for generation in range(GENERATIONS):
            best = np.argsort(found)[: POPULATION // 4 if generation else 1]
            centre = weights[best].mean(axis=0)
            if generation:
                moves = weights[best] - weights.mean(axis=0)
                spread = 0.75 * spread + 0.25 * moves.T @ moves / len(best)
            tried = np.vstack([centre, random.multivariate_normal(centre, spread, POPULATION - 1, method="eigh")])
            weights = np.vstack([weights[best[:1]], tried])
            found = np.append(found[best[0]], costs(np.tensordot(tried, directions, 1)))
            advance(1)
    return replace(law, gain=np.tensordot(weights[np.argmin(found)], directions, 1))


def _directions(model: FactoredModel, law: Law) -> Floats:
    """Gains, each of which asks for about the limit on the free flow: regulators, then the leading modes alone."""
    k, r, swings = len(law.limits), model.modes, model.training[0].states - law.target
    slopes = model.derivatives(np.concatenate([law.centres - model.references, np.zeros(k), law.target]))
    found = []
    for price in (1.0, 30.0):
        costs = np.eye(r) / np.mean(np.sum(swings**2, axis=1)), price * np.eye(k)
        try:
            value = solve_continuous_are(slopes[:, -r:], slopes[:, :k] * law.limits, *costs)
        except (LinAlgError, ValueError):  # The inputs do not reach some growing mode.
            continue
        found.append(-(slopes[:, :k] * law.limits).T @ value / price)
    found = [gain / (np.sqrt(np.mean((swings @ gain.T) ** 2)) or 1.0) for gain in found]
    sizes = np.vstack([run.states for run in model.training]).std(axis=0)
    modes = np.eye(r)[:STEERED_MODES] / sizes[0]
    return np.array([*found, *(np.outer(row, mode) for row in np.eye(k) for mode in modes)])


class _Costs:
    def __init__(self, model: FactoredModel, law: Law, output: str, starts: Floats) -> None:
        self.model, self.law, self.output, self.starts = model, law, output, starts
        given = np.concatenate([law.centres - model.references, 0 * law.centres])
        self.step = stable_step(model.factors, [model.closure], np.append(given, starts[0]), model.flow_period)
        free = model.training[0].states
        self.size = np.mean(np.sum((free - law.target) ** 2, axis=1))
        self.free, self.steady = (
            float(measure_of(self._outputs(np.hstack([np.tile(given, (len(states), 1)), states]))))
            for states in (free, law.target[None])
        )

    def _outputs(self, values: Floats) -> Floats:
        return self.model.output_map.evaluate(values, self.model.parameters)[self.output]

    def __call__(self, gains: Floats) -> Floats:
        law, k, count = self.law, len(self.law.limits), len(self.starts)
        starts = np.tile(np.hstack([np.tile(law.centres, (count, 1)), self.starts]), (len(gains), 1))
        still = np.zeros((2 * round(DESIGN_PERIODS * self.model.flow_period / self.step) + 1, k))
        values = close_loop(self.model, replace(law, gain=gains.repeat(count, 0)), starts, self.step, still)
        late = values[len(values) // 3 :: 3]
        states, inputs = late[..., 2 * k :], late[..., :k] + self.model.references - law.centres
        costs = EFFORT * np.mean(np.sum((inputs / np.where(law.limits, law.limits, 1.0)) ** 2, axis=2), axis=0)
        if self.steady < self.free:
            costs += np.sqrt(np.mean(np.sum((states - law.target) ** 2, axis=2), axis=0) / self.size)
        else:
            # The steady flow is no goal, so the output is; but only among states that the model knows.
            costs += measure_of(self._outputs(late)) / self.free
            costs += np.mean(np.maximum(self.model.coverage.distances(states) - 1, 0.0), axis=0)
        return np.nan_to_num(costs, nan=1e3).reshape(-1, count).mean(axis=1)
