"""The reduced order model: a polynomial differential equation for the modal coefficients."""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property, partial
from math import inf
from numbers import Real
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike

from foamrom.arrays import Floats, Ints
from foamrom.errors import FoamromError
from foamrom.model.factored.input_signals import GivenInputs, InputsOfRuns, Signals
from foamrom.model.inputs import Input
from foamrom.model.integration import steppers
from foamrom.model.integration.kernels import in_lanes
from foamrom.model.integration.steppers import BlowUpError, Stepping
from foamrom.model.integration.tangent import jacobians, spectral_radius
from foamrom.model.monomials import as_cubic, differentiate, kronecker_form, monomial_count, monomials
from foamrom.model.operators import Operators
from foamrom.model.outputs import Outputs
from foamrom.model.trajectory import Trajectory
from foamrom.model.tuning import BLOW_UP_FROM_CYCLE, BLOW_UP_OTHERWISE, LEAST_RTOL, MOST_RUNS_TOGETHER
from foamrom.model.variables import Parameters
from foamrom.parallel.threads import single_threaded_blas, thread_count, thread_map

if TYPE_CHECKING:
    from foamrom.model.feedback.kalman import Estimator


class ExtrapolationWarning(UserWarning):
    """A model is used outside what it was trained on: at another viscosity, input or state."""


