"""Which cell holds each point of a grid. The answer does not depend on the decomposition."""

from dataclasses import dataclass

import numpy as np

from foamrom.arrays import Bools, Floats, Ints
from foamrom.compiler import compiled
from foamrom.discretisation.cartesian.grid import Grid
from foamrom.discretisation.mesh.local_mesh import LocalMesh
from foamrom.parallel.communicator import Communicator
from foamrom.parallel.halo import Halo, rank_offsets
from foamrom.parallel.layout import share
from foamrom.parallel.threads import over_rows

# Grid points often lie exactly on faces. Moving them all by one odd little vector breaks those ties.
_NUDGE = np.array([0.0318309886, 0.0577215665, 0.0707106781])
_TOLERANCE = 1e-6  # Of the mesh's size: more than the rounding of points stored in single precision.


@dataclass(frozen=True, eq=False)
class Located:
    """The grid points that a rank owns, in rising order, and the cells that hold them."""

    indices: Ints
    cells: Ints


def locate_points(mesh: LocalMesh, grid: Grid) -> Located:
    """Points in solids or outside the mesh belong to no rank."""
    tolerance = _TOLERANCE * float(np.linalg.norm(mesh.box[1] - mesh.box[0]))
    origin = grid.origin + tolerance * _NUDGE
    faces = (*mesh.cell_faces, mesh.owners, mesh.whole_areas(), mesh.face_centres)
    is_wall = np.zeros(len(mesh.owners), bool)
    is_wall[mesh.boundary_faces] = (mesh.boundary.patches >= 0) | mesh.boundary.periodic
    all_bounds = _claimed_boxes(mesh)
    most_faces = int(np.diff(mesh.cell_faces[0]).max(initial=0))

    def claim(start: int, stop: int) -> tuple[Ints, Ints, Floats, Bools]:
        bounds = all_bounds[start:stop]
        lattice = (origin, grid.spacing, grid.counts)
        room = np.empty((most_faces, 6)), np.empty((2, 3), np.int64)
        count = min(2 * grid.size, 4 * len(bounds) + 2**20)
        while True:  # It tells how many there are, whether or not they found room.
            claims = np.empty(count, np.int64), np.empty(count, np.int64), np.empty(count), np.empty(count, bool)
            count = _claims(bounds, start, mesh.centres, faces, is_wall, lattice, tolerance, room, claims)
            if count <= len(claims[0]):
                return claims[0][:count], claims[1][:count], claims[2][:count], claims[3][:count]

    indices, cells, misfits, inside = map(np.concatenate, zip(*over_rows(claim, mesh.size), strict=True))
    order = np.argsort(indices, kind="stable")
    won = order[_best_claims(mesh.comm, grid, indices[order], misfits[order])]
    won = won[inside[won]]
    return Located(indices[won], cells[won])


def _claimed_boxes(mesh: LocalMesh) -> Floats:
    """The cells' own, but wider along an interface: on a curved one, its two sides leave thin gaps."""
    if not len(cells := mesh.owners[mesh.boundary_faces][mesh.interfaces.split]):
        return mesh.bounds
    bounds = mesh.bounds.copy()
    bounds[cells] += np.diff(bounds[cells], axis=1) * [[-0.25], [0.25]]
    return bounds


class Directory:
    """Finds the owner of any grid point. Each rank keeps the entries of one stretch of the grid."""

    def __init__(self, comm: Communicator, grid: Grid, indices: Ints) -> None:
        self._comm = comm
        self.first_number = int(rank_offsets(comm, len(indices))[comm.rank])
        stretch = share(grid.size, comm.rank, comm.size)
        self._numbers = np.full(stretch.stop - stretch.start, -1, np.int64)
        entries = {
            rank: (indices[at], self.first_number + at.start) for rank, at in _by_keeper(comm, grid, indices).items()
        }
        for points, first in comm.deliver(entries).values():
            self._numbers[points - stretch.start] = np.arange(first, first + len(points))

    def numbers(self, indices: Ints) -> Ints:
        """The points' places among all owned points in rank order, or -1. Collective."""
        return Halo(self._comm, len(self._numbers), indices).fetch(self._numbers)


