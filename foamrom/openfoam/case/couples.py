"""The pairs of patches that a mesh joins although their faces do not match: cyclicAMI and nonConformalCyclic."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from foamrom.arrays import Floats
from foamrom.openfoam.case.poly_mesh import Patch
from foamrom.openfoam.syntax.values import Entries, as_vector, is_number, word_of

COUPLE_TYPES = frozenset({"cyclicAMI", "nonConformalCyclic"})


def rotation_about(axis: Floats, angle: float) -> Floats:
    cross = np.cross(np.eye(3), axis)
    return np.eye(3) + np.sin(angle) * cross + (1 - np.cos(angle)) * cross @ cross


@dataclass(frozen=True, eq=False)
class Transform:
    """What takes a couple's second side onto its first: a turn about an axis through a centre, or a shift."""

    axis: Floats | None = None  # Of length 1.
    centre: Floats = field(default_factory=lambda: np.zeros(3))
    #: In radians. None where the mesh does not state it.
    angle: float | None = None
    shift: Floats = field(default_factory=lambda: np.zeros(3))


@dataclass(frozen=True, eq=False)
class Couple:
    names: tuple[str, str]
    #: The patches that hold the faces. Those of a stitched couple are others, and may serve several couples.
    sides: tuple[str, str]
    is_stitched: bool
    transform: Transform


def read_couples(patches: Sequence[Patch]) -> tuple[list[Couple], dict[str, str]]:
    """Those that can be read, and by name what is wrong with each other patch of their types."""
    couples: list[Couple] = []
    faults = {}
    for patch in patches:
        if patch.type in COUPLE_TYPES and not any(patch.name in couple.names for couple in couples):
            try:
                couples.append(_couple(patch, patches))
            except ValueError as error:
                faults[patch.name] = str(error)
    return couples, faults


def _couple(patch: Patch, patches: Sequence[Patch]) -> Couple:
    partner = _partner(patch, patches)
    if _partner(partner, patches) is not patch:
        raise ValueError(f"whose neighbour {partner.name} is coupled to another patch")
    pair = [patch, partner]
    # openfoam.org lets either of them state the angle.
    pair.sort(key=lambda one: "rotationAngle" not in one.entries)
    first, second = (word_of(one.entries, "originalPatch") if one.is_stitched else one.name for one in pair)
    if first == second or not {first, second} <= {one.name for one in patches}:
        raise ValueError("which lacks an originalPatch of its own")
    return Couple((pair[0].name, pair[1].name), (first, second), patch.is_stitched, _transform(pair[0].entries))


def _partner(patch: Patch, patches: Sequence[Patch]) -> Patch:
    name = word_of(patch.entries, "neighbourPatch")
    group = word_of(patch.entries, "coupleGroup")
    others = [other for other in patches if other is not patch and other.type == patch.type]
    found = [other for other in others if (other.name == name if name else group in other.groups)]
    if len(found) != 1:
        raise ValueError("for which neither neighbourPatch nor coupleGroup names another of its type")
    return found[0]


def _transform(entries: Entries) -> Transform:
    kind = word_of(entries, "transformType") or word_of(entries, "transform")
    # Since it has had this keyword, openfoam.org states the way from the neighbour. The others state the way to it.
    sense = 1.0 if "transformType" in entries else -1.0
    if kind == "translational":
        return Transform(
            shift=sense * _vector(entries, "separation" if "separation" in entries else "separationVector")
        )
    if kind != "rotational":
        return Transform()
    axis = _vector(entries, "rotationAxis")
    degrees = entries.get("rotationAngle")
    if not axis.any() or not (degrees is None or is_number(degrees)):
        raise ValueError("whose rotationAxis is zero, or whose rotationAngle is no plain number")
    angle = None if degrees is None else sense * float(np.radians(degrees))
    return Transform(axis / np.linalg.norm(axis), _vector(entries, "rotationCentre"), angle)


def _vector(entries: Entries, key: str) -> Floats:
    if (vector := as_vector(entries.get(key))) is None:
        raise ValueError(f"which has no valid {key}")
    return np.array(vector)
