"""What a model takes as given: its inputs, as functions of time however they were stated."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache
from typing import Any

import numpy as np

from foamrom.arrays import Floats, Ints
from foamrom.errors import FoamromError
from foamrom.model.trajectory import Trajectory
from foamrom.model.waveform import Waveform

#: From times (M,) to values (M,).
_Function = Callable[[Floats], Floats]
#: By name: a function of time, a number, or a value for each of the times asked for.
GivenInputs = Mapping[str, Any]


@dataclass(frozen=True)
class Input:
    """A boundary value that the model takes as given. In z it counts from `reference`."""

    name: str
    patch: str
    field: str  # U, p or a scalar
    unit: str
    #: The mean of the training data, and their range.
    reference: float
    low: float
    high: float
    #: Where it sets one velocity on all of the patch, that is `offset` plus `direction` times the input.
    #: Inputs that share a patch share the offset, and add up.
    direction: list[float] | None = dataclasses.field(default=None, hash=False)
    offset: list[float] | None = dataclasses.field(default=None, hash=False)
    #: The other patches that always move with it, each with how far its own value moves for a unit of the input.
    followers: dict[str, float] = dataclasses.field(default_factory=dict, hash=False)
    #: With which it repeats in the case that holds the result, and so past that case's snapshots.
    period: float | None = None
    #: Of a scalar: what its condition is given, such as "value", "gradient" or "heat flux".
    quantity: str = ""
    #: The centre of the face at which that is taken. Without one, it is the mean over the patch.
    place: list[float] | None = dataclasses.field(default=None, hash=False)


@dataclass(frozen=True, eq=False)
class Signals:
    functions: tuple[_Function, ...]
    #: The rates are differences over twice this time.
    delta: float
    #: The functions are taken so much later. Runs that differ only in this share each call of them.
    lead: float = 0.0

    @classmethod
    def through(cls, times: Floats, values: Floats | None, smooth: bool = True) -> "Signals":
        """From columns of values. Outside the times, the first and the last are held."""
        columns = () if values is None else values.T
        return cls.along(times, [Waveform(times, column, smooth) for column in columns])

    @classmethod
    def along(cls, times: Floats, waveforms: Sequence[Waveform]) -> "Signals":
        """`times` are those of the snapshots or rows that the waveforms come from."""
        return cls(tuple(waveforms), 1e-3 * float(np.median(np.diff(times))) if len(times) > 1 else 1.0)

    @classmethod
    def of(cls, run: Trajectory) -> "Signals":
        """Those that drove the run."""
        return cls.along(run.times, run.waveforms) if run.waveforms else cls.through(run.times, run.inputs)

    def at(self, times: Floats) -> tuple[Floats, Floats]:
        """The values and their rates, each (M, k)."""
        both = self.given(times, np.zeros(len(self.functions)))
        return both[:, : len(self.functions)], both[:, len(self.functions) :]

    def given(self, times: Floats, references: Floats) -> Floats:
        """Their part of z, (M, 2 k)."""
        times = times + self.lead
        both = np.empty((2, len(self.functions), len(times)))
        for number, function in enumerate(self.functions):
            if isinstance(function, Waveform):
                both[:, number] = function.with_rates(times, self.delta)
            else:
                around = np.concatenate([times - self.delta, times, times + self.delta])
                before, values, after = function(around).reshape(3, len(times))
                both[:, number] = values, (after - before) / (2 * self.delta)
        both[0] -= references[:, None]
        return both.reshape(2 * len(self.functions), len(times)).T

    def replaced(self, names: Sequence[str], inputs: "GivenInputs | Signals | None", times: Floats) -> "Signals":
        """With the `inputs` in the place of these, where they name one."""
        if inputs is None or isinstance(inputs, Signals):
            return inputs or self
        if not isinstance(inputs, Mapping):
            raise FoamromError(f"inputs must be a dictionary by name, such as {{{names[0]!r}: numpy.sin}}")
        if unknown := [name for name in inputs if name not in names]:
            raise FoamromError(f"the model has no input {unknown[0]!r}: it has {', '.join(names)}")
        functions = dict(zip(names, self.functions, strict=True))
        functions |= {name: _function(name, inputs[name], times) for name in names if name in inputs}
        return replace(self, functions=tuple(functions.values()))


#: Those of one run, or a list with those of each.
InputsOfRuns = GivenInputs | Signals | Sequence[GivenInputs | Signals | None] | None


class PredictedStates(np.ndarray):
    """States that remember their times and inputs, which the outputs need. Rows and copies do too; sums do not."""

    #: As `predict` got them; after slicing, one for each state.
    times: Floats | None = None
    #: Those of each run, and for each state the number of its run.
    signals: list[Signals]
    runs: Ints

    @classmethod
    def of(cls, states: Floats, times: Floats, signals: list[Signals], runs: Ints | None = None) -> "PredictedStates":
        predicted = states.view(cls)
        predicted.times = times
        predicted.signals = signals
        if runs is None:
            runs = np.broadcast_to(np.arange(len(signals)).reshape(*states.shape[:-2], 1), states.shape[:-1])
        predicted.runs = runs
        return predicted

    def __getitem__(self, key: Any) -> Any:
        part = np.asarray(self)[key]
        if self.times is None or np.shape(part)[-1:] != self.shape[-1:]:
            return part
        labels = self.times[..., None], self.runs[..., None], np.arange(self.shape[-1])
        times, runs, modes = (np.broadcast_to(label, self.shape)[key] for label in labels)
        if (modes != labels[2]).any() or (times != times[..., :1]).any() or (runs != runs[..., :1]).any():
            return part  # These are not whole states.
        return self.of(part, times[..., 0], self.signals, runs[..., 0])

    def copy(self, order: Any = "C") -> Any:
        states = np.array(self, order=order)
        return states if self.times is None else self.of(states, self.times, self.signals, self.runs)

    __copy__ = copy

    def __deepcopy__(self, memo: Any) -> Any:
        return self.copy()


def _function(name: str, stated: Any, times: Floats) -> _Function:
    def checked(values: Any, count: int) -> Floats:
        try:
            numbers = np.broadcast_to(np.asarray(values, float), count)
        except (TypeError, ValueError):
            raise FoamromError(
                f"the input {name!r} must be a function of time, a number, or {len(times)} values"
            ) from None
        if not np.isfinite(numbers).all():
            raise FoamromError(f"the input {name!r} is not finite")
        return numbers

    if callable(stated):
        return lambda wanted: checked([stated(time) for time in wanted.tolist()], len(wanted))
    values = checked(stated, max(len(times), 1))
    if not np.ptp(values):
        return lambda wanted: np.full(len(wanted), values[0])
    distinct, places = np.unique(times, return_index=True)
    return Waveform(distinct, values[places])


def run_values(run: Trajectory, references: Floats) -> Floats:
    """z without its 1, at each of the run's times."""
    carriers = [] if run.carriers is None else [run.carriers]
    return np.hstack([Signals.of(run).given(run.times, references), *carriers, run.states])


