"""OpenFOAM's meshes for pyvista, which is imported only here, and only when used."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from foamrom.arrays import Ints
from foamrom.openfoam.case.poly_mesh import PolyMesh


def polyhedral_grid(meshes: Sequence[PolyMesh], order: Ints) -> Any:
    """The subdomains as one grid without seams. Its cell k is the cell `order[k]` of them all in a row."""
    import pyvista

    points, merged = np.unique(np.vstack([mesh.points for mesh in meshes]), axis=0, return_inverse=True)
    sides, places = [], np.argsort(order)
    for mesh in meshes:
        own, merged = np.split(merged, [len(mesh.points)])
        cells, places = np.split(places, [mesh.cell_count])
        sides.append(_sides(mesh, cells, own))
    cells, sizes, corners = map(np.concatenate, zip(*sides, strict=True))
    by_cell = np.argsort(cells, kind="stable")
    corners, sizes = corners[_runs(np.cumsum(sizes)[by_cell] - sizes[by_cell], sizes[by_cell])], sizes[by_cell]
    # For each cell: its length and its number of faces. For each face: its number of points, and those.
    faces, counts = np.insert(corners, np.cumsum(sizes) - sizes, sizes), np.bincount(cells)
    lengths = np.add.reduceat(sizes + 1, np.cumsum(counts) - counts)
    stream = np.insert(
        faces, np.repeat(np.cumsum(lengths) - lengths, 2), np.column_stack([lengths + 1, counts]).ravel()
    )
    return pyvista.UnstructuredGrid(stream, np.full(len(order), pyvista.CellType.POLYHEDRON), points)


def _sides(mesh: PolyMesh, cells: Ints, points: Ints) -> tuple[Ints, Ints, Ints]:
    """Each face as each of its cells sees it, pointing outwards: the cells, the sizes, and all the points."""
    sizes, inner = np.diff(mesh.face_offsets), len(mesh.neighbour)
    turned = mesh.face_points[: mesh.face_offsets[inner]][::-1]
    return (
        cells[np.concatenate([mesh.owner, mesh.neighbour[::-1]])],
        np.concatenate([sizes, sizes[:inner][::-1]]).astype(np.int64),
        points[np.concatenate([mesh.face_points, turned])],
    )


def _runs(starts: Ints, lengths: Ints) -> Ints:
    return np.repeat(starts - np.cumsum(lengths) + lengths, lengths) + np.arange(lengths.sum())
