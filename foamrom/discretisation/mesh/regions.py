"""The cells and faces that an output sums over, and a snapshot's fields on them. What takes a mesh is collective."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np

from foamrom.arrays import Bools, Floats, Ints
from foamrom.discretisation.mesh.local_mesh import LocalMesh, cell_count
from foamrom.discretisation.mesh.mesh_fields import in_zones, read_at_patches, read_extended
from foamrom.discretisation.mesh.subdomain import Subdomain
from foamrom.errors import FoamromError
from foamrom.limits import LARGE_MESH
from foamrom.openfoam.case.directory import Case
from foamrom.openfoam.case.field import read_conditions
from foamrom.openfoam.case.folders import Time
from foamrom.openfoam.case.poly_mesh import mesh_geometry
from foamrom.openfoam.case.zones import FLUX, read_face_zones, read_flux
from foamrom.parallel.communicator import Communicator, on_root
from foamrom.parallel.threads import thread_map

_Item = TypeVar("_Item")
_Result = TypeVar("_Result")

# A patch with less than this share of the largest flow is no inlet and no outlet.
_TRICKLE = 0.02
# So many snapshots may be in memory at once.
_TOGETHER = 4


@dataclass(frozen=True, eq=False)
class Region:
    """A rank's share of some cells or faces."""

    comm: Communicator
    rows: Ints | slice
    sizes: Floats  # Volumes or areas.
    #: 1, or ½ for a face that the meshes on both of its sides list.
    counts: Floats

    @property
    def size(self) -> float:
        """On all ranks."""
        return float(self.comm.sum(self.counts @ self.sizes))

    def values(self, fields: Floats) -> Floats:
        """From extended fields to (places, components, m)."""
        return fields[self.rows]


@dataclass(frozen=True, eq=False)
class Faces(Region):
    """A face's value is the mean of two rows. On a patch, both are its ghost's."""

    rows: Ints
    other_rows: Ints
    areas: Floats
    #: Each face's place in the stored flux, and what turns that into the volume that crosses it the region's way.
    labels: Ints
    to_volume: Floats

    def values(self, fields: Floats) -> Floats:
        values = fields.take(self.rows, axis=0) if fields.flags.c_contiguous else fields[self.rows]
        return values if self.other_rows is self.rows else (values + fields[self.other_rows]) / 2

    def within(self, is_inside: Bools) -> "Faces":
        """Those whose first row is marked."""
        chosen = is_inside[self.rows]
        return replace(self, **{name: part[chosen] for name, part in vars(self).items() if name != "comm"})

    def fluxes(self, fields: Floats) -> Floats:
        """Shape (faces, 1, m), from extended vector fields or from the solver's own flux."""
        if fields.shape[1] == 3:
            return np.einsum("fc,fcm->fm", self.areas, self.values(fields))[:, None]
        return self.to_volume[:, None, None] * fields[self.labels]

    def normal_parts(self, fields: Floats) -> Floats:
        return self.fluxes(fields) / np.maximum(self.sizes, 1e-300)[:, None, None]


def cells_of_zones(mesh: LocalMesh, case: Case, zones: Sequence[str]) -> Region:
    """Without zones, all cells."""
    rows = np.flatnonzero(in_zones(mesh, case, zones)) if zones else slice(mesh.size)
    return Region(mesh.comm, rows, mesh.volumes[rows], np.ones_like(mesh.volumes[rows]))


def outer_patches(mesh: LocalMesh) -> list[str]:
    """Those that bound the fluid. The sides of a sliding interface lie within it."""
    return [patch.name for patch in mesh.patches if not patch.is_constraint and patch.name not in mesh.sliding_patches]


