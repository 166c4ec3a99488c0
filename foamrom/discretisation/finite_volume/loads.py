"""Force and moment on patches, over density, as OpenFOAM's `forces` function object sums them."""

import numpy as np

from foamrom.arrays import Floats, Ints
from foamrom.discretisation.finite_volume.gauss import cell_stencils, unit_normals
from foamrom.discretisation.mesh.local_mesh import LocalMesh


def pressure_loads(mesh: LocalMesh, ghosts: Ints, centre: Floats, pressures: Floats) -> Floats:
    """Shape (6, m): the force and its moment about `centre`, for extended fields (n + ghosts, 1, m)."""
    areas = mesh.areas[mesh.boundary_faces][ghosts]
    return _totals(mesh, ghosts, centre, areas[:, :, None] * pressures[mesh.size + ghosts])


def viscous_loads(
    mesh: LocalMesh, ghosts: Ints, centre: Floats, velocities: Floats, viscosities: Floats
) -> list[Floats]:
    """The same for velocities (n + ghosts, 3, m), with each row of `viscosities` (k, faces) in turn."""
    cells = mesh.owners[mesh.boundary_faces][ghosts].astype(np.int64)
    normals, areas = unit_normals(mesh)[ghosts], mesh.areas[mesh.boundary_faces][ghosts]
    gradients = np.zeros((len(cells), 3, *velocities.shape[1:]))
    gradients[:, list(mesh.axes)] = cell_stencils(mesh, cells)[0].apply(velocities)
    # On the face, the cell's derivative along the normal gives way to the face's own.
    distances = np.sum(normals * (mesh.centres[mesh.size + ghosts] - mesh.centres[cells]), axis=1)
    along_normal = (velocities[mesh.size + ghosts] - velocities[cells]) / distances[:, None, None]
    along_normal -= np.einsum("fk,fkcm->fcm", normals, gradients)
    gradients += normals[:, :, None, None] * along_normal[:, None]
    tractions = np.einsum("fk,fkcm->fcm", areas, gradients + gradients.swapaxes(1, 2))
    tractions -= 2 / 3 * areas[:, :, None] * np.einsum("fkkm->fm", gradients)[:, None]
    return [_totals(mesh, ghosts, centre, -viscosity[:, None, None] * tractions) for viscosity in viscosities]


def _totals(mesh: LocalMesh, ghosts: Ints, centre: Floats, forces: Floats) -> Floats:
    arms = mesh.centres[mesh.size + ghosts] - centre
    moments = np.cross(arms[:, :, None], forces, axis=1)
    return mesh.comm.sum(np.concatenate([forces.sum(axis=0), moments.sum(axis=0)]))
