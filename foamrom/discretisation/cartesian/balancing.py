"""Sharing a grid's points evenly among the ranks, however the mesh is cut."""

from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse

from foamrom.arrays import Ints
from foamrom.discretisation.stencil import Stencil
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
        sent = {rank: weights.part(at).matrix for rank, at in self.outgoing.items()}
        arrived, firsts, kept = comm.deliver(sent), rank_offsets(comm, width), weights.part(slice(0, self.kept))
        if self.order is None:
            return kept, Halo(comm, width, np.empty(0, np.int64))
        numbers = np.concatenate([firsts[rank] + part.indices for rank, part in arrived.items()])
        wanted, slots = np.unique(numbers, return_inverse=True)
        offsets = np.cumsum(np.concatenate([[0], *(np.diff(part.indptr) for part in arrived.values())]))
        values, width = np.concatenate([part.data for part in arrived.values()]), width + len(wanted)
        theirs = Stencil(offsets, (weights.width + slots).astype(np.int32), values[:, None], width)
        joined = scipy.sparse.vstack([replace(kept, width=width).matrix, theirs.matrix], "csr")[self.order]
        return Stencil.from_matrix(joined), Halo(comm, weights.width, wanted)
