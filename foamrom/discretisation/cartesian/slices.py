"""Cell values at single points and on plane rasters, gathered from all ranks."""

from dataclasses import dataclass

import numpy as np

from foamrom.arrays import Floats, Ints
from foamrom.discretisation.cartesian.grid import Grid
from foamrom.discretisation.cartesian.locate import locate_points
from foamrom.discretisation.mesh.local_mesh import LocalMesh

_PIXELS = 160_000
# A view holds all cells whose fluctuation is at least this share of the largest, and a margin.
_ACTIVE, _MARGIN = 0.02, 0.2


def probe_cells(mesh: LocalMesh, point: Floats) -> Ints:
    """The cell that holds the point, on the one rank that has it. In 2D the third coordinate is ignored."""
    position = mesh.box.mean(axis=0)
    position[list(mesh.axes)] = point[list(mesh.axes)]
    return locate_points(mesh, Grid(position, mesh.box[1] - mesh.box[0], np.ones(3, np.int64))).cells


@dataclass(frozen=True, eq=False)
class Slice:
    """A raster on a plane normal to an axis. Its pixels show the values of the cells that hold them."""

    mesh: LocalMesh
    #: The horizontal, vertical and normal axes.
    axes: tuple[int, int, int]
    #: Left, right, bottom, top, and the plane's place along its normal.
    extent: Floats
    cells: Ints
    #: On the root, for each pixel its row among the gathered values, or -1 in solids.
    pixels: Ints
    #: Of the pixels' centres, in their order.
    grid: Grid

    def gather(self, fields: Floats) -> Floats:
        """The values of the slice's cells, on the root."""
        return np.concatenate([fields[:0], *self.mesh.comm.gather(fields[self.cells])])


@dataclass(frozen=True, eq=False)
class Region:
    """Where a flow is active: a box, (2, 3), and the middle of that activity."""

    box: Floats
    middle: Floats

    @classmethod
    def around(cls, mesh: LocalMesh, activity: Floats) -> "Region":
        comm = mesh.comm
        weights = activity * mesh.volumes
        active = np.flatnonzero(activity >= _ACTIVE * max(comm.all_gather(activity.max(initial=0.0))))
        low, high = np.transpose([comm.extremes(mesh.bounds[active, :, axis].ravel()) for axis in range(3)])
        box = np.clip([low - _MARGIN * (high - low), high + _MARGIN * (high - low)], mesh.box[0], mesh.box[1])
        return cls(box, comm.sum(weights @ mesh.centres[: mesh.size]) / comm.sum(weights.sum()))

    def raster(self, points: int) -> Grid:
        lengths = np.ptp(self.box, axis=0)
        counts = np.clip(lengths / np.cbrt(lengths.prod() / points), 8, 400).astype(np.int64)
        return Grid(self.box[0] + lengths / counts / 2, lengths / counts, counts)


def is_three_dimensional(mesh: LocalMesh) -> bool:
    return len(mesh.axes) == 3 and not any(patch.type == "wedge" for patch in mesh.patches)


def slices(mesh: LocalMesh, region: Region, first_normal: int | None = None) -> list[Slice]:
    """One view of a 2D or wedge case, and two of a 3D case, whose first may be chosen."""
    by_length = np.argsort(mesh.box[1] - mesh.box[0], kind="stable").tolist()
    if is_three_dimensional(mesh):
        by_length.sort(key=lambda axis: axis != first_normal)
    normals = [axis for axis in by_length if axis not in mesh.axes][:1]
    normals = normals or by_length[: 1 + is_three_dimensional(mesh)]
    return [_slice(mesh, region.box, normal, region.middle[normal]) for normal in normals]


def _slice(mesh: LocalMesh, view: Floats, normal: int, place: float) -> Slice:
    across, up = (axis for axis in range(3) if axis != normal)
    lengths = view[1] - view[0]
    counts = np.clip(lengths / np.sqrt(lengths[across] * lengths[up] / _PIXELS), 8, 1600).astype(np.int64)
    counts[normal] = 1
    origin = view[0] + lengths / counts / 2
    origin[normal] = place
    grid = Grid(origin, lengths / counts, counts)
    located = locate_points(mesh, grid)
    cells, rows = np.unique(located.cells, return_inverse=True)
    pixels = np.full(counts[across] * counts[up], -1, np.int32)
    first = 0
    for indices, their_rows, count in mesh.comm.gather((located.indices, rows, len(cells))):
        pixels[indices] = first + their_rows
        first += count
    extent = np.array([*view[:, across], *view[:, up], place])
    return Slice(mesh, (across, up, normal), extent, cells, pixels.reshape(counts[up], counts[across]), grid)
