"""Moving fields between subdomain files and a rank's extended arrays, whole or a block of values at a time."""

import os
import threading
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import IO

import numpy as np

from foamrom.arrays import Bools, Floats, Ints
from foamrom.discretisation.mesh.local_mesh import LocalMesh
from foamrom.discretisation.mesh.piece import Piece
from foamrom.discretisation.mesh.subdomain import Subdomain, rows_of
from foamrom.discretisation.mesh.turning import COMPONENT_PLACES
from foamrom.errors import FoamromError
from foamrom.openfoam.case.directory import Case
from foamrom.openfoam.case.field import Field
from foamrom.openfoam.case.folders import Time
from foamrom.openfoam.case.zones import zone_cells
from foamrom.openfoam.syntax.foam_file import reserve
from foamrom.parallel.halo import move_rows
from foamrom.parallel.threads import thread_map
from foamrom.progress import Advance

Snapshot = tuple[Case, Time]


@dataclass(frozen=True)
class Segment:
    """Consecutive float64 values in a case's own file, or in the open scratch file with this descriptor."""

    file: Path | int
    offset: int
    length: int

    def read(self, start: int, target: Floats) -> None:
        descriptor = self.file if isinstance(self.file, int) else os.open(self.file, os.O_RDONLY)
        try:
            rest, offset = target.data.cast("B"), self.offset + 8 * start
            while rest and (count := os.preadv(descriptor, [rest], offset)):
                rest, offset = rest[count:], offset + count
        finally:
            if descriptor is not self.file:
                os.close(descriptor)
        if rest:
            raise FoamromError(f"{self.file}: changed while it was being read. Run again once it is written.")


class Scratch:
    """Where values go that no file holds as they are: parsed, unpacked or resampled ones. Threads may share it."""

    def __init__(self, file: IO[bytes]) -> None:
        self._descriptor = file.fileno()
        self._lock = threading.Lock()
        self.size = 0

    def add(self, values: Floats) -> Segment:
        rest = np.ascontiguousarray(values, float).reshape(-1).view(np.uint8).data
        with self._lock:
            offset, self.size = self.size, self.size + len(rest)
        segment = Segment(self._descriptor, offset, values.size)
        reserve(self._descriptor, offset, len(rest))
        while rest:
            count = os.pwrite(self._descriptor, rest, offset)
            rest, offset = rest[count:], offset + count
        return segment


@dataclass(frozen=True, eq=False)
class SnapshotFiles:
    """Each snapshot is an array of the given shape, in segments."""

    segments: list[list[Segment]]
    shape: tuple[int, int]
    #: Values in a case's own files are read unchecked. This reads them with care, and raises what it finds.
    find_damage: Callable[[], None]

    def __len__(self) -> int:
        return len(self.segments)

    def select(self, snapshots: Sequence[int]) -> "SnapshotFiles":
        return replace(self, segments=[self.segments[number] for number in snapshots])

    def read(self, number: int, start: int, target: Floats) -> None:
        """Fill the flat array `target` with one snapshot's values from index `start` on."""
        for segment in self.segments[number]:
            if start < segment.length and len(target):
                part, target = target[: segment.length - start], target[segment.length - start :]
                segment.read(start, part)
            start = max(start - segment.length, 0)


def read_extended(mesh: LocalMesh, case: Case, time: Time, name: str) -> Floats:
    """A stored field on the rank's cells and ghosts: shape (n + ghosts, components)."""
    parts = []
    for piece in mesh.pieces:
        field = piece.subdomain.read(case, time, name)
        parts.append((field.internal, piece.subdomain.boundary_values(field)))
    return _extend(mesh, parts)


def read_at_patches(mesh: LocalMesh, case: Case, time: Time, name: str) -> Floats:
    """The same, with zeros but on the boundary and in the cells next to it. A binary file is hardly read."""
    fields = [piece.subdomain.read(case, time, name, in_place=True) for piece in mesh.pieces]
    extended = np.zeros((len(mesh.centres), fields[0].internal.shape[1]))
    cells = mesh.cells_at_boundary
    move_rows(_in_cells(mesh, fields, cells), np.arange(len(cells)), extended, cells, adding=False)
    ghosts = [
        _ghost_values(piece, piece.subdomain.boundary_values(field))
        for piece, field in zip(mesh.pieces, fields, strict=True)
    ]
    extended[mesh.size : len(extended) - mesh.overlap_count] = np.concatenate(ghosts)
    return extended


def read_cells(mesh: LocalMesh, case: Case, time: Time, name: str, cells: Ints) -> Floats:
    """The same at some of the rank's cells, which rise. It is not checked, and a binary file is hardly read."""
    return _in_cells(mesh, [piece.subdomain.read(case, time, name, in_place=True) for piece in mesh.pieces], cells)


def _in_cells(mesh: LocalMesh, fields: Sequence[Field], cells: Ints) -> Floats:
    parts = []
    first = 0
    for piece, field in zip(mesh.pieces, fields, strict=True):
        labels = cells[(cells >= first) & (cells < first + piece.cell_count)] - first + piece.cells.start
        parts.append(rows_of(field.internal, labels))
        first += piece.cell_count
    return np.concatenate(parts)