def _by_keeper(comm: Communicator, grid: Grid, indices: Ints) -> dict[int, slice]:
    """Rising grid indices, split by the rank that keeps their stretch of the grid."""
    ranks = comm.size
    cuts = np.searchsorted(indices, [share(grid.size, rank, ranks).start for rank in range(ranks + 1)]).tolist()
    return {rank: slice(cuts[rank], cuts[rank + 1]) for rank in range(ranks) if cuts[rank] < cuts[rank + 1]}


def _best_claims(comm: Communicator, grid: Grid, indices: Ints, misfits: Floats) -> Bools:
    stretches = _by_keeper(comm, grid, indices)
    claims = comm.deliver({rank: (indices[at], misfits[at]) for rank, at in stretches.items()})
    stretch = share(grid.size, comm.rank, comm.size)
    best = np.full(stretch.stop - stretch.start, np.inf)
    for points, values in claims.values():
        np.minimum.at(best, points - stretch.start, values)
    verdicts = {rank: _take(best, points - stretch.start, values) for rank, (points, values) in claims.items()}
    return np.concatenate([np.empty(0, bool), *comm.deliver(verdicts).values()])


def _take(best: Floats, points: Ints, misfits: Floats) -> Bools:
    """Give each of the rising `points` to the first claim that is as good as the best."""
    good = np.flatnonzero(misfits == best[points])
    won = np.zeros(len(points), bool)
    won[good[np.diff(points[good], prepend=-1) > 0]] = True
    best[points[good]] = -1.0
    return won


@compiled
def _claims(
    bounds: Floats,
    start: int,
    centres: Floats,
    faces: tuple[Ints, Ints, Ints, Floats, Floats],
    is_wall: Bools,
    lattice: tuple[Floats, Floats, Ints],
    tolerance: float,
    room: tuple[Floats, Ints],
    found: tuple[Ints, Ints, Floats, Bools],
) -> int:
    """Each cell's claims on the grid points in its box: point, cell, misfit, and whether it is fluid.

    A cell that holds the point fits best. Next comes one that finds it just behind its own wall, which
    marks a solid. Last come near misses, which fill the gaps that warped faces and concave cells leave.
    """
    offsets, cell_faces, owners, areas, face_centres = faces
    (origin, spacing, counts), (indices, cells, misfits, inside) = lattice, found
    planes, low, high, made = room[0], room[1][0], room[1][1], 0
    for cell in range(start, start + len(bounds)):
        for axis in range(3):
            low[axis] = max(0, np.ceil((bounds[cell - start, 0, axis] - tolerance - origin[axis]) / spacing[axis]))
            last = np.floor((bounds[cell - start, 1, axis] + tolerance - origin[axis]) / spacing[axis])
            high[axis] = min(counts[axis], last + 1)
        if low[0] >= high[0] or low[1] >= high[1] or low[2] >= high[2]:
            continue
        count = offsets[cell + 1] - offsets[cell]
        for f in range(count):
            face = cell_faces[offsets[cell] + f]
            size = np.sqrt(areas[face, 0] ** 2 + areas[face, 1] ** 2 + areas[face, 2] ** 2) + 1e-300
            planes[f, 3], planes[f, 4], planes[f, 5] = 0.0, 0.0, is_wall[face]
            for axis in range(3):
                planes[f, axis] = areas[face, axis] / (size if owners[face] == cell else -size)
                planes[f, 3] += planes[f, axis] * face_centres[face, axis]
                planes[f, 4] += planes[f, axis] * (face_centres[face, axis] - centres[cell, axis])
        for k in range(low[2], high[2]):
            for j in range(low[1], high[1]):
                for i in range(low[0], high[0]):
                    x = origin[0] + i * spacing[0]
                    y = origin[1] + j * spacing[1]
                    z = origin[2] + k * spacing[2]
                    past_wall, past_face, near = 0.0, 0.0, True
                    for f in range(count):
                        past = planes[f, 0] * x + planes[f, 1] * y + planes[f, 2] * z - planes[f, 3]
                        if planes[f, 5]:
                            past_wall = max(past_wall, past)
                        else:
                            past_face, near = max(past_face, past), near and past <= 0.5 * abs(planes[f, 4])
                    if near and made < len(cells):
                        misfit = past_face + 1e-3 * min(past_wall, tolerance)
                        if past_wall > tolerance:
                            misfit += tolerance
                        indices[made], cells[made] = i + counts[0] * (j + counts[1] * k), cell
                        misfits[made], inside[made] = misfit, past_wall <= tolerance
                    made += near
    return made
