"""A multigrid cycle across ranks, as a preconditioner for several right-hand sides at once."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse
import scipy.sparse.linalg
from scipy.sparse import csr_array

from foamrom.arrays import Floats, Ints
from foamrom.compiler import compiled
from foamrom.discretisation.ghosts import Ghosts
from foamrom.discretisation.poisson.coarsening import Rows, coarse_matrix, prolongation
from foamrom.discretisation.stencil import Stencil
from foamrom.lanes import WIDTH, add_scaled, load, store, zeros
from foamrom.parallel.communicator import Communicator
from foamrom.parallel.threads import over_rows

# Only a matrix of at most this many rows is gathered, unless the ranks are so many that coarsening stalls.
_COARSEST = 500


@dataclass(frozen=True, eq=False)
class _Level:
    matrix: Stencil
    inverse_diagonal: Floats
    ghosts: Ghosts
    prolongation: Stencil
    coarse_ghosts: Ghosts


class Multigrid:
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
            matrix = coarse_matrix(matrix, transfer, halo)
        self._own_rows = slice(matrix.first, matrix.first + matrix.own)
        self._coarsest = _factorise(comm, matrix)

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
