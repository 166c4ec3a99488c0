"""An extended Kalman filter on a model, with the exact Jacobians of its polynomials."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from numbers import Real

import numpy as np
from numpy.typing import ArrayLike

from foamrom.arrays import Floats
from foamrom.errors import FoamromError
from foamrom.model.factored.input_signals import GivenInputs, Signals
from foamrom.model.feedback.noise import stepped, trust_in
from foamrom.model.monomials import monomial_indices
from foamrom.model.outputs import Outputs
from foamrom.model.rom import Model, blow_up_bound
from foamrom.model.tuning import LONGEST_GAP, MISFIT, MISS_MEMORY, OUTLIER, STUCK_PERIODS, STUCK_SAMPLES


class Estimator:
    """It needs no initial state. `state` and `covariance` are those after the last `update`."""

    def __init__(self, model: Model, sensors: Sequence[str], noise: float) -> None:
        self.sensors = (sensors,) if isinstance(sensors, str) else tuple(sensors)
        known = model.output_map.names
        if not self.sensors or any(name not in known for name in self.sensors):
            raise FoamromError(
                f"the sensors must be among the model's outputs ({', '.join(known) or 'it has none'}), not "
                f"{self.sensors!r}. `foamrom run -probes` adds probes"
            )
        if not _is_number(noise) or noise < 0:
            raise FoamromError(f"noise must be a share such as 0.05, not {noise!r}")
        table = model.output_map.polynomial
        rows = replace(table, tables=table.tables[:, [known.index(name) for name in self.sensors]])
        self.model = replace(model, output_map=Outputs(self.sensors, rows))
        self.trust, self.noise = trust_in(self.model), float(noise)
        self._forms = _symmetric(rows.at(model.parameters), table.variables.count)
        self._sizes = np.maximum(self.trust.sizes, 1e-9 * np.abs(self._forms[:, 0, 0]) + 1e-150)
        self.state, self.covariance = self.trust.mean, self.trust.covariance
        self.time: float | None = None
        #: z without its 1.
        self.values = np.empty(0)
        #: When the estimate left all bounds and began anew, and since when a sensor has been stuck on one value.
        self.restarts: list[float] = []
        self.stuck: dict[str, float] = {}
        count = len(self.sensors)
        self._began, self._numbers = 0.0, dict[str, float]()
        self._surprise, self._samples = np.zeros(count), np.zeros(count)
        self._last, self._last_time = np.full(count, np.nan), np.full(count, -np.inf)
        self._repeats, self._changed = np.zeros(count, int), np.zeros(count)

    def update(
        self, t: float, y: ArrayLike | Mapping[str, float], inputs: GivenInputs | Signals | None = None
    ) -> Floats:
        """The state at the time t, given the sensors' values y. NaN stands for a sensor that has none.

        Each of the `inputs` is a function of time, or its value at t.
        """
        if not _is_number(t):
            raise FoamromError(f"t must be a number, not {t!r}")
        if self.time is not None and t < self.time:
            raise FoamromError(f"the times run backwards: {t:.10g} follows {self.time:.10g}")
        measured, signals = self._measured(y), self._signals(float(t), inputs)
        if self.time is None or t - self.time > LONGEST_GAP * self.model.swing_time:
            self._begin(float(t))
        elif t > self.time:
            self._advance(self.time, float(t), signals)
        self.time = float(t)
        given = signals.given(np.array([self.time]), self.model.references)[0]
        self._correct(self.time, self._alive(self.time, measured), given)
        self.values = np.concatenate([given, self.state])
        return self.state.copy()

    def misfits(self) -> dict[str, float]:
        """The sensors that the model cannot explain, each with its RMS miss over the one that is expected."""
        ratios = np.sqrt(self._surprise / np.maximum(self._samples, 1))
        return {name: float(ratio) for name, ratio in zip(self.sensors, ratios, strict=True) if ratio > MISFIT}

    def _measured(self, y: ArrayLike | Mapping[str, float]) -> Floats:
        if isinstance(y, Mapping):
            if unknown := [name for name in y if name not in self.sensors]:
                raise FoamromError(f"there is no sensor {unknown[0]!r}: there are {', '.join(self.sensors)}")
            y = [y.get(name, np.nan) for name in self.sensors]
        try:
            return np.array(y, float).reshape(len(self.sensors))
        except (TypeError, ValueError):
            raise FoamromError(f"y must be {len(self.sensors)} number(s), one for each sensor") from None

    def _signals(self, t: float, inputs: GivenInputs | Signals | None) -> Signals:
        """A number is reached along a line from the last one."""
        if isinstance(inputs, Mapping):
            numbers = {name: float(value) for name, value in inputs.items() if isinstance(value, Real)}
            span = t - self.time if self.time is not None and t > self.time else np.inf
            rates = {name: (value - self._numbers.get(name, value)) / span for name, value in numbers.items()}
            lines = {name: lambda at, g=numbers[name], rate=rate: g + rate * (at - t) for name, rate in rates.items()}
            self._numbers, inputs = numbers, {**inputs, **lines}
        return self.model.signals(inputs, np.array([t]))

    def _begin(self, t: float) -> None:
        self.state, self.covariance, self._began = self.trust.mean, self.trust.covariance, t

    def _advance(self, start: float, end: float, signals: Signals) -> None:
        model, count = self.model, int(np.ceil((end - start) / self.trust.step * (1 - 1e-9)))
        step, unit = (end - start) / count, np.eye(model.modes)
        given = signals.given(np.linspace(start, end, 2 * count + 1), model.references)[:, None]
        for n in range(count):
            new = stepped(model, self.state[None], given[2 * n : 2 * n + 3], step)[0]
            if not np.linalg.norm(new) < blow_up_bound(model, self.trust.mean):
                self.restarts.append(end)
                return self._begin(end)
            middle = np.concatenate([given[2 * n + 1, 0], (self.state + new) / 2])
            change, carried = step * model.derivatives(middle)[:, -model.modes :], unit
            for order in (4, 3, 2, 1):
                carried = unit + change @ carried / order
            self.state, self.covariance = new, carried @ self.covariance @ carried.T + step * self.trust.drift

    def _alive(self, t: float, measured: Floats) -> Floats:
        """With NaN for a sensor that is stuck."""
        has, same = np.isfinite(measured), measured == self._last
        self._repeats = np.where(has, (self._repeats + 1) * same, self._repeats)
        self._changed = np.where(has & ~same, t, self._changed)
        self._last = np.where(has, measured, self._last)
        stuck = has & (self._repeats >= STUCK_SAMPLES) & (t - self._changed > STUCK_PERIODS * self.model.swing_time)
        for number in np.flatnonzero(stuck):
            self.stuck.setdefault(self.sensors[number], float(self._changed[number]))
        return np.where(stuck, np.nan, measured)

    def _correct(self, t: float, measured: Floats, given: Floats) -> None:
        """One sensor after the other. What the model misses lasts a while, so fast samples of it count for less."""
        period, r = self.model.swing_time, self.model.modes
        for k in np.flatnonzero(np.isfinite(measured)):
            z = np.concatenate([[1.0], given, self.state])
            half = self._forms[k] @ z
            innovation, slope = measured[k] - half @ z, 2 * half[-r:]
            repeated = max(MISS_MEMORY * period / max(t - self._last_time[k], 1e-4 * period), 1.0)
            along, size = self.covariance @ slope, self._sizes[k] ** 2
            expected = slope @ along + size * (self.noise**2 + self.trust.misses[k] ** 2)
            if t - self._began > period and not self._repeats[k]:
                self._surprise[k] += min(innovation**2 / expected, 4 * OUTLIER**2)
                self._samples[k] += 1
            variance = max(expected + size * (repeated - 1) * self.trust.misses[k] ** 2, (innovation / OUTLIER) ** 2)
            self.state = self.state + along * innovation / variance
            self.covariance = self.covariance - np.outer(along, along) / variance
            self._last_time[k] = t


def _is_number(value: object) -> bool:
    return isinstance(value, Real) and bool(np.isfinite(float(value)))


def _symmetric(table: Floats, count: int) -> Floats:
    """Each row over the quadratic monomials as the matrix H of zᵀ H z."""
    first, second = monomial_indices(count, 2).T
    forms = np.zeros((len(table), 1 + count, 1 + count))
    forms[:, first, second] = table
    return (forms + forms.mT) / 2
