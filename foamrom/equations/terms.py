"""The three kinds of term.

Fields have the shape (points, components, m): m fields side by side. A term takes *extended* fields, which have the
ghosts' rows after the rank's own n, of the blocks that it reads. It gives values on the n points of the block that it
feeds. Its transposes go the other way, and only the memory term needs them.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import reduce

import numpy as np

from foamrom.arrays import Floats, Ints
from foamrom.model.variables import Coefficient
from foamrom.openfoam.names import VELOCITY
from foamrom.parallel.threads import thread_map

# Points times fields in one batch.
_BATCH_VALUES = 2**16


@dataclass(frozen=True, eq=False, kw_only=True)
class _Term:
    #: A block's name for each argument of `apply`.
    reads: tuple[str, ...] = ()
    feeds: str = VELOCITY
    #: Any product of parameters and variables. As in z, an input counts from its reference.
    coefficient: Coefficient = ()
    #: Whether it is free of divergence, so that the pressure has nothing to take out of it.
    solenoidal: bool = False
    #: For a term on the boundary: the cell behind each face. It gives its integral over each face, and no field.
    #: As a field it would be a layer one cell thick, whose fine scales mean nothing. So the memory term leaves it out.
    #: A term that would cost the memory term too much may give its integrals over cells in the same way.
    cells: Ints | None = None


@dataclass(frozen=True, eq=False)
class Constant(_Term):
    """A field that does not depend on the state."""

    field: Floats  # (n, components, 1)

    def apply(self) -> Floats:
        return self.field


@dataclass(frozen=True, eq=False, kw_only=True)
class Linear(_Term, ABC):
    """L u."""

    reads: tuple[str, ...] = (VELOCITY,)
    #: In seconds: how much older the solver's u is in this term than in the others. See `TimeStepping`.
    age: float = 0.0

    @abstractmethod
    def apply(self, extended: Floats) -> Floats: ...

    def transposed(self, fields: Floats) -> Floats:
        raise TypeError(f"{type(self).__name__} has no transpose, which the memory term needs")

    def for_many_uses(self) -> "Linear":
        """The same term, holding on to whatever it would build for each use."""
        return self


@dataclass(frozen=True, eq=False, kw_only=True)
class Bilinear(_Term, ABC):
    """N(u, v), which is linear in each of its two arguments."""

    reads: tuple[str, ...] = (VELOCITY, VELOCITY)

    @abstractmethod
    def apply(self, first: Floats, second: Floats) -> Floats:
        """Field by field. A single field in either place serves for all."""

    def transposed(self, place: int, other: Floats, fields: Floats) -> Floats:
        """That of u ↦ N(u, other) in place 0, and of v ↦ N(other, v) in place 1, for one extended field `other`."""
        raise TypeError(f"{type(self).__name__} has no transpose, which the memory term needs")


Term = Constant | Linear | Bilinear


@dataclass(frozen=True, eq=False)
class LinearSum(Linear):
    """Linear terms that differ in nothing but their operator, as one: each would cost its own Poisson solves."""

    parts: Sequence[Linear]

    def apply(self, extended: Floats) -> Floats:
        return reduce(np.add, (part.apply(extended) for part in self.parts))

    def transposed(self, fields: Floats) -> Floats:
        return reduce(np.add, (part.transposed(fields) for part in self.parts))

    def for_many_uses(self) -> Linear:
        return replace(self, parts=[part.for_many_uses() for part in self.parts])


def point_batches(size: int, fields: int) -> list[Ints]:
    step = max(_BATCH_VALUES // fields, 128)
    return [np.arange(first, min(first + step, size)) for first in range(0, size, step)]


@dataclass(frozen=True, eq=False)
class Batches:
    """Arrays over the points that need never be whole. Any thread may make those of a batch, without other ranks."""

    cells: list[Ints]
    arrays: Callable[[Ints], tuple[Floats, ...]]

    def for_each(self, use: Callable[..., None]) -> None:
        """It gets the cells of a batch, and then their arrays."""
        thread_map(lambda cells: use(cells, *self.arrays(cells)), self.cells)
