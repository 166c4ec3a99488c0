"""A right-hand side whose memory term is factored, M(z) = J(z) F(z), so that a model can have many modes.

F is the Galerkin right-hand side of the s modes after the last state, and J the Jacobian of the states' equations in
those modes. Both are slices of one quadratic operator, so M costs r²s where the whole term costs r⁴.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, NoReturn

import numpy as np

from foamrom.arrays import Floats, Ints
from foamrom.errors import FoamromError
from foamrom.limits import MAX_CUBIC_MODES
from foamrom.model.inputs import Signals, inputs_of_runs
from foamrom.model.kernels import fill_monomial_table, folded_slope
from foamrom.model.polynomial import Part, Polynomial, kronecker_form, monomial_indices, monomial_places, products_of
from foamrom.model.sliding import Handover
from foamrom.model.steppers import Stepping, System, integrate, until_blow_up
from foamrom.model.trajectory import Trajectory
from foamrom.model.tuning import (
    BLOW_UP_FROM_CYCLE,
    DRIVEN_MODES,
    LEAST_SINGLE_RTOL,
    MANY_MODES_RTOL,
    MOST_FOLDED_PRODUCTS,
    SLIDING_RTOL,
    STEPS_PER_PERIOD,
    TRIAL_RTOL,
    fine_modes,
)
from foamrom.model.variables import Parameters, Variables


@dataclass(frozen=True, eq=False)
class FactoredOperators:
    galerkin_term: Polynomial  # G: r rows
    fine_term: Polynomial  # F: s rows
    coupling_term: Polynomial  # J: linear, with r s rows
    #: Further columns of G and F, after those of the monomials.
    handover: Handover | None = None

    def __post_init__(self) -> None:
        fine = self.fine_term.rows
        shapes = [(term.variables, term.degree, term.rows) for term in self.terms().values()]
        if shapes != [(self.variables, *size) for size in ((2, self.modes), (2, fine), (1, self.modes * fine))]:
            raise ValueError(f"the factors do not fit {self.modes} modes and {fine} fine ones")
        if self.handover:
            self.handover.check(self.variables, self.modes + fine)

    @classmethod
    def split(cls, whole: Polynomial, modes: int, handover: Handover | None = None) -> "FactoredOperators":
        """From the Galerkin operator of all modes, of which the first become the states."""
        variables = replace(whole.variables, modes=modes)
        fine = min(fine_modes(modes), whole.rows - modes)
        size = 1 + variables.count  # Of z.
        on_states = whole.tables[:, :, monomial_indices(whole.variables.count, 2)[:, 1] < size]
        fine_times_z = products_of(np.arange(size, size + fine)[:, None], np.arange(size)[:, None])
        coupling = whole.tables[:, :modes, monomial_places(whole.variables.count, 2, fine_times_z)]
        return cls(
            Polynomial(variables, 2, whole.coefficients, on_states[:, :modes]),
            Polynomial(variables, 2, whole.coefficients, on_states[:, modes : modes + fine]),
            Polynomial(variables, 1, whole.coefficients, coupling.reshape(len(coupling), -1, size)),
            handover and handover.cut(variables, modes + fine),
        )

    @property
    def variables(self) -> Variables:
        return self.galerkin_term.variables

    @property
    def modes(self) -> int:
        return self.variables.modes

    @property
    def corrected(self) -> Ints:
        """The columns that a calibration may add to."""
        features = np.arange(self.handover.columns.shape[1] if self.handover else 0)
        return np.append(corrected_monomials(self.variables), self.galerkin_term.tables.shape[2] + features)

    def terms(self) -> dict[str, Polynomial]:
        """By their names in the model's file."""
        return {"galerkin": self.galerkin_term, "fine": self.fine_term, "coupling": self.coupling_term}

    def with_fine_map(self, fine_map: Floats) -> "FactoredOperators":
        """With a calibration's combination of F and the corrected monomials in the place of F."""
        fine = self.fine_term
        monomials = corrected_monomials(self.variables)
        of_fine, of_monomials, of_features = np.split(fine_map, np.cumsum([fine.rows, len(monomials)]), axis=1)
        tables = of_fine @ fine.tables
        tables[fine.coefficients.index(())][:, monomials] += of_monomials
        if handover := self.handover:
            of_states, columns = np.split(handover.columns, [self.modes])
            handover = replace(handover, columns=np.vstack([of_states, of_fine @ columns + of_features]))
        return replace(self, fine_term=replace(fine, tables=tables), handover=handover)

    def closed(self, closure: "Closure") -> "FactoredOperators":
        """With a whole closure inside, for T = 1."""
        tables = self.galerkin_term.tables.copy()
        tables[self.galerkin_term.coefficients.index(())][:, corrected_monomials(self.variables)] += closure.correction
        return replace(self.with_fine_map(closure.fine_map), galerkin_term=replace(self.galerkin_term, tables=tables))

    def slope(self, parameters: Parameters, memory_length: Floats, correction: Floats | None = None) -> "FactoredSlope":
        return FactoredSlope(self, parameters, memory_length, correction)