def index_snapshots(
    mesh: LocalMesh, snapshots: Sequence[Snapshot], name: str, scratch: Scratch, advance: Advance
) -> SnapshotFiles:
    """As extended fields that still need `fill_coupled`. Binary cell values are left where they are."""

    def index(snapshot: Snapshot) -> list[Segment]:
        cells, ghosts = [], []
        for piece in mesh.pieces:
            field = piece.subdomain.read(*snapshot, name, in_place=True)
            if field.offset is None:
                cells.append(scratch.add(field.internal[piece.cells]))
            else:
                width = field.internal.shape[1]
                file = snapshot[0].field_file(piece.subdomain.index, snapshot[1], name)
                cells.append(Segment(file, field.offset + 8 * width * piece.cells.start, width * piece.cell_count))
            ghosts.append(scratch.add(_ghost_values(piece, piece.subdomain.boundary_values(field))))
        if mesh.overlap_count:
            ghosts.append(scratch.add(np.zeros((mesh.overlap_count, field.internal.shape[1]))))
        advance(1)
        return cells + ghosts

    def find_damage() -> None:
        for snapshot in snapshots:
            for piece in mesh.pieces:
                if np.abs(piece.subdomain.read(*snapshot, name).internal).max(initial=0.0) > 1e100:
                    file = snapshot[0].field_file(piece.subdomain.index, snapshot[1], name)
                    raise FoamromError(f"{file}: has values beyond 1e100. Did the solver diverge? Change -time.")

    segments = thread_map(index, snapshots)
    width = mesh.pieces[0].subdomain.read(*snapshots[0], name, in_place=True).internal.shape[1]
    for (case, time), parts in zip(snapshots, segments, strict=True):
        if sum(segment.length for segment in parts) != width * len(mesh.centres):
            raise FoamromError(f"{case.path}: {name} has other components at time {time.name} than at first.")
    return SnapshotFiles(segments, (len(mesh.centres), width), find_damage)


def extend_rows(mesh: LocalMesh, rows: list[Floats]) -> Floats:
    """From the rows of the rank's subdomains, shape (rows, components, m), to an extended field.

    Those of one whole subdomain are one already, and are filled in place.
    """
    if mesh.has_rows_of_a_file:
        return fill_coupled(mesh, np.ascontiguousarray(rows[0], float))
    counts = [piece.subdomain.cell_count for piece in mesh.pieces]
    return _extend(mesh, [(part[:count], part[count:]) for part, count in zip(rows, counts, strict=True)])


def fill_coupled(mesh: LocalMesh, extended: Floats) -> Floats:
    """Give the ghosts that stand for cells their values, in place. Collective."""
    behind = mesh.coupled_halo.fetch(extended)
    if len(mesh.coupled_ghosts.turned) and (places := COMPONENT_PLACES.get(extended.shape[1])) is not None:
        tensors = behind.reshape(len(behind), extended.shape[1], -1).take(places, axis=1)
        behind.reshape(len(behind), extended.shape[1], -1)[:, places] = mesh.coupled_ghosts.transform(tensors)
    extended[mesh.size + mesh.coupled] = behind
    return extended


def _extend(mesh: LocalMesh, parts: list[tuple[Floats, Floats]]) -> Floats:
    blocks = [cells[piece.cells] for piece, (cells, _) in zip(mesh.pieces, parts, strict=True)]
    blocks += [_ghost_values(piece, boundary) for piece, (_, boundary) in zip(mesh.pieces, parts, strict=True)]
    blocks.append(np.zeros((mesh.overlap_count, *blocks[0].shape[1:])))
    return fill_coupled(mesh, np.concatenate(blocks))


def _ghost_values(piece: Piece, boundary: Floats) -> Floats:
    """From the subdomain's boundary rows. The faces that cut it get zeros."""
    if piece.cell_count == piece.subdomain.cell_count:
        return boundary
    faces = piece.ghost_rows - piece.subdomain.cell_count
    return np.concatenate([np.zeros((np.count_nonzero(faces < 0), *boundary.shape[1:])), boundary[faces[faces >= 0]]])


def subdomain_rows(mesh: LocalMesh, extended: Floats) -> Iterator[tuple[Subdomain, Floats]]:
    """The inverse of `extend_rows`. A shared subdomain goes to the first rank of its group."""
    if mesh.overlap_count:
        extended = np.concatenate([extended[: mesh.size], mesh.interfaces.on_faces(extended[mesh.size :])])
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


def in_zones(mesh: LocalMesh, case: Case, names: Sequence[str]) -> Bools:
    """For each of the rank's cells, whether it lies in one of these cell zones."""
    parts = []
    for piece in mesh.pieces:
        inside = np.zeros(piece.subdomain.cell_count, bool)
        inside[zone_cells(case, piece.subdomain.index, names, len(inside))] = True
        parts.append(inside[piece.cells])
    return np.concatenate(parts)
