"""The cells of one subdomain that one rank owns, with the faces around them."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from foamrom.arrays import Floats, Ints
from foamrom.compiler import compiled
from foamrom.discretisation.mesh.subdomain import Subdomain
from foamrom.openfoam.case.geometry import mesh_geometry
from foamrom.openfoam.case.poly_mesh import PolyMesh
from foamrom.parallel.threads import over_rows


@dataclass(frozen=True, eq=False)
class Piece:
    """Each boundary face has a ghost: first those that cut the subdomain, then the subdomain's own."""

    subdomain: Subdomain
    cells: slice
    #: For each ghost, the subdomain's row that it stands for: a cell, or a boundary face.
    ghost_rows: Ints

    @property
    def cell_count(self) -> int:
        return self.cells.stop - self.cells.start


@dataclass(frozen=True, eq=False)
class PieceGeometry:
    volumes: Floats
    centres: Floats
    #: Gives each cell's bounding box, (cells, 2, 3).
    find_bounds: Callable[[], Floats]
    box: Floats  # Of the subdomain.
    #: Faces between two of the piece's cells, then the boundary faces in the order of the ghosts.
    owners: Ints
    neighbours: Ints  # Inner faces only.
    areas: Floats
    face_centres: Floats
    #: For each of the subdomain's boundary rows, the face centre and the vector from it to its cell.
    boundary_centres: Floats
    boundary_to_cell: Floats
    #: The centres of the cells behind the faces that cut the subdomain.
    cut_centres: Floats
    #: Per axis, the sum of |normal| over the empty faces.
    empty_normals: Floats


def cut_piece(index: int, mesh: PolyMesh, cells: slice) -> tuple[Piece, PieceGeometry]:
    geometry = mesh_geometry(mesh)
    boundary, empty = _patch_faces(mesh, empty=False), _patch_faces(mesh, empty=True)
    normals = unit_vectors(geometry.face_areas[boundary])
    to_cell = geometry.cell_centres[mesh.owner[boundary]] - geometry.face_centres[boundary]
    subdomain = Subdomain(index, mesh.layout, mesh.owner[boundary], normals, -np.sum(normals * to_cell, axis=1))

    def owned(labels: Ints) -> np.ndarray:
        return (labels >= cells.start) & (labels < cells.stop)

    has_owner, has_neighbour = owned(mesh.owner[: len(mesh.neighbour)]), owned(mesh.neighbour)
    is_inner, cut = has_owner & has_neighbour, np.flatnonzero(has_owner != has_neighbour)
    flipped = has_neighbour[cut]
    beyond = np.where(flipped, mesh.owner[cut], mesh.neighbour[cut])
    own_boundary = np.flatnonzero(owned(subdomain.face_cells))
    if cells.stop - cells.start == mesh.cell_count and not len(empty):
        # The usual case of a large mesh, which is worth doing without a copy.
        owners, neighbours, areas, centres = mesh.owner, mesh.neighbour, geometry.face_areas, geometry.face_centres
    else:
        faces = np.concatenate([np.flatnonzero(is_inner), cut, boundary[own_boundary]])
        owners, neighbours = mesh.owner[faces] - cells.start, mesh.neighbour[is_inner] - cells.start
        areas, centres = (np.take(vectors, faces, axis=0) for vectors in (geometry.face_areas, geometry.face_centres))
        turned = len(neighbours) + np.flatnonzero(flipped)
        owners[turned] = mesh.neighbour[cut[flipped]] - cells.start
        areas[turned] *= -1.0
    outline = mesh.points, mesh.face_offsets, mesh.face_points, mesh.owner, mesh.neighbour
    return Piece(subdomain, cells, np.concatenate([beyond, mesh.cell_count + own_boundary])), PieceGeometry(
        volumes=geometry.cell_volumes[cells],
        centres=geometry.cell_centres[cells],
        find_bounds=lambda: _cell_bounds(outline, cells),
        box=np.array([[axis.min(initial=np.inf), axis.max(initial=-np.inf)] for axis in mesh.points.T]).T,
        owners=owners.astype(np.int32, copy=False),
        neighbours=neighbours.astype(np.int32, copy=False),
        areas=areas,
        face_centres=centres,
        boundary_centres=geometry.face_centres[boundary],
        boundary_to_cell=to_cell,
        cut_centres=geometry.cell_centres[beyond],
        empty_normals=np.abs(unit_vectors(geometry.face_areas[empty[owned(mesh.owner[empty])]])).sum(axis=0),
    )


def _patch_faces(mesh: PolyMesh, empty: bool) -> Ints:
    ranges = [np.arange(p.start, p.start + p.size) for p in mesh.patches if (p.type == "empty") == empty]
    return np.concatenate([np.empty(0, int), *ranges])


def unit_vectors(areas: Floats) -> Floats:
    return areas / np.maximum(np.linalg.norm(areas, axis=1, keepdims=True), 1e-300)


def _cell_bounds(outline: tuple[Floats, Ints, Ints, Ints, Ints], cells: slice) -> Floats:
    bounds = np.empty((cells.stop - cells.start, 2, 3))
    over_rows(lambda a, b: _find_bounds(*outline, bounds[a:b], cells.start + a, cells.start + b), len(bounds))
    return bounds


@compiled
def _find_bounds(
    points: Floats,
    offsets: Ints,
    face_points: Ints,
    owner: Ints,
    neighbour: Ints,
    bounds: Floats,
    start: int,
    stop: int,
) -> None:
    for row in range(stop - start):
        for axis in range(3):
            bounds[row, 0, axis], bounds[row, 1, axis] = np.inf, -np.inf
    for face in range(len(owner)):
        first, second = owner[face], neighbour[face] if face < len(neighbour) else owner[face]
        for axis in range(3 * (start <= first < stop or start <= second < stop)):
            low, high = np.inf, -np.inf
            for corner in range(offsets[face], offsets[face + 1]):
                value = points[face_points[corner], axis]
                low, high = min(low, value), max(high, value)
            for cell in (first, second):
                if start <= cell < stop:
                    bounds[cell - start, 0, axis] = min(bounds[cell - start, 0, axis], low)
                    bounds[cell - start, 1, axis] = max(bounds[cell - start, 1, axis], high)
