"""Many runs of factored models at once, by fixed Runge-Kutta steps. They share each pass over the operators."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from foamrom.arrays import Floats
from foamrom.model.factored.factors import Factors
from foamrom.model.factored.input_signals import Signals, run_values
from foamrom.model.integration.row_steppers import runge_kutta_step
from foamrom.model.trajectory import Trajectory
from foamrom.model.tuning import STABLE_STEP, STEPS_PER_PERIOD


@dataclass(frozen=True, eq=False)
class Closure:
    """What a model adds to the Galerkin part: T M(z) + L(z)."""

    memory_length: Floats  # T, (r, r)
    correction: Floats  # L, (r, corrected monomials)


def stable_step(factors: Factors, closures: Sequence[Closure], values: Floats, period: float) -> float:
    """One that follows the waves, and is inside the method's stability limit near z, which is given without its 1."""
    parts = *factors.slopes(values), factors.corrected_slopes(values)
    galerkin, memory, corrected = (part[:, -factors.modes :] for part in parts)
    jacobians = [galerkin + one.memory_length @ memory + one.correction @ corrected for one in closures]
    rate = float(np.abs(np.linalg.eigvals(jacobians)).max())
    return period / float(np.clip(rate * period / STABLE_STEP, *STEPS_PER_PERIOD))


def run_batch(
    factors: Factors, closures: Sequence[Closure], starts: Floats, given: Floats, step: float, bound: float
) -> Floats:
    """Each closure from each of the `starts` (S, r): shape (steps + 1, closures, S, r), with NaN after a blow-up.

    `given` (2 steps + 1, S, 2 k) holds the inputs and their rates, as z has them, at every half step.
    """
    weights = np.array([np.hstack([one.memory_length, one.correction]).T for one in closures])
    count, r = len(starts), factors.modes
    values = np.empty((len(closures), count, factors.count))

    def slope(first: int, half_steps: int, states: Floats) -> Floats:
        values[:, :, :-r], values[:, :, -r:] = given[first + half_steps], states
        galerkin, *features = factors.terms(values.reshape(-1, factors.count))
        return galerkin.reshape(states.shape) + np.hstack(features).reshape(len(closures), count, -1) @ weights

    result = np.full((len(given) // 2 + 1, len(closures), count, r), np.nan)
    result[0] = starts
    with np.errstate(all="ignore"):
        for n, states in enumerate(result[:-1]):
            new = runge_kutta_step(partial(slope, 2 * n), states, step)
            bounded = np.linalg.norm(new, axis=2) < bound
            result[n + 1][bounded] = new[bounded]
            if not bounded.any():
                break
    return result


def follow_runs(
    factors: Factors,
    closures: Sequence[Closure],
    runs: Sequence[Trajectory],
    references: Floats,
    period: float,
    bound: float,
    wanted: Sequence[Floats] | None = None,
) -> list[Floats]:
    """From each run's start and under its inputs: the states at its times or the `wanted` ones, (M, closures, r)."""
    signals = [Signals.through(run.times, run.inputs) for run in runs]
    step = min(stable_step(factors, closures, run_values(runs[k], references)[0], period) for k in {0, len(runs) - 1})
    elapsed = step / 2 * np.arange(2 * int(np.ceil(max(run.duration for run in runs) / step) + 2) + 1)
    given = np.stack(
        [one.given(run.times[0] + elapsed, references) for one, run in zip(signals, runs, strict=True)], axis=1
    )
    states = run_batch(factors, closures, np.array([run.states[0] for run in runs]), given, step, bound)
    wanted = wanted or [run.times for run in runs]
    return [between_steps(states[:, :, k], (wanted[k] - run.times[0]) / step) for k, run in enumerate(runs)]


def between_steps(states: Floats, places: Floats) -> Floats:
    """The quintic through the six nearest steps. Unlike a spline's, its NaN stay where they are."""
    points = min(6, len(states))
    first = np.clip(places.astype(int) - points // 2 + 1, 0, len(states) - points)
    result = np.zeros((len(places), *states.shape[1:]))
    for k in range(points):
        weights = np.prod([(places - first - other) / (k - other) for other in range(points) if other != k], axis=0)
        result += weights.reshape(-1, *[1] * (states.ndim - 1)) * states[first + k]
    return np.where((places == 0).reshape(-1, *[1] * (states.ndim - 1)), states[0], result)
