"""The linear terms of the momentum equation, and their transposes."""

from dataclasses import dataclass

from foamrom.arrays import Floats
from foamrom.space.space import Space


@dataclass(frozen=True, eq=False)
class Viscous:
    """Δu."""

    space: Space
    #: Of the molecular viscosity in front of the term.
    power = 1

    def apply(self, extended: Floats) -> Floats:
        return self.space.apply(self.space.laplacian, extended)

    def transposed(self, fields: Floats) -> Floats:
        """Gives an extended field."""
        return self.space.apply_transposed(self.space.laplacian, fields)


@dataclass(frozen=True, eq=False)
class Unresolved:
    """What damps the flow beside its viscosity: the solver's upwinding, and ∇·(ν_t ∇u) for an extended ν_t.

    The identity 2 ∇·(ν_t ∇u) = Δ(ν_t u) + ν_t Δu - u Δν_t needs nothing but the space's Laplacian. With
    finite volumes it amounts to the mean of both cells' ν_t on each face.
    """

    space: Space
    eddy_viscosity: Floats | None  # (points,)
    power = 0

    def apply(self, extended: Floats) -> Floats:
        space, laplacian, parts = self.space, Viscous(self.space).apply, []
        if space.upwinding is not None:
            parts.append(space.apply(space.upwinding, extended))
        if self.eddy_viscosity is not None:
            half, own = self.eddy_viscosity[:, None, None] / 2, slice(space.size)
            parts.append(laplacian(half * extended) + half[own] * laplacian(extended))
            parts[-1] -= laplacian(half[:, 0])[:, None] * extended[own]
        return sum(parts[1:], parts[0])

    def transposed(self, fields: Floats) -> Floats:
        space, viscous, parts = self.space, Viscous(self.space), []
        if space.upwinding is not None:
            parts.append(space.apply_transposed(space.upwinding, fields))
        if self.eddy_viscosity is not None:
            half, own = self.eddy_viscosity[:, None, None] / 2, slice(space.size)
            parts.append(half * viscous.transposed(fields) + viscous.transposed(half[own] * fields))
            parts[-1][own] -= viscous.apply(half[:, 0])[:, None] * fields
        return sum(parts[1:], parts[0])


def linear_terms(space: Space, eddy_viscosity: Floats | None) -> list[Viscous | Unresolved]:
    if space.upwinding is None and eddy_viscosity is None:
        return [Viscous(space)]
    return [Viscous(space), Unresolved(space, eddy_viscosity)]
