"""OpenFOAM's `coordinateSystem`, in the spellings of both forks."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from foamrom.arrays import Floats
from foamrom.openfoam.case.directory import Case
from foamrom.openfoam.case.source import Source
from foamrom.openfoam.syntax.files import locate
from foamrom.openfoam.syntax.values import Entries, as_switch, as_vector, is_number, word_of

# The entries that give two axes, and which of the local axes these are. The first is kept, and the second made
# normal to it.
_AXIS_PAIRS = {("e1", "e2"): (0, 1), ("e2", "e3"): (1, 2), ("e3", "e1"): (2, 0), ("axis", "direction"): (2, 0)}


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


def orthonormal_axes(first: Floats, second: Floats, places: tuple[int, int]) -> Floats:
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
                return orthonormal_axes(_vector(entries, keys[0]), _vector(entries, keys[1]), places)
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
