"""Sharing a grid's points evenly among the ranks, however the mesh is cut."""

from dataclasses import dataclass

import numpy as np

from foamrom.arrays import Ints
from foamrom.parallel.communicator import Communicator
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
