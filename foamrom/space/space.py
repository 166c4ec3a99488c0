"""The one abstraction that POD and assembly are written against."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from foamrom.arrays import Floats
from foamrom.parallel.communicator import Communicator
from foamrom.space.ghosts import Ghosts
from foamrom.space.stencil import Stencil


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
    #: What the solver's convection scheme adds to du/dt, beyond central differences.
    upwinding: Operator | None = None
    #: Maps vector fields (n, d, m) to the gradients that pressure would take out of them.
    pressure_part: Callable[[Floats], Floats] | None = None
    #: The steady push of the pressures that the boundary prescribes, (n, d, 1). It is free of divergence.
    push: Floats | None = None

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
