"""The one abstraction that the terms of an equation are written against."""

from dataclasses import dataclass

import numpy as np

from foamrom.arrays import Floats
from foamrom.discretisation.ghosts import Ghosts
from foamrom.discretisation.stencil import Stencil, add_composed
from foamrom.parallel.communicator import Communicator
from foamrom.parallel.halo import Returned


@dataclass(frozen=True, eq=False)
class Operator:
    """A linear operator as one part that takes a field's values, and one that takes its gradients.

    Both have the pattern of the space's gradient.
    """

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
        result, ghosts = operator.on_values.times(extended), self.ghosts
        if operator.on_gradients is not None:
            beyond = ghosts.values_of(lambda rows: self.gradient.apply_at(rows, extended))
            on_ghosts = [Returned(self.size + np.arange(ghosts.size), beyond, np.arange(ghosts.size))]
            add_composed(result, operator.on_gradients, self.gradient, extended, on_ghosts)
        return result

    def apply_transposed(self, operator: Operator, fields: Floats) -> Floats:
        """The transpose of `apply`: it gives an extended field."""
        result, ghosts = self.gradient.transposed_with(operator.on_values).times(fields), self.ghosts
        if operator.on_gradients is not None:
            spreading = self.gradient.transposed_with(operator.on_gradients)
            beyond = spreading.apply_at(self.size + np.arange(ghosts.size), fields)
            add_composed(result, self.gradient.transposed, spreading, fields, ghosts.sent_back(beyond))
        return result
