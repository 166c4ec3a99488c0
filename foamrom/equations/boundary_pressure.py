"""What a prescribed pressure does to modes that are free of divergence: -∮ p φ·n, and nothing inside the domain.

As a field, that is a force -p S / V in the cell behind each face.
"""

from dataclasses import dataclass

import numpy as np

from foamrom.arrays import Floats, Ints
from foamrom.discretisation.space import Space
from foamrom.equations.terms import Bilinear, Constant


@dataclass(frozen=True, eq=False)
class BoundaryFaces:
    space: Space
    cells: Ints
    areas: Floats  # (faces, d), pointing outwards

    def forces(self, pressures: Floats) -> Floats:
        """From (faces, m) to (n, d, m)."""
        result = np.zeros((self.space.size, self.areas.shape[1], pressures.shape[1]))
        np.add.at(
            result, self.cells, -(self.areas / self.space.volumes[self.cells, None])[:, :, None] * pressures[:, None]
        )
        return result


def uniform_pressure(faces: BoundaryFaces, level: float, variable: str = "1") -> Constant:
    return Constant(faces.forces(np.full((len(faces.cells), 1), level)), variable=variable)


@dataclass(frozen=True, eq=False)
class DynamicPressure(Bilinear):
    """p = -|u|²/2, which a total pressure adds on the faces where the flow enters. It brakes the inflow."""

    faces: BoundaryFaces

    def apply(self, first: Floats, second: Floats) -> Floats:
        cells = self.faces.cells
        return self.faces.forces(-np.sum(first[cells] * second[cells], axis=1) / 2)

    def transposed(self, about: Floats, fields: Floats) -> Floats:
        cells, space = self.faces.cells, self.faces.space
        through = np.einsum("fc,fcm->fm", self.faces.areas / space.volumes[cells, None], fields[cells])
        result = np.zeros((len(about), *fields.shape[1:]))
        np.add.at(result, cells, about[cells] * through[:, None])
        return result
