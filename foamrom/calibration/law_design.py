"""Designing a feedback law on a model.

Minimising the predicted output alone finds the model's errors, and the solver then does worse than with no control.
So the law steers towards the steady flow, pays for effort, and is not believed where it promises more than that flow
gives. Its gain is a mixture of a few trial gains, among them linear-quadratic regulators. The cross-entropy method
finds the mixture, on whole runs in closed loop.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy.linalg import LinAlgError, solve_continuous_are
from scipy.optimize import root

from foamrom.arrays import Floats
from foamrom.calibration.tuning import DESIGN_PERIODS, EFFORT, GENERATIONS, LAG, POPULATION, STEERED_MODES
from foamrom.model.feedback.law import Law, close_loop
from foamrom.model.rom import Model
from foamrom.model.steppers import stable_step
from foamrom.progress import listener

# What a run costs that blows up, where the free flow costs 1.
_LOST = 1e3


def design_law(model: Model, output: str, centres: Floats, limits: Floats, starts: Floats, seed: int) -> Law:
    """`starts` are states of the free flow."""
    steady = steady_state(model, centres)
    target = model.training[0].states.mean(axis=0) if steady is None else steady
    law = Law(centres, limits, LAG * model.swing_time, target, np.zeros((len(centres), model.modes)))
    regulators = regulator_gains(model, law)
    trials = np.array([*regulators, *_single_mode_gains(model)])
    # The search begins with the best of no control, and of each regulator alone at three strengths.
    alone = np.eye(len(trials))[: len(regulators)]
    first = np.vstack([np.zeros(len(trials)), *(strength * alone for strength in (0.5, 1.0, 2.0))])
    costs = _closed_loop_costs(model, law, output, starts)
    mixture = cross_entropy(lambda mixtures: costs(np.tensordot(mixtures, trials, 1)), first, seed)
    return replace(law, gain=np.tensordot(mixture, trials, 1))


def _measure_of(values: Floats) -> Floats:
    """What is minimised, over the first axis: the root mean square. That is a drag's mean, and a lift's swing."""
    return np.sqrt(np.mean(values**2, axis=0))


def steady_state(model: Model, centres: Floats) -> Floats | None:
    """The one that the flow swings about, reached from the mean by way of ever weaker damping."""
    inputs = _by_name(model, centres)

    def damped(state: Floats, rate: float, anchor: Floats) -> tuple[Floats, Floats]:
        residual = model.rhs(state, inputs) - rate * (state - anchor)
        return residual, model.jacobian(state, inputs) - rate * np.eye(model.modes)

    state = model.training[0].states.mean(axis=0)
    for rate in np.array([1.0, 0.5, 0.25, 0.1, 0.05, 0.0]) / model.swing_time:
        state = root(damped, state, (rate, state), jac=True, method="lm").x
    is_steady = np.linalg.norm(model.rhs(state, inputs)) * model.swing_time < 1e-2 * model.state_size
    return state if is_steady and np.linalg.norm(state) < 3 * model.state_size else None


def regulator_gains(model: Model, law: Law) -> list[Floats]:
    """About the law's target, with cheap and with dear inputs. Each asks for about the limit on the free flow."""
    by_state = model.jacobian(law.target, _by_name(model, law.centres))

    def slope_at(inputs: Floats) -> Floats:
        return model.rhs(law.target, _by_name(model, inputs))

    # By each input as a share of its limit. The model is at most cubic in it, so this small step leaves no error.
    steps = 1e-4 * np.diag(law.limits)
    by_input = np.column_stack([slope_at(law.centres + step) - slope_at(law.centres - step) for step in steps]) / 2e-4
    swings = model.training[0].states - law.target
    state_price = np.eye(model.modes) / np.mean(np.sum(swings**2, axis=1))
    gains = []
    for price in (1.0, 30.0):
        try:
            value = solve_continuous_are(by_state, by_input, state_price, price * np.eye(len(law.limits)))
        except (LinAlgError, ValueError):  # The inputs do not reach some growing mode.
            continue
        gain = -by_input.T @ value / price
        gains.append(gain / (np.sqrt(np.mean((swings @ gain.T) ** 2)) or 1.0))
    return gains


def _single_mode_gains(model: Model) -> list[Floats]:
    """From each leading mode to each input."""
    size = np.vstack([run.states for run in model.training]).std(axis=0)[0]
    modes = np.eye(model.modes)[:STEERED_MODES] / size
    return [np.outer(row, mode) for row in np.eye(len(model.inputs)) for mode in modes]


def _closed_loop_costs(model: Model, law: Law, output: str, starts: Floats) -> Callable[[Floats], Floats]:
    """The cost of each of a stack of gains, as the mean over its runs from the `starts`."""
    inputs = _by_name(model, law.centres)
    free_states = model.training[0].states
    free_distance = np.mean(np.sum((free_states - law.target) ** 2, axis=1))
    free_output = _measure_of(model.outputs(free_states, inputs)[output])
    target_is_better = abs(model.outputs(law.target, inputs)[output]) < free_output
    step = stable_step(model.jacobian(starts[0], inputs), model.swing_time)
    no_dither = np.zeros((2 * round(DESIGN_PERIODS * model.swing_time / step) + 1, len(law.limits)))
    joined_starts = np.hstack([np.tile(law.centres, (len(starts), 1)), starts])

    def costs(gains: Floats) -> Floats:
        laws = replace(law, gain=gains.repeat(len(starts), 0))
        values = close_loop(model, laws, np.tile(joined_starts, (len(gains), 1)), step, no_dither)
        late = values[len(values) // 3 :: 3]
        states = late[..., model.variables.state_places]
        moves = late[..., model.variables.input_places] + model.references - law.centres
        total = EFFORT * np.mean(np.sum((moves / np.where(law.limits, law.limits, 1.0)) ** 2, axis=2), axis=0)
        if target_is_better:
            total += np.sqrt(np.mean(np.sum((states - law.target) ** 2, axis=2), axis=0) / free_distance)
        else:
            # The steady flow is no goal, so the output is; but only among states that the model knows.
            total += _measure_of(model.output_map.evaluate(late, model.parameters)[output]) / free_output
            total += np.mean(np.maximum(model.experience.coverage.distances(states) - 1, 0.0), axis=0)
        return np.nan_to_num(total, nan=_LOST).reshape(-1, len(starts)).mean(axis=1)

    return costs


def cross_entropy(costs_of: Callable[[Floats], Floats], points: Floats, seed: int) -> Floats:
    """The cheapest point found from the rows of `points`. Each generation is drawn about the best of the last."""
    random = np.random.default_rng(seed)
    costs = costs_of(points)
    covariance = np.eye(points.shape[1]) * 0.3**2
    with listener().task("Designing the law", GENERATIONS) as advance:
        for generation in range(GENERATIONS):
            elite = np.argsort(costs)[: POPULATION // 4 if generation else 1]
            centre = points[elite].mean(axis=0)
            if generation:
                moves = points[elite] - points.mean(axis=0)
                covariance = 0.75 * covariance + 0.25 * moves.T @ moves / len(elite)
            drawn = np.vstack([centre, random.multivariate_normal(centre, covariance, POPULATION - 1, method="eigh")])
            points = np.vstack([points[elite[0]], drawn])
            costs = np.append(costs[elite[0]], costs_of(drawn))
            advance(1)
    return points[np.argmin(costs)]


def _by_name(model: Model, inputs: Floats) -> dict[str, float]:
    return dict(zip(model.variables.inputs, inputs.tolist(), strict=True))