def inputs_of_runs(signals: Sequence[Signals], references: Floats) -> Callable[[Floats, Ints], Floats]:
    """What gives the inputs' part of z, at times (n, runs) of the runs with these numbers."""
    numbers: dict[tuple[int, float], int] = {}
    firsts = np.array([numbers.setdefault((id(one.functions), one.delta), k) for k, one in enumerate(signals)])
    leads = np.array([one.lead - signals[first].lead for one, first in zip(signals, firsts, strict=True)])

    @cache
    def groups(going: tuple[int, ...]) -> list[tuple[Signals, Ints | slice, Floats]]:
        """For runs that share their functions: these, the places among the `going` runs, and the leads."""
        runs = np.array(going)
        places = {first: np.flatnonzero(firsts[runs] == first) for first in set(firsts[runs].tolist())}
        return [(signals[first], _as_slice(alike), leads[runs[alike]]) for first, alike in places.items()]

    def given(times: Floats, going: Ints) -> Floats:
        values = np.empty((*times.shape, 2 * len(references)))
        for shared, alike, later in groups(tuple(going.tolist())) if len(references) else ():
            moments = times[:, alike] + later
            values[:, alike] = shared.given(moments.ravel(), references).reshape(*moments.shape, -1)
        return values

    return given


def _as_slice(places: Ints) -> Ints | slice:
    """Rising places that are evenly spaced. A slice is far quicker to take."""
    gaps = set(np.diff(places).tolist())
    return places if len(gaps) > 1 else slice(places[0], places[-1] + 1, max(gaps, default=1))
