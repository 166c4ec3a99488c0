"""A steady eddy viscosity."""

from dataclasses import dataclass

from foamrom.arrays import Floats
from foamrom.discretisation.space import Space
from foamrom.equations.navier_stokes import Viscosity
from foamrom.equations.terms import Linear


@dataclass(frozen=True, eq=False)
class EddyViscosity(Linear):
    """∇·(ν_t ∇u).

    The identity 2 ∇·(ν_t ∇u) = Δ(ν_t u) + ν_t Δu - u Δν_t needs nothing but the space's Laplacian. With
    finite volumes it amounts to the mean of both cells' ν_t on each face.
    """

    space: Space
    nut: Floats  # Extended, (points,).

    def apply(self, extended: Floats) -> Floats:
        laplacian, half, own = Viscosity(self.space).apply, self.nut[:, None, None] / 2, slice(self.space.size)
        result = laplacian(half * extended) + half[own] * laplacian(extended)
        return result - laplacian(half[:, 0])[:, None] * extended[own]

    def transposed(self, fields: Floats) -> Floats:
        laplacian, half, own = Viscosity(self.space), self.nut[:, None, None] / 2, slice(self.space.size)
        result = half * laplacian.transposed(fields) + laplacian.transposed(half[own] * fields)
        result[own] -= laplacian.apply(half[:, 0])[:, None] * fields
        return result
