"""The incompressible Navier-Stokes equations, the paper's (1): R(u) = -(u·∇)u + νΔu - ∇p, and further terms.

Each term is the velocity's, unless it is told what else it reads and feeds.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from foamrom.arrays import Floats, Ints
from foamrom.discretisation.helmholtz import Helmholtz
from foamrom.discretisation.space import Space
from foamrom.equations.equation import Equation
from foamrom.equations.terms import Batches, Bilinear, Constant, Linear, Term, point_batches
from foamrom.model.variables import VISCOSITY, Coefficient
from foamrom.openfoam.names import VELOCITY


def navier_stokes(
    space: Space, further: Sequence[Term] = (), pressure: Helmholtz | None = None, convection: Sequence[Term] = ()
) -> Equation:
    """Without `pressure`, ∇p is dropped as in the paper: modes that are free of divergence do not see it.

    The memory term does, since Π̄R holds the gradient that pressure would cancel. `convection` replaces the paper's.
    """
    pressure_parts = {VELOCITY: pressure.gradient_part} if pressure else {}
    return Equation([*(convection or [Convection(space)]), Diffusion(space), *further], pressure_parts)


@dataclass(frozen=True, eq=False)
class Convection(Bilinear):
    """-(first·∇) second. For a block that carries itself, `projection/blocked_sums.py` has this fused and compiled."""

    space: Space

    def apply(self, first: Floats, second: Floats) -> Floats:
        slopes = self.space.gradient.apply(-second)
        velocity = first[: self.space.size]
        return slopes[..., 0].mT @ velocity if second.shape[2] == 1 else np.einsum("nkm,nkcm->ncm", velocity, slopes)

    def factors(self, first: Floats, second: Floats) -> Batches:
        """As `FaceConvection.factors`, with the directions in the place of a cell's faces."""
        space = self.space

        def of(cells: Ints) -> tuple[Floats, Floats]:
            return space.volumes[cells, None, None] * first[cells], space.gradient.apply_at(cells, second)

        return Batches(point_batches(space.size, second.shape[2]), of)

    def transposed(self, place: int, other: Floats, fields: Floats) -> Floats:
        gradient = self.space.gradient
        if place == 1:
            return -gradient.transposed.contract(other[: self.space.size, :, None] * fields[:, None])
        on_points = -gradient.apply(other)[..., 0] @ fields
        return np.pad(on_points, ((0, self.space.ghosts.size), (0, 0), (0, 0)))


@dataclass(frozen=True, eq=False)
class Diffusion(Linear):
    """νΔu, times the `factor`."""

    space: Space
    factor: float = 1.0
    coefficient: Coefficient = field(default=(VISCOSITY,), kw_only=True)

    def apply(self, extended: Floats) -> Floats:
        return self._scaled(self.space.apply(self.space.laplacian, extended))

    def transposed(self, fields: Floats) -> Floats:
        return self._scaled(self.space.apply_transposed(self.space.laplacian, fields))

    def _scaled(self, fields: Floats) -> Floats:
        return fields if self.factor == 1 else np.multiply(fields, self.factor, out=fields)


@dataclass(frozen=True, eq=False)
class EddyViscosity(Linear):
    """∇·(ν_t ∇u) with a steady ν_t.

    The identity 2 ∇·(ν_t ∇u) = Δ(ν_t u) + ν_t Δu - u Δν_t needs nothing but the space's Laplacian. With
    finite volumes it amounts to the mean of both cells' ν_t on each face.
    """

    space: Space
    nut: Floats  # Extended, (points,).

    def apply(self, extended: Floats) -> Floats:
        laplacian = Diffusion(self.space)
        half = self.nut[:, None, None] / 2
        result = laplacian.apply(half * extended) + half[: self.space.size] * laplacian.apply(extended)
        return result - laplacian.apply(half) * extended[: self.space.size]

    def transposed(self, fields: Floats) -> Floats:
        laplacian = Diffusion(self.space)
        half = self.nut[:, None, None] / 2
        result = half * laplacian.transposed(fields) + laplacian.transposed(half[: self.space.size] * fields)
        result[: self.space.size] -= laplacian.apply(half) * fields
        return result


@dataclass(frozen=True, eq=False)
class Darcy(Linear):
    """-ν D u on the points of a porous zone."""

    space: Space
    points: Ints
    resistance: Floats  # D, (d, d), in 1/m²
    coefficient: Coefficient = field(default=(VISCOSITY,), kw_only=True)

    def apply(self, extended: Floats) -> Floats:
        return self._on_zone(self.resistance, extended, self.space.size)

    def transposed(self, fields: Floats) -> Floats:
        return self._on_zone(self.resistance.T, fields, self.space.size + self.space.ghosts.size)

    def _on_zone(self, matrix: Floats, fields: Floats, rows: int) -> Floats:
        result = np.zeros((rows, len(matrix), fields.shape[2]))
        result[self.points] = -matrix @ fields[self.points]
        return result


def uniform_pressure(space: Space, cells: Ints, areas: Floats, level: float, coefficient: Coefficient = ()) -> Constant:
    """As a force -p S / V in the cell behind each face. That is enough where the fine scales are modes too."""
    forces = np.zeros((space.size, areas.shape[1]))
    np.add.at(forces, cells, -(areas / space.volumes[cells, None]) * level)
    return Constant(forces[:, :, None], coefficient=coefficient)


def face_pressures(cells: Ints, areas: Floats, values: Floats) -> Constant:
    """As a term on the boundary, which has no fine scales."""
    return Constant(-(areas * values[:, None])[:, :, None], cells=cells)


def driving_pressure(pressure: Helmholtz, values: Floats) -> Constant:
    """As -∇p with Δp = 0, for the `values` of p on all faces that fix it. This has the right fine scales."""
    return Constant(-pressure.harmonic_gradient(values), solenoidal=True)


@dataclass(frozen=True, eq=False)
class DynamicPressure(Bilinear):
    """p = -|u|²/2, which a total pressure adds on the faces where the flow enters. It brakes the inflow."""

    areas: Floats  # (faces, d), pointing outwards
    cells: Ints = field(kw_only=True)

    def apply(self, first: Floats, second: Floats) -> Floats:
        return self.areas[:, :, None] * np.sum(first[self.cells] * second[self.cells], axis=1, keepdims=True) / 2

    def minus_its_mean(self, basis: Floats, factors: Floats) -> Constant:
        """Over the snapshots basis @ factors[m]. With it, the term can stand beside a driving pressure's mean."""
        on_faces = basis[self.cells]
        squares = np.einsum("fcj,jk,fck->f", on_faces, factors.T @ factors / len(factors), on_faces, optimize=True)
        return face_pressures(self.cells, self.areas, squares / 2)
