"""Moving fields between subdomain files and a rank's extended arrays."""

from collections.abc import Iterator

import numpy as np

from foamrom.arrays import Floats
from foamrom.openfoam.case import Case, Time
from foamrom.space.local_mesh import LocalMesh
from foamrom.space.subdomain import Subdomain


def read_extended(mesh: LocalMesh, case: Case, time: Time, name: str) -> Floats:
    """A stored field on the rank's cells and ghosts: shape (n + ghosts, components)."""
    parts = []
    for piece in mesh.pieces:
        field = piece.subdomain.read(case, time, name)
        parts.append((field.internal, piece.subdomain.boundary_values(field)))
    return _extend(mesh, parts)


def extend_rows(mesh: LocalMesh, rows: list[Floats]) -> Floats:
    """The same for fields given as the rows of the rank's subdomains, shape (rows, components, m)."""
    counts = [piece.subdomain.cell_count for piece in mesh.pieces]
    return _extend(mesh, [(part[:count], part[count:]) for part, count in zip(rows, counts, strict=True)])


def _extend(mesh: LocalMesh, parts: list[tuple[Floats, Floats]]) -> Floats:
    blocks = [cells[piece.cells] for piece, (cells, _) in zip(mesh.pieces, parts, strict=True)]
    for piece, (cells, boundary) in zip(mesh.pieces, parts, strict=True):
        faces = piece.ghost_rows - len(cells)
        blocks.append(np.zeros((np.count_nonzero(faces < 0), *cells.shape[1:])))
        blocks.append(boundary[faces[faces >= 0]])
    extended = np.concatenate(blocks)
    behind = mesh.halo.fetch(extended)
    if extended.shape[1] == 3:
        mesh.periodic_ghosts.transform(behind if behind.ndim == 3 else behind[..., None])
    coupled = np.flatnonzero(mesh.rim.patches < 0)
    extended[mesh.size + coupled] = behind[coupled]
    return extended


def subdomain_rows(mesh: LocalMesh, extended: Floats) -> Iterator[tuple[Subdomain, Floats]]:
    """The inverse of `extend_rows`. A shared subdomain goes to the first rank of its group."""
    cell, ghost = 0, mesh.size
    for piece in mesh.pieces:
        subdomain = piece.subdomain
        if mesh.group.size == 1 and len(mesh.pieces) == 1:
            yield subdomain, extended
            return
        on_boundary = np.flatnonzero(piece.ghost_rows >= subdomain.cell_count)
        cells, faces = extended[cell : cell + piece.cell_count], extended[ghost + on_boundary]
        cell, ghost = cell + piece.cell_count, ghost + len(piece.ghost_rows)
        shares = mesh.group.gather((piece.cells, cells, piece.ghost_rows[on_boundary], faces))
        if mesh.group.is_root:
            rows = np.empty((subdomain.row_count, *extended.shape[1:]))
            for cell_rows, cell_values, face_rows, face_values in shares:
                rows[cell_rows], rows[face_rows] = cell_values, face_values
            yield subdomain, rows