def corrected_monomials(variables: Variables) -> Ints:
    """Those that a calibration may add to, of which a stored one may have only the first.

    They are 1 and z; the products among the inputs and the first two modes; and each input times further modes
    and the first carriers. The states of an angle are no modes here. A shaft's speed scales the rates of all modes.
    """
    pairs = monomial_indices(variables.count, 2)
    inputs, modes = np.split(variables.of_basis[1:], [len(variables.inputs)])
    modes = modes[variables.angle_states.stop :]
    is_early = (pairs[:, 0] == 0) | np.isin(pairs, [*inputs, *modes[:2]]).all(axis=1)
    carriers = 1 + np.arange(variables.count)[variables.carrier_places]
    driven = modes if variables.shafts else modes[:DRIVEN_MODES]
    is_driven = np.isin(pairs[:, 0], inputs) & np.isin(pairs[:, 1], [*driven, *carriers[:DRIVEN_MODES]])
    return np.concatenate([np.flatnonzero(is_early), np.flatnonzero(is_driven & ~is_early)])


class _Factors:
    """The operators at given parameters. Single precision halves the time, which is that of reading the tables."""

    def __init__(
        self, operators: FactoredOperators, parameters: Parameters, precision: type, correction: Floats | None = None
    ) -> None:
        """A `correction` (r, the first corrected columns) becomes a part of G."""
        self.variables = operators.variables
        self.handover = operators.handover
        both = np.vstack([operators.galerkin_term.at(parameters), operators.fine_term.at(parameters)])
        self.monomial_count = both.shape[1]
        if self.handover:
            both = np.hstack([both, self.handover.columns])
        if correction is not None:
            both[: operators.modes, operators.corrected[: correction.shape[1]]] += correction
        # These layouts let BLAS take a few rows of z without arranging the tables anew for each call.
        self.quadratic: Floats = both.astype(precision, order="F")
        coupling: Floats = operators.coupling_term.at(parameters).astype(precision)
        self.coupling: Floats = coupling.reshape(operators.modes, -1, 1 + self.variables.count)
        self._by_equation = np.ascontiguousarray(self.coupling.mT)

    def monomials(self, values: Floats) -> Floats:
        """With any features of a handover after them."""
        table = np.empty((len(values), self.monomial_count), self.quadratic.dtype)
        fill_monomial_table(np.ascontiguousarray(values, float), table)
        return np.hstack([table, self.features(values, table.dtype)]) if self.handover else table

    def features(self, values: Floats, precision: Any) -> Floats:
        table = np.empty((len(values), self.quadratic.shape[1] - self.monomial_count), precision)
        if self.handover:
            self.handover.fill_features(self.variables, values, table)
        return table

    def couplings(self, z: Floats) -> Floats:
        """J for rows of z, (r, rows, s)."""
        return z.astype(self._by_equation.dtype, copy=False) @ self._by_equation

    def galerkin_and_memory(self, monomials: Floats) -> tuple[Floats, Floats]:
        both = monomials @ self.quadratic.T
        coupling = self.couplings(monomials[:, : 1 + self.variables.count])
        r = len(coupling)
        return both[:, :r], np.einsum("ins,ns->ni", coupling, both[:, r:])

    def slope(self, memory_length: Floats, values: Floats) -> Floats:
        """G + T M, for rows of z without its 1."""
        galerkin, memory = self.galerkin_and_memory(self.monomials(values))
        return galerkin + memory @ memory_length.T

    def derivatives(self, values: Floats) -> tuple[Floats, Floats]:
        """∂G/∂z and ∂M/∂z for one z without its 1, each (r, len(values))."""
        z = np.append(1.0, values)
        by_both = (self._derivatives @ z).reshape(len(self.quadratic), -1)
        # Euler's theorem gives a quadratic form from its derivatives in all of z, the 1 included.
        both = by_both @ z / 2
        if self.handover:
            features, derivatives = self.handover.features_and_derivatives(self.variables, values)
            both += self.quadratic[:, self.monomial_count :] @ features
            by_both[:, 1:] += self.quadratic[:, self.monomial_count :] @ derivatives
        by_galerkin, by_fine = np.split(by_both, [len(self.coupling)])
        fine = both[len(self.coupling) :]
        return by_galerkin[:, 1:], self.coupling @ z @ by_fine[:, 1:] + fine @ self.coupling[:, :, 1:]

    @cached_property
    def _derivatives(self) -> Floats:
        size = 1 + self.variables.count
        factors = products_of(*[np.arange(size)[:, None]] * 2)
        doubled = (1 + (factors[:, 0] == factors[:, 1])).astype(self.quadratic.dtype)
        spread = self.quadratic[:, monomial_places(self.variables.count, 2, factors)] * doubled
        return np.ascontiguousarray(spread).reshape(-1, size)


