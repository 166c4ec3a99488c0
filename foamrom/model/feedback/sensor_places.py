"""The best places for sensors: those that leave the Kalman filter the least error.

The filter's errors come from the model linearised along a training run. The *information* of a set of sensors is
Σ hᵀh, with h the slopes of each in the state, over its noise.
"""

import numpy as np
from scipy.linalg import expm

from foamrom.arrays import Floats
from foamrom.model.feedback.kalman import expected_errors, last_modes, state_blocks, truncation_miss
from foamrom.model.inputs import run_values
from foamrom.model.polynomial import quadratic_values
from foamrom.model.rom import Model
from foamrom.parallel.communicator import Communicator

# The first two periods find the flow, and the errors of the rest count.
_PERIODS, _SETTLING, _STEPS_PER_PERIOD = 5, 2, 12
_COUNTED = slice(_SETTLING * _STEPS_PER_PERIOD, None)
# Samples of a sensor in a step.
_RATE = 32 / _STEPS_PER_PERIOD
# The noise that places are chosen for: a share of the signal there, and of the strongest signal anywhere.
_OWN_NOISE, _COMMON_NOISE = 0.05, 0.005
# A sensor's gain levels off once it has told what it can. Each guess at how many samples that takes names a cell,
# and the filter's own errors decide among those.
_SAMPLES_TO_TELL = (1, 10, 100, 1000)
# Cells from all over the mesh are tried too: at most so many, and fewer where that costs much, which goes with r³.
_MOST_SCATTERED, _SCATTERED_WORK = 400, 10**7


