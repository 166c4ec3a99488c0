"""From the scattered points that ranks work on to whole stretches of the grid, in its own order."""

import numpy as np

from foamrom.arrays import Floats, Ints
from foamrom.parallel.communicator import Communicator
from foamrom.parallel.halo import copy_rows
from foamrom.parallel.layout import share


def by_keeper(indices: Ints, points: int, keepers: int) -> dict[int, slice]:
    """Rising indices into a grid of so many `points`, split by the rank that keeps their stretch."""
    cuts = np.searchsorted(indices, [share(points, rank, keepers).start for rank in range(keepers + 1)]).tolist()
    return {rank: slice(cuts[rank], cuts[rank + 1]) for rank in range(keepers) if cuts[rank] < cuts[rank + 1]}


class Stretches:
    """The first `keepers` ranks get one each. All methods are collective."""

    def __init__(self, comm: Communicator, indices: Ints, points: int, keepers: int) -> None:
        self._comm, self._outgoing = comm, by_keeper(indices, points, keepers)
        self.own = share(points, comm.rank, keepers) if comm.rank < keepers else slice(points, points)
        arrived = comm.deliver({rank: indices[at] for rank, at in self._outgoing.items()})
        self._places = {rank: part - self.own.start for rank, part in arrived.items()}

    def collect(self, values: Floats) -> Floats:
        """From the rank's points to its stretch, with zeros in solids."""
        me, shape = self._comm.rank, values.shape[1:]
        outgoing = {rank: np.ascontiguousarray(values[at], float) for rank, at in self._outgoing.items()}
        kept = {me: outgoing.pop(me)} if me in outgoing else {}
        incoming = {rank: np.empty((len(at), *shape)) for rank, at in self._places.items() if rank != me}
        self._comm.swap(outgoing, incoming)
        stretch = np.zeros((self.own.stop - self.own.start, *shape))
        for rank, part in (kept | incoming).items():
            copy_rows(part, np.arange(len(part)), stretch, self._places[rank])
        return stretch
