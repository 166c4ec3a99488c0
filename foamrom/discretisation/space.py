"""The space that the terms of an equation are written against, and its values beyond a rank's own points."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from foamrom.arrays import Floats, Ints
from foamrom.compiler import compiled
from foamrom.discretisation.stencil import Stencil, add_composed
from foamrom.parallel.communicator import Communicator
from foamrom.parallel.halo import Halo, Returned, move_rows
from foamrom.parallel.threads import over_rows


@dataclass(frozen=True, eq=False)
class Ghosts:
    """Each ghost is a linear map of one point's value, so this is the homogeneous form of every condition.

    Fields have the shape (points, ..., m): m fields side by side, with one axis between for each tensor
    index. An *extended* field has its ghosts' rows after its own.
    """

    halo: Halo
    #: Ghosts whose vector components are turned or projected, and the matrices that do it.
    turned: Ints = field(default_factory=lambda: np.empty(0, int))
    transforms: Floats = field(default_factory=lambda: np.empty((0, 0, 0)))
    #: Ghosts on which the value is prescribed, and so zero in the homogeneous form.
    fixed: Ints = field(default_factory=lambda: np.empty(0, int))

    @property
    def size(self) -> int:
        return self.halo.size

    def values(self, fields: Floats) -> Floats:
        return self.transform(self.halo.fetch(fields))

    def values_of(self, at_rows: Callable[[Ints], Floats]) -> Floats:
        """The same for fields that are not at hand, but made at the rows that are asked for."""
        return self.transform(self.halo.fetch_made(at_rows))

    def extend(self, fields: Floats) -> Floats:
        ghosts = self.values(fields)
        return np.concatenate([fields, ghosts]) if self.size else fields

    def fill(self, extended: Floats) -> Floats:
        """Overwrite the ghost rows of a contiguous extended field."""
        self.halo.fetch_into(extended, ghosts := extended[len(extended) - self.size :])
        self.transform(ghosts)
        return extended

    def fold(self, extended: Floats) -> Floats:
        """The transpose of `extend`. It works in place, and returns a view."""
        owned, ghosts = np.split(extended, [len(extended) - self.size])
        for rows, values, at in self.sent_back(ghosts):
            move_rows(values, at, owned, rows, adding=True)
        return owned

    def sent_back(self, ghosts: Floats) -> list[Returned]:
        """The transpose of `values`. It overwrites `ghosts`."""
        return self.halo.send_back(self.transform(ghosts, transposed=True))

    def transform(self, ghosts: Floats, transposed: bool = False) -> Floats:
        """Turn fetched values into ghost values, in place."""
        if len(self.turned):
            matrices = np.ascontiguousarray(self.transforms.swapaxes(1, 2) if transposed else self.transforms)
            # An axis of another length is a scalar's one component, which is the same in every frame.
            axes = [axis for axis in range(1, ghosts.ndim - 1) if ghosts.shape[axis] == matrices.shape[1]]

            def turn(start: int, stop: int) -> None:
                for axis in axes:
                    shape = len(ghosts), math.prod(ghosts.shape[1:axis]), ghosts.shape[axis], -1
                    _turn(ghosts.reshape(shape, copy=False), self.turned[start:stop], matrices[start:stop])

            over_rows(turn, len(self.turned))
        ghosts[self.fixed] = 0.0
        return ghosts


@compiled
def _turn(values: Floats, turned: Ints, matrices: Floats) -> None:
    """Along axis 2 of four."""
    before: Floats = np.empty((values.shape[2], values.shape[3]))
    for number, ghost in enumerate(turned):
        for vectors in values[ghost]:
            for c in range(len(before)):
                for m in range(before.shape[1]):
                    before[c, m], vectors[c, m] = vectors[c, m], 0.0
            for c in range(len(before)):
                for k in range(len(before)):
                    for m in range(before.shape[1]):
                        vectors[c, m] += matrices[number, c, k] * before[k, m]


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
        result = operator.on_values.times(extended)
        if operator.on_gradients is not None:
            beyond = self.ghosts.values_of(lambda rows: self.gradient.apply_at(rows, extended))
            on_ghosts = [Returned(self.size + np.arange(self.ghosts.size), beyond, np.arange(self.ghosts.size))]
            add_composed(result, operator.on_gradients, self.gradient, extended, on_ghosts)
        return result

    def apply_transposed(self, operator: Operator, fields: Floats) -> Floats:
        """The transpose of `apply`: it gives an extended field."""
        result = self.gradient.transposed_with(operator.on_values).times(fields)
        if operator.on_gradients is not None:
            spreading = self.gradient.transposed_with(operator.on_gradients)
            beyond = spreading.apply_at(self.size + np.arange(self.ghosts.size), fields)
            add_composed(result, self.gradient.transposed, spreading, fields, self.ghosts.sent_back(beyond))
        return result
