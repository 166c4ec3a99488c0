"""Forces, probes and other single numbers, straight from the reduced state."""

from dataclasses import dataclass

import numpy as np

from foamrom.arrays import Floats
from foamrom.model.monomials import monomial_count, quadratic_values
from foamrom.model.polynomial import Polynomial
from foamrom.model.variables import Parameters, Variables

#: A set of forces beside the first has its own name and an underscore in front of these.
FORCE_NAMES = ("Cd", "Cl", "Cm", "Fx", "Fy", "Fz", "Mx", "My", "Mz")


@dataclass(frozen=True, eq=False)
class Outputs:
    names: tuple[str, ...]
    polynomial: Polynomial  # Quadratic, with a row for each name.

    def __post_init__(self) -> None:
        if (self.polynomial.degree, self.polynomial.rows) != (2, len(self.names)):
            raise ValueError(f"{len(self.names)} outputs need as many quadratic rows")

    @classmethod
    def none(cls, variables: Variables) -> "Outputs":
        return cls((), Polynomial(variables, 2, ((),), np.zeros((1, 0, monomial_count(variables.count, 2)))))

    @property
    def coefficients(self) -> Floats:
        return self.polynomial.tables

    def joined(self, *later: "Outputs") -> "Outputs":
        """Rows of the same name are added up."""
        parts = (self, *later)
        names = tuple(dict.fromkeys(name for part in parts for name in part.names))
        coefficients = tuple(sorted({coefficient for part in parts for coefficient in part.polynomial.coefficients}))
        tables = np.zeros((len(coefficients), len(names), self.coefficients.shape[2]))
        for part in parts:
            rows = [names.index(name) for name in part.names]
            for coefficient, table in zip(part.polynomial.coefficients, part.coefficients, strict=True):
                tables[coefficients.index(coefficient), rows] += table
        return Outputs(names, Polynomial(self.polynomial.variables, 2, coefficients, tables))

    def evaluate(self, values: Floats, parameters: Parameters) -> dict[str, Floats]:
        """By name, each of shape (...), for z without its 1 of shape (..., len(z) - 1)."""
        rows = quadratic_values(values.reshape(-1, values.shape[-1]), self.polynomial.at(parameters).T)
        return {name: rows[:, k].reshape(values.shape[:-1])[()] for k, name in enumerate(self.names)}
