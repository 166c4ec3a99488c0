"""Values that other ranks own, fetched by global index."""

import numpy as np

from foamrom.arrays import Floats, Ints
from foamrom.compiler import compiled
from foamrom.parallel.communicator import Communicator


def rank_offsets(comm: Communicator, owned: int) -> Ints:
    """Rank k owns the global indices from offsets[k] up to offsets[k + 1]."""
    return np.concatenate([[0], np.cumsum(comm.all_gather(owned))]).astype(np.int64)


def group_by_rank(ranks: Ints) -> dict[int, Ints]:
    """For each rank that occurs, the positions where it does."""
    order = np.argsort(ranks, kind="stable")
    groups = np.split(order, np.flatnonzero(np.diff(ranks[order])) + 1)
    return {int(ranks[group[0]]): group for group in groups if group.size}


class Halo:
    """A fixed list of wanted global indices, which may repeat and may be the rank's own.

    Each rank owns `owned` consecutive indices, in rank order. All methods are collective.
    """

    def __init__(self, comm: Communicator, owned: int, wanted: Ints) -> None:
        self.comm, self.size = comm, len(wanted)
        self.offsets = rank_offsets(comm, owned)
        #: Where in the halo the values of each rank go.
        self.slots = group_by_rank(np.searchsorted(self.offsets, wanted, side="right") - 1)
        #: Which owned rows each rank wants.
        self.rows = comm.deliver({rank: wanted[at] - self.offsets[rank] for rank, at in self.slots.items()})

    def fetch(self, owned: np.ndarray) -> np.ndarray:
        """The wanted rows, shape (size, ...), of the array whose own rows are `owned`."""
        return self.fetch_rows({rank: owned.take(rows, axis=0) for rank, rows in self.rows.items()}, owned)

    def fetch_rows(self, outgoing: dict[int, np.ndarray], like: np.ndarray) -> np.ndarray:
        """As `fetch`, for a caller that has only the values at `rows`."""
        incoming = self._swap(outgoing, self.slots, like)
        if len(incoming) == 1:  # They are in order already.
            return next(iter(incoming.values()))
        result = np.empty((self.size, *like.shape[1:]), like.dtype)
        for rank, values in incoming.items():
            result[self.slots[rank]] = values
        return result

    def add_back(self, halo: Floats, owned: Floats) -> None:
        """The transpose of `fetch`: add each halo row to its row of the contiguous array `owned`."""
        outgoing = {rank: halo[slots] for rank, slots in self.slots.items()}
        for rank, values in self._swap(outgoing, self.rows, halo).items():
            _add_rows(owned.reshape(len(owned), -1), self.rows[rank], values.reshape(len(values), -1))

    def _swap(
        self, outgoing: dict[int, np.ndarray], expected: dict[int, Ints], like: np.ndarray
    ) -> dict[int, np.ndarray]:
        me = self.comm.rank
        incoming = {
            rank: np.empty((len(at), *like.shape[1:]), like.dtype) for rank, at in expected.items() if rank != me
        }
        self.comm.swap({k: np.ascontiguousarray(v) for k, v in outgoing.items() if k != me}, incoming)
        return incoming | ({me: outgoing[me]} if me in outgoing else {})


@compiled
def _add_rows(target: Floats, rows: Ints, values: Floats) -> None:
    for k in range(len(rows)):
        for column in range(values.shape[1]):
            target[rows[k], column] += values[k, column]
