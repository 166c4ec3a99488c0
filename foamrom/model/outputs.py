"""Forces and probe values straight from the reduced state."""

from dataclasses import dataclass

import numpy as np

from foamrom.arrays import Floats
from foamrom.model.monomials import monomial_count


@dataclass(frozen=True, eq=False)
class Outputs:
    """value = (coefficients[0] + ν coefficients[1]) m2(b), one row for each name."""

    names: tuple[str, ...]
    coefficients: Floats  # (2, len(names), n2)

    def __post_init__(self) -> None:
        if self.coefficients.shape[:-1] != (2, len(self.names)):
            raise ValueError(f"coefficients {self.coefficients.shape} do not fit {len(self.names)} outputs")

    @classmethod
    def none(cls, modes: int) -> "Outputs":
        return cls((), np.zeros((2, 0, monomial_count(modes, 2))))

    def at(self, nu: float) -> Floats:
        """Shape (len(names), n2)."""
        return self.coefficients[0] + nu * self.coefficients[1]
