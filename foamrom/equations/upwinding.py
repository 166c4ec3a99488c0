"""The solver's convection scheme as a linear term.

The snapshots solve the solver's equations, whose upwind-biased face values move short waves faster than
central ones do. On an ordinary wake mesh that difference is larger than what truncation loses. An upwind
value is the mean of the values extrapolated from both sides, plus a jump that only damps. The mean is taken
here, carried by the mean flow:

    -(1/V) Σ_faces (S·ū) ((u_own + u_other) / 2 - u_linear).

Damping is left to the memory term, whose positive definite length can add damping but hardly take any away.
"""

from dataclasses import dataclass, replace

import numpy as np

from foamrom.arrays import Floats, Ints
from foamrom.compiler import compiled
from foamrom.discretisation.finite_volume.gauss import own_share
from foamrom.discretisation.mesh.local_mesh import LocalMesh
from foamrom.discretisation.space import Operator, Space
from foamrom.equations.terms import Linear
from foamrom.parallel.threads import over_rows

#: How much of the face value each scheme extrapolates.
BLENDS = {"linearUpwind": 1.0, "QUICK": 0.5, "LUST": 0.25}


@dataclass(frozen=True, eq=False)
class Upwinding(Linear):
    """What the scheme adds to du/dt beyond central differences. It shifts phases, and does not damp."""

    mesh: LocalMesh
    space: Space
    mean: Floats  # Extended, (points, d).
    scheme: str  # Any but `linear`.
    #: It is as large as the basis, and quick to build, so it is kept only for many uses.
    operator: Operator | None = None

    def apply(self, extended: Floats) -> Floats:
        return self.space.apply(self.operator or self._build(), extended)

    def transposed(self, fields: Floats) -> Floats:
        return self.space.apply_transposed(self.operator or self._build(), fields)

    def for_many_uses(self) -> Linear:
        return replace(self, operator=self.operator or self._build())

    def _build(self) -> Operator:
        mesh = self.mesh
        gradient = self.space.gradient
        on_values = np.zeros((len(gradient.weights), 1))
        on_gradients = np.zeros(gradient.weights.shape)
        scales = np.concatenate([BLENDS[self.scheme] / mesh.volumes, np.where(mesh.boundary.patches >= 0, 0.0, 1.0)])
        faces = (*mesh.cell_faces, mesh.face_centres)
        geometry = mesh.owners, mesh.areas, mesh.centres
        arrays = gradient.arrays, on_values, on_gradients, faces, geometry, scales, np.ascontiguousarray(self.mean)
        over_rows(lambda start, stop: _weights(*arrays, np.array(mesh.axes), start, stop), mesh.size)
        return Operator(replace(gradient, weights=on_values), replace(gradient, weights=on_gradients))


@compiled
def _weights(
    gradient: tuple[Ints, Ints, Floats],
    on_values: Floats,
    on_gradients: Floats,
    faces: tuple[Ints, Ints, Floats],
    geometry: tuple[Ints, Floats, Floats],
    scales: Floats,
    mean: Floats,
    axes: Ints,
    start: int,
    stop: int,
) -> None:
    """`scales` holds the blend over the volume for cells, and 0 for the ghosts on the boundary."""
    offsets, columns, _ = gradient
    face_offsets, cell_faces, face_centres = faces
    owners, areas, centres = geometry
    for cell in range(start, stop):
        centre = offsets[cell]
        for entry in range(centre + 1, offsets[cell + 1]):
            face, other = cell_faces[face_offsets[cell] + entry - centre - 1], columns[entry]
            if scales[other] == 0.0:
                continue
            share = own_share(areas, face_centres, centres, face, cell, other)
            flux = 0.0
            for k, axis in enumerate(axes):
                flux += areas[face, axis] * (share * mean[cell, k] + (1 - share) * mean[other, k])
            flux *= scales[cell] if owners[face] == cell else -scales[cell]
            for side, weight in ((centre, share), (entry, 1 - share)):
                on_values[side, 0] += flux * (weight - 0.5)
                for k, axis in enumerate(axes):
                    on_gradients[side, k] -= flux / 2 * (face_centres[face, axis] - centres[columns[side], axis])
