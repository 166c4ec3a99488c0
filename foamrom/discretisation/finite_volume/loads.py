"""Forces on patches, over density, as OpenFOAM's `forces` function object takes them."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from foamrom.arrays import Floats
from foamrom.discretisation.finite_volume.gauss import cell_stencils
from foamrom.discretisation.mesh.local_mesh import LocalMesh
from foamrom.discretisation.mesh.regions import Faces


def viscous_forces(mesh: LocalMesh, faces: Faces, velocities: Floats) -> Floats:
    """On each face of some patches at a viscosity of 1, (faces, 3, m), for extended velocities."""
    cells = mesh.owners[mesh.boundary_faces][faces.other_rows - mesh.size].astype(np.int64)
    normals = faces.areas / np.maximum(faces.sizes, 1e-300)[:, None]
    gradients = np.zeros((len(cells), 3, *velocities.shape[1:]))
    gradients[:, list(mesh.axes)] = cell_stencils(mesh, cells)[0].apply(velocities)
    # On the face, the cell's derivative along the normal gives way to the face's own.
    distances = np.sum(normals * (mesh.centres[faces.rows] - mesh.centres[cells]), axis=1)
    along_normal = (velocities[faces.rows] - velocities[cells]) / distances[:, None, None]
    along_normal -= np.einsum("fk,fkcm->fcm", normals, gradients)
    gradients += normals[:, :, None, None] * along_normal[:, None]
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
