"""Smoothed aggregation across ranks: from one level's matrix to the next.

Aggregates stay within a rank, but their smoothing and the coarse matrix cross its borders, so the number of
iterations barely grows with the ranks.
"""

from dataclasses import dataclass

import numpy as np
import scipy.sparse
from pyamg.aggregation import standard_aggregation
from pyamg.strength import classical_strength_of_connection
from scipy.sparse import csr_array

from foamrom.arrays import Floats, Ints
from foamrom.parallel.communicator import Communicator
from foamrom.parallel.halo import Halo, group_by_rank, rank_offsets

_STRENGTH = 0.3
_DAMPING = 2 / 3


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
    damping, scale = np.where(totals > 0, _DAMPING, 0.0), scipy.sparse.diags_array
    smoothed = scale(damping / np.maximum(totals, 1e-300)) @ (pulls @ tentative.local)
    return Rows(csr_array(scale(1 - damping) @ tentative.local[:size] + smoothed), tentative.remote, first)


def coarse_matrix(matrix: Rows, prolongation: Rows, halo: Halo) -> Rows:
    """Pᵀ A P. The rows that fall to other ranks are sent to them."""
    comm, own, extended = halo.comm, prolongation.own, _with_halo_rows(prolongation, halo)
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
