"""The linear terms of the momentum equation, and their transposes."""

from dataclasses import dataclass

from foamrom.arrays import Floats
from foamrom.space.space import Space


@dataclass(frozen=True, eq=False)
class Diffusion:
    """Δu, which the viscosity multiplies; or ∇·(ν_t ∇u) with a given extended field ν_t, shape (points,).

    The identity 2 ∇·(ν_t ∇u) = Δ(ν_t u) + ν_t Δu - u Δν_t needs nothing but the space's Laplacian. With
    finite volumes it amounts to the mean of both cells' ν_t on each face.
    """

    space: Space
    eddy_viscosity: Floats | None = None

    @property
    def power(self) -> int:
        """Of the molecular viscosity in front of this term."""
        return 1 if self.eddy_viscosity is None else 0

    def apply(self, extended: Floats) -> Floats:
        result = self.space.laplacian(extended)
        if self.eddy_viscosity is None:
            return result
        eddy, own = self.eddy_viscosity[:, None, None], slice(self.space.size)
        result *= eddy[own]
        result += self.space.laplacian(eddy * extended)
        result -= self._eddy_laplacian(self.eddy_viscosity) * extended[own]
        return result / 2

    def transposed(self, fields: Floats) -> Floats:
        """For fields that obey the homogeneous boundary conditions: shape (n, d, m) to (n, d, m)."""
        space, extended = self.space, self.space.laplacian_transposed(fields)
        if self.eddy_viscosity is not None:
            eddy, own = self.eddy_viscosity[:, None, None], slice(space.size)
            extended *= eddy
            extended += space.laplacian_transposed(eddy[own] * fields)
            extended[own] -= self._eddy_laplacian(self.eddy_viscosity) * fields
            extended /= 2
        return space.ghosts.fold(extended)

    def _eddy_laplacian(self, eddy: Floats) -> Floats:
        return self.space.laplacian(eddy[:, None])[:, :, None]


def diffusion_terms(space: Space, eddy_viscosity: Floats | None) -> list[Diffusion]:
    return [Diffusion(space)] + ([] if eddy_viscosity is None else [Diffusion(space, eddy_viscosity)])
