"""Smoothed-aggregation multigrid across ranks, as a preconditioner for many right-hand sides at once.

Aggregates stay within a rank, but every level keeps its couplings to the other ranks, so the number
of iterations barely grows with the ranks. Only the coarsest matrix is gathered.
"""

from dataclasses import dataclass

import numpy as np
import scipy.sparse
import scipy.sparse.linalg
from pyamg.aggregation import standard_aggregation
from pyamg.strength import classical_strength_of_connection
from scipy.sparse import csr_array

from foamrom.arrays import Floats, Ints, compiled
from foamrom.parallel.communicator import Communicator
from foamrom.parallel.halo import Halo
from foamrom.parallel.threads import over_rows
from foamrom.space.ghosts import Ghosts
from foamrom.space.lanes import WIDTH, add_scaled, load, store, zeros
from foamrom.space.stencil import Stencil

_COARSEST = 500
_STRENGTH = 0.3


@dataclass(frozen=True, eq=False)
class _Level:
    matrix: Stencil
    inverse_diagonal: Floats
    ghosts: Ghosts
    prolongation: Stencil


class Multigrid:
    def __init__(self, comm: Communicator, matrix: csr_array, remote: Ints) -> None:
        """`matrix` has the rank's n rows, and columns for them and then for the rising global indices `remote`.

        It is symmetric and positive definite, or semi-definite with constants in its null space.
        """
        self._comm = comm
        self._levels: list[_Level] = []
        while True:
            size = matrix.shape[0]
            halo = Halo(comm, size, remote)
            if halo.offsets[-1] <= _COARSEST:
                break
            prolongation = _prolongation(matrix[:, :size])
            if comm.sum(prolongation.shape[1]) > 0.8 * halo.offsets[-1]:
                break
            diagonal = matrix.diagonal()
            inverse = np.divide(1.0, diagonal, out=np.zeros(size), where=diagonal > 0)
            self._levels.append(
                _Level(Stencil.from_matrix(matrix), inverse, Ghosts(halo), Stencil.from_matrix(prolongation))
            )
            matrix, remote = _coarsen(matrix, prolongation, halo)
        self._own_rows = slice(*halo.offsets[comm.rank : comm.rank + 2])
        self._coarsest = _factorise(matrix, remote, halo)

    def cycle(self, right: Floats, depth: int = 0) -> Floats:
        """One V-cycle from zero, for right-hand sides of shape (n, WIDTH)."""
        if depth == len(self._levels):
            whole = np.concatenate(self._comm.all_gather(right))
            return np.ascontiguousarray(self._coarsest.solve(whole)[self._own_rows])
        level, size = self._levels[depth], len(right)
        extended, residual = np.empty((level.matrix.width, WIDTH)), np.empty_like(right)

        def update_residual() -> None:
            level.ghosts.fill(extended)
            over_rows(lambda a, b: _residual(level.matrix.arrays, right, extended, residual, a, b), size)

        def relax(source: Floats, target: Floats, forward: bool) -> None:
            arrays, inverse = level.matrix.arrays, level.inverse_diagonal
            over_rows(lambda a, b: _sweep(arrays, inverse, source, target, extended, forward, a, b), size)

        relax(right, extended, forward=True)
        update_residual()
        coarse = self.cycle(level.prolongation.transposed.times(residual), depth + 1)
        level.prolongation.add_to(extended[:size], coarse)
        update_residual()
        relax(residual, residual, forward=False)
        return extended[:size]


def _prolongation(local: csr_array) -> csr_array:
    size = local.shape[0]
    if not size:
        return csr_array((0, 0))
    strong = classical_strength_of_connection(local, _STRENGTH, norm="min")
    strong = csr_array((strong + strong.T).astype(bool))
    aggregates = csr_array(standard_aggregation(strong)[0], dtype=float)
    alone = np.flatnonzero(np.diff(aggregates.indptr) == 0)
    singles = csr_array((np.ones(len(alone)), (alone, np.arange(len(alone)))), shape=(size, len(alone)))
    tentative = scipy.sparse.hstack([aggregates, singles], format="csr") if aggregates.nnz else singles
    # Smoothing along strong couplings alone keeps the coarse levels sparse on stretched cells.
    pulls = -local.multiply(strong).minimum(0).tocsr()
    totals = pulls.sum(axis=1)
    damping = np.where(totals > 0, 2 / 3, 0.0)
    scale = scipy.sparse.diags_array
    return csr_array(scale(1 - damping) @ tentative + scale(damping / np.maximum(totals, 1e-300)) @ (pulls @ tentative))


def _coarsen(matrix: csr_array, prolongation: csr_array, halo: Halo) -> tuple[csr_array, Ints]:
    """Pᵀ A P, with the rows of P that belong to the neighbours."""
    comm, count = halo.comm, prolongation.shape[1]
    first = sum(comm.all_gather(count)[: comm.rank])
    outgoing = {}
    for rank, rows in halo.rows.items():
        part = prolongation[rows]
        outgoing[rank] = (np.diff(part.indptr), first + part.indices.astype(np.int64), part.data)
    parts = [(np.empty(0, int), np.empty(0, np.int64), np.empty(0)), *comm.deliver(outgoing).values()]
    lengths, columns, values = (np.concatenate(arrays) for arrays in zip(*parts, strict=True))
    remote, columns = np.unique(columns, return_inverse=True)
    offsets = np.concatenate([prolongation.indptr, prolongation.nnz + np.cumsum(lengths)])
    columns = np.concatenate([prolongation.indices, count + columns])
    extended = csr_array(
        (np.concatenate([prolongation.data, values]), columns.astype(np.int32), offsets.astype(np.int32)),
        shape=(matrix.shape[1], count + len(remote)),
    )
    coarse = csr_array(prolongation.T) @ (matrix @ extended)
    coarse.indices, coarse.indptr = coarse.indices.astype(np.int32), coarse.indptr.astype(np.int32)
    return coarse, remote


def _factorise(matrix: csr_array, remote: Ints, halo: Halo) -> scipy.sparse.linalg.SuperLU:
    comm = halo.comm
    columns = np.concatenate([np.arange(*halo.offsets[comm.rank : comm.rank + 2]), remote])
    rows = csr_array((matrix.data, columns[matrix.indices], matrix.indptr), shape=(matrix.shape[0], halo.offsets[-1]))
    whole = scipy.sparse.vstack(comm.all_gather(rows), format="csc")
    # The shift pins the constant of each closed region, and changes nothing else that matters.
    diagonal = whole.diagonal()
    shift = 1e-9 * diagonal + 1e-14 * (diagonal.max() or 1.0)
    return scipy.sparse.linalg.splu(scipy.sparse.csc_array(whole + scipy.sparse.diags_array(shift)))


@compiled
def _residual(
    matrix: tuple[Ints, Ints, Floats],
    right: Floats,
    solution: Floats,
    residual: Floats,
    start: int,
    stop: int,
) -> None:
    offsets, columns, weights = matrix
    for row in range(start, stop):
        sums = load(right, row * WIDTH)
        for entry in range(np.uint64(offsets[row]), np.uint64(offsets[row + 1])):
            sums = add_scaled(sums, -weights[entry, 0], load(solution, columns[entry] * WIDTH))
        store(residual, row * WIDTH, sums)


@compiled
def _sweep(
    matrix: tuple[Ints, Ints, Floats],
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
