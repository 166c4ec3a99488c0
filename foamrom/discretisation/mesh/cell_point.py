"""OpenFOAM's interpolation `cellPoint`: linear in the tetrahedron of a cell's centre and three corners of a face."""

import numpy as np

from foamrom.arrays import Bools, Floats, Ints
from foamrom.discretisation.mesh.local_mesh import LocalMesh
from foamrom.discretisation.mesh.piece import Piece
from foamrom.openfoam.case.poly_mesh import PolyMesh


def cell_point_weights(mesh: LocalMesh, outlines: list[PolyMesh], cells: Ints, place: Floats) -> tuple[Ints, Floats]:
    """This rank's rows of an extended field, and their weights. Collective.

    `outlines` are the meshes of the pieces' subdomains, and `cells` holds the place's cell on the rank that has it.
    """
    tetrahedra = [_tetrahedron(mesh, outlines, cell, place) for cell in cells]
    corners, shares = next(part[0] for part in mesh.comm.all_gather(tetrahedra) if part)
    weights = np.zeros(len(mesh.centres))
    weights[cells] = 1 - shares.sum()
    for corner, share in zip(corners, shares, strict=True):
        touching = [_touching(piece, outline, corner) for piece, outline in zip(mesh.pieces, outlines, strict=True)]
        in_cells, on_ghosts = (np.concatenate(part) for part in zip(*touching, strict=True))
        # A corner has the mean of the boundary faces around it, or else of the cells, by inverse distance.
        rows = mesh.size + np.flatnonzero(on_ghosts & (mesh.boundary.patches[: len(on_ghosts)] >= 0))
        if not mesh.comm.sum(len(rows)):
            rows = np.flatnonzero(in_cells)
        nearness = 1 / np.linalg.norm(mesh.centres[rows] - corner, axis=1)
        weights[rows] += share * nearness / mesh.comm.sum(nearness.sum())
    return np.flatnonzero(weights), weights[weights != 0]


def _tetrahedron(mesh: LocalMesh, outlines: list[PolyMesh], cell: int, place: Floats) -> tuple[Floats, Floats]:
    """The three corners of the one in which the place lies deepest, and their shares."""
    labels = np.concatenate([np.arange(piece.cells.start, piece.cells.stop) for piece in mesh.pieces])
    outline = outlines[np.searchsorted(np.cumsum([piece.cell_count for piece in mesh.pieces]), cell, "right")]
    triangles = []
    for face in np.append(
        np.flatnonzero(outline.owner == labels[cell]), np.flatnonzero(outline.neighbour == labels[cell])
    ):
        points = outline.points[outline.face_points[outline.face_offsets[face] : outline.face_offsets[face + 1]]]
        triangles += [points[[0, k, k + 1]] for k in range(1, len(points) - 1)]
    centre = mesh.centres[cell]
    shares = (place - centre) @ np.linalg.pinv(np.array(triangles) - centre)
    misses = np.linalg.norm(np.einsum("tk,tkx->tx", shares, triangles - centre) - (place - centre), axis=1)
    # A flat one cannot reach the place.
    deepest = np.argmax(np.where(misses <= 1e-6 * np.linalg.norm(place - centre), shares.min(axis=1), -np.inf))
    return triangles[deepest], shares[deepest]


def _touching(piece: Piece, outline: PolyMesh, corner: Floats) -> tuple[Bools, Bools]:
    """Which of a piece's cells, and which of its ghosts, have this corner."""
    faces = np.logical_or.reduceat(
        (outline.points == corner).all(axis=1)[outline.face_points], outline.face_offsets[:-1]
    )
    rows = np.zeros(piece.subdomain.row_count, bool)
    rows[outline.owner[faces]] = True
    rows[outline.neighbour[faces[: len(outline.neighbour)]]] = True
    for patch, places in piece.subdomain.patch_faces():
        rows[outline.cell_count :][places] = faces[patch.start :][: places.stop - places.start]
    return rows[piece.cells], rows[piece.ghost_rows]
