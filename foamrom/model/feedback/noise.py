"""How far a filter should trust the model and the sensors, from the model's own training runs."""

from dataclasses import dataclass

import numpy as np

from foamrom.arrays import Floats
from foamrom.model.factored.input_signals import Signals, run_values
from foamrom.model.integration.row_steppers import runge_kutta_step
from foamrom.model.monomials import monomial_indices
from foamrom.model.operators import Operators
from foamrom.model.orbit import Orbit
from foamrom.model.rom import Model
from foamrom.model.trajectory import Trajectory
from foamrom.model.tuning import DRIFT_FLOOR, ERROR_MEMORY, LEAST_MISS, PHASES_TRIED, REGRESSION_MISS, STABLE_STEP

# So many steps of each run tell its errors well enough.
_SAMPLES = 200


@dataclass(frozen=True, eq=False)
class Trust:
    #: What is known of the state before any sample: the training data's mean and covariance.
    mean: Floats
    covariance: Floats
    #: Further states to start from, (k, r): round the cycle of a small periodic model.
    phases: Floats
    #: How fast the model's errors add to the covariance, (r, r).
    drift: Floats
    #: By output: its RMS fluctuation, and the share of that which the model cannot give.
    sizes: Floats
    misses: Floats
    #: The longest Runge-Kutta step.
    step: float


def trust_in(model: Model) -> Trust:
    values = np.vstack([run_values(run, model.references) for run in model.training])
    states, period = values[:, -model.modes :], model.swing_time
    covariance = np.atleast_2d(np.cov(states.T))
    jacobians = [model.derivatives(row)[:, -model.modes :] for row in values[:: 1 + len(values) // 3]]
    step = min(period / 24, STABLE_STEP / 2 / (float(np.abs(np.linalg.eigvals(jacobians)).max()) or 1 / period))
    with np.errstate(all="ignore"):
        errors = np.vstack([_rate_errors(model, run, step) for run in model.training])
    spread = errors.T @ errors / len(errors)
    drift = ERROR_MEMORY * period * (spread + np.diag(np.diag(spread)))
    drift += DRIFT_FLOOR**2 / period * np.diag(np.diag(covariance))
    outputs = model.output_map.evaluate(values[:: 1 + len(values) // 1000], model.parameters)
    sizes = np.array([column.std() for column in outputs.values()])
    return Trust(states.mean(axis=0), covariance, _phases(model), drift, sizes, _misses(model, covariance), step)


def velocity_miss(variances: Floats) -> float:
    """The modes that were cut off are taken to be as strong as the last pair."""
    return max(float(np.sqrt(variances[-2:].sum() / variances.sum())), LEAST_MISS)


def _phases(model: Model) -> Floats:
    run = model.training[0]
    if run.period is None or not replays_a_cycle(model):
        return np.empty((0, model.modes))
    return Orbit.through(run, run.period).at(np.linspace(0, 2 * np.pi, PHASES_TRIED, endpoint=False))


def _misses(model: Model, covariance: Floats) -> Floats:
    share = velocity_miss(np.diag(covariance))
    table = model.output_map.polynomial.at(model.parameters)
    is_regressed = table[:, monomial_indices(model.operators.variables.count, 2)[:, 0] > 0].any(axis=1)
    return np.where(is_regressed & (not isinstance(model.operators, Operators)), max(share, REGRESSION_MISS), share)


def replays_a_cycle(model: Model) -> bool:
    """A small model is fitted to do so, and there the errors of single steps cancel."""
    return model.period is not None and isinstance(model.operators, Operators)


def _rate_errors(model: Model, run: Trajectory, step: float) -> Floats:
    """The model's error over the time in which it grew: from one snapshot to the next, or round a cycle."""
    interval = float(np.median(np.diff(run.times)))
    ahead = round(model.swing_time / interval) if replays_a_cycle(model) else 1
    ahead = max(min(ahead, len(run.times) // 2), 1)
    gaps = run.times[ahead:] - run.times[:-ahead]
    chosen = np.flatnonzero(gaps < 1.5 * np.median(gaps))[:: 1 + len(gaps) // _SAMPLES]
    signals, states = Signals.through(run.times, run.inputs), run.states[chosen]
    count = min(int(np.ceil(gaps[chosen].max() / step)), 50 * ahead)
    for part in range(count):
        times = run.times[chosen] + gaps[chosen] * (part + np.array([[0.0], [0.5], [1.0]])) / count
        given = np.array([signals.given(at, model.references) for at in times])
        states = stepped(model, states, given, gaps[chosen, None] / count)
    misses = np.nan_to_num(run.states[chosen + ahead] - states, nan=model.state_size)
    return np.clip(misses, -model.state_size, model.state_size) / gaps[chosen, None]


def stepped(model: Model, states: Floats, given: Floats, step: Floats | float) -> Floats:
    """One step of rows of states. `given` (3, rows, 2 k) is the inputs' part of z at its start, middle and end."""
    return runge_kutta_step(lambda half_steps, a: model.slope(np.hstack([given[half_steps], a])), states, step)
