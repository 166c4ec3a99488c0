"""The errors that a Kalman filter would have with given sensors, from the model linearised along a training run."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import expm

from foamrom.arrays import Floats
from foamrom.model.factored.input_signals import run_values
from foamrom.model.feedback.noise import replays_a_cycle, trust_in
from foamrom.model.rom import Model

# The first two periods find the flow, and the errors of the rest count.
_PERIODS, _SETTLING, _STEPS_PER_PERIOD = 5, 2, 12
# Samples of a sensor in a step.
_RATE = 32 / _STEPS_PER_PERIOD


@dataclass(frozen=True, eq=False)
class Prospect:
    """For a further sensor with the slopes h over its noise: it gains h `gain` hᵀ, while h `unknown` hᵀ is small."""

    gain: Floats
    unknown: Floats


class FilterErrors:
    """`information` is Σ hᵀh over the sensors, with h the slopes of each in the state, over its noise."""

    def __init__(self, model: Model) -> None:
        run, period, r = max(model.training, key=lambda one: one.duration), model.swing_time, model.modes
        step, count = period / _STEPS_PER_PERIOD, _PERIODS * _STEPS_PER_PERIOD
        span = min(run.duration, _PERIODS * period)
        span = period * (span // period) or span
        times = run.times[-1] - span + (step * (np.arange(count) + 0.5)) % span
        values = np.transpose([np.interp(times, run.times, column) for column in run_values(run, model.references).T])
        self._trust, self._step = trust_in(model), step
        self._true_drift = self._trust.drift * (not replays_a_cycle(model))
        self._carried = [expm(step * model.derivatives(row)[:, -r:]) for row in values]
        self._counted = slice(_SETTLING * _STEPS_PER_PERIOD, None)

    def mean_squares(self, information: Floats, noise: Floats) -> Floats:
        """Of the true error, for stacks of sensor sets. `noise` is the information times true over assumed noise.

        It is not the error that the filter believes in: that knows neither the true noise nor the true drift.
        """
        unit, true, traces = np.eye(information.shape[-1]), self._trust.covariance, []
        for carried, assumed in zip(self._carried, self._covariances(information), strict=True):
            kept = unit - _RATE * assumed @ information
            true = carried @ true @ carried.T + self._step * self._true_drift
            true = kept @ true @ kept.mT + _RATE * assumed @ noise @ assumed
            traces.append(np.trace(true, axis1=-2, axis2=-1))
        return np.mean(traces[self._counted], axis=0)

    def prospect(self, information: Floats) -> Prospect:
        """An error that a sample removes would have been carried on, so the adjoint of the filter weighs it."""
        covariances, unit = self._covariances(information)[self._counted], np.eye(len(information))
        weight, gain = unit, 0 * unit
        for covariance, carried in zip(covariances[::-1], self._carried[::-1], strict=False):
            gain += covariance @ weight @ covariance
            through = (unit - _RATE * covariance @ information) @ carried
            weight = unit + through.T @ weight @ through
        return Prospect(gain, np.mean(covariances, axis=0))

    def _covariances(self, information: Floats) -> list[Floats]:
        trust, unit = self._trust, np.eye(information.shape[-1])
        found, covariance = [], trust.covariance
        for carried in self._carried:
            covariance = carried @ covariance @ carried.T + self._step * trust.drift
            covariance = np.linalg.solve(unit + _RATE * covariance @ information, covariance)
            found.append(covariance := (covariance + covariance.mT) / 2)
        return found
