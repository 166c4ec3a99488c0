"""From the scattered points that ranks work on to whole stretches of the grid, in its own order."""

import numpy as np

from foamrom.arrays import Floats, Ints
from foamrom.parallel.communicator import Communicator
from foamrom.parallel.halo import Halo, copy_rows
from foamrom.parallel.layout import share


class Stretches:
    """The first `keepers` ranks get one each. All methods are collective."""

    def __init__(self, comm: Communicator, indices: Ints, points: int, keepers: int) -> None:
        self.own = share(points, comm.rank, keepers) if comm.rank < keepers else slice(points, points)
        self._size = self.own.stop - self.own.start
        self._halo = Halo(comm, self._size, indices)

    def collect(self, values: Floats) -> Floats:
        """From the rank's points to its stretch, with zeros in solids."""
        stretch = np.zeros((self._size, *values.shape[1:]))
        for rows, part, at in self._halo.send_back(np.ascontiguousarray(values, float)):
            copy_rows(part, at, stretch, rows)
        return stretch
