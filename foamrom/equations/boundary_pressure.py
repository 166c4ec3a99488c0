"""What a prescribed pressure does to modes that are free of divergence: -∮ p φ·n, and nothing inside the domain."""

from dataclasses import dataclass, field

import numpy as np

from foamrom.arrays import Floats, Ints
from foamrom.discretisation.poisson.helmholtz import Helmholtz
from foamrom.discretisation.space import Space
from foamrom.equations.terms import Bilinear, Constant
from foamrom.model.variables import Coefficient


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