@dataclass(frozen=True, eq=False)
class Model:
    """da/dt = C + L a + Q (a ⊗ a) + K (a ⊗ a ⊗ a), at one viscosity and one memory length."""

    default_rtol: ClassVar[float] = 1e-8

    name: str
    nu: float
    operators: Operators = field(repr=False)
    memory_length: Floats = field(repr=False)  # T, (r, r)
    initial_state: Floats = field(repr=False)  # (r,)
    start_time: float
    period: float | None  # of the training data; interpolated between training viscosities
    state_size: float = field(repr=False)  # the usual size of |a|
    output_map: Outputs = field(repr=False)
    inputs: tuple[Input, ...] = ()
    #: The runs nearest to its viscosity. A filter learns from them how far to trust the model.
    training: tuple[Trajectory, ...] = field(default=(), repr=False)

    def __post_init__(self) -> None:
        for name in ("memory_length", "initial_state"):
            frozen = np.array(getattr(self, name), dtype=float)
            frozen.flags.writeable = False
            object.__setattr__(self, name, frozen)

    @property
    def modes(self) -> int:
        return self.operators.modes

    @property
    def parameters(self) -> Parameters:
        return {"nu": self.nu}

    @cached_property
    def references(self) -> Floats:
        return np.array([item.reference for item in self.inputs])

    @property
    def swing_time(self) -> float:
        """The period, or what stands in for it."""
        return self.period or self.training[0].duration / 4

    @cached_property
    def coefficients(self) -> Floats:
        """The right-hand side over the monomials of b = (1, a): (r, n3), or (r, n2) for Galerkin."""
        return self.operators.right_hand_side(self.parameters, self.memory_length)

    @cached_property
    def table(self) -> Floats:
        """The coefficients as the compiled loops take them."""
        return in_lanes(self.coefficients)

    @cached_property
    def slopes(self) -> Floats:
        """The Jacobian over the quadratic monomials, (r², n2)."""
        return differentiate(self.coefficients)

    @cached_property
    def time_scale(self) -> float:
        """The shortest time in which the state changes much, near the initial state."""
        rate = spectral_radius(self.slopes, self.initial_state)
        return 1 / (max(rate, float(np.linalg.norm(self.rhs(self.initial_state))) / self.state_size) or 1.0)

    def predict(
        self,
        times: ArrayLike,
        initial_state: ArrayLike | None = None,
        rtol: float | None = None,
        atol: float | None = None,
        method: str = "dormand-prince",
        step: float | None = None,
        inputs: InputsOfRuns = None,
        start_time: float | None = None,
    ) -> Floats:
        """The states at ascending `times`, shape (len(times), r), from `initial_state` at `start_time`.

        Each of the `inputs`, by name, is a function of time, a number, or its values at the times. One that is not
        given follows the snapshots, and then keeps its last value.

        With rows of initial states, or a list of `inputs`, it makes one run for each, on all cores: the shape is then
        (runs, len(times), r).

        `rtol` defaults to 1e-8, and to 1e-4 for a model of many modes; `atol` to rtol/100 of the usual size of the
        state. `method="euler"` takes fixed steps of size `step` and ignores the tolerances. A solution that leaves all
        bounds raises `BlowUpError`.
        """
        state = self.initial_state if initial_state is None else self._states(initial_state, "initial_state")
        if state.ndim > 2 or not np.isfinite(state).all():
            raise FoamromError(f"initial_state must be one row of {self.modes} finite numbers, or a row for each run")
        if start_time is not None and not (isinstance(start_time, Real) and np.isfinite(start_time)):
            raise FoamromError(f"start_time must be a number, not {start_time!r}")
        start = self.start_time if start_time is None else float(start_time)
        if method == "euler":
            stepping = Stepping(step=positive("step", step))
        elif method != "dormand-prince":
            raise FoamromError(f"there is no method {method!r}: choose 'dormand-prince' or 'euler'")
        elif step is not None:
            raise FoamromError("'dormand-prince' chooses its own steps: drop step, or add method='euler'")
        else:
            rtol = self.default_rtol if rtol is None else max(positive("rtol", rtol), LEAST_RTOL)
            stepping = Stepping(rtol, 0.01 * rtol * self.state_size if atol is None else positive("atol", atol))
        moments, listed = self._times(times, start), isinstance(inputs, Sequence)
        signals = [self.signals(one, moments) for one in (inputs if isinstance(inputs, Sequence) else [inputs])]
        if state.ndim == 1 and not listed:
            try:
                states = self._integrate(moments, state[None], start, stepping, signals)[0]
            except BlowUpError as error:
                raise BlowUpError(error.time, error.states[0]) from None
            return self._predicted(moments, states, signals)
        count = len(signals) if listed else len(state)
        if not count or (state.ndim == 2 and len(state) != count):
            raise FoamromError(f"there are {state.size // self.modes} initial states for {count} runs")
        starts, signals = np.broadcast_to(state, (count, self.modes)), signals * (1 if listed else count)
        return self._predicted(moments, self._on_all_cores(moments, starts, start, stepping, signals), signals)

    def _on_all_cores(
        self, times: Floats, starts: Floats, start: float, stepping: Stepping, signals: list[Signals]
    ) -> Floats:
        def share(runs: Ints) -> FreeRun:
            return until_blow_up(
                lambda: self._integrate(times, starts[runs], start, stepping, [signals[run] for run in runs])
            )

        parts = min(len(starts), max(thread_count(), len(starts) // MOST_RUNS_TOGETHER))
        with single_threaded_blas():
            return _joined_runs(thread_map(share, np.array_split(np.arange(len(starts)), parts)))

    def _integrate(
        self, times: Floats, starts: Floats, start: float, stepping: Stepping, signals: list[Signals]
    ) -> Floats:
        """Shape (runs, times, r)."""

        def run(state: Floats) -> Floats:
            problem = steppers.Problem(self.table, state, start, self.time_scale, blow_up_bound(self, state))
            if stepping.step:
                return steppers.euler(problem, times, stepping.step)
            return steppers.dormand_prince(problem, times, stepping.rtol, stepping.atol)

        found = (until_blow_up(partial(run, state)) for state in starts)
        return _joined_runs([FreeRun(one.states[None], one.blow_up_time) for one in found])

    def _predicted(self, times: Floats, states: Floats, signals: list[Signals]) -> Floats:
        """What `predict` returns for these states."""
        return states

    def _refuse(self, inputs: Any) -> None:
        if inputs.functions if isinstance(inputs, Signals) else inputs:
            raise FoamromError("the model has no inputs: train it on runs that vary a boundary value (foamrom excite)")

    def rhs(self, a: ArrayLike) -> Floats:
        """da/dt for states (..., r)."""
        degree = 2 if self.coefficients.shape[1] == monomial_count(self.modes, 2) else 3
        return monomials(self._states(a, "a"), degree) @ self.coefficients.T

    def jacobian(self, a: ArrayLike) -> Floats:
        """∂(da/dt)/∂a for states (..., r), shape (..., r, r)."""
        return jacobians(self.slopes, self._states(a, "a"))

    def slope(self, values: Floats) -> Floats:
        """da/dt for rows of z without its 1."""
        return self.rhs(values)

    def derivatives(self, values: Floats) -> Floats:
        """Of da/dt by z without its 1."""
        return self.jacobian(values)

    def signals(self, inputs: GivenInputs | Signals | None, times: Floats) -> Signals:
        """The inputs as functions of time, from any form that `predict` takes."""
        self._refuse(inputs)
        return Signals((), 1.0)

    def estimator(self, sensors: Sequence[str], noise: float = 0.05) -> "Estimator":
        """A Kalman filter on the outputs named as `sensors`. `noise` is a share of each one's RMS fluctuation."""
        from foamrom.model.feedback.kalman import Estimator  # It is built on this class.

        return Estimator(self, sensors, noise)

    def tensors(self) -> tuple[Floats, Floats, Floats, Floats]:
        """C, L, Q, K of shapes (r,), (r, r), (r, r²), (r, r³), symmetric in the factors of a."""
        constant, linear, quadratic, cubic = kronecker_form(as_cubic(self.coefficients), self.modes, 3)
        return constant, linear, quadratic, cubic

    def outputs(
        self, states: ArrayLike, inputs: InputsOfRuns = None, times: ArrayLike | None = None
    ) -> dict[str, Floats]:
        """Forces and probe values by name, each of shape (...) for states (..., r).

        A model with inputs needs them and their rates. The result of `predict` brings its own, and its times.
        """
        return self.output_map.evaluate(self.variable_values(states, inputs, times), self.parameters)

    def variable_values(self, states: ArrayLike, inputs: InputsOfRuns = None, times: ArrayLike | None = None) -> Floats:
        """z without its 1, for the arguments of `outputs`."""
        self._refuse(inputs)
        return self._states(states, "states")

    def _states(self, values: ArrayLike, name: str) -> Floats:
        states = _numbers(values, name)
        if states.shape[-1:] != (self.modes,):
            raise FoamromError(f"{name} has the shape {states.shape}, but the model has {self.modes} modes")
        return states

    def _times(self, values: ArrayLike, start: float) -> Floats:
        times = _numbers(values, "times")
        if times.ndim != 1 or not np.isfinite(times).all() or (times[1:] < times[:-1]).any():
            raise FoamromError("times must be a list of finite numbers in ascending order")
        if len(times) and times[0] < start - 1e-12 * abs(start):
            raise FoamromError(
                f"times begin at {times[0]:.12g}, before the model's start time {start:.12g}: "
                "add model.start_time to them, or give start_time"
            )
        return times


def blow_up_bound(model: Model, start: Floats) -> float:
    """A run from `start` has blown up once |a| passes this."""
    if model.period is None and isinstance(model.operators, Operators):
        return BLOW_UP_OTHERWISE * model.state_size
    return BLOW_UP_FROM_CYCLE * max(model.state_size, float(np.linalg.norm(start)))


@dataclass(frozen=True, eq=False)
class FreeRun:
    """A model left to itself."""

    states: Floats  # NaN after a blow-up
    blow_up_time: float | None


def until_blow_up(run: Callable[[], Floats]) -> FreeRun:
    try:
        return FreeRun(run(), None)
    except BlowUpError as error:
        return FreeRun(error.states, error.time)


def _joined_runs(parts: list[FreeRun]) -> Floats:
    """Along their first axis. The first blow-up among them is raised, with all the states."""
    states = parts[0].states if len(parts) == 1 else np.concatenate([part.states for part in parts])
    if lost := [part.blow_up_time for part in parts if part.blow_up_time is not None]:
        raise BlowUpError(min(lost), states)
    return states


def run_freely(model: Model, times: Floats, start: Floats | None = None, **options: Any) -> FreeRun:
    """`Model.predict`, for callers to whom a blow-up is a result, and who ask for its departures themselves."""
    with warnings.catch_warnings(action="ignore", category=ExtrapolationWarning):
        return until_blow_up(lambda: model.predict(times, start, **options))


def positive(name: str, value: object) -> float:
    """The value of an argument that must be a positive number."""
    if not isinstance(value, Real) or not 0 < float(value) < inf:
        raise FoamromError(f"{name} must be a positive number, not {value!r}")
    return float(value)


def _numbers(values: ArrayLike, name: str) -> Floats:
    try:
        return np.asarray(values).astype(float, casting="same_kind", copy=False)
    except (TypeError, ValueError):
        raise FoamromError(f"{name} must be an array of real numbers") from None
