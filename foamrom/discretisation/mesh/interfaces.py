"""Joining patches whose faces do not match, by splitting each face into its overlaps with the other side's.

An overlap is an ordinary face between two cells, with the same area on both sides, so whatever leaves one enters the
other. The face itself keeps the area that closes its cell: none on a plane, and a little on a curved surface. Its ghost
is that cell, unless a stitched face is partly uncovered: then it stays on its patch. The two sides of an interface
that slides are not joined: each stays a patch.
"""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from foamrom.arrays import Floats, Ints
from foamrom.discretisation.mesh.overlaps import Overlaps, Polygons, find_overlaps
from foamrom.discretisation.mesh.piece import Boundary, unit_vectors
from foamrom.openfoam.case.couples import Couple, Transform, read_couples, rotation_about
from foamrom.openfoam.case.poly_mesh import Patch, PolyMesh
from foamrom.parallel.communicator import Communicator

# Two meshes of one surface cover more than this share of each other, however coarsely they follow its rim.
_LEAST_COVER = 0.8
# A stitched face is partly uncovered if more than this share of it is left, and that looks the way that the face does.
_UNCOVERED = 0.02
_ALIGNED = 0.9


@dataclass(frozen=True, eq=False)
class Rim:
    """A rank's boundary faces, one for each ghost."""

    owners: Ints
    areas: Floats
    centres: Floats
    boundary: Boundary

    @classmethod
    def joined(cls, parts: Sequence["Rim"]) -> "Rim":
        owners, areas, centres = map(np.concatenate, zip(*((p.owners, p.areas, p.centres) for p in parts), strict=True))
        return cls(owners, areas, centres, Boundary.joined([part.boundary for part in parts]))


@dataclass(frozen=True, eq=False)
class Interfaces:
    """How a rank's faces were split. The overlaps are its last faces, and their ghosts its last."""

    #: The ghosts of the faces that were split, those faces' whole areas, and whether each is on a couple's second side.
    split: Ints = field(default_factory=lambda: np.empty(0, int))
    whole_areas: Floats = field(default_factory=lambda: np.empty((0, 3)))
    sides: Ints = field(default_factory=lambda: np.empty(0, int))
    #: For each overlap, the ghost of the face that it is part of, and its own ghost's weight in that face's value.
    parents: Ints = field(default_factory=lambda: np.empty(0, int))
    weights: Floats = field(default_factory=lambda: np.empty(0))
    #: The patches that cannot be joined, each with a clause that says why. If there is one, no face is split.
    faults: Mapping[str, str] = field(default_factory=dict)
    #: The two sides of each interface that slides.
    sliding: Sequence[tuple["Side", "Side"]] = ()

    def on_faces(self, ghosts: Floats) -> Floats:
        """From the values of all ghosts to those without the overlaps', where a split face has its interpolated one."""
        values, beyond = np.split(ghosts, [len(ghosts) - len(self.parents)])
        rises = np.einsum("o,o...->o...", self.weights, beyond - values[self.parents])
        values = values.copy()
        np.add.at(values, self.parents, rises)
        return values


@dataclass(frozen=True, eq=False)
class Side:
    """The faces of a patch on all ranks."""

    name: str
    outlines: Polygons
    ranks: Ints
    ghosts: Ints  # On those ranks.
    cells: Ints  # Global indices.
    cell_centres: Floats
    centres: Floats

    @property
    def centroid(self) -> Floats:
        return self.outlines.sizes @ self.centres / self.outlines.sizes.sum()


@dataclass(frozen=True, eq=False)
class _Joint:
    couple: Couple
    #: x ↦ rotation x + shift takes the second side onto the first, where the overlaps lie.
    rotation: Floats
    shift: Floats
    overlaps: Overlaps


def interface_outlines(mesh: PolyMesh, cells: slice) -> dict[str, Polygons]:
    """The faces that some cells have on each side of a couple."""
    names = {name for couple in read_couples(mesh.patches)[0] for name in couple.sides}
    outlines = {}
    for patch in (patch for patch in mesh.patches if patch.name in names):
        owners = mesh.owner[patch.start : patch.start + patch.size]
        faces = patch.start + np.flatnonzero((owners >= cells.start) & (owners < cells.stop))
        outlines[patch.name] = Polygons.of_faces(mesh.points, mesh.face_offsets, mesh.face_points, faces)
    return outlines


