"""Where and how a case sums its forces."""

import math
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from foamrom.errors import FoamromError
from foamrom.openfoam.case.directory import Case
from foamrom.openfoam.case.poly_mesh import Patch
from foamrom.openfoam.setup.forks import solver_release
from foamrom.openfoam.setup.frames import Frame, orthonormal_axes, read_frame
from foamrom.openfoam.setup.function_objects import function_objects
from foamrom.openfoam.syntax.values import Entries, as_switch, as_vector, is_number, matches, word_of

# From this release on, openfoam.com looks for a coordinateSystem first, and follows an indirect one.
_FRAME_FIRST = 2206
# Entries that change the sum, with the values at which they do not.
_NOT_FOLLOWED = {"porosity": False, "directForceDensity": False, "p": "p", "U": "U"}


@dataclass(frozen=True)
class ForceSettings:
    """From a forceCoeffs or forces function object."""

    #: Its folder in postProcessing.
    name: str = ""
    #: What it gives, under forceCoeffs' keys, with the directions as its own solver takes them. `pRef` is over density.
    entries: dict[str, Any] = field(default_factory=dict)
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()


def match_patches(patterns: Iterable[str], patches: Sequence[Patch]) -> tuple[str, ...]:
    """The patches, in mesh order, whose name or group is one of the patterns or fits it as an expression."""
    patterns = list(patterns)
    return tuple(
        patch.name
        for patch in patches
        if any(matches(pattern, name) for pattern in patterns for name in (patch.name, *patch.groups))
    )


def read_force_settings(case: Case) -> ForceSettings:
    """The first forceCoeffs function object, else the first forces one. Never an error."""
    objects, faults = function_objects(case.path)
    found = [
        name
        for kind in ("forceCoeffs", "forces")
        for name, entries in objects.items()
        if word_of(entries, "type") == kind and as_switch(entries.get("enabled")) is not False
    ]
    if not found:
        return ForceSettings(
            warnings=tuple(f"A function object for forces may have been missed: {text}" for text in faults)
        )
    name, given = found[0], objects[found[0]]
    notes = [f"Forces: the settings are those of {name}, not of {', '.join(found[1:])}."] if found[1:] else []
    entries: dict[str, Any] = {"patches": _patches(case, given.get("patches", given.get("patch")))}
    entries |= {key: _positive(given.get(key)) for key in ("magUInf", "lRef", "Aref")}
    entries |= {key: as_vector(given.get(key)) for key in ("CofR", "dragDir", "liftDir", "pitchAxis")}
    if is_number(pressure := given.get("pRef", 0)) and (density := _positive(given.get("rhoInf", 1))):
        entries["pRef"] = pressure / density or None
    else:
        entries["pRef"] = None
    unread = [f"{key} ({given[key]})" for key, value in entries.items() if value is None and given.get(key)]
    unread += [
        key
        for key, usual in _NOT_FOLLOWED.items()
        if given.get(key, usual) != usual and as_switch(given[key]) is not usual
    ]
    try:
        frame = _frame_of_openfoam_com(case, given, entries, notes)
    except (ValueError, FoamromError) as error:
        frame, unread = {}, [*unread, f"the frame, as {error}"]
    if (
        frame
        and entries["pitchAxis"]
        and np.dot(entries["pitchAxis"], frame["pitchAxis"]) < 0.999 * np.linalg.norm(entries["pitchAxis"])
    ):
        notes.append("Forces: Cm is about liftDir × dragDir, as openfoam.com's CmPitch is. It does not read pitchAxis.")
    warnings = [f"Of the function object {name}, these were passed over: {', '.join(unread)}."] if unread else []
    known = {
        key: list(value) if isinstance(value, tuple) else value for key, value in (entries | frame).items() if value
    }
    return ForceSettings(name, known, tuple(notes), tuple(warnings))


def _patches(case: Case, listed: Any) -> list[str] | None:
    patterns = [item for item in (listed if isinstance(listed, list) else [listed]) if isinstance(item, str)]
    with suppress(FoamromError):
        physical = [patch for patch in case.read_patches(0) if not patch.type.startswith("processor")]
        return list(match_patches(patterns, physical)) or None
    return None


def _frame_of_openfoam_com(case: Case, given: Entries, entries: Entries, notes: list[str]) -> dict[str, list[float]]:
    """There drag is e1, the pitch axis e2 and lift e3 of one Cartesian frame. Empty where that is not so."""
    release = solver_release(case)
    has_system = "coordinateSystem" in given
    if has_system and ("CofR" not in given or (release.number or 0) >= _FRAME_FIRST):
        frame = read_frame(given["coordinateSystem"], case, axes_alone=True)
        if word_of(given["coordinateSystem"], "type") == "indirect" and (release.number or 0) < _FRAME_FIRST:
            frame = Frame(np.zeros(3), np.eye(3))
            notes.append("Forces: this release of OpenFOAM takes the global axes for an indirect frame, and so do we.")
    elif "CofR" not in given and "origin" in given:
        frame = read_frame(given | {"type": "cartesian"}, case)
    elif release.is_com and entries["liftDir"] and entries["dragDir"] and (release.number or 1906) >= 1906:
        axes = orthonormal_axes(np.array(entries["liftDir"]), np.array(entries["dragDir"]), (2, 0))
        return dict(zip(("dragDir", "pitchAxis", "liftDir"), axes.T.tolist(), strict=True))
    else:
        return {}
    return dict(
        zip(("CofR", "dragDir", "pitchAxis", "liftDir"), [frame.origin.tolist(), *frame.axes.T.tolist()], strict=True)
    )


def _positive(value: Any) -> float | None:
    return float(value) if is_number(value) and 0 < value < math.inf else None
