"""The one abstraction that the terms of an equation are written against."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from foamrom.arrays import Floats
from foamrom.discretisation.ghosts import Ghosts
from foamrom.discretisation.stencil import Stencil
from foamrom.lanes import WIDTH, move_columns
from foamrom.parallel.communicator import Communicator
from foamrom.parallel.threads import over_rows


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
            for batch, gradients in self._batches(extended):
                self.gradient.apply(_part(extended, batch), out=gradients[: self.size])
                _add_part(result, batch, operator.on_gradients.contract(self.ghosts.fill(gradients)))
        return result

    def apply_transposed(self, operator: Operator, fields: Floats) -> Floats:
        """The transpose of `apply`: it gives an extended field."""
        result = operator.on_values.transpose().times(fields)
        if operator.on_gradients is not None:
            spreading = operator.on_gradients.transpose()
            del operator  # One that was built for this call goes here.
            collecting = self.gradient.transpose()
            for batch, gradients in self._batches(fields):
                spreading.apply(_part(fields, batch), out=gradients)
                _add_part(result, batch, collecting.contract(self.ghosts.fold(gradients)))
        return result

    def _batches(self, fields: Floats) -> Iterator[tuple[slice, Floats]]:
        """Few fields at a time, because their gradients are d times as large. Each comes with room for those."""
        step, count = max(1, WIDTH // math.prod(fields.shape[1:-1])), fields.shape[-1]
        shape = self.gradient.width, self.gradient.weights.shape[1], *fields.shape[1:-1]
        room = np.empty(math.prod(shape) * min(step, count))
        for start in range(0, count, step):
            size = min(step, count - start)
            yield slice(start, start + size), room[: math.prod(shape) * size].reshape(*shape, size)


def _part(fields: Floats, batch: slice) -> Floats:
    part = np.empty((*fields.shape[:-1], batch.stop - batch.start))
    whole, rows = np.ascontiguousarray(fields).reshape(-1, fields.shape[-1]), part.reshape(-1, part.shape[-1])
    over_rows(lambda a, b: move_columns(whole[a:b], batch.start, rows[a:b], 0, rows.shape[1], False), len(rows))
    return part


def _add_part(fields: Floats, batch: slice, part: Floats) -> None:
    whole, rows = fields.reshape(-1, fields.shape[-1]), part.reshape(-1, part.shape[-1])
    over_rows(lambda a, b: move_columns(rows[a:b], 0, whole[a:b], batch.start, rows.shape[1], True), len(rows))