def faces_of_patches(mesh: LocalMesh, patches: Sequence[str], density: float = 1.0) -> Faces:
    """The `density` is that of a solver whose flux is one of mass."""
    labels = []
    first_label = 0
    for piece in mesh.pieces:
        # A ghost that stands for a cell takes the last label, which is none.
        boundary_rows = np.maximum(piece.ghost_rows - piece.subdomain.cell_count, -1)
        labels.append(first_label + np.append(piece.subdomain.boundary_labels(), 0)[boundary_rows])
        first_label += piece.subdomain.face_count
    ghosts = mesh.ghosts_on(list(patches))
    rows = mesh.size + ghosts
    ones = np.ones(len(ghosts))
    areas = mesh.areas[mesh.boundary_faces][ghosts]
    sizes = np.linalg.norm(areas, axis=1)
    return Faces(mesh.comm, rows, sizes, ones, rows, areas, np.hstack(labels)[ghosts], ones / density)


def faces_of_zones(mesh: LocalMesh, case: Case, zones: Sequence[str], density: float = 1.0) -> Faces:
    """A face goes to the rank that has its owner cell."""
    parts = []
    first_cell, first_ghost, first_label = 0, mesh.size, 0
    for piece in mesh.pieces:
        subdomain = piece.subdomain
        whole = case.read_mesh(subdomain.index)
        labels, signs = read_face_zones(case, subdomain.index, zones, len(whole.owner))
        # The subdomain's row beyond each face; none beyond an empty one.
        beyond = np.pad(whole.neighbour, (0, len(whole.owner) - len(whole.neighbour)), constant_values=-1)
        beyond[subdomain.boundary_labels()] = np.arange(subdomain.cell_count, subdomain.row_count)
        owners = whole.owner[labels] - piece.cells.start
        is_ours = (owners >= 0) & (owners < piece.cell_count) & (beyond[labels] >= 0)
        labels, signs = labels[is_ours], signs[is_ours]
        extended_rows = np.zeros(subdomain.row_count, int)
        extended_rows[piece.cells] = first_cell + np.arange(piece.cell_count)
        extended_rows[piece.ghost_rows] = first_ghost + np.arange(len(piece.ghost_rows))
        sides = first_cell + owners[is_ours], extended_rows[beyond[labels]]
        areas = signs[:, None] * mesh_geometry(whole).face_areas[labels]
        parts.append((*sides, areas, first_label + labels, signs, labels >= len(whole.neighbour)))
        first_cell += piece.cell_count
        first_ghost += len(piece.ghost_rows)
        first_label += len(whole.owner)
    rows, other_rows, areas, labels, signs, on_boundary = map(np.concatenate, zip(*parts, strict=True))
    on_patch = np.isin(other_rows - mesh.size, np.flatnonzero(mesh.boundary.patches >= 0))
    rows[on_patch] = other_rows[on_patch]
    counts = np.where(on_boundary & ~on_patch, 0.5, 1.0)
    # A zone may list one side of an interface, or both.
    of_faces = mesh.interfaces.sides[np.isin(mesh.size + mesh.interfaces.split, other_rows)]
    if listed := set().union(*mesh.comm.all_gather(set(of_faces.tolist()))):
        counts[np.isin(other_rows, mesh.size + mesh.interfaces.split) & ~on_patch] = 1 / len(listed)
    return Faces(mesh.comm, rows, np.linalg.norm(areas, axis=1), counts, other_rows, areas, labels, signs / density)


def patch_flows(mesh: LocalMesh, velocities: Floats, factors: Floats) -> tuple[Floats, Floats]:
    """Each patch's area; and the flow out through it, (times, patches), of extended fields times rows of factors."""
    faces = faces_of_patches(mesh, [patch.name for patch in mesh.patches])
    totals = np.zeros((len(mesh.patches), 1 + velocities.shape[2]))
    numbers = mesh.boundary.patches[mesh.boundary.patches >= 0]
    np.add.at(totals, numbers, np.column_stack([faces.sizes, faces.fluxes(velocities)[:, 0]]))
    totals = mesh.comm.sum(totals)
    flows = factors @ totals[:, 1:].T
    # What rounding leaves on a closed patch, beside the fastest flow along any, is no flow.
    fastest = mesh.comm.extremes(np.abs(faces.values(velocities) @ factors[-1]))[1].max(initial=0.0)
    flows[:, np.abs(flows).max(axis=0) < 1e-5 * fastest * totals[:, 0]] = 0.0
    return totals[:, 0], flows