def choose_places(
    model: Model, fields: Floats, features: Floats, centres: Floats, box: Floats, count: int, comm: Communicator
) -> list[list[float]]:
    """One after the other among the ranks' `centres`, each where it helps the earlier ones most. Collective.

    What a sensor there measures is `fields` (centres, components, m) times `features` (monomials, m) of z.
    """
    slopes, excess = _slopes_over_noise(model, fields, features, comm)
    errors = _FilterErrors(model)
    places: list[list[float]] = []
    # The information of the sensors so far, and the same times their true over their assumed noise.
    chosen = np.zeros((2, model.modes, model.modes))

    def highest(scores: Floats, number: int) -> list[tuple[float, list[float], Floats]]:
        """Those cells of all ranks: their scores, their places, and what they would add."""
        best = [
            (scores[k], centres[k].tolist(), np.array([slopes[k].T @ slopes[k], slopes[k].T * excess[k] @ slopes[k]]))
            for k in np.argsort(scores)[::-1][:number]
            if centres[k].tolist() not in places
        ]
        return sorted((one for part in comm.all_gather(best) for one in part), key=lambda one: one[:2])[-number:]

    # A scatter that depends on the places alone, and so not on the decomposition.
    scatter = np.sin((centres - box[0]) / np.ptp(box, axis=0) @ (12989.8, 7823.3, 3771.9))
    scattered = 1 + min(_MOST_SCATTERED, _SCATTERED_WORK // model.modes**3)
    for _ in range(count):
        prospect = comm.broadcast(errors.prospect(chosen[0]))
        gains, unknown = (np.sum(slopes @ matrix * slopes, axis=2) / excess for matrix in prospect)
        free = ~np.any(np.all(centres[:, None] == np.reshape(places, (-1, 3)), axis=2), axis=1)
        offers = [highest(np.where(free, np.sum(gains / (1 + n * unknown), axis=1), -1.0), 1) for n in _SAMPLES_TO_TELL]
        offers.append(highest(np.where(free, scatter, -2.0), scattered))
        _, offered, added = zip(*(one for part in offers for one in part), strict=True)
        tried = chosen + np.array(added)
        best = comm.broadcast(int(np.argmin(errors.mean_squares(tried[:, 0], tried[:, 1]))))
        places.append(offered[best])
        chosen = tried[best]
    return places


def _slopes_over_noise(model: Model, fields: Floats, features: Floats, comm: Communicator) -> tuple[Floats, Floats]:
    """Of the signals in the state, (centres, components, r), over the noise that the filter assumes.

    Then the true variance over the assumed: what the modes miss lies where the last of them are strong.
    """
    values = np.vstack([run_values(run, model.references)[:: 1 + len(run.times) // 400] for run in model.training])
    design = np.column_stack([np.ones(len(values)), values])
    scales = np.sqrt(np.mean(design**2, axis=0)) + 1e-300
    linearised = np.linalg.lstsq(design / scales, quadratic_values(values, features), 1e-4)[0].T / scales
    places = model.variables.state_places
    whole = fields @ linearised[:, 1:]
    slopes = whole[..., places]
    variances = values[:, places].var(axis=0)
    covariance = np.atleast_2d(np.cov(values.T)) if model.inputs else np.diag(variances)
    # The noise goes with the whole signal, and beside a driven patch most of that is the input, which tells nothing.
    sizes = np.vecdot(whole @ covariance, whole)
    common = _COMMON_NOISE**2 * max(comm.all_gather(float(sizes.max(initial=1e-300))))
    true = _OWN_NOISE**2 * sizes + common
    blocks = state_blocks(model.variables)
    for last in map(last_modes, blocks):
        true += slopes[..., last] ** 2 @ variances[last]
    answers = np.array([np.sum(slopes[..., block] ** 2 @ variances[block]) for block in blocks])
    own = blocks[np.argmax(comm.sum(answers))]
    assumed = (_OWN_NOISE**2 + truncation_miss(variances[own]) ** 2) * sizes + common
    return slopes / np.sqrt(assumed)[..., None], true / assumed


class _FilterErrors:
    def __init__(self, model: Model) -> None:
        run = max(model.training, key=lambda one: one.duration)
        period = model.swing_time
        self._step = period / _STEPS_PER_PERIOD
        span = min(run.duration, _PERIODS * period)
        span = period * (span // period) or span
        times = run.times[-1] - span + (self._step * (np.arange(_PERIODS * _STEPS_PER_PERIOD) + 0.5)) % span
        values = np.transpose([np.interp(times, run.times, column) for column in run_values(run, model.references).T])
        self._carried = [expm(self._step * jacobian) for jacobian in model.slope.jacobians(values)]
        self._expected = expected_errors(model.slope, model.experience, model.output_map, model.parameters)
        self._true_drift = 0.0 if model.experience.replays_a_cycle else self._expected.drift
        self._unit = np.eye(model.modes)

    def mean_squares(self, information: Floats, noise: Floats) -> Floats:
        """Of the true error, for stacks of sensor sets. `noise` is the information times true over assumed noise.

        It is not the error that the filter believes in: that knows neither the true noise nor the true drift.
        """
        true = self._expected.covariance
        traces = []
        for carried, assumed in zip(self._carried, self._covariances(information), strict=True):
            remaining = self._unit - _RATE * assumed @ information
            true = carried @ true @ carried.T + self._step * self._true_drift
            true = remaining @ true @ remaining.mT + _RATE * assumed @ noise @ assumed
            traces.append(np.trace(true, axis1=-2, axis2=-1))
        return np.mean(traces[_COUNTED], axis=0)

    def prospect(self, information: Floats) -> tuple[Floats, Floats]:
        """G and C: a further sensor with the slopes h gains h G hᵀ, as long as h C hᵀ is small.

        An error that a sample removes would have been carried on, so the adjoint of the filter weighs it.
        """
        covariances = self._covariances(information)[_COUNTED]
        weight = self._unit
        gain = np.zeros_like(weight)
        for covariance, carried in zip(covariances[::-1], self._carried[::-1], strict=False):
            gain += covariance @ weight @ covariance
            through = (self._unit - _RATE * covariance @ information) @ carried
            weight = self._unit + through.T @ weight @ through
        return gain, np.mean(covariances, axis=0)

    def _covariances(self, information: Floats) -> list[Floats]:
        covariances = [self._expected.covariance]
        for carried in self._carried:
            ahead = carried @ covariances[-1] @ carried.T + self._step * self._expected.drift
            corrected = np.linalg.solve(self._unit + _RATE * ahead @ information, ahead)
            covariances.append((corrected + corrected.mT) / 2)
        return covariances[1:]
