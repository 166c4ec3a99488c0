"""The factored memory term M(z) = J(z) F(z).

F is the Galerkin right-hand side of the s modes after the last state, and J the Jacobian of the states' equations in
those modes. Both are slices of one quadratic operator, so M costs r²s where the whole term costs r⁴.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from foamrom.arrays import Floats, Ints
from foamrom.model.integration.kernels import fill_monomial_table, folded_slope
from foamrom.model.monomials import monomial_indices, monomial_places, products_of
from foamrom.model.polynomial import Polynomial
from foamrom.model.tuning import DRIVEN_MODES
from foamrom.model.variables import Parameters, Variables


@dataclass(frozen=True, eq=False)
class FactoredOperators:
    galerkin_term: Polynomial  # G: r rows
    fine_term: Polynomial  # F: s rows
    coupling_term: Polynomial  # J: linear, with r s rows

    def __post_init__(self) -> None:
        found = [
            (term.variables, term.degree, term.rows)
            for term in (self.galerkin_term, self.fine_term, self.coupling_term)
        ]
        fine = self.fine_term.rows
        if found != [(self.variables, *size) for size in ((2, self.modes), (2, fine), (1, self.modes * fine))]:
            raise ValueError(f"the factors do not fit {self.modes} modes and {fine} fine ones")

    @classmethod
    def split(cls, whole: Polynomial, modes: int, most_fine: int) -> "FactoredOperators":
        """From the Galerkin operator of all modes, of which the first become the states."""
        variables, count = replace(whole.variables, modes=modes), whole.variables.count
        fine, kept = min(most_fine, whole.rows - modes), 1 + variables.count
        on_states = whole.tables[:, :, monomial_indices(count, 2)[:, 1] < kept]
        mixed = monomial_places(count, 2, products_of(np.arange(kept, kept + fine)[:, None], np.arange(kept)[:, None]))
        tables = (
            on_states[:, :modes],
            on_states[:, modes : modes + fine],
            whole.tables[:, :modes, mixed].reshape(len(on_states), -1, kept),
        )
        return cls(
            *(
                Polynomial(variables, degree, whole.coefficients, part)
                for degree, part in zip((2, 2, 1), tables, strict=True)
            )
        )

    @property
    def variables(self) -> Variables:
        return self.galerkin_term.variables

    @property
    def modes(self) -> int:
        return self.variables.modes


def corrected_monomials(variables: Variables) -> Ints:
    """Those that a calibration may add to, of which a stored one may have only the first.

    They are 1 and z; the products among the inputs and the first two modes; and each input times further modes.
    """
    pairs, k = monomial_indices(variables.count, 2), len(variables.inputs)
    is_early = (pairs[:, 0] == 0) | np.isin(pairs, variables.of_basis[1 : 3 + k]).all(axis=1)
    is_driven = np.isin(pairs[:, 0], variables.of_basis[1 : 1 + k])
    is_driven &= np.isin(pairs[:, 1], variables.of_basis[1 + k : 1 + k + DRIVEN_MODES])
    return np.concatenate([np.flatnonzero(is_early), np.flatnonzero(is_driven & ~is_early)])


class Factors:
    """The operators at given parameters. Single precision halves the time, which is that of reading the tables."""

    def __init__(
        self,
        operators: FactoredOperators,
        parameters: Parameters,
        precision: type = np.float64,
        correction: Floats | float = 0.0,
    ) -> None:
        """A `correction` (r, corrected monomials) becomes a part of G."""
        self.modes, self.count = operators.modes, operators.variables.count
        self.corrected = corrected_monomials(operators.variables)
        rows = [operators.galerkin_term.at(parameters), operators.fine_term.at(parameters)]
        rows[0][:, self.corrected] += correction
        # These layouts let BLAS take a few rows of z without arranging the tables anew for each call.
        self.quadratic: Floats = np.vstack(rows).astype(precision, order="F")
        self.coupling: Floats = operators.coupling_term.at(parameters).astype(precision)
        self._by_equation = np.ascontiguousarray(self.coupling.reshape(self.modes, -1, 1 + self.count).mT)
        self._precision = precision

    def terms(self, values: Floats) -> tuple[Floats, Floats, Floats]:
        """G, M and the corrected monomials, for rows of z without its 1."""
        table = self._monomials(values)
        return *self._galerkin_and_memory(table), table[:, self.corrected]

    def slope(self, memory_length: Floats, values: Floats) -> Floats:
        """G + T M, for the same rows."""
        galerkin, memory = self._galerkin_and_memory(self._monomials(values))
        return galerkin + memory @ memory_length.T

    def _monomials(self, values: Floats) -> Floats:
        table: Floats = np.empty((len(values), self.quadratic.shape[1]), self._precision)
        fill_monomial_table(np.ascontiguousarray(values, float), table)
        return table

    def _galerkin_and_memory(self, table: Floats) -> tuple[Floats, Floats]:
        both = table @ self.quadratic.T
        coupling = table[:, : 1 + self.count] @ self._by_equation
        return both[:, : self.modes], np.einsum("ins,ns->ni", coupling, both[:, self.modes :])

    def slopes(self, values: Floats) -> tuple[Floats, Floats]:
        """∂G/∂z and ∂M/∂z for one z without its 1, each (r, len(values))."""
        z, r = np.append(1.0, values), self.modes
        both = (self._derivatives @ z).reshape(len(self.quadratic), -1)
        # Euler's theorem gives F from its derivatives in all of z, the 1 included.
        fine, by_fine = both[r:] @ z / 2, both[r:, 1:]
        coupling = self.coupling.reshape(r, len(fine), len(z))
        return both[:r, 1:], coupling @ z @ by_fine + fine @ coupling[:, :, 1:]

    def corrected_slopes(self, values: Floats) -> Floats:
        """The same of the corrected monomials."""
        z, (first, second) = np.append(1.0, values), monomial_indices(self.count, 2)[self.corrected].T
        unit = np.eye(len(z))[:, 1:]
        return z[first, None] * unit[second] + z[second, None] * unit[first]

    @cached_property
    def _derivatives(self) -> Floats:
        size = 1 + self.count
        factors = products_of(*[np.arange(size)[:, None]] * 2)
        doubled = 1 + (factors[:, 0] == factors[:, 1])
        spread = self.quadratic[:, monomial_places(self.count, 2, factors)] * doubled.astype(self._precision)
        return np.ascontiguousarray(spread).reshape(-1, size)


class FoldedFactors:
    """G + T M for one run, in single precision and one pass. With T inside J, it takes a third less than `Factors`."""

    def __init__(self, factors: Factors, memory_length: Floats) -> None:
        r = factors.modes
        tables = (
            np.hstack([factors.quadratic[:r], memory_length @ factors.coupling.reshape(r, -1)]),
            factors.quadratic[r:],
        )
        self._equations, self._fine = (np.ascontiguousarray(table, np.float32) for table in tables)

    def slope(self, values: Floats) -> Floats:
        """For a single row of z without its 1."""
        result = np.empty((1, len(self._equations)))
        folded_slope(self._equations, self._fine, values[0], result[0])
        return result
