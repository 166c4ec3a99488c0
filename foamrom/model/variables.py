"""What a model depends on: named variables, which change in a run, and named parameters, which do not."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from foamrom.arrays import Ints

Parameters = Mapping[str, float]
#: A product of parameters, by their names in sorted order: () is 1, and ("nu", "nu") is ν².
Coefficient = tuple[str, ...]


def value_of(coefficient: Coefficient, parameters: Parameters) -> float:
    return math.prod(parameters[name] for name in coefficient)


def rate_name(input_name: str) -> str:
    return f"d({input_name})/dt"


@dataclass(frozen=True)
class Variables:
    """z = (1, inputs, their rates, states). Only the states have equations."""

    modes: int
    inputs: tuple[str, ...] = ()

    @property
    def names(self) -> tuple[str, ...]:
        return ("1", *self.inputs, *map(rate_name, self.inputs), *(f"a{k + 1}" for k in range(self.modes)))

    @property
    def count(self) -> int:
        """Without the 1."""
        return 2 * len(self.inputs) + self.modes

    @property
    def of_basis(self) -> Ints:
        """The place in z of each basis field's factor. The fields are the mean, one for each input, and the modes."""
        given = 1 + len(self.inputs)
        return np.r_[:given, given + len(self.inputs) : 1 + self.count]

    @property
    def input_places(self) -> slice:
        """This and the next two are places in z without its 1."""
        return slice(0, len(self.inputs))

    @property
    def rate_places(self) -> slice:
        return slice(len(self.inputs), 2 * len(self.inputs))

    @property
    def state_places(self) -> slice:
        return slice(2 * len(self.inputs), self.count)

    @property
    def state_names(self) -> tuple[str, ...]:
        return self.names[1:][self.state_places]
