"""The cells of one subdomain that one rank owns, and what lies behind each of their boundary faces."""

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, fields

import numpy as np

from foamrom.arrays import Bools, Floats, Ints
from foamrom.compiler import compiled
from foamrom.discretisation.mesh.subdomain import Subdomain
from foamrom.errors import FoamromError
from foamrom.openfoam.case.couples import rotation_about
from foamrom.openfoam.case.poly_mesh import Patch, PolyMesh, mesh_geometry
from foamrom.parallel.communicator import Communicator
from foamrom.parallel.layout import Layout
from foamrom.parallel.threads import over_rows

PROCESSOR_TYPES = frozenset({"processor", "processorCyclic", "nonConformalProcessorCyclic"})
_CYCLIC_TYPES = frozenset({"cyclic", "cyclicSlip"})

#: A patch of one subdomain that faces another: (its subdomain, the other subdomain, the cyclic's name or "").
_Key = tuple[int, int, str]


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


def cut_piece(index: int, mesh: PolyMesh, cells: slice, sliding: Collection[str] = ()) -> tuple[Piece, PieceGeometry]:
    geometry = mesh_geometry(mesh)
    boundary, empty = _patch_faces(mesh, empty=False), _patch_faces(mesh, empty=True)
    normals = unit_vectors(geometry.face_areas[boundary])
    to_cell = geometry.cell_centres[mesh.owner[boundary]] - geometry.face_centres[boundary]
    distances = -np.sum(normals * to_cell, axis=1)
    subdomain = Subdomain(index, mesh.layout, mesh.owner[boundary], normals, distances, frozenset(sliding))

    def owned(labels: Ints) -> np.ndarray:
        return (labels >= cells.start) & (labels < cells.stop)

    has_owner, has_neighbour = owned(mesh.owner[: len(mesh.neighbour)]), owned(mesh.neighbour)
    is_inner = has_owner & has_neighbour
    cut = np.flatnonzero(has_owner != has_neighbour)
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


@dataclass(frozen=True, eq=False)
class Side:
    """What the cells on one side of a coupled patch tell the other side."""

    cells: Ints  # Global indices.
    to_cell: Floats
    normals: Floats
    centres: Floats


@dataclass(frozen=True, eq=False)
class Boundary:
    """One entry for each ghost."""

    sources: Ints  # The global index of the cell that gives the value.
    positions: Floats
    rotations: Floats  # (ghosts, 3, 3)
    patches: Ints  # The index of a physical patch, or -1 where a cell lies behind the face.
    periodic: Bools

    @classmethod
    def joined(cls, parts: Sequence["Boundary"]) -> "Boundary":
        return cls(*(np.concatenate([getattr(part, item.name) for part in parts]) for item in fields(cls)))


def exchange_sides(
    comm: Communicator, layout: Layout, pieces: list[tuple[Piece, PieceGeometry]], first_cells: Ints
) -> dict[_Key, Side]:
    """The far sides of all coupled patches of this rank's subdomains."""
    outgoing: dict[int, dict[_Key, Side]] = {}
    for piece, geometry in pieces:
        subdomain = piece.subdomain
        if layout.ranks_of(subdomain.index)[0] != comm.rank:
            continue
        for patch, faces in subdomain.patch_faces():
            if (key := _key(subdomain.index, patch)) and 0 <= key[1] < layout.subdomains:
                side = _side(piece, geometry, first_cells[subdomain.index], faces)
                for rank in layout.ranks_of(key[1]):
                    outgoing.setdefault(rank, {})[key] = side
    return {key: side for sides in comm.deliver(outgoing).values() for key, side in sides.items()}


