"""The reduced operators: all that the equations contribute to a model."""

from dataclasses import dataclass

import numpy as np

from foamrom.arrays import Floats
from foamrom.model.monomials import as_cubic
from foamrom.model.polynomial import Polynomial
from foamrom.model.variables import Parameters, Variables


@dataclass(frozen=True, eq=False)
class Operators:
    """da/dt = G(z) + T M(z), the paper's (32) and (33) with the memory length T left open."""

    galerkin_term: Polynomial  # G, quadratic
    memory_term: Polynomial  # M, cubic

    def __post_init__(self) -> None:
        found = [(term.variables, term.degree, term.rows) for term in (self.galerkin_term, self.memory_term)]
        if found != [(self.variables, degree, self.modes) for degree in (2, 3)]:
            raise ValueError(f"operators need a quadratic and a cubic row for each of {self.modes} modes")

    @property
    def variables(self) -> Variables:
        return self.galerkin_term.variables

    @property
    def modes(self) -> int:
        return self.variables.modes

    def right_hand_side(self, parameters: Parameters, memory_length: Floats) -> Floats:
        """Over the monomials: shape (r, n3), or (r, n2) where T = 0 leaves it quadratic."""
        galerkin = self.galerkin_term.at(parameters)
        if memory_length.any():
            return np.ascontiguousarray(as_cubic(galerkin) + memory_length @ self.memory_term.at(parameters))
        return np.ascontiguousarray(galerkin)

    # What `foamrom.assemble` returns is public, and there the viscosity is the one parameter.

    @property
    def galerkin(self) -> Floats:
        """By powers of ν, (2, r, n2)."""
        return self.galerkin_term.tables

    @property
    def memory(self) -> Floats:
        """By powers of ν, (3, r, n3)."""
        return self.memory_term.tables

    def galerkin_at(self, nu: float) -> Floats:
        return self.galerkin_term.at({"nu": nu})

    def memory_at(self, nu: float) -> Floats:
        return self.memory_term.at({"nu": nu})

    def coefficients(self, nu: float, memory_length: Floats) -> Floats:
        return self.right_hand_side({"nu": nu}, memory_length)
