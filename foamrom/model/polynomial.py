"""Polynomials in a model's variables, with coefficients in its parameters."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from foamrom.arrays import Floats, Ints
from foamrom.model.monomials import monomial_count, monomial_indices, monomial_places
from foamrom.model.variables import Coefficient, Parameters, Variables, value_of

#: A coefficient, the factors of m monomials as places in z (m, at most the degree), and their columns (rows, m).
Part = tuple[Coefficient, Ints, Floats]


@dataclass(frozen=True, eq=False)
class Polynomial:
    """Σ_k coefficients[k] tables[k] m(z), where m(z) lists the monomials up to the degree."""

    variables: Variables
    degree: int
    coefficients: tuple[Coefficient, ...]
    tables: Floats  # (coefficients, rows, monomials)

    def __post_init__(self) -> None:
        expected = len(self.coefficients), monomial_count(self.variables.count, self.degree)
        if self.tables.ndim != 3 or self.tables.shape[::2] != expected:
            raise ValueError(f"tables {self.tables.shape} do not fit {expected} coefficients and monomials")

    @classmethod
    def collect(cls, variables: Variables, degree: int, rows: int, parts: Iterable[Part]) -> "Polynomial":
        """The sum of the parts, with equal monomials and equal coefficients brought together."""
        tables: dict[Coefficient, Floats] = {}
        for coefficient, factors, columns in parts:
            table = tables.setdefault(
                tuple(sorted(coefficient)), np.zeros((rows, monomial_count(variables.count, degree)))
            )
            np.add.at(table.T, monomial_places(variables.count, degree, factors), columns.T)
        coefficients = tuple(sorted(tables))
        return cls(variables, degree, coefficients, np.array([tables[key] for key in coefficients]))

    @property
    def rows(self) -> int:
        return int(self.tables.shape[1])

    def at(self, parameters: Parameters) -> Floats:
        """One table, (rows, monomials)."""
        return np.tensordot([value_of(part, parameters) for part in self.coefficients], self.tables, 1)

    def parts(self) -> list[Part]:
        factors = monomial_indices(self.variables.count, self.degree)
        return [
            (coefficient, factors, table) for coefficient, table in zip(self.coefficients, self.tables, strict=True)
        ]
