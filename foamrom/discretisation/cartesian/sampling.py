"""The points at which a model sees the flow: the case's cells, or a Cartesian grid that the ranks share evenly."""

from dataclasses import dataclass, replace

import numpy as np

from foamrom.arrays import Floats, Ints
from foamrom.compiler import compiled, inner_loop
from foamrom.discretisation.cartesian.grid import Grid
from foamrom.discretisation.cartesian.locate import locate_points
from foamrom.discretisation.mesh.local_mesh import LocalMesh
from foamrom.discretisation.space import Ghosts
from foamrom.discretisation.stencil import Stencil, StencilArrays
from foamrom.errors import FoamromError
from foamrom.parallel.communicator import Communicator
from foamrom.parallel.halo import Halo, copy_rows, rank_offsets
from foamrom.parallel.layout import share
from foamrom.parallel.threads import over_rows

_CELL, _BOUNDARY, _UNUSED = 0, 1, 2


class Stretches:
    """The first `keepers` ranks get one each. All methods are collective."""

    def __init__(self, comm: Communicator, indices: Ints, points: int, keepers: int) -> None:
        self.own = share(points, comm.rank, keepers) if comm.rank < keepers else slice(points, points)
        self._size = self.own.stop - self.own.start
        self._halo = Halo(comm, self._size, indices)

    def collect(self, values: Floats) -> Floats:
        """From the rank's points to its stretch, with zeros in solids."""
        stretch = np.zeros((self._size, *values.shape[1:]))
        for rows, part, at in self._halo.send_back(np.ascontiguousarray(values, float)):
            copy_rows(part, at, stretch, rows)
        return stretch


@dataclass(frozen=True, eq=False)
class Handover:
    """A rank keeps the first of the points that it found, and hands those beyond its share to ranks that lack some."""

    comm: Communicator
    kept: int
    outgoing: dict[int, slice]
    incoming: dict[int, int]
    #: Puts the kept points and those that came, in a row, in rising order.
    order: Ints | None

    @classmethod
    def plan(cls, comm: Communicator, indices: Ints) -> "Handover":
        """Collective."""
        counts = np.array(comm.all_gather(len(indices)))
        even = np.diff([share(counts.sum(), rank, comm.size).start for rank in range(comm.size + 1)])
        # The spare points of all ranks in a row, and the free places in a row, meet one to one.
        spare, free = (np.append(0, np.cumsum(np.maximum(side * (counts - even), 0))) for side in (1, -1))
        me = comm.rank
        staying = int(min(counts[me], even[me]))
        cuts = staying + np.clip(free, spare[me], spare[me + 1]) - spare[me]
        outgoing = {int(rank): slice(cuts[rank], cuts[rank + 1]) for rank in np.flatnonzero(np.diff(cuts))}
        arrived = comm.deliver({rank: indices[at] for rank, at in outgoing.items()})
        order = np.argsort(np.concatenate([indices[:staying], *arrived.values()]), kind="stable") if arrived else None
        return cls(comm, staying, outgoing, {rank: len(part) for rank, part in arrived.items()}, order)

    def move(self, values: np.ndarray) -> np.ndarray:
        """From the points that the rank found to those that it works on. Collective."""
        arrived = {rank: np.empty((count, *values.shape[1:]), values.dtype) for rank, count in self.incoming.items()}
        self.comm.swap({rank: np.ascontiguousarray(values[at]) for rank, at in self.outgoing.items()}, arrived)
        if self.order is None:
            return values[: self.kept]
        return np.concatenate([values[: self.kept], *arrived.values()]).take(self.order, axis=0)

    def move_weights(self, weights: Stencil) -> tuple[Stencil, Halo]:
        """The same for the rows of a matrix, so that a rank also interpolates its own points. Collective.

        They then take a field followed by the halo's rows of other ranks' fields.
        """
        comm = self.comm
        width = weights.width
        sent = {rank: _compact(weights.part(at)) for rank, at in self.outgoing.items()}
        arrived = comm.deliver(sent)
        firsts = rank_offsets(comm, width)
        staying = weights.part(slice(0, self.kept))
        wanted = [firsts[rank] + needed for rank, (_, needed) in arrived.items()]
        halo = Halo(comm, width, np.concatenate([np.empty(0, np.int64), *wanted]))
        if self.order is None:
            return staying, halo
        return _interleaved([staying, *(part for part, _ in arrived.values())], self.order), halo


def _compact(weights: Stencil) -> tuple[Stencil, Ints]:
    """Without the columns that it does not use, and with a list of those that it does."""
    used = np.zeros(weights.width, bool)
    used[weights.columns] = True
    numbers = np.cumsum(used, dtype=np.int32) - 1
    return replace(weights, columns=numbers[weights.columns], width=int(used.sum())), np.flatnonzero(used)


def _interleaved(parts: list[Stencil], order: Ints) -> Stencil:
    """The rows of all parts in the given order. Each part has columns of its own, after those of the one before."""
    offsets = np.append(0, np.cumsum(np.concatenate([np.diff(part.offsets) for part in parts])[order]))
    starts = np.empty_like(order)
    columns = np.empty(offsets[-1], np.int32)
    weights = np.empty((offsets[-1], 1))
    starts[order] = offsets[:-1]
    row = width = 0
    for part in parts:
        _place_rows(part.arrays, starts[row : row + part.rows], width, columns, weights)
        row, width = row + part.rows, width + part.width
    return Stencil(offsets, columns, weights, width)


