"""The points at which a model sees the flow: the case's cells, or a Cartesian grid."""

from dataclasses import dataclass

import numpy as np

from foamrom.arrays import Floats, Ints
from foamrom.errors import FoamromError
from foamrom.space.grid import Grid
from foamrom.space.local_mesh import LocalMesh
from foamrom.space.locate import locate
from foamrom.space.resampling import interpolation
from foamrom.space.stencil import Stencil


@dataclass(frozen=True, eq=False)
class MeshSampling:
    mesh: LocalMesh

    @property
    def volumes(self) -> Floats:
        return self.mesh.volumes


@dataclass(frozen=True, eq=False)
class GridSampling:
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
        return cls(grid, located.indices, grid.volumes(located.indices), weights)

    def sample(self, extended: Floats) -> Floats:
        """From a field on the mesh's cells and ghosts to the rank's points."""
        return self.weights.times(extended)


Sampling = MeshSampling | GridSampling


def flow_components(mesh: LocalMesh, vectors: Floats) -> Floats:
    """Without the component along the empty direction of a 2D case, which the solver leaves alone."""
    return vectors if len(mesh.axes) == 3 else np.ascontiguousarray(vectors[:, list(mesh.axes)])
