"""The model of many modes: da/dt = G(z) + T J(z) F(z) + L(z)."""

import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import ClassVar, cast

import numpy as np
from numpy.typing import ArrayLike

from foamrom.arrays import Floats, Ints
from foamrom.errors import FoamromError
from foamrom.limits import MAX_CUBIC_MODES
from foamrom.model.factored.batches import Closure
from foamrom.model.factored.factors import FactoredOperators, Factors, FoldedFactors
from foamrom.model.factored.input_signals import GivenInputs, InputsOfRuns, Signals
from foamrom.model.integration.row_steppers import System, integrate
from foamrom.model.integration.steppers import Stepping
from foamrom.model.monomials import kronecker_form, monomial_indices, monomial_places, products_of
from foamrom.model.polynomial import Part, Polynomial
from foamrom.model.rom import ExtrapolationWarning, Model, blow_up_bound
from foamrom.model.trajectory import Trajectory
from foamrom.model.tuning import FACTORED_RTOL, INPUT_SLACK, LEAST_SINGLE_RTOL, STATE_SLACK, STEPS_PER_PERIOD, WEAK_MODE
from foamrom.model.variables import Variables


class PredictedStates(np.ndarray):
    """States that remember their times and inputs, which the outputs need. A slice or a copy does not."""

    times: Floats | None = None
    signals: Signals | list[Signals] | None = None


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