class FactoredSlope:
    """da/dt = G(z) + T J(z) F(z) + L(z). Its methods are those of `CubicSlope`."""

    def __init__(
        self, operators: FactoredOperators, parameters: Parameters, memory_length: Floats, correction: Floats | None
    ) -> None:
        self._factors_in = partial(_Factors, operators, parameters, correction=correction)
        self._memory_length = memory_length
        self._variables = operators.variables
        self.default_rtol = SLIDING_RTOL if operators.handover else MANY_MODES_RTOL

    def __call__(self, values: Floats) -> Floats:
        rows = self._double.slope(self._memory_length, values.reshape(-1, values.shape[-1]))
        return rows.reshape(*values.shape[:-1], self._variables.modes)

    def jacobians(self, values: Floats) -> Floats:
        """By any carriers, and the states."""
        first = self._variables.carrier_places.start
        result = np.empty((*values.shape[:-1], self._variables.modes, self._variables.count - first))
        for place in np.ndindex(values.shape[:-1]):
            by_galerkin, by_memory = self._double.derivatives(values[place])
            result[place] = (by_galerkin + self._memory_length @ by_memory)[:, first:]
        return result

    def system(self, rtol: float, runs: int) -> System:
        """In the quickest form that is accurate enough."""
        if rtol < LEAST_SINGLE_RTOL:
            return System(self)
        if runs == 1 or runs * self._double.coupling.size <= MOST_FOLDED_PRODUCTS:
            return System(self._folded_slope)
        return System(partial(self._single.slope, self._memory_length))

    def tensors(self) -> list[Floats]:
        """Over any carriers and the states, with the inputs at their references."""
        r = self._variables.modes
        if self._double.handover:
            raise FoamromError("A sliding interface is no polynomial: `foamrom export -format mat` gives its tables")
        if r > MAX_CUBIC_MODES:
            raise FoamromError(f"K of {r} modes is too large to form: `foamrom export -format mat` gives its factors")
        free = np.r_[0, 1 + self._variables.carrier_places.start : 1 + self._variables.count]
        n = len(free) - 1
        pairs = monomial_indices(n, 2)
        quadratic = self._double.quadratic[:, monomial_places(self._variables.count, 2, free[pairs])]
        memory = (self._coupling[:, :, free].mT @ quadratic[r:]).reshape(r, -1)
        parts: list[Part] = [((), pairs, quadratic[:r]), ((), products_of(np.arange(1 + n)[:, None], pairs), memory)]
        return kronecker_form(Polynomial.collect(Variables(n), 3, r, parts).tables[0], n, 3)

    def differentiable(self) -> NoReturn:
        raise NotImplementedError("Newton's method is out of reach for a model of many modes")

    def c_parts(self) -> list[dict[str, Any]]:
        rows, fine, size = self._coupling.shape
        tables = {"rhs": self._double.quadratic.T, "coupling": self._coupling.T, "places": np.arange(size)}
        return [tables | {"first": 0, "rows": rows, "fine": fine, "cubic": 0, "handover": self._double.handover}]

    def matlab_tensors(self) -> dict[str, Floats]:
        """In the place of K, T*(Jf*f + Jzf*kron(z, f)), with f = Cf + Lf*z + Qf*kron(z, z)."""
        r = self._variables.modes
        coupling = self._double.coupling
        tensors = {"Jf": coupling[:, :, 0], "Jzf": coupling[:, :, 1:].mT.reshape(r, -1)}
        polynomial = self._double.quadratic[:, : self._double.monomial_count]
        for letter, rows in zip("CLQ", kronecker_form(polynomial, self._variables.count, 2), strict=True):
            tensors |= {letter: rows[:r], f"{letter}f": rows[r:]}
        if handover := self._double.handover:
            of_states, of_fine = np.split(self._double.quadratic[:, self._double.monomial_count :], [r])
            tensors |= {
                "S": of_states,
                "Sf": of_fine,
                "traces": handover.traces.mT.astype(float),
                "senses": handover.senses,
            }
        return tensors

    @cached_property
    def _double(self) -> _Factors:
        return self._factors_in(np.float64)

    @cached_property
    def _single(self) -> _Factors:
        return self._factors_in(np.float32)

    @cached_property
    def _coupling(self) -> Floats:
        """T J, (r, s, len(z))."""
        return np.tensordot(self._memory_length, self._double.coupling, 1)

    @cached_property
    def _folded(self) -> list[Floats]:
        galerkin, fine = np.split(self._double.quadratic, [self._variables.modes])
        coupling = self._memory_length @ self._double.coupling.reshape(len(galerkin), -1)
        return [np.ascontiguousarray(table, np.float32) for table in (np.hstack([galerkin, coupling]), fine)]

    def _folded_slope(self, values: Floats) -> Floats:
        """With T inside J it is one compiled pass for each row."""
        equations, fine = self._folded
        result = np.empty((len(values), len(equations)))
        folded_slope(equations, fine, np.ascontiguousarray(values), self._double.features(values, np.float32), result)
        return result


