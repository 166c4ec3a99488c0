"""How long a scalar takes to answer to a change. In a room that is many times what the flow takes to cross it."""

from collections.abc import Sequence

import numpy as np
from scipy.sparse import coo_array, diags_array
from scipy.sparse.linalg import splu

from foamrom.arrays import Floats, Ints
from foamrom.discretisation.mesh.local_mesh import LocalMesh
from foamrom.discretisation.mesh.mesh_fields import fill_coupled

# An estimate needs no more cells than these, so a larger mesh is lumped into boxes.
_MOST_CELLS = 8000


def response_time(mesh: LocalMesh, velocities: Sequence[Floats], diffusivity: Floats, fixed: Floats) -> float:
    """The time in which its slowest pattern decays, by upwind differences. Infinite if nothing moves it.

    The `velocities` of a few snapshots and the `diffusivity` are extended. `fixed` is the value fraction of each ghost.
    The mesh is whole, on one rank.
    """
    lumps = _lumps(mesh)
    count = int(lumps.max()) + 1
    volumes = np.bincount(lumps, mesh.volumes)
    centres = np.column_stack([np.bincount(lumps, mesh.volumes * x) for x in mesh.centres[: mesh.size].T])
    shifts = _extended(mesh, (centres / volumes[:, None])[lumps] - mesh.centres[: mesh.size], 0.0)
    nodes = _extended(mesh, lumps[:, None], -1.0)[:, 0].astype(int)

    faces = np.flatnonzero(nodes[mesh.owners] != nodes[mesh.neighbours])
    owners = mesh.owners[faces]
    neighbours = mesh.neighbours[faces]
    areas = mesh.areas[faces]
    near, far = (
        np.abs(np.einsum("fc,fc->f", points[neighbours] - points[owners], areas))
        for points in (mesh.centres, mesh.centres + shifts)
    )
    conductances = (diffusivity[owners] + diffusivity[neighbours]) / 2 * np.sum(areas**2, 1) / np.maximum(near, far)
    on_boundary = nodes[neighbours] < 0
    shares = np.where(on_boundary, 1.0, 0.5)[:, None]
    fluxes = [np.sum(((1 - shares) * u[owners] + shares * u[neighbours]) * areas, axis=1) for u in velocities]
    to_owner = conductances + np.maximum(np.negative(fluxes), 0).mean(axis=0)
    to_owner[on_boundary] *= fixed[neighbours[on_boundary] - mesh.size]
    to_neighbour = conductances + np.maximum(fluxes, 0).mean(axis=0)

    inner = neighbours < mesh.size
    rows = np.concatenate([nodes[owners], nodes[neighbours[inner]]])
    columns = np.concatenate([nodes[neighbours], nodes[owners[inner]]])
    weights = np.concatenate([to_owner, to_neighbour[inner]])
    losses = np.bincount(rows, weights, count)
    if not losses.any():
        return np.inf
    gains = coo_array((weights[columns >= 0], (rows[columns >= 0], columns[columns >= 0])), (count, count))
    factors = splu((diags_array(losses + 1e-10 * volumes * losses.sum() / volumes.sum()) - gains).tocsc())
    # Where nothing leaves, the mean never decays, and the slowest pattern is a tilt.
    source = np.ones(count)
    if not to_owner[on_boundary].any():
        source = (centres / volumes[:, None])[:, list(mesh.axes)].sum(axis=1)
        source -= np.average(source, weights=volumes)
    ages = factors.solve(volumes * source)
    ages -= 0.0 if to_owner[on_boundary].any() else np.average(ages, weights=volumes)
    return float(volumes @ ages**2 / abs(volumes @ (ages * source)))


def _lumps(mesh: LocalMesh) -> Ints:
    """For each cell, the number of its box. Boxes are small where cells are."""
    if mesh.size <= _MOST_CELLS:
        return np.arange(mesh.size)
    count = round(_MOST_CELLS ** (1 / len(mesh.axes)))
    boxes = np.zeros(mesh.size, int)
    for axis in mesh.axes:
        places = (mesh.centres[: mesh.size, axis] / np.ptp(mesh.box[:, axis])).round(9)
        boxes = count * boxes + np.searchsorted(np.quantile(places, np.arange(1, count) / count), places)
    return np.unique(boxes, return_inverse=True)[1]


def _extended(mesh: LocalMesh, of_cells: Floats | Ints, on_boundary: float) -> Floats:
    return fill_coupled(mesh, np.vstack([of_cells, np.full((mesh.halo.size, of_cells.shape[1]), on_boundary)]))
