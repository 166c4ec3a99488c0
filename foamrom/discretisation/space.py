"""The one abstraction that the terms of an equation are written against."""

from dataclasses import dataclass

import numpy as np

from foamrom.arrays import Floats
from foamrom.discretisation.ghosts import Ghosts
from foamrom.discretisation.stencil import Stencil
from foamrom.parallel.communicator import Communicator


@dataclass(frozen=True, eq=False)
class Operator:
    """A linear operator as one part that takes a field's values, and one that takes its gradients."""

    on_values: Stencil
    on_gradients: Stencil | None = None


@dataclass(frozen=True, eq=False)
class Space:
    """Volumes, derivatives and their transposes on one rank's n points, in d dimensions.

    Derivatives take extended fields (see `Ghosts`) and give values at the rank's own points.
    """

    volumes: Floats
    ghosts: Ghosts
    #: ∂/∂x_k for k = 1..d. `gradient.contract` is the divergence.
    gradient: Stencil
    laplacian: Operator

    @property
    def comm(self) -> Communicator:
        return self.ghosts.halo.comm

    @property
    def size(self) -> int:
        return len(self.volumes)

    def apply(self, operator: Operator, extended: Floats) -> Floats:
        result = operator.on_values.times(extended)
        if operator.on_gradients is not None:
            for batch in _batches(extended):
                part = extended[..., batch]
                gradients = np.empty((len(part), self.gradient.weights.shape[1], *part.shape[1:]))
                self.gradient.apply(part, out=gradients[: self.size])
                result[..., batch] += operator.on_gradients.contract(self.ghosts.fill(gradients))
        return result

    def apply_transposed(self, operator: Operator, fields: Floats) -> Floats:
        """The transpose of `apply`: it gives an extended field."""
        result = operator.on_values.transpose().times(fields)
        if operator.on_gradients is not None:
            transposed = operator.on_gradients.transpose()
            for batch in _batches(fields):
                gradients = self.ghosts.fold(transposed.apply(fields[..., batch]))
                result[..., batch] += self.gradient.transposed.contract(gradients)
        return result


def _batches(fields: Floats) -> list[slice]:
    """Few fields at a time, because their gradients are d times as large."""
    step = max(1, 9 // int(np.prod(fields.shape[1:-1])))
    return [slice(start, start + step) for start in range(0, fields.shape[-1], step)]
