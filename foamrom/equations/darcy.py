"""The linear resistance of a porous zone."""

from dataclasses import dataclass

import numpy as np

from foamrom.arrays import Floats, Ints
from foamrom.discretisation.space import Space
from foamrom.equations.terms import Linear


@dataclass(frozen=True, eq=False)
class Darcy(Linear):
    """-ν D u on the zone's points."""

    space: Space
    points: Ints
    resistance: Floats  # D, (d, d), in 1/m²
    coefficient = ("nu",)

    def apply(self, extended: Floats) -> Floats:
        return self._on_zone(self.resistance, extended, self.space.size)

    def transposed(self, fields: Floats) -> Floats:
        return self._on_zone(self.resistance.T, fields, self.space.size + self.space.ghosts.size)

    def _on_zone(self, matrix: Floats, fields: Floats, rows: int) -> Floats:
        result = np.zeros((rows, *fields.shape[1:]))
        result[self.points] = -matrix @ fields[self.points]
        return result
