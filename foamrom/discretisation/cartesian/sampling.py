"""The points at which a model sees the flow: the case's cells, or a Cartesian grid."""

from dataclasses import dataclass

import numpy as np

from foamrom.arrays import Floats, Ints
from foamrom.discretisation.cartesian.balancing import Handover
from foamrom.discretisation.cartesian.grid import Grid
from foamrom.discretisation.cartesian.locate import locate_points
from foamrom.discretisation.cartesian.resampling import interpolation
from foamrom.discretisation.ghosts import Ghosts
from foamrom.discretisation.mesh.local_mesh import LocalMesh
from foamrom.discretisation.stencil import Stencil
from foamrom.errors import FoamromError
from foamrom.parallel.halo import Halo


@dataclass(frozen=True, eq=False)
class MeshSampling:
    mesh: LocalMesh

    @property
    def volumes(self) -> Floats:
        return self.mesh.volumes

    def of_cells(self, values: np.ndarray) -> np.ndarray:
        return values


@dataclass(frozen=True, eq=False)
class GridSampling:
    grid: Grid
    #: Of the points that the rank works on.
    indices: Ints
    volumes: Floats
    #: The interpolation takes a field on the mesh's cells and ghosts, followed by these rows of other ranks.
    weights: Stencil
    halo: Halo
    #: Of the points that lie in the rank's cells: those cells, and where the points went.
    cells: Ints
    handover: Handover

    @classmethod
    def build(cls, mesh: LocalMesh, grid: Grid) -> "GridSampling":
        located = locate_points(mesh, grid)
        if not mesh.comm.sum(len(located.indices)):
            raise FoamromError("No point of the grid lies in the fluid. Change -box or -spacing.")
        handover = Handover.plan(mesh.comm, located.indices)
        weights, halo = handover.move_weights(interpolation(mesh, located.cells, grid.positions(located.indices)))
        indices = handover.move(located.indices)
        return cls(grid, indices, grid.volumes(indices), weights, halo, located.cells, handover)

    def sample(self, extended: Floats, ghosts: Ghosts | None = None) -> Floats:
        """From a field on the mesh's cells and ghosts to the rank's points, and to the grid's `ghosts`. Collective."""
        result = np.empty((len(self.indices) + (ghosts.size if ghosts else 0), *extended.shape[1:]))
        self.weights.apply(Ghosts(self.halo).extend(extended), out=result[: len(self.indices), None])
        return ghosts.fill(result) if ghosts else result

    def of_cells(self, values: np.ndarray) -> np.ndarray:
        """As `sample`, with no interpolation."""
        return self.handover.move(values[self.cells])


Sampling = MeshSampling | GridSampling


def flow_components(mesh: LocalMesh, fields: Floats) -> Floats:
    """Without a vector's component along the empty direction of a 2D case, which the solver leaves alone."""
    return np.ascontiguousarray(fields[:, list(mesh.axes)]) if len(mesh.axes) < fields.shape[1] == 3 else fields
