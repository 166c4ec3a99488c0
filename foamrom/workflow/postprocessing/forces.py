"""The patches that forces are summed over, and the frame of their coefficients."""

from collections.abc import Iterable, Mapping
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from foamrom.arrays import Floats
from foamrom.discretisation.finite_volume.gauss import guessed_settings
from foamrom.discretisation.mesh.local_mesh import LocalMesh
from foamrom.discretisation.mesh.regions import faces_of_patches
from foamrom.errors import FoamromError
from foamrom.model.polynomial import FORCE_NAMES
from foamrom.openfoam.case.directory import Case
from foamrom.openfoam.setup.force_settings import ForceSettings, match_patches
from foamrom.views.files import table_text
from foamrom.workflow.settings.options import suggestion

_KEYS = ("magUInf", "lRef", "Aref", "CofR", "dragDir", "liftDir", "pitchAxis", "patches", "pRef")


@dataclass(frozen=True)
class ForceFrame:
    """forceCoeffs' settings, in the order of `_KEYS`. One with a speed of 0 has no coefficients."""

    speed: float
    length: float
    area: float
    centre: list[float]
    drag_direction: list[float]
    lift_direction: list[float]
    pitch_axis: list[float]
    patches: list[str]
    reference_pressure: float  # over density

    @classmethod
    def from_entries(cls, entries: Mapping[str, Any]) -> "ForceFrame":
        return cls(*(entries.get(key, 0.0) for key in _KEYS))

    def entries(self) -> dict[str, Any]:
        return dict(zip(_KEYS, asdict(self).values(), strict=True))

    @property
    def names(self) -> tuple[str, ...]:
        return FORCE_NAMES if self.speed else FORCE_NAMES[3:]

    @property
    def axes(self) -> Floats:
        """From force and moment to the outputs, (names, 6)."""
        if not self.speed:
            return np.eye(6)
        directions = np.array([self.drag_direction, self.lift_direction, self.pitch_axis])
        drag, lift, pitch = directions / np.linalg.norm(directions, axis=1, keepdims=True)
        coefficients = np.block([[drag, np.zeros(3)], [lift, np.zeros(3)], [np.zeros(3), pitch / self.length]])
        return np.vstack([coefficients / (self.speed**2 * self.area / 2), np.eye(6)])

    def named(self, force_and_moment: Floats) -> dict[str, Floats]:
        return dict(zip(self.names, self.axes @ force_and_moment, strict=True))


def require_patches(case: Case, mesh: LocalMesh, patterns: Iterable[str], purpose: str = "to sum forces on") -> None:
    for pattern in patterns:
        if not match_patches([pattern], mesh.patches):
            hint = suggestion(pattern, [patch.name for patch in mesh.patches])
            raise FoamromError(f"{case.path}: has no patch '{pattern}' {purpose}. {hint}")


def force_frame(
    case: Case, mesh: LocalMesh, entries: dict[str, Any], mean: Floats, speed: float, walls: list[str]
) -> ForceFrame | None:
    """What is not given follows from the mean flow and the `walls`. None if there is no patch."""
    require_patches(case, mesh, entries.get("patches", ()))
    names = list(match_patches(entries["patches"], mesh.patches)) if "patches" in entries else walls
    faces = faces_of_patches(mesh, names)
    if not mesh.comm.sum(len(faces.sizes)):
        return None
    settings = guessed_settings(mesh, faces, mean, entries)
    settings |= {"magUInf": speed, **entries, "patches": names}
    if not np.cross(settings["dragDir"], settings["liftDir"]).any():
        raise FoamromError(f"{case.path}: dragDir and liftDir are parallel. Give both under 'forces'.")
    return ForceFrame.from_entries(settings)


def further_frames(sets: Iterable[ForceSettings]) -> tuple[dict[str, ForceFrame], list[str]]:
    """By name, and notes. Nothing is guessed for these: a set that lacks a setting has no coefficients."""
    frames = {}
    notes = []
    for settings in sets:
        entries = {"CofR": [0.0, 0.0, 0.0]} | settings.entries
        if settings.warnings or "patches" not in entries:
            notes.append(f"The function object {settings.name} is not modelled. {' '.join(settings.warnings)}")
            continue
        if missing := [key for key in _KEYS[:-1] if key not in entries]:
            if "magUInf" in entries:
                notes.append(f"The function object {settings.name} gives no coefficients without {', '.join(missing)}.")
            entries = {key: [] for key in _KEYS[4:7]} | entries | {"magUInf": 0.0}
        frames[settings.name] = ForceFrame.from_entries(entries)
    return frames, notes


def guesses(frame: ForceFrame, entries: Mapping[str, Any]) -> str:
    """The settings that nobody gave, with the values that stand in for them."""
    return ", ".join(
        f"{key} {table_text(value, 4)}" for key, value in frame.entries().items() if key not in (*entries, "pRef")
    )
