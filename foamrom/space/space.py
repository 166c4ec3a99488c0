"""The one abstraction that POD and assembly are written against."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from foamrom.arrays import Floats
from foamrom.parallel.communicator import Communicator
from foamrom.space.ghosts import Ghosts
from foamrom.space.stencil import Stencil


@dataclass(frozen=True, eq=False)
class Space:
    """Volumes, derivatives and their transposes on one rank's n points, in d dimensions.

    Derivatives take extended fields (see `Ghosts`) and give values at the rank's own points.
    """

    volumes: Floats
    ghosts: Ghosts
    #: ∂/∂x_k for k = 1..d. `gradient.contract` is the divergence.
    gradient: Stencil
    #: The part of the Laplacian that takes values; the non-orthogonal correction takes gradients.
    compact_laplacian: Stencil
    correction: Stencil | None = None
    #: Maps vector fields (n, d, m) to the gradients that pressure would take out of them.
    pressure_part: Callable[[Floats], Floats] | None = None

    @property
    def comm(self) -> Communicator:
        return self.ghosts.halo.comm

    @property
    def size(self) -> int:
        return len(self.volumes)

    def laplacian(self, extended: Floats) -> Floats:
        result = self.compact_laplacian.times(extended)
        if self.correction is not None:
            for batch in _batches(extended):
                gradients = self.ghosts.extend(self.gradient.apply(extended[..., batch]))
                result[..., batch] += self.correction.contract(gradients)
        return result

    def laplacian_transposed(self, fields: Floats) -> Floats:
        """The transpose of `laplacian`: it gives an extended field."""
        result = self.compact_laplacian.transposed.times(fields)
        if self.correction is not None:
            for batch in _batches(fields):
                gradients = self.ghosts.fold(self.correction.transposed.apply(fields[..., batch]))
                result[..., batch] += self.gradient.transposed.contract(gradients)
        return result


def _batches(fields: Floats) -> list[slice]:
    """Few fields at a time, because their gradients are d times as large."""
    step = max(1, 9 // int(np.prod(fields.shape[1:-1])))
    return [slice(start, start + step) for start in range(0, fields.shape[-1], step)]
