"""Solving Δq = f for several right-hand sides: BiCGStab, with a multigrid cycle across ranks.

The levels come from smoothed aggregation. Aggregates stay within a rank, but their smoothing and the coarse matrix
cross its borders, so the number of iterations barely grows with the ranks.
"""

from dataclasses import dataclass

import numpy as np
import scipy.sparse
import scipy.sparse.linalg
from pyamg.aggregation import standard_aggregation
from pyamg.strength import classical_strength_of_connection
from scipy.sparse import csr_array

from foamrom.arrays import Floats, Ints
from foamrom.compiler import compiled
from foamrom.discretisation.space import Ghosts, Space
from foamrom.discretisation.stencil import Stencil, StencilArrays
from foamrom.errors import FoamromError
from foamrom.lanes import WIDTH, add_scaled, load, store, zeros
from foamrom.parallel.communicator import Communicator
from foamrom.parallel.halo import Halo, group_by_rank, rank_offsets
from foamrom.parallel.threads import over_rows

# Only a matrix of at most this many rows is gathered, unless the ranks are so many that coarsening stalls.
_COARSEST = 500
_STRENGTH = 0.3
_DAMPING = 2 / 3
#: The residual, relative to the right-hand side, at which a solve ends.
TOLERANCE = 1e-8
_MAX_ITERATIONS = 300


@dataclass(frozen=True, eq=False)
class Rows:
    """One rank's rows of a sparse matrix. Its columns are the rank's own, then the rising global ones `remote`."""

    local: csr_array
    remote: Ints
    #: The global index of the first own column.
    first: int

    @classmethod
    def from_global(cls, offsets: Ints, columns: Ints, values: Floats, first: int, own: int) -> "Rows":
        """From compressed rows with global columns, of which the rank has `own`."""
        foreign = (columns < first) | (columns >= first + own)
        remote, slots = np.unique(columns[foreign], return_inverse=True)
        places = (columns - first).astype(np.int32)
        places[foreign] = own + slots
        local = csr_array((values, places, offsets.astype(np.int32)), shape=(len(offsets) - 1, own + len(remote)))
        local.sum_duplicates()
        return cls(local, remote, first)

    @property
    def own(self) -> int:
        return self.local.shape[1] - len(self.remote)

    @property
    def global_columns(self) -> Ints:
        return np.concatenate([np.arange(self.first, self.first + self.own), self.remote])

    def halo(self, comm: Communicator) -> Halo:
        return Halo(comm, self.own, self.remote)


def prolongation(matrix: Rows, halo: Halo) -> Rows:
    size = matrix.own
    square = matrix.local.copy()
    square.resize(square.shape[1], square.shape[1])
    strong = classical_strength_of_connection(square, _STRENGTH, norm="min") if square.nnz else square
    strong = csr_array((strong + strong.T).astype(bool))[:size]
    aggregates = _aggregates(strong[:, :size])
    first = int(rank_offsets(halo.comm, aggregates.shape[1])[halo.comm.rank])
    tentative = _with_halo_rows(Rows(aggregates, np.empty(0, np.int64), first), halo)
    # Smoothing along strong couplings alone keeps the coarse levels sparse on stretched cells.
    pulls = -matrix.local.multiply(strong).minimum(0).tocsr()
    totals = pulls.sum(axis=1)
    damping = np.where(totals > 0, _DAMPING, 0.0)
    scale = scipy.sparse.diags_array
    smoothed = scale(damping / np.maximum(totals, 1e-300)) @ (pulls @ tentative.local)
    return Rows(csr_array(scale(1 - damping) @ tentative.local[:size] + smoothed), tentative.remote, first)