@dataclass(frozen=True, eq=False, kw_only=True)
class FactoredModel(Model):
    default_rtol: ClassVar[float] = FACTORED_RTOL

    operators: FactoredOperators = field(repr=False)  # type: ignore[assignment]
    correction: Floats = field(repr=False)  # L, (r, corrected monomials)
    recorded: Signals = field(repr=False)  # The inputs where none are given.
    coverage: Coverage = field(repr=False)
    flow_period: float = field(repr=False)  # Or what stands in for it.

    @cached_property
    def factors(self) -> Factors:
        """With the correction."""
        return Factors(self.operators, self.parameters, correction=self.correction)

    @cached_property
    def single_factors(self) -> Factors:
        return Factors(self.operators, self.parameters, np.float32, self.correction)

    @cached_property
    def _folded_factors(self) -> FoldedFactors:
        return FoldedFactors(self.factors, self.memory_length)

    @property
    def closure(self) -> Closure:
        return Closure(self.memory_length, self.correction)

    @property
    def swing_time(self) -> float:
        return self.flow_period

    @cached_property
    def time_scale(self) -> float:
        return 1 / (float(np.abs(np.linalg.eigvals(self.jacobian(self.initial_state))).max()) or 1.0)

    def rhs(self, a: ArrayLike, inputs: GivenInputs | None = None, rates: GivenInputs | None = None) -> Floats:
        """da/dt for states (..., r). An input that is not given has its value at the start, and no rate."""
        values = self._joined(self._states(a, "a"), inputs, rates)
        return self.slope(values.reshape(-1, values.shape[-1])).reshape(*values.shape[:-1], self.modes)

    def jacobian(self, a: ArrayLike, inputs: GivenInputs | None = None, rates: GivenInputs | None = None) -> Floats:
        """∂(da/dt)/∂a for states (..., r), shape (..., r, r)."""
        values = self._joined(self._states(a, "a"), inputs, rates)
        found = [self.derivatives(row)[:, -self.modes :] for row in values.reshape(-1, values.shape[-1])]
        return np.reshape(found, (*values.shape[:-1], self.modes, self.modes))

    def slope(self, values: Floats) -> Floats:
        return self.factors.slope(self.memory_length, values)

    def derivatives(self, values: Floats) -> Floats:
        corrected, memory = self.factors.slopes(values)
        return corrected + self.memory_length @ memory

    def tensors(self) -> tuple[Floats, Floats, Floats, Floats]:
        """As for any model, with the inputs at their `reference` values."""
        r, given = self.modes, 2 * len(self.inputs)
        if r > MAX_CUBIC_MODES:
            raise FoamromError(f"K of {r} modes is too large to form: `foamrom export -format mat` gives its factors")
        free, pairs = np.r_[0, 1 + given : 1 + given + r], monomial_indices(r, 2)
        quadratic = self.factors.quadratic[:, monomial_places(given + r, 2, free[pairs])]
        coupling = np.tensordot(self.memory_length, self.factors.coupling.reshape(r, -1, 1 + given + r)[:, :, free], 1)
        single = np.arange(1 + r)[:, None]
        parts: list[Part] = [((), pairs, quadratic[:r])]
        parts.append(((), products_of(single, pairs), (coupling.mT @ quadratic[r:]).reshape(r, -1)))
        constant, linear, square, cubic = kronecker_form(Polynomial.collect(Variables(r), 3, r, parts).tables[0], r, 3)
        return constant, linear, square, cubic

    def signals(self, inputs: GivenInputs | Signals | None, times: Floats) -> Signals:
        if not self.inputs:
            return super().signals(inputs, times)
        own = replace(self.recorded, delta=1e-5 * self.flow_period)
        return own.replaced(self.operators.variables.inputs, inputs, times)

    def departures(self, times: Floats, states: Floats, signals: Signals) -> list[str]:
        """A sentence for each input that leaves the training data, and one if the state does."""
        found = []
        for item, values in zip(self.inputs, signals.at(times)[0].T, strict=True):
            slack = INPUT_SLACK * (item.high - item.low)
            if len(outside := times[(values < item.low - slack) | (values > item.high + slack)]):
                span = f"{item.low:.4g} to {item.high:.4g} {item.unit}"
                found.append(f"The input {item.name} leaves its trained range ({span}) at t = {outside[0]:.6g}.")
        if len(outside := times[self.coverage.distances(states) > STATE_SLACK]):
            found.append(f"The state leaves the training data at t = {outside[0]:.6g}.")
        return [f"{text} From there on the prediction may be far off." for text in found]

    def variable_values(self, states: ArrayLike, inputs: InputsOfRuns = None, times: ArrayLike | None = None) -> Floats:
        own = self._states(states, "states")
        if not self.inputs:
            return super().variable_values(own, inputs)
        if isinstance(states, PredictedStates) and states.times is not None:
            times, inputs = states.times if times is None else times, inputs or states.signals
        if isinstance(inputs, Sequence):
            if own.ndim != 3 or len(own) != len(inputs):
                raise FoamromError(
                    f"there are inputs for {len(inputs)} runs, but the states have the shape {own.shape}"
                )
            return np.array([self.variable_values(np.asarray(a), g, times) for a, g in zip(own, inputs, strict=True)])
        if times is None:
            steady = isinstance(inputs, Mapping) and all(not callable(v) and not np.ptp(v) for v in inputs.values())
            if not steady or len(cast(GivenInputs, inputs)) < len(self.inputs):
                raise FoamromError(
                    "the outputs depend on the inputs and their rates: give `times`, or a number for each input"
                )
            return self._joined(own, cast(GivenInputs, inputs), None)
        moments = np.atleast_1d(np.asarray(times, float))
        if moments.shape != (own.size // self.modes,):
            raise FoamromError(f"there are {len(moments)} times for {own.size // self.modes} states")
        given = self.signals(inputs, moments).given(moments, self.references)
        return np.concatenate([given.reshape(*own.shape[:-1], -1), own], axis=-1)

    def _joined(self, states: Floats, inputs: GivenInputs | None, rates: GivenInputs | None) -> Floats:
        names, start = self.operators.variables.inputs, self.recorded.at(np.array([self.start_time]))[0][0]
        if unknown := {*(inputs or ()), *(rates or ())} - set(names):
            raise FoamromError(f"the model has no input {min(unknown)!r}: it has {', '.join(names) or 'none'}")
        columns = [
            np.subtract((inputs or {}).get(name, value), reference)
            for name, value, reference in zip(names, start, self.references, strict=True)
        ]
        columns += [(rates or {}).get(name, 0.0) for name in names]
        return np.concatenate(
            [*(np.broadcast_to(column, states.shape[:-1])[..., None] for column in columns), states], axis=-1
        )

    def _integrate(
        self, times: Floats, starts: Floats, start: float, stepping: Stepping, signals: list[Signals]
    ) -> Floats:
        def given(moments: Floats, runs: Ints) -> Floats:
            found = np.empty((*moments.shape, 2 * len(self.inputs)))
            for k, run in enumerate(runs if self.inputs else ()):
                found[:, k] = signals[run].given(moments[:, k], self.references)
            return found

        slope: Callable[[Floats], Floats] = self.slope
        if stepping.rtol >= LEAST_SINGLE_RTOL:
            is_alone = len(starts) == 1
            slope = self._folded_factors.slope if is_alone else partial(self.single_factors.slope, self.memory_length)
        # A longer step could pass over a short pulse of an input.
        system = System(slope, given, self.flow_period / STEPS_PER_PERIOD[0])
        return integrate(system, times, starts, start, np.array([blow_up_bound(self, a) for a in starts]), stepping)

    def _predicted(self, times: Floats, states: Floats, signals: list[Signals]) -> Floats:
        for number, run in enumerate(states.reshape(len(signals), len(times), self.modes) if len(times) else ()):
            for message in self.departures(times, run, signals[number]):
                warnings.warn(f"Run {number}: " * (states.ndim == 3) + message, ExtrapolationWarning, stacklevel=3)
        if not self.inputs:
            return states
        predicted = states.view(PredictedStates)
        predicted.times, predicted.signals = times, signals if states.ndim == 3 else signals[0]
        return predicted
