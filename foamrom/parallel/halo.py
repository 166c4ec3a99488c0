"""Values that other ranks own, fetched by global index."""

import math
from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np

from foamrom.arrays import Floats, Ints
from foamrom.compiler import compiled
from foamrom.parallel.communicator import Communicator
from foamrom.parallel.threads import over_rows


def rank_offsets(comm: Communicator, owned: int) -> Ints:
    """Rank k owns the global indices from offsets[k] up to offsets[k + 1]."""
    return np.concatenate([[0], np.cumsum(comm.all_gather(owned))]).astype(np.int64)


def group_by_rank(ranks: Ints) -> dict[int, Ints]:
    """For each rank that occurs, the positions where it does."""
    order = np.argsort(ranks, kind="stable")
    groups = np.split(order, np.flatnonzero(np.diff(ranks[order])) + 1)
    return {int(ranks[group[0]]): group for group in groups if group.size}


class Returned(NamedTuple):
    """`values[at]` belong to the owned `rows`, which may repeat."""

    rows: Ints
    values: Floats
    at: Ints


class Halo:
    """A fixed list of wanted global indices, which may repeat and may be the rank's own.

    Each rank owns `owned` consecutive indices, in rank order. All methods are collective.
    """

    def __init__(self, comm: Communicator, owned: int, wanted: Ints) -> None:
        self.comm = comm
        self.size = len(wanted)
        self.offsets = rank_offsets(comm, owned)
        #: Where in the halo the values of each rank go.
        self.slots = group_by_rank(np.searchsorted(self.offsets, wanted, side="right") - 1)
        #: Which owned rows each rank wants.
        self.rows = comm.deliver({rank: wanted[at] - self.offsets[rank] for rank, at in self.slots.items()})

    def fetch(self, owned: np.ndarray) -> np.ndarray:
        """The wanted rows, shape (size, ...), of the array whose own rows are `owned`."""
        return self.fetch_made(lambda rows: owned.take(rows, axis=0))

    def fetch_into(self, owned: Floats, target: Floats) -> None:
        """As `fetch`, between contiguous arrays. The rank's own rows are copied just once, and by all threads."""
        me = self.comm.rank
        outgoing = {rank: owned.take(rows, axis=0) for rank, rows in self.rows.items() if rank != me}
        if me in self.rows:
            copy_rows(owned, self.rows[me], target, self.slots[me])
        for rank, values in self._swap(outgoing, self.slots, owned).items():
            copy_rows(values, np.arange(len(values)), target, self.slots[rank])

    def fetch_made(self, at_rows: Callable[[Ints], np.ndarray]) -> np.ndarray:
        """As `fetch`, for a caller that makes the values at the rows that are asked for."""
        me = self.comm.rank
        outgoing = {rank: at_rows(rows) for rank, rows in self.rows.items() if rank != me}
        result = at_rows(self._own_in_place)
        incoming = self._swap(outgoing, self.slots, result)
        if me not in self.rows:
            if len(incoming) == 1:  # They are in order already.
                return next(iter(incoming.values()))
            result = np.empty((self.size, *result.shape[1:]), result.dtype)
        for rank, values in incoming.items():
            result[self.slots[rank]] = values
        return result

    def send_back(self, halo: Floats) -> list[Returned]:
        """The transpose of `fetch`."""
        me = self.comm.rank
        outgoing = {rank: halo.take(at, axis=0) for rank, at in self.slots.items() if rank != me}
        arrived = self._swap(outgoing, self.rows, halo)
        parts = [Returned(self.rows[rank], values, np.arange(len(values))) for rank, values in arrived.items()]
        return parts + ([Returned(self.rows[me], halo, self.slots[me])] if me in self.rows else [])

    @cached_property
    def _own_in_place(self) -> Ints:
        """The rank's own rows where the halo wants them, with row 0 for those of others: that saves a copy."""
        if (me := self.comm.rank) not in self.rows:
            return np.empty(0, np.int64)
        rows = np.zeros(self.size, np.int64)
        rows[self.slots[me]] = self.rows[me]
        return rows

    def _swap(
        self, outgoing: dict[int, np.ndarray], expected: dict[int, Ints], like: np.ndarray
    ) -> dict[int, np.ndarray]:
        me = self.comm.rank
        incoming = {
            rank: np.empty((len(at), *like.shape[1:]), like.dtype) for rank, at in expected.items() if rank != me
        }
        self.comm.swap({rank: np.ascontiguousarray(values) for rank, values in outgoing.items()}, incoming)
        return incoming


def copy_rows(source: Floats, rows: Ints, target: Floats, places: Ints) -> None:
    """target[places] = source[rows], for contiguous arrays."""
    over_rows(lambda a, b: move_rows(source, rows[a:b], target, places[a:b], adding=False), len(rows))


def move_rows(source: Floats, rows: Ints, target: Floats, places: Ints, adding: bool) -> None:
    """The same on this thread alone. With `adding`, a place may repeat."""
    _move_rows(_matrix(source), rows, _matrix(target), places, adding)


def _matrix(values: Floats) -> Floats:
    return values.reshape((len(values), math.prod(values.shape[1:])), copy=False)


@compiled
def _move_rows(source: Floats, rows: Ints, target: Floats, places: Ints, adding: bool) -> None:
    for k in range(len(rows)):
        row, place = np.uint64(rows[k]), np.uint64(places[k])
        for column in range(source.shape[1]):
            target[place, column] = source[row, column] + (target[place, column] if adding else 0.0)