def _coarse_matrix(matrix: Rows, prolongation: Rows, halo: Halo) -> Rows:
    """Pᵀ A P. The rows that fall to other ranks are sent to them."""
    comm = halo.comm
    own = prolongation.own
    extended = _with_halo_rows(prolongation, halo)
    product = (csr_array(prolongation.local.T) @ (matrix.local @ extended.local)).tocoo()
    rows, columns = prolongation.global_columns[product.row], extended.global_columns[product.col]
    owners = np.searchsorted(rank_offsets(comm, own), rows, side="right") - 1
    outgoing = {rank: (rows[at], columns[at], product.data[at]) for rank, at in group_by_rank(owners).items()}
    parts = [(rows[:0], columns[:0], product.data[:0]), *comm.deliver(outgoing).values()]
    rows, columns, values = (np.concatenate(arrays) for arrays in zip(*parts, strict=True))
    order = np.argsort(rows, kind="stable")
    offsets = np.searchsorted(rows[order], prolongation.first + np.arange(own + 1))
    return Rows.from_global(offsets, columns[order], values[order], prolongation.first, own)


def _aggregates(strong: csr_array) -> csr_array:
    """A point with no strong coupling on its own rank makes an aggregate by itself."""
    size = strong.shape[0]
    grouped = csr_array(standard_aggregation(strong)[0], dtype=float) if size else csr_array((0, 0))
    alone = np.flatnonzero(np.diff(grouped.indptr) == 0)
    singles = csr_array((np.ones(len(alone)), (alone, np.arange(len(alone)))), shape=(size, len(alone)))
    return scipy.sparse.hstack([grouped, singles], format="csr") if grouped.nnz else singles


def _with_halo_rows(matrix: Rows, halo: Halo) -> Rows:
    """With the rows of the halo's points after its own."""

    def packed(part: csr_array) -> tuple[Ints, Ints, Floats]:
        return np.diff(part.indptr), matrix.global_columns[part.indices], part.data

    arrived = halo.comm.deliver({rank: packed(matrix.local[rows]) for rank, rows in halo.rows.items()})
    lengths, columns, values = map(np.concatenate, zip(packed(matrix.local), *arrived.values(), strict=True))
    return Rows.from_global(np.concatenate([[0], np.cumsum(lengths)]), columns, values, matrix.first, matrix.own)


@dataclass(frozen=True, eq=False)
class _Level:
    matrix: Stencil
    inverse_diagonal: Floats
    ghosts: Ghosts
    prolongation: Stencil
    coarse_ghosts: Ghosts


class _Multigrid:
    def __init__(self, comm: Communicator, matrix: Rows) -> None:
        """The matrix is symmetric and positive definite, or semi-definite with constants in its null space."""
        self._comm = comm
        self._levels: list[_Level] = []
        while (halo := matrix.halo(comm)).offsets[-1] > _COARSEST:
            transfer = prolongation(matrix, halo)
            if comm.sum(transfer.own) > 0.8 * halo.offsets[-1]:
                break
            diagonal = matrix.local.diagonal()
            inverse = np.divide(1.0, diagonal, out=np.zeros(matrix.own), where=diagonal > 0)
            stencils = Stencil.from_matrix(matrix.local), Stencil.from_matrix(transfer.local)
            self._levels.append(_Level(stencils[0], inverse, Ghosts(halo), stencils[1], Ghosts(transfer.halo(comm))))
            matrix = _coarse_matrix(matrix, transfer, halo)
        self._own_rows = slice(matrix.first, matrix.first + matrix.own)
        self._coarsest = _factorise(comm, matrix)

    def cycle(self, right: Floats, depth: int = 0) -> Floats:
        """One V-cycle from zero, for right-hand sides of shape (n, WIDTH)."""
        if depth == len(self._levels):
            whole = np.concatenate(self._comm.all_gather(right))
            return np.ascontiguousarray(self._coarsest.solve(whole)[self._own_rows])
        level = self._levels[depth]
        size = len(right)
        extended, residual = np.empty((level.matrix.width, WIDTH)), np.empty_like(right)

        def update_residual() -> None:
            level.ghosts.fill(extended)
            over_rows(lambda a, b: _residual(level.matrix.arrays, right, extended, residual, a, b), size)

        def relax(source: Floats, target: Floats, forward: bool) -> None:
            arrays = level.matrix.arrays
            inverse = level.inverse_diagonal
            over_rows(lambda a, b: _sweep(arrays, inverse, source, target, extended, forward, a, b), size)

        relax(right, extended, forward=True)
        update_residual()
        coarse = self.cycle(level.coarse_ghosts.fold(level.prolongation.transposed.times(residual)), depth + 1)
        level.prolongation.add_to(extended[:size], level.coarse_ghosts.extend(coarse))
        update_residual()
        relax(residual, residual, forward=False)
        return extended[:size]


