"""What a model was trained on: the source of its default inputs, of its bounds, and of its warnings."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from foamrom.arrays import Floats
from foamrom.errors import FoamromError
from foamrom.model.inputs import GivenInputs, Input, Signals
from foamrom.model.trajectory import Trajectory
from foamrom.model.tuning import BLOW_UP_FROM_CYCLE, BLOW_UP_OTHERWISE, INPUT_SLACK, STATE_SLACK, WEAK_MODE
from foamrom.model.waveform import Waveform

#: Signals that differ by this share of their range, or of their period, are not the same.
OTHER_SIGNAL = 0.02


class ExtrapolationWarning(UserWarning):
    """A model is used outside what it was trained on: at another viscosity, input or state."""


@dataclass(frozen=True, eq=False)
class Calibration:
    """What a least-squares calibration on pooled runs finds beside the memory lengths."""

    correction: Floats  # L of the default model, (r, corrected monomials)
    inputs: tuple[Input, ...]
    flow_period: float  # Or what stands in for it.
    #: The inputs of the case that holds the result, at all its snapshots: (M,) and (M, k).
    recorded_times: Floats
    recorded_inputs: Floats
    #: What the default model has in the place of F, as in `FactoredOperators.with_fine_map`. Format 2 has none.
    fine_map: Floats | None = None


@dataclass(frozen=True, eq=False)
class Coverage:
    """Where the training states lie, with each mode measured by its own size."""

    centre: Floats
    sizes: Floats
    radius: float

    @classmethod
    def of(cls, runs: Sequence[Trajectory]) -> "Coverage":
        states = np.vstack([run.states for run in runs])
        sizes = states.std(axis=0)
        unit = cls(states.mean(axis=0), np.hypot(sizes, WEAK_MODE * sizes.max()) + 1e-300, 1.0)
        return replace(unit, radius=float(unit.distances(states).max()))

    def distances(self, states: Floats) -> Floats:
        """1 at the edge of the training data."""
        return np.linalg.norm((states - self.centre) / self.sizes, axis=-1) / self.radius


@dataclass(frozen=True, eq=False)
class Experience:
    runs: tuple[Trajectory, ...]  # At all viscosities.
    #: Those nearest to the model's viscosity. A filter learns from them how far to trust the model.
    nearest: tuple[Trajectory, ...]
    period: float | None  # Interpolated between training viscosities.
    #: Without one, the model was fitted to replay its runs, and knows no more than those.
    calibration: Calibration | None

    @property
    def inputs(self) -> tuple[Input, ...]:
        return self.calibration.inputs if self.calibration else ()

    @cached_property
    def references(self) -> Floats:
        return np.array([item.reference for item in self.inputs])

    @cached_property
    def state_size(self) -> float:
        """The largest |a| of the training data."""
        return max(float(np.linalg.norm(run.states, axis=1).max()) for run in self.runs)

    @cached_property
    def coverage(self) -> Coverage:
        return Coverage.of(self.runs)

    @property
    def swing_time(self) -> float:
        """The period, or what stands in for it."""
        return self.calibration.flow_period if self.calibration else self.period or self.nearest[0].duration / 4

    @property
    def replays_a_cycle(self) -> bool:
        """Such a model is fitted to whole periods, over which the errors of single steps cancel."""
        return self.period is not None and not self.calibration

    def blow_up_bound(self, start: Floats) -> float:
        """A run from `start` has blown up once |a| passes this."""
        if self.period is None and not self.calibration:
            return BLOW_UP_OTHERWISE * self.state_size
        return BLOW_UP_FROM_CYCLE * max(self.state_size, float(np.linalg.norm(start)))

    def signals(self, inputs: GivenInputs | Signals | None, times: Floats) -> Signals:
        """The inputs as functions of time, from any form that `predict` takes. The recorded ones fill in."""
        if self.inputs:
            return self._recorded.replaced([item.name for item in self.inputs], inputs, times)
        if inputs.functions if isinstance(inputs, Signals) else inputs:
            raise FoamromError("the model has no inputs: train it on runs that vary a boundary value (foamrom excite)")
        return Signals((), 1.0)

    def departures(self, times: Floats, states: Floats, signals: Signals) -> list[str]:
        """A sentence for each input that leaves the training data, and one if the state does.

        Only pooled runs cover a range: a lone cycle is left by any disturbance, and its verdict speaks of those.
        """
        if not self.calibration:
            return []
        sentences = []
        inputs = signals.at(times)[0]
        for item, values in zip(self.inputs, inputs.T, strict=True):
            slack = INPUT_SLACK * (item.high - item.low)
            if len(outside := times[(values < item.low - slack) | (values > item.high + slack)]):
                span = f"{item.low:.4g} to {item.high:.4g} {item.unit}"
                sentences.append(f"The input {item.name} leaves its trained range ({span}) at t = {outside[0]:.6g}.")
        if len(outside := times[self.coverage.distances(states) > STATE_SLACK]):
            sentences.append(f"The state leaves the training data at t = {outside[0]:.6g}.")
        sentences = [f"{text} From there on the prediction may be far off." for text in sentences]
        return self._other_signals(times, inputs) + sentences

    def table_signals(self, times: Floats, values: Floats) -> Signals:
        """From the rows of a table, which the solver would join by straight lines."""
        tables = zip(self.waveforms, values.T, strict=True)
        lines = [replace(own, times=times, values=column, is_smooth=False, period=None) for own, column in tables]
        return Signals.along(times, lines)

    @cached_property
    def waveforms(self) -> tuple[Waveform, ...]:
        """The inputs of the case that holds the result."""
        if self.runs[0].waveforms or not self.calibration:
            return self.runs[0].waveforms
        return tuple(Waveform(self.calibration.recorded_times, column) for column in self.calibration.recorded_inputs.T)

    def knows_one_cycle(self, number: int) -> bool:
        """Whether that input went through the same cycle in all runs in which it varied."""
        item = self.inputs[number]
        own = self.waveforms[number]
        if not own.period:
            return False
        slack = OTHER_SIGNAL * (item.high - item.low)
        phases = own.period * np.linspace(0, 1, 200)
        levels = np.sort(own(own.times[-1] + phases))
        for other in (run.waveforms[number] for run in self.runs):
            has_period = other.period and abs(other.period / own.period - 1) < OTHER_SIGNAL
            is_alike = has_period and np.abs(np.sort(other(other.times[-1] + phases)) - levels).mean() < slack
            if not is_alike and np.ptp(other.values) > slack:
                return False
        return True

    def _other_signals(self, times: Floats, values: Floats) -> list[str]:
        """Such a model cannot tell what the input does from what goes with its phase."""
        sentences = []
        for number, (item, own) in enumerate(zip(self.inputs, self.waveforms, strict=True)):
            if not self.knows_one_cycle(number):
                continue
            slack = OTHER_SIGNAL * (item.high - item.low)
            misses = [np.abs(values[:, number] - run.waveforms[number](times)) > slack for run in self.runs]
            if all(miss.any() for miss in misses):
                sentences.append(
                    f"The model has seen only one cycle of {item.name}, of {own.period:.6g} s, and this signal is "
                    f"another from t = {times[misses[0]][0]:.6g}. It may be far off: train it with foamrom excite."
                )
        return sentences

    @cached_property
    def _recorded(self) -> Signals:
        return Signals(self.waveforms, 1e-5 * self.swing_time)