def inlets_and_outlets(flows: Floats) -> tuple[Ints, Ints]:
    """From the flows out of each patch, (times, patches). A jet that blows as it sucks is neither, nor is a trickle."""
    means = flows.mean(axis=0)
    is_steady = np.abs(means) > flows.std(axis=0) / 2
    inlets, outlets = (np.flatnonzero(is_steady & (part > _TRICKLE * np.abs(means).max())) for part in (-means, means))
    return inlets, outlets


def matching_rows(mesh: LocalMesh, whole: LocalMesh) -> Ints:
    """For each extended row, that of the same mesh in another order. A ValueError says how the meshes differ."""
    from scipy.spatial import KDTree

    if whole.size != cell_count(mesh):
        raise ValueError(f"{whole.size} cells, not {cell_count(mesh)}")
    if [patch.name for patch in whole.patches] != [patch.name for patch in mesh.patches]:
        raise ValueError("its patches differ")
    rows = np.zeros(len(mesh.centres), int)
    tolerance = 1e-4 * np.linalg.norm(np.ptp(mesh.box, axis=0))
    groups: list[tuple[Ints, Ints]] = [(np.arange(mesh.size), np.arange(whole.size))]
    groups += [(mesh.size + mesh.ghosts_on([p.name]), whole.size + whole.ghosts_on([p.name])) for p in mesh.patches]
    for ours, theirs in (group for group in groups if len(group[0])):
        distances, nearest = KDTree(whole.centres[theirs]).query(mesh.centres[ours])
        if distances.max() > tolerance:
            raise ValueError("its cells lie elsewhere")
        rows[ours] = theirs[nearest]
    return rows


def over_snapshots(mesh: LocalMesh, function: Callable[[_Item], _Result], items: Sequence[_Item]) -> list[_Result]:
    """The results of a collective function. On a large mesh, a lone rank shares the items out to its threads."""
    if mesh.comm.size > 1 or mesh.size <= LARGE_MESH:
        return [function(item) for item in items]
    groups = (items[first : first + _TOGETHER] for first in range(0, len(items), _TOGETHER))
    return [result for group in groups for result in thread_map(function, group)]


class SnapshotFields(Mapping[str, Floats]):
    """The fields of one time, each read once when it is first asked for. All but the flux are extended.

    With `patches_only`, they are 0 but on the patches and in the cells next to them, and a binary file is hardly read.
    """

    def __init__(self, mesh: LocalMesh, case: Case, time: Time, patches_only: bool = False) -> None:
        self._patches_only = patches_only
        self.mesh = mesh
        self.case = case
        self.time = time
        self._names = sorted(on_root(mesh.comm, lambda: case.field_names(time)))
        self._fields: dict[str, Floats] = {}

    def __getitem__(self, name: str) -> Floats:
        if name == FLUX and name not in self._fields:
            subdomains = [piece.subdomain for piece in self.mesh.pieces]
            parts = [self._flux(subdomain) for subdomain in subdomains]
            self._fields[name] = np.vstack(parts) if parts[1:] else parts[0]
        elif name not in self._fields:
            read = read_at_patches if self._patches_only else read_extended
            self._fields[name] = read(self.mesh, self.case, self.time, name)
        return self._fields[name]

    def _flux(self, subdomain: Subdomain) -> Floats:
        if not self._patches_only:
            return read_flux(self.case, subdomain.index, self.time, subdomain.layout)
        source = self.case.copy.require(subdomain.index, f"{self.time.name}/{FLUX}")
        conditions = read_conditions(source, subdomain.layout.patches, 1)
        flux = np.zeros((subdomain.face_count, 1))
        for patch in (patch for patch in subdomain.layout.patches if patch.size and not patch.is_constraint):
            if (values := conditions[patch.name].values) is None:
                raise FoamromError(f"{source}: has no flux on patch {patch.name}. Restore the file, or delete it.")
            flux[patch.start : patch.start + patch.size] = values
        return flux

    def __contains__(self, name: object) -> bool:
        return name in self._names

    def __iter__(self) -> Iterator[str]:
        return iter(self._names)

    def __len__(self) -> int:
        return len(self._names)