@compiled
def _place_rows(part: StencilArrays, starts: Ints, shift: int, columns: Ints, weights: Floats) -> None:
    offsets, own_columns, own_weights = part
    for row in range(len(starts)):
        for entry in range(offsets[row], offsets[row + 1]):
            at = starts[row] + entry - offsets[row]
            columns[at], weights[at, 0] = own_columns[entry] + shift, own_weights[entry, 0]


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


def interpolation(mesh: LocalMesh, cells: Ints, positions: Floats) -> Stencil:
    """u(x) = u_c + ∇u_c · (x - x_c), with the least-squares gradient over the cell's face neighbours.

    Boundary values join in only where the neighbours do not span all directions: a zero-gradient face
    holds its cell's value, which a linear field does not have there.
    """
    face_offsets, _ = mesh.cell_faces
    offsets = np.concatenate([[0], np.cumsum(1 + np.diff(face_offsets)[cells])])
    stencil = Stencil(offsets, np.empty(offsets[-1], np.int32), np.zeros((offsets[-1], 1)), len(mesh.centres))
    kinds = np.full(len(mesh.centres), _CELL, np.int8)
    kinds[mesh.size :] = np.where(
        mesh.boundary.periodic, _UNUSED, np.where(mesh.boundary.patches < 0, _CELL, _BOUNDARY)
    )
    # Behind an interface, a ghost does not lie where its cell does.
    kinds[len(kinds) - mesh.overlap_count :] = _UNUSED
    kinds[mesh.size + np.intersect1d(mesh.interfaces.split, mesh.coupled)] = _UNUSED
    used = np.isin(range(3), mesh.axes).astype(float)
    faces = (*mesh.cell_faces, mesh.owners, mesh.neighbours)

    def fill(start: int, stop: int) -> None:
        room = np.empty((np.diff(offsets).max(initial=0), 4)), np.empty((3, 3)), np.empty(3)
        _weights(stencil.arrays, cells, positions, faces, mesh.centres, kinds, used, room, start, stop)

    over_rows(fill, len(cells))
    return stencil


@compiled
def _weights(
    stencil: tuple[Ints, Ints, Floats],
    cells: Ints,
    positions: Floats,
    faces: tuple[Ints, Ints, Ints, Ints],
    centres: Floats,
    kinds: Ints,
    used: Floats,
    room: tuple[Floats, Floats, Floats],
    start: int,
    stop: int,
) -> None:
    offsets, columns, weights = stencil
    face_offsets, cell_faces, owners, neighbours = faces
    arms, moments, solved = room
    for point in range(start, stop):
        cell, first, count = cells[point], offsets[point], offsets[point + 1] - offsets[point] - 1
        for f in range(count):
            face = cell_faces[face_offsets[cell] + f]
            columns[first + 1 + f] = other = owners[face] + np.int64(neighbours[face]) - cell
            for a in range(3):
                arms[f, a] = used[a] * (centres[other, a] - centres[cell, a])
            arms[f, 3] = 1 / (arms[f, 0] ** 2 + arms[f, 1] ** 2 + arms[f, 2] ** 2 + 1e-300)
        for allowed in (_CELL, _BOUNDARY):
            xx, yy, zz, xy, xz, yz = 1 - used[0], 1 - used[1], 1 - used[2], 0.0, 0.0, 0.0
            for f in range(count):
                if kinds[columns[first + 1 + f]] <= allowed:
                    x, y, z, weight = arms[f, 0], arms[f, 1], arms[f, 2], arms[f, 3]
                    xx, yy, zz = xx + weight * x * x, yy + weight * y * y, zz + weight * z * z
                    xy, xz, yz = xy + weight * x * y, xz + weight * x * z, yz + weight * y * z
            for a, row in enumerate(((xx + 1e-14, xy, xz), (xy, yy + 1e-14, yz), (xz, yz, zz + 1e-14))):
                moments[a, 0], moments[a, 1], moments[a, 2] = row
                solved[a] = used[a] * (positions[point, a] - centres[cell, a])
            if _solve(moments, solved) > 0.02:
                break
        columns[first], weights[first, 0] = cell, 1.0
        for f in range(count):
            if kinds[columns[first + 1 + f]] <= allowed:
                along = arms[f, 0] * solved[0] + arms[f, 1] * solved[1] + arms[f, 2] * solved[2]
                weights[first + 1 + f, 0] = arms[f, 3] * along
                weights[first, 0] -= arms[f, 3] * along


@inner_loop
def _solve(matrix: Floats, vector: Floats) -> float:
    """Solve a positive definite 3 × 3 system in place, and return its determinant."""
    for a in range(3):
        for b in range(3):
            if b != a:
                factor = matrix[b, a] / matrix[a, a]
                vector[b] -= factor * vector[a]
                for c in range(3):
                    matrix[b, c] -= factor * matrix[a, c]
    for a in range(3):
        vector[a] /= matrix[a, a]
    return matrix[0, 0] * matrix[1, 1] * matrix[2, 2]
