"""The patches that forces are summed over, and the frame of their coefficients."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from foamrom.arrays import Floats, Ints
from foamrom.discretisation.mesh.local_mesh import LocalMesh
from foamrom.errors import FoamromError
from foamrom.openfoam.case.directory import Case
from foamrom.openfoam.setup.force_settings import match_patches, read_force_settings
from foamrom.parallel.communicator import Communicator
from foamrom.parallel.failure import on_root
from foamrom.workflow.settings.options import suggestion

FORCE_NAMES = ("Cd", "Cl", "Cm", "Fx", "Fy", "Fz", "Mx", "My", "Mz")
_KEYS = ("magUInf", "lRef", "Aref", "CofR", "dragDir", "liftDir", "pitchAxis", "patches")


def force_entries(case: Case, given: Mapping[str, Any] | None, comm: Communicator) -> dict[str, Any]:
    """The user's settings over those of the case's own forceCoeffs, under that function object's keys."""
    entries = {}
    if found := on_root(comm, lambda: read_force_settings(case)):
        entries = {
            "patches": found.patches,
            "magUInf": found.speed,
            "lRef": found.length,
            "Aref": found.area,
            "CofR": found.centre,
            "dragDir": found.drag_direction,
            "liftDir": found.lift_direction,
            "pitchAxis": found.pitch_axis,
        }
    return {key: value for key, value in entries.items() if value is not None} | dict(given or {})


@dataclass(frozen=True)
class ForceFrame:
    """forceCoeffs' settings, with nothing left open. The fields are in the order of `_KEYS`."""

    speed: float
    length: float
    area: float
    centre: list[float]
    drag_direction: list[float]
    lift_direction: list[float]
    pitch_axis: list[float]
    patches: list[str]

    @classmethod
    def from_entries(cls, entries: Mapping[str, Any]) -> "ForceFrame":
        return cls(*(entries[key] for key in _KEYS))

    def entries(self) -> dict[str, Any]:
        return dict(zip(_KEYS, asdict(self).values(), strict=True))

    def named(self, loads: Floats) -> dict[str, Floats]:
        """From force and moment (6, m) to the rows of `FORCE_NAMES`."""
        axes = np.array([self.drag_direction, self.lift_direction, self.pitch_axis])
        drag, lift, pitch = axes / np.linalg.norm(axes, axis=1, keepdims=True)
        coefficients = np.array([drag @ loads[:3], lift @ loads[:3], pitch @ loads[3:] / self.length])
        return dict(zip(FORCE_NAMES, [*coefficients / (self.speed**2 * self.area / 2), *loads], strict=True))


def force_frame(case: Case, mesh: LocalMesh, entries: dict[str, Any], mean: Floats, speed: float) -> ForceFrame | None:
    """What is not given follows from the mean flow and the patches. None if there is no patch."""
    for pattern in entries.get("patches", ()):
        if not match_patches([pattern], mesh.patches):
            hint = suggestion(pattern, [patch.name for patch in mesh.patches])
            raise FoamromError(f"{case.path}: has no patch '{pattern}' to sum forces on. {hint}")
    walls = [patch.name for patch in mesh.patches if patch.type == "wall"]
    names = list(match_patches(entries["patches"], mesh.patches)) if "patches" in entries else walls
    ghosts = mesh.ghosts_on(names)
    if not mesh.comm.sum(len(ghosts)):
        return None
    flux = mesh.comm.sum(mesh.volumes @ np.abs(mean[: mesh.size]))
    along, *others = sorted(range(3), key=lambda axis: (axis not in mesh.axes, -flux[axis]))
    across = min(others, key=lambda axis: (axis not in mesh.axes, axis))
    sense = -1.0 if mesh.comm.sum(mesh.volumes @ mean[: mesh.size, along]) < -0.1 * flux[along] else 1.0
    drag = np.array(entries.get("dragDir", sense * np.eye(3)[along]), float)
    lift = np.array(entries.get("liftDir", np.eye(3)[across]), float)
    if not np.cross(drag, lift).any():
        raise FoamromError(f"{case.path}: dragDir and liftDir are parallel. Give both under 'forces'.")
    area, length = _frontal_size(mesh, ghosts, drag / np.linalg.norm(drag))
    defaults = {
        "magUInf": speed,
        "lRef": length,
        "Aref": area,
        "CofR": [0.0, 0.0, 0.0],
        "dragDir": drag.tolist(),
        "liftDir": lift.tolist(),
        "pitchAxis": (np.cross(lift, drag) + 0.0).tolist(),
    }
    return ForceFrame.from_entries(defaults | entries | {"patches": names})


def _frontal_size(mesh: LocalMesh, ghosts: Ints, drag: Floats) -> tuple[float, float]:
    """The patches' area seen along the flow (their whole area, if they lie along it), and their length."""
    areas, places = mesh.areas[mesh.boundary_faces][ghosts], mesh.centres[mesh.size + ghosts] @ drag
    frontal, whole = mesh.comm.sum(np.array([np.abs(areas @ drag).sum() / 2, np.linalg.norm(areas, axis=1).sum()]))
    first, last = mesh.comm.extremes(places)
    return float(frontal if frontal > 1e-6 * whole else whole), float(last - first) or 1.0
