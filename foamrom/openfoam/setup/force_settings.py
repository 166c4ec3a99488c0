"""Where and how a case sums its forces."""

import math
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

from foamrom.errors import FoamromError
from foamrom.openfoam.case.directory import Case
from foamrom.openfoam.case.poly_mesh import Patch
from foamrom.openfoam.setup.function_objects import function_objects
from foamrom.openfoam.syntax.values import Vector, as_switch, as_vector, is_number, matches, word_of


@dataclass(frozen=True)
class ForceSettings:
    """From a forceCoeffs or forces function object. What it does not give is None."""

    patches: tuple[str, ...] | None
    speed: float | None
    length: float | None
    area: float | None
    centre: Vector | None
    drag_direction: Vector | None
    lift_direction: Vector | None
    pitch_axis: Vector | None


def match_patches(patterns: Iterable[str], patches: Sequence[Patch]) -> tuple[str, ...]:
    """The patches, in mesh order, whose name or group is one of the patterns or fits it as an expression."""
    patterns = list(patterns)
    return tuple(
        patch.name
        for patch in patches
        if any(matches(pattern, name) for pattern in patterns for name in (patch.name, *patch.groups))
    )


def read_force_settings(case: Case) -> ForceSettings | None:
    """The first forceCoeffs function object, else the first forces one. Never an error."""
    found = [entries for entries in function_objects(case.path) if as_switch(entries.get("enabled")) is not False]
    entries = next((e for kind in ("forceCoeffs", "forces") for e in found if word_of(e, "type") == kind), None)
    if entries is None:
        return None
    listed = entries.get("patches", entries.get("patch"))
    patterns = [item for item in (listed if isinstance(listed, list) else [listed]) if isinstance(item, str)]
    patches: tuple[str, ...] = ()
    with suppress(FoamromError):
        physical = [patch for patch in case.read_patches(0) if not patch.type.startswith("processor")]
        patches = match_patches(patterns, physical)
    speed, length, area = (_positive(entries.get(key)) for key in ("magUInf", "lRef", "Aref"))
    centre, drag, lift, pitch = (as_vector(entries.get(key)) for key in ("CofR", "dragDir", "liftDir", "pitchAxis"))
    return ForceSettings(patches or None, speed, length, area, centre, drag, lift, pitch)


def _positive(value: Any) -> float | None:
    return float(value) if is_number(value) and 0 < value < math.inf else None
