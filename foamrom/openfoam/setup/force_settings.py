"""Where and how a case sums its forces, with the `coordinateSystem` of both forks."""

import math
import re
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from foamrom.arrays import Floats
from foamrom.errors import FoamromError
from foamrom.openfoam.case.directory import Case
from foamrom.openfoam.case.poly_mesh import Patch
from foamrom.openfoam.case.source import Source
from foamrom.openfoam.names import PRESSURE, VELOCITY
from foamrom.openfoam.setup.forks import solver_release
from foamrom.openfoam.setup.function_objects import function_objects
from foamrom.openfoam.syntax.files import locate
from foamrom.openfoam.syntax.values import Entries, as_switch, as_vector, is_number, matches, word_of, words_in

# The entries that give two axes, and which of the local axes these are. The first is kept, and the second made
# normal to it.
_AXIS_PAIRS = {("e1", "e2"): (0, 1), ("e2", "e3"): (1, 2), ("e3", "e1"): (2, 0), ("axis", "direction"): (2, 0)}
_DIRECTIONS = ("dragDir", "pitchAxis", "liftDir")
# From this release on, openfoam.com looks for a coordinateSystem first, and follows an indirect one.
_FRAME_FIRST = 2206
# Entries that change the sum, with the values at which they do not.
_NOT_FOLLOWED = {"porosity": False, "directForceDensity": False, PRESSURE: PRESSURE, VELOCITY: VELOCITY}


@dataclass(frozen=True, eq=False)
class Frame:
    origin: Floats
    axes: Floats  # Its columns are e1, e2 and e3.


def read_frame(entry: Any, case: Case, axes_alone: bool = False) -> Frame:
    """From a dictionary, or a name in constant/coordinateSystems. A ValueError says what cannot be read.

    A cylindrical system has fixed axes too, which will do if they are needed `axes_alone`.
    """
    if isinstance(entry, str) or word_of(entry, "type") == "indirect":
        entry = _named_frames(case).get(entry if isinstance(entry, str) else word_of(entry, "name"))
    if not isinstance(entry, dict):
        raise ValueError("its coordinateSystem cannot be found")
    entry = entry.get("coordinateSystem", entry)
    if (kind := word_of(entry, "type")) not in ("", "cartesian", "coordinateSystem") and not axes_alone:
        raise ValueError(f"its coordinateSystem is {kind}")
    rotation = entry.get("rotation", entry.get("coordinateRotation", "axes"))
    axes = _rotation(word_of(rotation, "type"), rotation) if isinstance(rotation, dict) else _rotation(rotation, entry)
    return Frame(_vector(entry, "origin") if "origin" in entry else np.zeros(3), axes)


def _orthonormal_axes(first: Floats, second: Floats, places: tuple[int, int]) -> Floats:
    """A right-handed frame whose axes at `places` lie along `first`, and as near to `second` as can be."""
    third = np.cross(first, second)
    if not third.any():
        raise ValueError("its axes are parallel")
    axes = np.empty((3, 3))
    axes[:, [*places, 3 - sum(places)]] = np.column_stack([first, np.cross(third, first), third])
    return axes / np.linalg.norm(axes, axis=0) + 0.0


def _rotation(kind: Any, entries: Entries) -> Floats:
    from scipy.spatial.transform import Rotation

    degrees = as_switch(entries.get("degrees")) is not False
    if kind == "none":
        return np.eye(3)
    if kind in ("axes", "axesRotation"):
        for keys, places in _AXIS_PAIRS.items():
            if all(key in entries for key in keys):
                return _orthonormal_axes(_vector(entries, keys[0]), _vector(entries, keys[1]), places)
    if kind == "axisAngle" and is_number(entries.get("angle")):
        axis = _vector(entries, "axis")
        return Rotation.from_rotvec(entries["angle"] * axis / (np.linalg.norm(axis) or 1.0), degrees).as_matrix()
    if kind in ("euler", "EulerRotation", "starcd", "STARCDRotation"):
        order = "ZXY" if kind.lower().startswith("starcd") else word_of(entries, "order") or "ZXZ"
        order = {"rollPitchYaw": "XYZ", "yawPitchRoll": "ZYX"}.get(order, order.upper())
        angles = _vector(entries, "angles" if "angles" in entries else "rotation")
        return Rotation.from_euler(order, angles, degrees).as_matrix()
    raise ValueError(f"its rotation of the type {kind} cannot be read")


def _vector(entries: Entries, key: str) -> Floats:
    if (vector := as_vector(entries.get(key))) is None:
        raise ValueError(f"its {key} cannot be read")
    return np.array(vector)


def _named_frames(case: Case) -> Entries:
    """The file is a list in openfoam.com, and a dictionary in newer releases of openfoam.org."""
    if not (path := locate(case.path / "constant/coordinateSystems")):
        return {}
    source = Source(path, case.path)
    is_list = source.open()[0].peek().kind in ("number", "(")
    return dict(source.read_named_list("coordinate systems")) if is_list else source.read_entries()[0]


@dataclass(frozen=True)
class ForceSettings:
    """From a forceCoeffs or forces function object."""

    #: Its folder in postProcessing.
    name: str = ""
    #: What it gives, under forceCoeffs' keys, with the directions as its own solver takes them. `pRef` is over density.
    entries: dict[str, Any] = field(default_factory=dict)
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    #: rhoInf, by which the coefficients divide.
    density: float | None = None

    def of_fluid(self, density: float) -> "ForceSettings":
        """For a solver whose pressure is in Pa. Its forces have its own density, whatever rhoInf is."""
        ratio = (self.density or 1.0) / density
        scaled = {key: self.entries[key] * ratio for key in ("Aref", "pRef") if key in self.entries}
        return replace(self, entries=self.entries | scaled)


