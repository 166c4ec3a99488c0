"""The one abstraction that the terms of an equation are written against."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from foamrom.arrays import Floats
from foamrom.discretisation.ghosts import Ghosts
from foamrom.discretisation.stencil import Stencil
from foamrom.lanes import move_columns
from foamrom.parallel.communicator import Communicator
from foamrom.parallel.threads import over_rows

# About so many values of a point are differentiated at a time. More would be faster, and raise the peak of memory.
_BATCH_VALUES = 12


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
        result, on_gradients = operator.on_values.times(extended), operator.on_gradients
        del operator  # Of one that was built for this call, the first part goes here.
        if on_gradients is not None:
            for first, part, gradients in self._batches(extended):
                self.gradient.apply(part, out=gradients[: self.size])
                on_gradients.contract(self.ghosts.fill(gradients), out=part[: self.size])
                _move(part[: self.size], 0, result, first, part.shape[-1], adding=True)
        return result

    def apply_transposed(self, operator: Operator, fields: Floats) -> Floats:
        """The transpose of `apply`: it gives an extended field."""
        result = self.gradient.transposed_with(operator.on_values).times(fields)
        if operator.on_gradients is not None:
            spreading = self.gradient.transposed_with(operator.on_gradients)
            for first, part, gradients in self._batches(fields):
                spreading.apply(part[: self.size], out=gradients)
                self.gradient.transposed.contract(self.ghosts.fold(gradients), out=part)
                _move(part, 0, result, first, part.shape[-1], adding=True)
        return result

    def _batches(self, fields: Floats) -> Iterator[tuple[int, Floats, Floats]]:
        """Few fields at a time, because their gradients are d times as large.

        For each batch: its first field, a copy in room for an extended field, and room for its gradients.
        """
        fields, count, inner = np.ascontiguousarray(fields), fields.shape[-1], fields.shape[1:-1]
        step = math.ceil(count / (math.ceil(count * math.prod(inner) / _BATCH_VALUES) or 1)) or 1
        shapes = (self.gradient.width, *inner), (self.gradient.width, self.gradient.weights.shape[1], *inner)
        rooms = [np.empty(math.prod(shape) * step) for shape in shapes]
        for start in range(0, count, step):
            size = min(step, count - start)
            part, gradients = (
                room[: math.prod(shape) * size].reshape(*shape, size) for room, shape in zip(rooms, shapes, strict=True)
            )
            _move(fields, start, part[: len(fields)], 0, size, adding=False)
            yield start, part, gradients


def _move(source: Floats, first: int, target: Floats, place: int, count: int, adding: bool) -> None:
    """Copy or add `count` fields."""
    given, taken = source.reshape(-1, source.shape[-1]), target.reshape(-1, target.shape[-1])
    over_rows(lambda a, b: move_columns(given[a:b], first, taken[a:b], place, count, adding), len(given))