def join_interfaces(
    comm: Communicator,
    patches: Sequence[Patch],
    axes: Sequence[int],
    outlines: Sequence[Mapping[str, Polygons]],
    rim: Rim,
    cell_centres: Floats,
    sliding: Collection[str] = (),
) -> tuple[Rim, Interfaces]:
    """`outlines` are those of the rank's pieces, and `sliding` names patches. Collective.

    An interface is small beside the mesh, so every rank intersects all of it, and they agree to the last bit.
    """
    couples, faults = read_couples(patches)
    numbers = {patch.name: number for number, patch in enumerate(patches)}
    sides = {}
    for name in dict.fromkeys(name for couple in couples for name in couple.sides):
        ghosts = np.flatnonzero(rim.boundary.patches == numbers[name])
        sides[name] = _gather(comm, name, [part[name] for part in outlines], ghosts, rim, cell_centres)
    couples = [couple for couple in couples if any(len(sides[name].cells) for name in couple.sides)]
    apart = [(sides[couple.sides[0]], sides[couple.sides[1]]) for couple in couples if couple.names[0] in sliding]
    joints = [_joint(couple, sides, axes) for couple in couples if couple.names[0] not in sliding]
    for joint in joints:
        if fault := _lack_of_cover(joint, joints, sides):
            faults[joint.couple.names[0]] = fault
    if faults or not joints:
        return rim, Interfaces(faults=faults, sliding=apart)
    rim, interfaces = _split(comm.rank, rim, cell_centres, joints, sides)
    return rim, replace(interfaces, sliding=apart)


def _gather(
    comm: Communicator, name: str, outlines: list[Polygons], ghosts: Ints, rim: Rim, cell_centres: Floats
) -> Side:
    ranks = np.full(len(ghosts), comm.rank)
    own = ranks, ghosts, rim.boundary.sources[ghosts], cell_centres[rim.owners[ghosts]], rim.centres[ghosts]
    polygons, *arrays = zip(*comm.all_gather((Polygons.joined(outlines), *own)), strict=True)
    return Side(name, Polygons.joined(polygons), *map(np.concatenate, arrays))


def _joint(couple: Couple, sides: Mapping[str, Side], axes: Sequence[int]) -> _Joint:
    first, second = (sides[name] for name in couple.sides)
    axes = axes or (0, 1, 2)
    has_faces = len(first.cells) and len(second.cells)
    rotation, shift = _placement(couple, first, second, axes) if has_faces else _motion(Transform())
    overlaps = find_overlaps(first.outlines, second.outlines.moved(rotation, shift), axes)
    return _Joint(couple, rotation, shift, overlaps)


def _placement(couple: Couple, first: Side, second: Side, axes: Sequence[int]) -> tuple[Floats, Floats]:
    transform = couple.transform
    tolerance = 1e-3 * np.linalg.norm(np.ptp(first.outlines.corners, axis=0)[list(axes)])
    if transform.axis is not None and transform.angle is None:
        here, there = (np.cross(transform.axis, side.centroid - transform.centre) for side in (first, second))
        is_on_axis = np.linalg.norm(here) < tolerance
        angle = 0.0 if is_on_axis else float(np.arctan2(np.cross(there, here) @ transform.axis, there @ here))
        return _motion(replace(transform, angle=angle))
    rotation, shift = _motion(transform)
    # OpenFOAM takes a cyclicAMI's angle in whichever sense fits, and its releases differ in that of a shift.
    stated_miss = np.linalg.norm(rotation @ second.centroid + shift - first.centroid)
    reversed_miss = np.linalg.norm(rotation @ first.centroid + shift - second.centroid)
    if not couple.is_stitched and reversed_miss < stated_miss - tolerance:
        return rotation.T, -shift @ rotation
    return rotation, shift


def _motion(transform: Transform) -> tuple[Floats, Floats]:
    if transform.axis is None:
        return np.eye(3), transform.shift
    rotation = rotation_about(transform.axis, transform.angle or 0.0)
    return rotation, transform.centre - rotation @ transform.centre


