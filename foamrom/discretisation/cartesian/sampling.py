"""The points at which a model sees the flow: the case's cells, or a Cartesian grid."""

from collections.abc import Iterable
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
from foamrom.parallel.halo import Halo, copy_rows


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

    def sample(self, extended: Floats) -> Floats:
        """From a field on the mesh's cells and ghosts to the rank's points. Collective."""
        return self.weights.times(Ghosts(self.halo).extend(extended))

    def sample_extended(self, extended: Floats, ghosts: Ghosts) -> Floats:
        """The same, followed by the grid's `ghosts`. Collective."""
        result = np.empty((len(self.indices) + ghosts.size, *extended.shape[1:]))
        self.weights.apply(Ghosts(self.halo).extend(extended), out=result[: len(self.indices), None])
        return ghosts.fill(result)

    def on_whole_grid(self, fields: Iterable[Floats]) -> list[Floats]:
        """On the root, from the points of all ranks, with zeros in solids. Collective."""
        comm, wholes = self.halo.comm, list[Floats]()
        places, parts = comm.gather(self.indices), dict[int, Floats]()
        for values in fields:
            shape = values.shape[1:]
            if not wholes or wholes[-1].shape[1:] != shape:
                parts = {rank: np.empty((len(at), *shape)) for rank, at in enumerate(places) if rank}
            own = np.ascontiguousarray(values, float)
            comm.swap({} if comm.is_root else {0: own}, parts)
            wholes.append(np.zeros((self.grid.size * comm.is_root, *shape)))
            for indices, part in zip(places, [own, *parts.values()], strict=False):
                copy_rows(part, np.arange(len(part)), wholes[-1], indices)
        return wholes

    def of_cells(self, values: np.ndarray) -> np.ndarray:
        """As `sample`, with no interpolation."""
        return self.handover.move(values[self.cells])


Sampling = MeshSampling | GridSampling


def flow_components(mesh: LocalMesh, vectors: Floats) -> Floats:
    """Without the component along the empty direction of a 2D case, which the solver leaves alone."""
    return vectors if len(mesh.axes) == 3 else np.ascontiguousarray(vectors[:, list(mesh.axes)])
