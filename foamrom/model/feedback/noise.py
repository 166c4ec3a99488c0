"""The errors that a filter should expect of the model and the sensors, from the model's own training runs."""

from dataclasses import dataclass

import numpy as np

from foamrom.arrays import Floats
from foamrom.model.experience import Experience
from foamrom.model.factored.input_signals import Signals, run_values
from foamrom.model.integration.steppers import fastest_rate, runge_kutta
from foamrom.model.monomials import monomial_indices
from foamrom.model.operators import Slope
from foamrom.model.orbit import Orbit
from foamrom.model.outputs import Outputs
from foamrom.model.trajectory import Trajectory
from foamrom.model.tuning import DRIFT_FLOOR, ERROR_MEMORY, LEAST_MISS, PHASES_TRIED, REGRESSION_MISS, STABLE_STEP
from foamrom.model.variables import Parameters

# So many steps of each run tell its errors well enough.
_SAMPLES = 200


@dataclass(frozen=True, eq=False)
class ExpectedErrors:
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


def expected_errors(slope: Slope, experience: Experience, outputs: Outputs, parameters: Parameters) -> ExpectedErrors:
    variables = outputs.polynomial.variables
    values = np.vstack([run_values(run, experience.references) for run in experience.nearest])
    states = values[:, variables.state_places]
    covariance = np.atleast_2d(np.cov(states.T))
    period = experience.swing_time
    rate = fastest_rate(slope.jacobians(values[:: 1 + len(values) // 3])) or 1 / period
    step = min(period / 24, STABLE_STEP / 2 / rate)

    errors = np.vstack([_rate_errors(slope, experience, run, step) for run in experience.nearest])
    spread = errors.T @ errors / len(errors)
    drift = ERROR_MEMORY * period * (spread + np.diag(np.diag(spread)))
    drift += DRIFT_FLOOR**2 / period * np.diag(np.diag(covariance))

    curves = outputs.evaluate(values[:: 1 + len(values) // 1000], parameters)
    sizes = np.array([curve.std() for curve in curves.values()])
    misses = np.full(len(sizes), truncation_miss(np.diag(covariance)))
    if experience.calibration:  # There, what is quadratic in the state is a regression that misses more.
        is_regressed = outputs.polynomial.at(parameters)[:, monomial_indices(variables.count, 2)[:, 0] > 0].any(axis=1)
        misses[is_regressed] = np.maximum(misses[is_regressed], REGRESSION_MISS)

    phases = np.empty((0, variables.modes))
    if experience.replays_a_cycle:
        phases = Orbit.through(experience.nearest[0], period).at(np.linspace(0, 2 * np.pi, PHASES_TRIED, False))
    return ExpectedErrors(states.mean(axis=0), covariance, phases, drift, sizes, misses, step)


def truncation_miss(variances: Floats) -> float:
    """The modes that were cut off are taken to be as strong as the last pair."""
    return max(float(np.sqrt(variances[-2:].sum() / variances.sum())), LEAST_MISS)


def _rate_errors(slope: Slope, experience: Experience, run: Trajectory, step: float) -> Floats:
    """The model's error over the time in which it grew: from one snapshot to the next, or round a cycle."""
    ahead = round(experience.swing_time / float(np.median(np.diff(run.times)))) if experience.replays_a_cycle else 1
    ahead = max(min(ahead, len(run.times) // 2), 1)
    gaps = run.times[ahead:] - run.times[:-ahead]
    chosen = np.flatnonzero(gaps < 1.5 * np.median(gaps))[:: 1 + len(gaps) // _SAMPLES]
    count = min(int(np.ceil(gaps[chosen].max() / step)), 50 * ahead)
    times = run.times[chosen] + gaps[chosen] * (np.arange(2 * count + 1)[:, None] / 2) / count
    given = Signals.through(run.times, run.inputs).given(times.ravel(), experience.references)
    ends = stepped(slope, run.states[chosen], given.reshape(*times.shape, given.shape[1]), gaps[chosen, None] / count)
    size = experience.state_size
    return np.clip(np.nan_to_num(run.states[chosen + ahead] - ends, nan=size), -size, size) / gaps[chosen, None]


def stepped(slope: Slope, states: Floats, given: Floats, step: Floats | float) -> Floats:
    """Rows of states after n steps. `given` (2 n + 1, rows, 2 k) is the inputs' part of z at every half step."""
    return runge_kutta(lambda halves, a: slope(np.hstack([given[halves], a])), states, step, len(given) // 2)[-1]
