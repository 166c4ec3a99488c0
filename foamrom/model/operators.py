"""The reduced operators: all that the equations contribute to a model."""

from dataclasses import dataclass

import numpy as np

from foamrom.arrays import Floats
from foamrom.model.monomials import as_cubic, monomial_count


@dataclass(frozen=True, eq=False)
class Operators:
    """da/dt = Σ νᵏ galerkin[k] m2(b) + T Σ νᵏ memory[k] m3(b), with b = (1, a)."""

    galerkin: Floats  # (2, r, n2)
    memory: Floats  # (3, r, n3)

    def __post_init__(self) -> None:
        r = self.modes
        expected = (2, r, monomial_count(r, 2)), (3, r, monomial_count(r, 3))
        found = self.galerkin.shape, self.memory.shape
        if found != expected:
            raise ValueError(f"operators of {r} modes have the shapes {expected}, not {found}")

    @property
    def modes(self) -> int:
        return int(self.galerkin.shape[1])

    def galerkin_at(self, nu: float) -> Floats:
        """Shape (r, n2)."""
        return self.galerkin[0] + nu * self.galerkin[1]

    def memory_at(self, nu: float) -> Floats:
        """Shape (r, n3)."""
        return self.memory[0] + nu * (self.memory[1] + nu * self.memory[2])

    def coefficients(self, nu: float, memory_length: Floats) -> Floats:
        """The whole right-hand side, shape (r, n3), or (r, n2) where T = 0 leaves it quadratic."""
        galerkin = self.galerkin_at(nu)
        if memory_length.any():
            return np.ascontiguousarray(as_cubic(galerkin) + memory_length @ self.memory_at(nu))
        return np.ascontiguousarray(galerkin)
