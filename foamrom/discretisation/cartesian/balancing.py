"""Sharing a grid's points evenly among the ranks, however the mesh is cut."""

from dataclasses import dataclass, replace

import numpy as np

from foamrom.arrays import Floats, Ints
from foamrom.compiler import compiled
from foamrom.discretisation.stencil import Stencil, StencilArrays
from foamrom.parallel.communicator import Communicator
from foamrom.parallel.halo import Halo, rank_offsets
from foamrom.parallel.layout import share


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
        me, kept = comm.rank, int(min(counts[comm.rank], even[comm.rank]))
        cuts = kept + np.clip(free, spare[me], spare[me + 1]) - spare[me]
        outgoing = {int(rank): slice(cuts[rank], cuts[rank + 1]) for rank in np.flatnonzero(np.diff(cuts))}
        arrived = comm.deliver({rank: indices[at] for rank, at in outgoing.items()})
        order = np.argsort(np.concatenate([indices[:kept], *arrived.values()]), kind="stable") if arrived else None
        return cls(comm, kept, outgoing, {rank: len(part) for rank, part in arrived.items()}, order)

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
        comm, width = self.comm, weights.width
        sent = {rank: _compact(weights.part(at)) for rank, at in self.outgoing.items()}
        arrived, firsts, kept = comm.deliver(sent), rank_offsets(comm, width), weights.part(slice(0, self.kept))
        wanted = [firsts[rank] + needed for rank, (_, needed) in arrived.items()]
        halo = Halo(comm, width, np.concatenate([np.empty(0, np.int64), *wanted]))
        if self.order is None:
            return kept, halo
        return _interleaved([kept, *(part for part, _ in arrived.values())], self.order), halo


def _compact(weights: Stencil) -> tuple[Stencil, Ints]:
    """Without the columns that it does not use, and with a list of those that it does."""
    used = np.zeros(weights.width, bool)
    used[weights.columns] = True
    numbers = np.cumsum(used, dtype=np.int32) - 1
    return replace(weights, columns=numbers[weights.columns], width=int(used.sum())), np.flatnonzero(used)


def _interleaved(parts: list[Stencil], order: Ints) -> Stencil:
    """The rows of all parts in the given order. Each part has columns of its own, after those of the one before."""
    offsets = np.append(0, np.cumsum(np.concatenate([np.diff(part.offsets) for part in parts])[order]))
    starts, columns, weights = np.empty_like(order), np.empty(offsets[-1], np.int32), np.empty((offsets[-1], 1))
    starts[order], row, width = offsets[:-1], 0, 0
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