@dataclass(frozen=True, eq=False)
class Closure:
    """What a model adds to the Galerkin part: J(z) b(z) + L(z), where b(z) stands for the fine modes' coefficients."""

    fine_map: Floats  # b from F and the corrected monomials, (s, s + corrected monomials)
    correction: Floats  # L, (r, corrected monomials)


class OpenEquation:
    """The equation of the first modes with its closure left open, so that many closures share each pass over it."""

    def __init__(
        self, galerkin_term: Polynomial, modes: int, parameters: Parameters, handover: Handover | None = None
    ) -> None:
        operators = FactoredOperators.split(galerkin_term, modes, handover)
        self._factors = _Factors(operators, parameters, np.float32)
        self.variables = self._factors.variables
        self._corrected = operators.corrected
        #: The two places in (z, c) whose product each column of L multiplies.
        self.corrected_factors = monomial_indices(self.variables.count, 2)[corrected_monomials(self.variables)]
        inputs = np.arange(1 + len(self.variables.inputs))
        is_wave = handover.is_wave if handover else np.empty(0, bool)
        traces = 1 + self.variables.count + np.arange(len(is_wave))
        self.corrected_factors = np.vstack([self.corrected_factors, products_of(inputs[:, None], traces[:, None])])
        #: Whether a column follows from the inputs and the angles alone.
        last = self.corrected_factors[:, 1]
        self.is_given = (last <= self.variables.carrier_places.start) | np.isin(last, traces[is_wave])

    def terms(self, values: Floats) -> tuple[Floats, Floats]:
        """For rows of z without its 1: G, and what a closure multiplies, which is F and the corrected monomials."""
        monomials = self._factors.monomials(values)
        both = monomials @ self._factors.quadratic.T
        r = self.variables.modes
        return both[:, :r], np.concatenate([both[:, r:], monomials[:, self._corrected]], axis=1)

    def coupled(self, values: Floats, fine: Floats) -> Floats:
        """J(z) b, (..., n, r), for n rows of z without its 1 and coefficients b of the shape (..., n, s)."""
        coupling = self._factors.couplings(np.column_stack([np.ones(len(values)), values]))
        return np.einsum("ins,...ns->...ni", coupling, fine)

    def galerkin_jacobian(self, values: Floats) -> Floats:
        """By the modes' states, at one z without its 1. An angle is no disturbance, and is held."""
        jacobian = self._factors.derivatives(values)[0][:, self.variables.state_places]
        jacobian[:, self.variables.angle_states] = 0.0
        return jacobian

    def slope(self, maps: Floats, chosen: Ints, values: Floats) -> Floats:
        """Each row of `values` has its `chosen` one of the closures, in rising order. Their `maps` give b and L."""
        galerkin, features = self.terms(values)
        places = np.arange(len(chosen)) - chosen.searchsorted(chosen)
        by_closure = np.zeros((len(maps), 1 + places.max(), features.shape[1]))
        by_closure[chosen, places] = features
        closed = (by_closure @ maps)[chosen, places]
        fine = closed.shape[1] - self.variables.modes
        return galerkin + closed[:, fine:] + self.coupled(values, closed[:, :fine].astype(features.dtype))

    def follow(
        self, closures: Sequence[Closure], runs: Sequence[Trajectory], references: Floats, period: float, bound: float
    ) -> list[Floats]:
        """From each run's start and under its inputs: the states at its times, (closures, M, r)."""
        signals = [replace(Signals.of(run), lead=run.times[0]) for run in runs]
        inputs = inputs_of_runs(signals * len(closures), references)
        elapsed = np.unique(np.concatenate([run.times - run.times[0] for run in runs]))

        carriers = [_carriers_of(run) for run in runs if run.carriers is not None]

        def given(moments: Floats, going: Ints) -> Floats:
            """The closure's number leads the inputs."""
            values = np.empty((*moments.shape, 1 + self.variables.state_places.start))
            values[..., 0] = going // len(runs)
            z = values[..., 1:]
            z[..., : self.variables.carrier_places.start] = inputs(moments, going)
            for number, of_run in enumerate(carriers):
                own = going % len(runs) == number
                z[:, own, self.variables.carrier_places] = of_run(moments[:, own])
            return values

        fine = len(closures[0].fine_map)
        maps = np.array([np.vstack([one.fine_map, np.pad(one.correction, ((0, 0), (fine, 0)))]).T for one in closures])
        system = System(
            lambda rows: self.slope(maps, rows[:, 0].astype(int), rows[:, 1:]), given, period / STEPS_PER_PERIOD[0]
        )
        starts = np.array([run.states[0] for run in runs] * len(closures))
        stepping = Stepping(TRIAL_RTOL, TRIAL_RTOL * bound / BLOW_UP_FROM_CYCLE / 100)
        free = until_blow_up(lambda: integrate(system, elapsed, starts, 0.0, np.full(len(starts), bound), stepping))
        return [
            free.states[k :: len(runs), elapsed.searchsorted(run.times - run.times[0])] for k, run in enumerate(runs)
        ]


def _carriers_of(run: Trajectory) -> Callable[[Floats], Floats]:
    """By the time since its start. After its end they are held."""
    from scipy.interpolate import make_interp_spline

    spline = make_interp_spline(run.times - run.times[0], run.carriers, min(5, len(run.times) - 1))
    return lambda elapsed: spline(np.minimum(elapsed, run.duration))
