"""The points at which a model sees the flow: the case's cells, or a Cartesian grid."""

from dataclasses import dataclass

import numpy as np

from foamrom.arrays import Floats, Ints
from foamrom.errors import FoamromError
from foamrom.space.cartesian import cartesian_space
from foamrom.space.conditions import Conditions
from foamrom.space.finite_volume import finite_volume_space
from foamrom.space.grid import Grid
from foamrom.space.local_mesh import LocalMesh
from foamrom.space.locate import locate
from foamrom.space.resampling import interpolation
from foamrom.space.space import Space
from foamrom.space.stencil import Stencil


@dataclass(frozen=True, eq=False)
class MeshSampling:
    mesh: LocalMesh
    projecting: bool

    @property
    def volumes(self) -> Floats:
        return self.mesh.volumes

    def sample(self, extended: Floats) -> Floats:
        """From a field on the mesh's cells and ghosts to the rank's points."""
        return extended[: self.mesh.size]

    def space(self, conditions: Conditions) -> Space:
        space = finite_volume_space(self.mesh, conditions.fixed, conditions.slipping)
        if not self.projecting:
            return space
        from foamrom.space.projection import with_projection  # pyamg takes a while to import.

        return with_projection(space, self.mesh, conditions.fixed_pressure)

    def extend_basis(self, space: Space, basis: Floats) -> Floats:
        """From the mean and modes on the mesh to the space's extended fields, with their prescribed values."""
        extended = flow_components(self.mesh, basis)
        prescribed = space.size + space.ghosts.fixed
        values = extended[prescribed]
        space.ghosts.fill(extended)[prescribed] = values
        return extended

    def extend_scalar(self, space: Space, scalar: Floats) -> Floats:
        return scalar


@dataclass(frozen=True, eq=False)
class GridSampling:
    mesh: LocalMesh
    grid: Grid
    indices: Ints
    volumes: Floats
    weights: Stencil

    @classmethod
    def build(cls, mesh: LocalMesh, grid: Grid) -> "GridSampling":
        located = locate(mesh, grid)
        if not mesh.comm.sum(len(located.indices)):
            raise FoamromError("No point of the grid lies in the fluid. Change -box or -spacing.")
        weights = interpolation(mesh, located.cells, grid.positions(located.indices))
        return cls(mesh, grid, located.indices, grid.volumes(located.indices), weights)

    def sample(self, extended: Floats) -> Floats:
        return self.weights.times(extended)

    def space(self, conditions: Conditions) -> Space:
        return cartesian_space(self.mesh.comm, self.grid, self.indices)

    def extend_basis(self, space: Space, basis: Floats) -> Floats:
        return space.ghosts.extend(flow_components(self.mesh, self.sample(basis)))

    def extend_scalar(self, space: Space, scalar: Floats) -> Floats:
        return space.ghosts.extend(self.sample(scalar))


Sampling = MeshSampling | GridSampling


def flow_components(mesh: LocalMesh, vectors: Floats) -> Floats:
    """Without the component along the empty direction of a 2D case, which the solver leaves alone."""
    return vectors if len(mesh.axes) == 3 else np.ascontiguousarray(vectors[:, list(mesh.axes)])