def _factorise(comm: Communicator, matrix: Rows) -> scipy.sparse.linalg.SuperLU:
    local = matrix.local
    shape = matrix.own, comm.sum(matrix.own)
    rows = csr_array((local.data, matrix.global_columns[local.indices], local.indptr), shape=shape)
    whole = scipy.sparse.vstack(comm.all_gather(rows), format="csc")
    # The shift pins the constant of each closed region, and changes nothing else that matters.
    diagonal = whole.diagonal()
    shift = 1e-9 * diagonal + 1e-14 * (diagonal.max() or 1.0)
    return scipy.sparse.linalg.splu(scipy.sparse.csc_array(whole + scipy.sparse.diags_array(shift)))


@compiled
def _residual(matrix: StencilArrays, right: Floats, solution: Floats, residual: Floats, start: int, stop: int) -> None:
    offsets, columns, weights = matrix
    for row in range(start, stop):
        sums = load(right, row * WIDTH)
        for entry in range(np.uint64(offsets[row]), np.uint64(offsets[row + 1])):
            sums = add_scaled(sums, -weights[entry, 0], load(solution, columns[entry] * WIDTH))
        store(residual, row * WIDTH, sums)


@compiled
def _sweep(
    matrix: StencilArrays,
    inverse_diagonal: Floats,
    right: Floats,
    change: Floats,
    solution: Floats,
    forward: bool,
    start: int,
    stop: int,
) -> None:
    """One Gauss-Seidel sweep from zero into `change`; a backward one also adds it to `solution`.

    It reads no row of another thread, so that the result does not depend on their timing.
    """
    offsets, columns, weights = matrix
    for step in range(stop - start):
        row = start + step if forward else stop - 1 - step
        low, high = (start, row) if forward else (row + 1, stop)
        sums = load(right, row * WIDTH)
        for entry in range(np.uint64(offsets[row]), np.uint64(offsets[row + 1])):
            if low <= columns[entry] < high:
                sums = add_scaled(sums, -weights[entry, 0], load(change, columns[entry] * WIDTH))
        store(change, row * WIDTH, add_scaled(zeros(), inverse_diagonal[row], sums))
        if not forward:
            store(solution, row * WIDTH, add_scaled(load(solution, row * WIDTH), inverse_diagonal[row], sums))