def _lack_of_cover(joint: _Joint, joints: Sequence[_Joint], sides: Mapping[str, Side]) -> str:
    """Stitched patches may cover each other in part, and through any of the couples that they serve."""
    couple = joint.couple
    shares = []
    for name in couple.sides:
        areas = [other.overlaps.areas for other in joints if name in other.couple.sides]
        shares.append(np.linalg.norm(np.vstack(areas), axis=1).sum() / (sides[name].outlines.sizes.sum() or np.inf))
    if min(shares) > (0.0 if couple.is_stitched else _LEAST_COVER):
        return ""
    first, second = couple.sides
    return f"where {first} and {second} overlap by only {min(shares):.0%} (check the transform in the boundary file)"


def _overlap_faces(rank: int, rim: Rim, joint: _Joint, sides: Mapping[str, Side], is_second: bool) -> tuple[Ints, Rim]:
    """Those on one side of a joint that are the rank's, and the ghosts of the faces that they are part of."""
    overlaps = joint.overlaps
    here, there = (sides[name] for name in joint.couple.sides)
    ours, theirs = overlaps.first, overlaps.second
    areas, centres, rotation, shift = overlaps.areas, overlaps.centres, joint.rotation, joint.shift
    if is_second:
        here, there = there, here
        ours, theirs = theirs, ours
        areas = -areas @ rotation
        centres = (centres - shift) @ rotation
        rotation, shift = rotation.T, -shift @ rotation
    if joint.couple.is_stitched:
        positions = there.cell_centres[theirs] @ rotation.T + shift
    else:
        # As for the solver, the other side's face lies squarely on this one.
        centres = here.centres[ours]
        positions = centres + (there.cell_centres - there.centres)[theirs] @ rotation.T
    own = here.ranks[ours] == rank
    parents = here.ghosts[ours[own]]
    count = len(parents)
    is_periodic = bool(shift.any() or np.any(rotation != np.eye(3)))
    rotations = np.tile(rotation, (count, 1, 1))
    boundary = Boundary(
        there.cells[theirs[own]], positions[own], rotations, np.full(count, -1), np.full(count, is_periodic)
    )
    return parents, Rim(rim.owners[parents], areas[own], centres[own], boundary)


def _split(
    rank: int, rim: Rim, cell_centres: Floats, joints: Sequence[_Joint], sides: Mapping[str, Side]
) -> tuple[Rim, Interfaces]:
    found = []
    side_of = np.full(len(rim.owners), -1)
    is_stitched = np.zeros(len(rim.owners), bool)
    for joint in joints:
        for number, side in enumerate(sides[name] for name in joint.couple.sides):
            found.append(_overlap_faces(rank, rim, joint, sides, bool(number)))
            side_of[side.ghosts[side.ranks == rank]] = number
            is_stitched[side.ghosts[side.ranks == rank]] = joint.couple.is_stitched
    parents = np.concatenate([part for part, _ in found])
    overlaps = Rim.joined([part for _, part in found])
    whole = Rim.joined([rim, overlaps])
    np.subtract.at(whole.areas, parents, overlaps.areas)

    split = np.flatnonzero(side_of >= 0)
    sizes = np.linalg.norm(rim.areas[split], axis=1)
    left = np.vecdot(whole.areas[split], unit_vectors(rim.areas[split]))
    is_uncovered = left > np.maximum(_UNCOVERED * sizes, _ALIGNED * np.linalg.norm(whole.areas[split], axis=1))
    closing = split[~(is_uncovered & is_stitched[split])]
    # Straight across the face, the ghost calls for no non-orthogonal correction.
    own_centres = cell_centres[rim.owners[closing]]
    steps = 2 * np.linalg.norm(rim.centres[closing] - own_centres, axis=1, keepdims=True)
    whole.boundary.positions[closing] = own_centres + steps * unit_vectors(whole.areas[closing])
    whole.boundary.patches[closing] = -1
    whole.boundary.periodic[parents[overlaps.boundary.periodic]] = True

    weights = _interpolation_weights(overlaps, parents, cell_centres) * np.isin(parents, closing)
    return whole, Interfaces(split, rim.areas[split], side_of[split], parents, weights)


def _interpolation_weights(overlaps: Rim, parents: Ints, cell_centres: Floats) -> Floats:
    near = np.abs(np.vecdot(overlaps.areas, overlaps.centres - cell_centres[overlaps.owners]))
    far = np.abs(np.vecdot(overlaps.areas, overlaps.boundary.positions - overlaps.centres))
    sizes = np.linalg.norm(overlaps.areas, axis=1)
    return near / (near + far) * sizes / np.bincount(parents, sizes)[parents]