def match_patches(patterns: Iterable[str], patches: Sequence[Patch]) -> tuple[str, ...]:
    """The patches, in mesh order, whose name or group is one of the patterns or fits it as an expression."""
    patterns = list(patterns)
    return tuple(
        patch.name
        for patch in patches
        if any(matches(pattern, name) for pattern in patterns for name in (patch.name, *patch.groups))
    )


def physical_patches(case: Case) -> list[Patch]:
    return [patch for patch in case.read_patches(0) if not patch.type.startswith("processor")]


def read_force_sets(case: Case) -> list[ForceSettings]:
    """The forceCoeffs function objects, then the forces ones; without any, one that is empty. Never an error."""
    objects, faults = function_objects(case.path)
    sets = [
        _settings(case, name, entries)
        for kind in ("forceCoeffs", "forces")
        for name, entries in objects.items()
        if word_of(entries, "type") == kind and as_switch(entries.get("enabled")) is not False
    ]
    missed = tuple(f"A function object for forces may have been missed: {text}" for text in faults)
    return sets or [ForceSettings(warnings=missed)]


def _settings(case: Case, name: str, stated: Entries) -> ForceSettings:
    notes: list[str] = []
    entries: dict[str, Any] = {"patches": _patches(case, stated.get("patches", stated.get("patch")))}
    entries |= {key: _positive(stated.get(key)) for key in ("magUInf", "lRef", "Aref")}
    entries |= {key: as_vector(stated.get(key)) for key in ("CofR", "dragDir", "liftDir", "pitchAxis")}
    if is_number(pressure := stated.get("pRef", 0)) and (density := _positive(stated.get("rhoInf", 1))):
        entries["pRef"] = pressure / density or None
    else:
        entries["pRef"] = None
    unread = [f"{key} ({stated[key]})" for key, value in entries.items() if value is None and stated.get(key)]
    unread += [
        key
        for key, usual in _NOT_FOLLOWED.items()
        if stated.get(key, usual) != usual and as_switch(stated[key]) is not usual
    ]
    try:
        frame = _frame_of_openfoam_com(case, stated, entries, notes)
    except (ValueError, FoamromError) as error:
        frame = {}
        unread.append(f"the frame, as {error}")
    pitch_axis = entries["pitchAxis"]
    if frame and pitch_axis and np.dot(pitch_axis, frame["pitchAxis"]) < 0.999 * np.linalg.norm(pitch_axis):
        notes.append("Forces: Cm is about liftDir × dragDir, as openfoam.com's CmPitch is. It does not read pitchAxis.")
    warnings = [f"Of the function object {name}, these were passed over: {', '.join(unread)}."] if unread else []
    known = {
        key: list(value) if isinstance(value, tuple) else value for key, value in (entries | frame).items() if value
    }
    return ForceSettings(name, known, tuple(notes), tuple(warnings), _positive(stated.get("rhoInf")))


def _patches(case: Case, listed: Any) -> list[str] | None:
    with suppress(FoamromError):
        return list(match_patches(words_in(listed), physical_patches(case))) or None
    return None


def _frame_of_openfoam_com(case: Case, stated: Entries, entries: Entries, notes: list[str]) -> dict[str, list[float]]:
    """There drag is e1, the pitch axis e2 and lift e3 of one Cartesian frame. Empty where that is not so."""
    release = solver_release(case)
    has_system = "coordinateSystem" in stated
    is_later = release.is_com and (release.number >= _FRAME_FIRST if release.number else _has_later_table(case))
    is_indirect = word_of(stated.get("coordinateSystem"), "type") == "indirect"
    if has_system and release.is_com and not (release.number or is_later) and ("CofR" in stated or is_indirect):
        notes.append(f"Forces: the case names no release, so its frame is read as before v{_FRAME_FIRST}.")
    if has_system and ("CofR" not in stated or is_later):
        frame = read_frame(stated["coordinateSystem"], case, axes_alone=True)
        if is_indirect and not is_later:
            frame = Frame(np.zeros(3), np.eye(3))
            notes.append("Forces: this release of OpenFOAM takes the global axes for an indirect frame, and so do we.")
    elif "CofR" not in stated and "origin" in stated:
        frame = read_frame(stated | {"type": "cartesian"}, case)
    elif release.is_com and entries["liftDir"] and entries["dragDir"] and (release.number or 1906) >= 1906:
        axes = _orthonormal_axes(np.array(entries["liftDir"]), np.array(entries["dragDir"]), (2, 0))
        return dict(zip(_DIRECTIONS, axes.T.tolist(), strict=True))
    else:
        return {}
    return {"CofR": frame.origin.tolist(), **dict(zip(_DIRECTIONS, frame.axes.T.tolist(), strict=True))}


def _has_later_table(case: Case) -> bool:
    """Where no banner has a number, the order of the coefficients tells: it changed in the same release."""
    for file in case.path.glob("postProcessing/*/*/coefficient*.dat"):
        with suppress(OSError), file.open("rb") as stream:
            return bool(re.search(rb"\sCd\s+Cd\(f\)", stream.read(4096)))
    return False


def _positive(value: Any) -> float | None:
    return float(value) if is_number(value) and 0 < value < math.inf else None
