"""The part of a case's mesh that one rank owns, joined to the rest through ghosts."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from foamrom.arrays import Floats, Ints
from foamrom.compiler import compiled
from foamrom.discretisation.mesh.interfaces import Interfaces, Rim, interface_outlines, join_interfaces
from foamrom.discretisation.mesh.overlaps import Polygons
from foamrom.discretisation.mesh.piece import (
    PROCESSOR_TYPES,
    Boundary,
    Piece,
    PieceGeometry,
    build_boundary,
    cut_piece,
    exchange_sides,
)
from foamrom.discretisation.space import Ghosts
from foamrom.errors import FoamromError
from foamrom.openfoam.case.directory import Case
from foamrom.openfoam.case.poly_mesh import Patch
from foamrom.openfoam.setup.moved_mesh import SlidingCouple, sliding_couples
from foamrom.parallel.communicator import Communicator, on_root
from foamrom.parallel.halo import Halo
from foamrom.parallel.layout import Layout, share

NO_AXES = "The empty patches leave no coordinate axis for the flow to vary along. Run checkMesh."


@dataclass(frozen=True, eq=False)
class LocalMesh:
    """n cells and the faces around them. Empty faces are left out, and vectors have three components.

    The last faces form the boundary, which as in a processor's mesh includes those between ranks.
    Behind each lies a ghost, numbered from n upwards, so that a face always
    has an owner and a neighbour, and its area vector points to the neighbour. The pieces' ghosts come first, and
    then those of the `interfaces`, for which no file has a row.
    """

    pieces: list[Piece]
    #: The ranks that share this rank's subdomain.
    group: Communicator
    #: The case's own patches, without those between processors.
    patches: tuple[Patch, ...]
    #: The axes along which the flow varies; none if the empty patches make no sense.
    axes: tuple[int, ...]
    box: Floats  # (2, 3), of the whole case.
    volumes: Floats
    bounds_of_pieces: list[Callable[[], Floats]]
    centres: Floats  # Of the cells, then the ghosts.
    owners: Ints
    neighbours: Ints
    areas: Floats
    face_centres: Floats
    boundary: Boundary
    interfaces: Interfaces
    sliding_couples: list[SlidingCouple]
    halo: Halo
    #: The ghosts that stand for cells, and their part of the halo.
    coupled: Ints
    coupled_halo: Halo

    @property
    def comm(self) -> Communicator:
        return self.halo.comm

    @property
    def size(self) -> int:
        return len(self.volumes)

    @property
    def boundary_faces(self) -> slice:
        return slice(len(self.owners) - self.halo.size, len(self.owners))

    @property
    def sliding_patches(self) -> frozenset[str]:
        return self.pieces[0].subdomain.sliding

    @property
    def overlap_count(self) -> int:
        return len(self.interfaces.parents)

    @property
    def has_rows_of_a_file(self) -> bool:
        """Whether an extended field is, row for row, the field of one whole subdomain."""
        return len(self.pieces) == self.group.size == 1 and not self.overlap_count

    def whole_areas(self) -> Floats:
        """The faces' areas before any was split, and so with none for the overlaps."""
        if not len(self.interfaces.split):
            return self.areas
        areas = self.areas.copy()
        areas[self.boundary_faces][self.interfaces.split] = self.interfaces.whole_areas
        areas[len(areas) - self.overlap_count :] = 0.0
        return areas

    @cached_property
    def bounds(self) -> Floats:
        """The cells' bounding boxes, (n, 2, 3). Finding them frees the mesh's points."""
        return _joined([self.bounds_of_pieces.pop(0)() for _ in self.pieces])

    @cached_property
    def cell_faces(self) -> tuple[Ints, Ints]:
        """Offsets and faces: cell c has the faces from offsets[c] up to offsets[c + 1]."""
        counts = sum(np.bincount(cells, minlength=self.size)[: self.size] for cells in (self.owners, self.neighbours))
        offsets = np.append(0, np.cumsum(counts))
        faces = np.empty(offsets[-1], np.int32)
        _list_faces(self.owners, self.neighbours, offsets[:-1].copy(), faces)
        return offsets, faces

    @cached_property
    def cells_at_boundary(self) -> Ints:
        # np.unique would take longer.
        is_next = np.zeros(self.size, bool)
        is_next[self.owners[self.boundary_faces]] = True
        return np.flatnonzero(is_next)

    @cached_property
    def coupled_ghosts(self) -> Ghosts:
        """Just those, with no boundary condition. They turn vectors across rotational patches."""
        rotations = self.boundary.rotations[self.coupled]
        turned = np.flatnonzero(np.any(rotations != np.eye(3), axis=(1, 2)))
        return Ghosts(self.coupled_halo, turned, rotations[turned])

    def ghosts_on(self, names: list[str]) -> Ints:
        numbers = [number for number, patch in enumerate(self.patches) if patch.name in names]
        return np.flatnonzero(np.isin(self.boundary.patches, numbers))