class Poisson:
    """q is zero on the space's fixed ghosts. Without any, q is found up to a constant."""

    def __init__(self, space: Space, sources: Ints) -> None:
        """`sources` holds the global index of the cell behind each ghost."""
        self._space = space
        self._closed = space.comm.sum(len(space.ghosts.fixed)) == 0
        self._multigrid = _Multigrid(space.comm, _compact_matrix(space, sources))
        self._extended = np.empty((space.gradient.width, WIDTH))
        self._gradients = np.empty((space.gradient.width, space.gradient.weights.shape[1], WIDTH))
        self.iterations = 0

    def solve(self, sources: Floats, tolerance: float = TOLERANCE) -> Floats:
        """BiCGStab, since the non-orthogonal correction is not symmetric. Shape (n, m), m ≤ WIDTH."""
        space = self._space
        count = sources.shape[1]
        residual = np.zeros((space.size, WIDTH))
        residual[:, :count] = -space.volumes[:, None] * sources
        size = self._dot(residual, residual)
        if self._closed:
            volume = space.comm.sum(space.volumes.sum())
            residual -= np.outer(space.volumes, space.comm.sum(residual.sum(axis=0)) / volume)
        solution, direction, shadow = np.zeros_like(residual), residual.copy(), residual.copy()
        rho = self._dot(shadow, residual)
        ones = np.ones(WIDTH)
        for self.iterations in range(_MAX_ITERATIONS):
            active = self._dot(residual, residual) > tolerance**2 * size
            if not active.any():
                return solution[:, :count]
            step = self._multigrid.cycle(direction)
            image = self._operator(step)
            alpha = _ratio(rho, self._dot(shadow, image), active)
            _combine(ones, solution, alpha, step)
            _combine(ones, residual, -alpha, image)
            step = self._multigrid.cycle(residual)
            second_image = self._operator(step)
            omega = _ratio(self._dot(second_image, residual), self._dot(second_image, second_image), active)
            _combine(ones, solution, omega, step)
            _combine(ones, residual, -omega, second_image)
            previous, rho = rho, self._dot(shadow, residual)
            _combine(ones, direction, -omega, image)
            _combine(_ratio(rho * alpha, previous * omega, active), direction, ones, residual)
        raise FoamromError(
            f"The pressure projection did not converge in {_MAX_ITERATIONS} iterations. Run checkMesh, or "
            "set 'pressureProjection off;' in system/foamromDict."
        )

    def _operator(self, fields: Floats) -> Floats:
        """-V Δq. This is `Space.apply`, on buffers that are kept."""
        space = self._space
        self._extended[: space.size] = fields
        extended = space.ghosts.fill(self._extended)
        result = space.laplacian.on_values.times(extended)
        if space.laplacian.on_gradients is not None:
            space.gradient.apply(extended, out=self._gradients[: space.size])
            space.laplacian.on_gradients.add_to(result, space.ghosts.fill(self._gradients))
        over_rows(lambda start, stop: _scale_rows(result, space.volumes, start, stop), space.size)
        return result

    def _dot(self, left: Floats, right: Floats) -> Floats:
        parts = over_rows(lambda start, stop: _column_dots(left, right, start, stop), len(left))
        return self._space.comm.sum(np.sum(parts, axis=0))


def _compact_matrix(space: Space, sources: Ints) -> Rows:
    """-V Δ without the correction, with each ghost replaced by the cell behind it."""
    stencil = space.laplacian.on_values
    size = space.size
    first = int(space.ghosts.halo.offsets[space.comm.rank])
    cells = np.concatenate([np.arange(first, first + size), sources])
    is_free = np.ones(stencil.width)
    is_free[size + space.ghosts.fixed] = 0.0
    values = -stencil.weights[:, 0] * np.repeat(space.volumes, np.diff(stencil.offsets)) * is_free[stencil.columns]
    return Rows.from_global(stencil.offsets, cells[stencil.columns], values, first, size)


def _ratio(top: Floats, bottom: Floats, active: np.ndarray) -> Floats:
    return np.divide(top, bottom, out=np.zeros(WIDTH), where=active & (bottom != 0))


def _combine(a: Floats, target: Floats, b: Floats, source: Floats) -> None:
    """target = a target + b source, with one factor for each column."""
    over_rows(lambda start, stop: _combine_rows(a, target, b, source, start, stop), len(target))


@compiled
def _combine_rows(a: Floats, target: Floats, b: Floats, source: Floats, start: int, stop: int) -> None:
    for row in range(start, stop):
        for m in range(WIDTH):
            target[row, m] = a[m] * target[row, m] + b[m] * source[row, m]


@compiled
def _scale_rows(fields: Floats, volumes: Floats, start: int, stop: int) -> None:
    for row in range(start, stop):
        for m in range(WIDTH):
            fields[row, m] *= -volumes[row]


@compiled
def _column_dots(left: Floats, right: Floats, start: int, stop: int) -> Floats:
    sums = np.zeros(WIDTH)
    for row in range(start, stop):
        for m in range(WIDTH):
            sums[m] += left[row, m] * right[row, m]
    return sums
