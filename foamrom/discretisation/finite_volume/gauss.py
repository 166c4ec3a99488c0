"""Finite volumes on the case's own mesh, as OpenFOAM has them: gradient, Laplacian and the stress on a wall."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from foamrom.arrays import Bools, Floats, Ints
from foamrom.compiler import compiled, inner_loop
from foamrom.discretisation.mesh.local_mesh import LocalMesh
from foamrom.discretisation.mesh.piece import unit_vectors
from foamrom.discretisation.mesh.regions import Faces
from foamrom.discretisation.space import Ghosts, Operator, Space
from foamrom.discretisation.stencil import Stencil
from foamrom.parallel.threads import over_rows

# A mesh counts as orthogonal if no correction is larger than this share of its face's area.
_ORTHOGONAL = 1e-9


def finite_volume_space(mesh: LocalMesh, fixed: Ints, slipping: Ints, shares: Floats | float = 1.0) -> Space:
    """The field is prescribed on the ghosts `fixed`, slips on `slipping`, and has no gradient on the rest.

    A wall that slips in part keeps only its one of the `shares` of the velocity along it. A scalar does not slip.
    """
    gradient, laplacian, correction, largest = _cell_stencils(mesh, np.arange(mesh.size))
    normals = unit_normals(mesh)[slipping]
    periodic = mesh.coupled_ghosts
    sliding = np.reshape(shares, (-1, 1, 1)) * (np.eye(3) - normals[:, :, None] * normals[:, None, :])
    transforms = np.concatenate([periodic.transforms, sliding])
    axes = list(mesh.axes)
    turned = np.concatenate([mesh.coupled[periodic.turned], slipping])
    ghosts = Ghosts(mesh.halo, turned, transforms[:, axes][:, :, axes], fixed)
    orthogonal = max(mesh.comm.all_gather(largest)) < _ORTHOGONAL
    return Space(mesh.volumes, ghosts, gradient, Operator(laplacian, None if orthogonal else correction))


def unit_normals(mesh: LocalMesh) -> Floats:
    """Of the boundary faces."""
    return unit_vectors(mesh.areas[mesh.boundary_faces])


def _cell_stencils(mesh: LocalMesh, cells: Ints) -> tuple[Stencil, Stencil, Stencil, float]:
    """For the given cells: gradient, compact Laplacian, its correction, and the largest correction."""
    offsets = np.concatenate([[0], np.cumsum(1 + np.diff(mesh.cell_faces[0])[cells])])
    columns = np.empty(offsets[-1], np.int32)
    weights = tuple(np.zeros((offsets[-1], count)) for count in (len(mesh.axes), 1, len(mesh.axes)))
    on_boundary = np.concatenate([np.zeros(mesh.size, bool), mesh.boundary.patches >= 0])
    faces = (*mesh.cell_faces, mesh.owners, mesh.neighbours, mesh.areas, mesh.face_centres)
    arrays = offsets, columns, weights, cells, faces, mesh.centres, mesh.volumes, on_boundary, np.array(mesh.axes)
    largest = over_rows(lambda start, stop: _weights(*arrays, start, stop), len(cells))
    gradient, laplacian, correction = (Stencil(offsets, columns, part, len(mesh.centres)) for part in weights)
    return gradient, laplacian, correction, max(largest)


@inner_loop
def own_share(areas: Floats, face_centres: Floats, centres: Floats, face: int, cell: int, other: int) -> float:
    """The weight of a cell in linear interpolation to one of its faces, from the three centres."""
    near, far = 0.0, 0.0
    for axis in range(3):
        near += areas[face, axis] * (face_centres[face, axis] - centres[cell, axis])
        far += areas[face, axis] * (centres[other, axis] - face_centres[face, axis])
    return abs(far) / (abs(near) + abs(far) + 1e-300)


@compiled
def _weights(
    offsets: Ints,
    columns: Ints,
    weights: tuple[Floats, ...],
    cells: Ints,
    faces: tuple[Ints, Ints, Ints, Ints, Floats, Floats],
    centres: Floats,
    volumes: Floats,
    on_boundary: Bools,
    axes: Ints,
    start: int,
    stop: int,
) -> float:
    """A face with area S, normal n and distance d between its two centres contributes, over the volume,

    to the gradient    S (w u_cell + (1 - w) u_other),
    to the Laplacian   |S| (u_other - u_cell) / (n·d)  +  |S| (n - d / (n·d)) · (w ∇u_cell + (1 - w) ∇u_other).

    On the boundary the other centre is the face's own, so w = 0, and there is no correction.
    """
    face_offsets, cell_faces, owners, neighbours, areas, face_centres = faces
    gradient, laplacian, correction = weights
    largest = 0.0
    for row in range(start, stop):
        cell, centre = cells[row], offsets[row]
        columns[centre] = cell
        for entry in range(centre + 1, offsets[row + 1]):
            face = cell_faces[face_offsets[cell] + entry - centre - 1]
            columns[entry] = other = owners[face] + np.int64(neighbours[face]) - cell
            area = np.sqrt(areas[face, 0] ** 2 + areas[face, 1] ** 2 + areas[face, 2] ** 2)
            if area == 0.0:
                continue
            to_normal = (1.0 if owners[face] == cell else -1.0) / area
            across, squared = 0.0, 0.0
            for axis in range(3):
                across += to_normal * areas[face, axis] * (centres[other, axis] - centres[cell, axis])
                squared += (centres[other, axis] - centres[cell, axis]) ** 2
            share = own_share(areas, face_centres, centres, face, cell, other)
            # The bound is OpenFOAM's guard against faces that are almost parallel to d.
            distance = abs(across) if on_boundary[other] else max(across, 0.05 * np.sqrt(squared))
            scale = area / volumes[cell]
            laplacian[entry, 0] = scale / distance
            laplacian[centre, 0] -= scale / distance
            for k, axis in enumerate(axes):
                normal = to_normal * areas[face, axis]
                gradient[centre, k] += scale * normal * share
                gradient[entry, k] = scale * normal * (1 - share)
                if not on_boundary[other]:
                    skew = normal - (centres[other, axis] - centres[cell, axis]) / distance
                    correction[centre, k] += scale * skew * share
                    correction[entry, k] = scale * skew * (1 - share)
                    largest = max(largest, abs(skew))
    return largest


def face_gradients(mesh: LocalMesh, faces: Faces, velocities: Floats) -> Floats:
    """On each face of some patches, (faces, 3, 3, m), for extended velocities."""
    cells = mesh.owners[mesh.boundary_faces][faces.other_rows - mesh.size].astype(np.int64)
    normals = unit_vectors(faces.areas)
    gradients = np.zeros((len(cells), 3, *velocities.shape[1:]))
    gradients[:, list(mesh.axes)] = _cell_stencils(mesh, cells)[0].apply(velocities)
    # On the face, the cell's derivative along the normal gives way to the face's own.
    distances = np.sum(normals * (mesh.centres[faces.rows] - mesh.centres[cells]), axis=1)
    along_normal = (velocities[faces.rows] - velocities[cells]) / distances[:, None, None]
    along_normal -= np.einsum("fk,fkcm->fcm", normals, gradients)
    return gradients + normals[:, :, None, None] * along_normal[:, None]


def strain_rates(gradients: Floats) -> Floats:
    """√2 |symm ∇u|, from (points, d, d, m) to (points, m)."""
    doubled = gradients + gradients.swapaxes(1, 2)
    return np.sqrt(np.einsum("pkcm,pkcm->pm", doubled, doubled) / 2)


def viscous_forces(mesh: LocalMesh, faces: Faces, velocities: Floats) -> Floats:
    """On the same faces at a viscosity of 1, (faces, 3, m)."""
    gradients = face_gradients(mesh, faces, velocities)
    tractions = np.einsum("fk,fkcm->fcm", faces.areas, gradients + gradients.swapaxes(1, 2))
    return 2 / 3 * faces.areas[:, :, None] * np.einsum("fkkm->fm", gradients)[:, None] - tractions


def guessed_settings(mesh: LocalMesh, faces: Faces, mean: Floats, stated: Mapping[str, Any]) -> dict[str, Any]:
    """forceCoeffs' sizes and directions for a body in a mean flow. Directions that are `stated` stay. Collective."""
    strengths = mesh.comm.sum(mesh.volumes @ np.abs(mean[: mesh.size]))
    along, *others = sorted(range(3), key=lambda axis: (axis not in mesh.axes, -strengths[axis]))
    across = min(others, key=lambda axis: (axis not in mesh.axes, axis))
    sense = -1.0 if mesh.comm.sum(mesh.volumes @ mean[: mesh.size, along]) < -0.1 * strengths[along] else 1.0
    drag = np.array(stated.get("dragDir", sense * np.eye(3)[along]), float)
    lift = np.array(stated.get("liftDir", np.eye(3)[across]), float)
    direction = drag / (np.linalg.norm(drag) or 1.0)
    frontal, whole = mesh.comm.sum(np.array([np.abs(faces.areas @ direction).sum() / 2, faces.sizes.sum()]))
    first, last = mesh.comm.extremes(mesh.centres[faces.rows] @ direction)
    return {
        "lRef": float(last - first) or 1.0,
        # Patches that lie along the flow have no frontal area.
        "Aref": float(frontal if frontal > 1e-6 * whole else whole),
        "CofR": [0.0, 0.0, 0.0],
        "dragDir": drag.tolist(),
        "liftDir": lift.tolist(),
        "pitchAxis": (np.cross(lift, drag) + 0.0).tolist(),
    }