def build_boundary(
    piece: Piece, geometry: PieceGeometry, first_cell: int, sides: dict[_Key, Side], boundary_file: str
) -> Boundary:
    subdomain = piece.subdomain
    count = len(subdomain.face_cells)
    sources = first_cell + subdomain.face_cells.astype(np.int64)
    beyond = np.zeros((count, 3))
    rotations = np.tile(np.eye(3), (count, 1, 1))
    patches = np.full(count, -1)
    periodic = np.zeros(count, bool)
    physical = [patch.name for patch in subdomain.layout.patches if patch.type not in PROCESSOR_TYPES]
    by_name = {patch.name: patch for patch in subdomain.layout.patches}

    def join(faces: slice, side: Side, cyclic: Patch | None) -> None:
        centres = geometry.boundary_centres[faces]
        rotation = _cyclic_rotation(cyclic, subdomain.normals[faces], centres, side) if cyclic else np.eye(3)
        sources[faces] = side.cells
        beyond[faces] = side.to_cell @ rotation.T
        rotations[faces] = rotation
        periodic[faces] = cyclic is not None

    for patch, faces in subdomain.patch_faces():
        normals = subdomain.normals[faces]
        if not len(normals):
            continue
        if patch.type == "wedge":
            rotations[faces] = _wedge_rotation(normals.mean(axis=0))
            periodic[faces] = True
            beyond[faces] = _mirrored(geometry.boundary_to_cell[faces], normals)
        elif patch.type in _CYCLIC_TYPES and "neighbourPatch" not in patch.entries:
            # foam-extend keeps both halves in one patch.
            if patch.size % 2:
                raise FoamromError(f"{boundary_file}: patch {patch.name} has neither a neighbourPatch nor two halves.")
            halves = slice(faces.start, faces.start + patch.size // 2), slice(faces.start + patch.size // 2, faces.stop)
            for here, there in (halves, halves[::-1]):
                join(here, _side(piece, geometry, first_cell, there), patch)
        elif key := _key(subdomain.index, patch):
            cyclic = by_name.get(key[2])
            side = sides.get((key[1], key[0], str(cyclic.entries.get("neighbourPatch")) if cyclic else ""))
            centres = geometry.boundary_centres[faces]
            if side is None or len(side.cells) != len(normals) or not (cyclic or _touch(side, centres)):
                raise FoamromError(
                    f"{boundary_file}: patch {patch.name} has no matching patch on its other side. "
                    "Check that all processor folders come from one decomposition, and run checkMesh."
                )
            join(faces, side, cyclic)
        else:
            patches[faces] = physical.index(patch.name)
    cut = len(geometry.cut_centres)
    rows = piece.ghost_rows[cut:] - subdomain.cell_count
    return Boundary(
        np.concatenate([first_cell + piece.ghost_rows[:cut], sources[rows]]),
        np.concatenate([geometry.cut_centres, (geometry.boundary_centres + beyond)[rows]]),
        np.concatenate([np.tile(np.eye(3), (cut, 1, 1)), rotations[rows]]),
        np.concatenate([np.full(cut, -1), patches[rows]]),
        np.concatenate([np.zeros(cut, bool), periodic[rows]]),
    )


def _side(piece: Piece, geometry: PieceGeometry, first_cell: int, faces: slice) -> Side:
    cells = first_cell + piece.subdomain.face_cells[faces]
    normals = piece.subdomain.normals[faces]
    return Side(cells, geometry.boundary_to_cell[faces], normals, geometry.boundary_centres[faces])


def _key(subdomain: int, patch: Patch) -> _Key | None:
    if patch.type in _CYCLIC_TYPES:
        return subdomain, subdomain, patch.name
    if patch.type in PROCESSOR_TYPES:
        other = patch.entries.get("neighbProcNo")
        return subdomain, other if isinstance(other, int) else -1, str(patch.entries.get("referPatch", ""))
    return None


def _touch(side: Side, centres: Floats) -> bool:
    gaps = np.linalg.norm(side.centres - centres, axis=1)
    return bool(np.all(gaps <= 0.5 * np.linalg.norm(side.to_cell, axis=1)))


def _mirrored(vectors: Floats, normals: Floats) -> Floats:
    return vectors - 2 * normals * np.sum(vectors * normals, axis=1, keepdims=True)


def _wedge_rotation(normal: Floats) -> Floats:
    """From a cell to its image behind the wedge. The wedge straddles the nearest coordinate plane."""
    middle = np.sign(normal) * (np.abs(normal) == np.abs(normal).max())
    half = _rotation_between(middle, normal / np.linalg.norm(normal))
    return half @ half


def _cyclic_rotation(patch: Patch, normals: Floats, centres: Floats, side: Side) -> Floats:
    """From the far side's frame to this side's."""
    kind = patch.entries.get("transformType", patch.entries.get("transform"))
    if kind == "translational":
        return np.eye(3)
    if kind == "rotational" and "rotationAxis" in patch.entries:
        axis = np.array(patch.entries["rotationAxis"], float)
        axis /= np.linalg.norm(axis)
        origin = np.array(patch.entries.get("rotationCentre", (0, 0, 0)), float)
        here, there = np.cross(axis, centres - origin), np.cross(axis, side.centres - origin)
        return rotation_about(axis, np.arctan2(np.cross(there, here).sum(axis=0) @ axis, np.sum(there * here)))
    return _rotation_between(-side.normals[0], normals[0])


def _rotation_between(start: Floats, end: Floats) -> Floats:
    axis = np.cross(start, end)
    sine = float(np.linalg.norm(axis))
    # Rounded point coordinates tilt the faces of a translational pair slightly.
    return np.eye(3) if sine < 1e-4 else rotation_about(axis / sine, float(np.arctan2(sine, start @ end)))