def load_local_mesh(case: Case, comm: Communicator) -> LocalMesh:
    layout = Layout(case.subdomains, comm.size)
    couples = on_root(comm, lambda: sliding_couples(case))
    sliding = {name for couple in couples for name in couple.patches}
    loaded = [_load_piece(case, index, layout, comm.rank, sliding) for index in layout.subdomains_of(comm.rank)]
    parts = [part for part, _ in loaded]
    pieces, geometries = [piece for piece, _ in parts], [geometry for _, geometry in parts]
    group = comm.split(pieces[0].subdomain.index) if comm.size > case.subdomains else Communicator()
    counts = np.zeros(case.subdomains, np.int64)
    for piece in pieces:
        counts[piece.subdomain.index] = piece.cell_count
    first_cells = np.concatenate([[0], np.cumsum(comm.sum(counts))])
    sides = exchange_sides(comm, layout, parts, first_cells)
    boundaries = [
        build_boundary(piece, geometry, first_cells[piece.subdomain.index], sides, _boundary_file(case, piece))
        for piece, geometry in parts
    ]
    boundary = Boundary.joined(boundaries)
    starts = np.cumsum([0] + [piece.cell_count for piece in pieces]).astype(np.int32)
    size = int(starts[-1])

    def by_face(arrays: list[Any]) -> Any:
        """Inner faces of all pieces first, then their boundaries."""
        if len(arrays) == 1:
            return arrays[0]
        halves = [np.split(array, [len(g.neighbours)]) for array, g in zip(arrays, geometries, strict=True)]
        return np.concatenate([half[side] for side in (0, 1) for half in halves])

    def numbered(cells: list[Ints]) -> list[Ints]:
        return [part + start if start else part for part, start in zip(cells, starts, strict=False)]

    patches = _shared_patches(case, comm, pieces)
    axes = _flow_axes(comm.sum(sum(geometry.empty_normals for geometry in geometries)))
    centres = _joined([geometry.centres for geometry in geometries])
    owners = by_face(numbered([geometry.owners for geometry in geometries]))
    areas = by_face([geometry.areas for geometry in geometries])
    face_centres = by_face([geometry.face_centres for geometry in geometries])
    inner = len(owners) - len(boundary.sources)
    rim = Rim(owners[inner:], areas[inner:], face_centres[inner:], boundary)
    rim, interfaces = join_interfaces(comm, patches, axes, [outlines for _, outlines in loaded], rim, centres, sliding)
    if len(interfaces.split):
        owners = np.concatenate([owners[:inner], rim.owners])
        areas = np.concatenate([areas[:inner], rim.areas])
        face_centres = np.concatenate([face_centres[:inner], rim.centres])
        boundary = rim.boundary
    ghosts = np.arange(size, size + len(boundary.sources), dtype=np.int32)
    coupled = np.flatnonzero(boundary.patches < 0)
    return LocalMesh(
        pieces=pieces,
        group=group,
        patches=patches,
        axes=axes,
        box=_whole_box(comm, [geometry.box for geometry in geometries]),
        volumes=_joined([geometry.volumes for geometry in geometries]),
        bounds_of_pieces=[geometry.find_bounds for geometry in geometries],
        centres=np.concatenate([centres, boundary.positions]),
        owners=owners,
        neighbours=np.concatenate([*numbered([geometry.neighbours for geometry in geometries]), ghosts]),
        areas=areas,
        face_centres=face_centres,
        boundary=boundary,
        interfaces=interfaces,
        sliding_couples=couples,
        halo=Halo(comm, size, boundary.sources),
        coupled=coupled,
        coupled_halo=Halo(comm, size, boundary.sources[coupled]),
    )


def cell_count(mesh: LocalMesh) -> int:
    """Of the whole case."""
    return int(mesh.halo.offsets[-1])


def _load_piece(
    case: Case, index: int, layout: Layout, rank: int, sliding: set[str]
) -> tuple[tuple[Piece, PieceGeometry], dict[str, Polygons]]:
    mesh = case.read_mesh(index)
    ranks = layout.ranks_of(index)
    cells = share(mesh.cell_count, rank - ranks.start, len(ranks))
    return cut_piece(index, mesh, cells, sliding), interface_outlines(mesh, cells)


def _joined(arrays: list[Any]) -> Any:
    return arrays[0] if len(arrays) == 1 else np.concatenate(arrays)


def _boundary_file(case: Case, piece: Piece) -> str:
    return str(case.mesh_files(piece.subdomain.index)[0].with_name("boundary"))


def _shared_patches(case: Case, comm: Communicator, pieces: list[Piece]) -> tuple[Patch, ...]:
    def physical(piece: Piece) -> tuple[Patch, ...]:
        return tuple(patch for patch in piece.subdomain.layout.patches if patch.type not in PROCESSOR_TYPES)

    shared = comm.broadcast(physical(pieces[0]))
    names = [patch.name for patch in shared]
    for piece in pieces:
        if [patch.name for patch in physical(piece)] != names:
            raise FoamromError(
                f"{_boundary_file(case, piece)}: the patches differ from those of the first processor "
                f"({', '.join(names)}). Decompose the case again."
            )
    return shared


def _flow_axes(empty_normals: Floats) -> tuple[int, ...]:
    """None if the empty patches are not normal to the axes, as OpenFOAM needs them."""
    largest = empty_normals.max()
    unused = empty_normals > 1e-3 * largest
    return () if np.any(unused & (empty_normals < 0.99 * largest)) else tuple(np.flatnonzero(~unused).tolist())


def _whole_box(comm: Communicator, of_pieces: list[Floats]) -> Floats:
    boxes = np.concatenate(comm.all_gather(of_pieces))
    return np.array([boxes[:, 0].min(axis=0), boxes[:, 1].max(axis=0)])


@compiled
def _list_faces(owners: Ints, neighbours: Ints, free: Ints, faces: Ints) -> None:
    """`free` holds the first place of each cell, and is used up."""
    for face in range(len(owners)):
        for cell in (owners[face], neighbours[face]):
            if cell < len(free):
                faces[free[cell]] = face
                free[cell] += 1
