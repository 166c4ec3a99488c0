"""The three kinds of term.

Fields have the shape (points, d, m): m fields side by side. A term takes *extended* fields, which have the
ghosts' rows after the rank's own n, and gives values on those n. Its transpose goes the other way.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce

import numpy as np

from foamrom.arrays import Floats
from foamrom.discretisation.space import Operator, Space
from foamrom.model.variables import Coefficient


@dataclass(frozen=True, eq=False)
class Constant:
    """A field that does not depend on u, times one of the model's variables."""

    field: Floats  # (n, d, 1)
    coefficient: Coefficient = ()
    variable: str = "1"
    #: Whether it is free of divergence, so that the pressure has nothing to take out of it.
    solenoidal: bool = False


class Linear(ABC):
    """L u."""

    coefficient: Coefficient = ()

    @abstractmethod
    def apply(self, extended: Floats) -> Floats: ...

    @abstractmethod
    def transposed(self, fields: Floats) -> Floats: ...

    def for_many_uses(self) -> "Linear":
        """The same term, holding on to whatever it would build for each use."""
        return self


class Bilinear(ABC):
    """N(u, u), where N is linear in each of its two arguments."""

    coefficient: Coefficient = ()

    @abstractmethod
    def apply(self, first: Floats, second: Floats) -> Floats:
        """Field by field. A single `second` serves for all."""

    @abstractmethod
    def transposed(self, about: Floats, fields: Floats) -> Floats:
        """The transpose of v ↦ N(about, v) + N(v, about), for one extended field `about`."""


Term = Constant | Linear | Bilinear


@dataclass(frozen=True, eq=False)
class SpaceOperator(Linear):
    """One that is given by its stencils."""

    space: Space
    operator: Operator

    def apply(self, extended: Floats) -> Floats:
        return self.space.apply(self.operator, extended)

    def transposed(self, fields: Floats) -> Floats:
        return self.space.apply_transposed(self.operator, fields)


class LinearSum(Linear):
    """Linear terms with one coefficient, as one: each further term would cost its own Poisson solves."""

    def __init__(self, parts: Sequence[Linear]) -> None:
        self.parts, self.coefficient = parts, parts[0].coefficient

    def apply(self, extended: Floats) -> Floats:
        return reduce(np.add, (part.apply(extended) for part in self.parts))

    def transposed(self, fields: Floats) -> Floats:
        return reduce(np.add, (part.transposed(fields) for part in self.parts))

    def for_many_uses(self) -> Linear:
        return LinearSum([part.for_many_uses() for part in self.parts])
