"""The solver's convection scheme as a linear term.

The snapshots solve the solver's equations, whose upwind-biased face values move and damp short waves
differently from central ones. On an ordinary wake mesh that difference is larger than what truncation loses.
The choice of the upwind cell is not polynomial in u, so the mean flow makes it, and carries the difference:

    -(1/V) Σ_faces (S·ū) (u_scheme - u_linear).
"""

import numpy as np

from foamrom.arrays import Floats, Ints, compiled
from foamrom.parallel.threads import over_rows
from foamrom.space.finite_volume import own_share
from foamrom.space.local_mesh import LocalMesh
from foamrom.space.space import Operator
from foamrom.space.stencil import Stencil

#: For each scheme: how much of the face value comes from the upwind cell, and whether its gradient helps.
_BLENDS = {"linearUpwind": (1.0, True), "QUICK": (0.5, True), "LUST": (0.25, True), "upwind": (1.0, False)}


def upwinding(mesh: LocalMesh, gradient: Stencil, mean: Floats, scheme: str) -> Operator | None:
    """`mean` is the extended mean flow (points, d). None for the scheme `linear`."""
    if scheme == "linear":
        return None
    blend, extrapolates = _BLENDS[scheme]
    offsets, columns, weights = gradient.arrays
    on_values, on_gradients = np.zeros((len(weights), 1)), np.zeros_like(weights)
    scales = np.concatenate([blend / mesh.volumes, np.where(mesh.rim.patches >= 0, 0.0, 1.0)])
    faces = (*mesh.cell_faces, mesh.face_centres)
    axes, mean = np.array(mesh.axes), np.ascontiguousarray(mean)
    over_rows(
        lambda start, stop: _weights(
            gradient.arrays,
            on_values,
            on_gradients,
            faces,
            (mesh.owners, mesh.areas, mesh.centres),
            scales,
            mean,
            axes,
            start,
            stop,
        ),
        mesh.size,
    )
    stencils = [Stencil(offsets, columns, part, gradient.width) for part in (on_values, on_gradients)]
    return Operator(stencils[0], stencils[1] if extrapolates else None)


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
            share = own_share(areas[face], centres[cell], face_centres[face], centres[other])
            flux = 0.0
            for k, axis in enumerate(axes):
                flux += areas[face, axis] * (share * mean[cell, k] + (1 - share) * mean[other, k])
            flux *= scales[cell] if owners[face] == cell else -scales[cell]
            upwind = centre if flux > 0 else entry
            on_values[centre, 0] += flux * share
            on_values[entry, 0] += flux * (1 - share)
            on_values[upwind, 0] -= flux
            for k, axis in enumerate(axes):
                on_gradients[upwind, k] -= flux * (face_centres[face, axis] - centres[columns[upwind], axis])
