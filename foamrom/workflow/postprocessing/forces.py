"""The patches that forces are summed over, and the frame of their coefficients."""

from collections.abc import Iterable, Mapping
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from foamrom.arrays import Floats, Ints
from foamrom.assessment.tuning import FORCE_MISMATCH, NEGLIGIBLE_FORCE
from foamrom.discretisation.mesh.local_mesh import LocalMesh
from foamrom.errors import FoamromError
from foamrom.openfoam.case.directory import Case
from foamrom.openfoam.setup.force_settings import match_patches
from foamrom.views.data_tables import table_text
from foamrom.workflow.settings.options import suggestion

FORCE_NAMES = ("Cd", "Cl", "Cm", "Fx", "Fy", "Fz", "Mx", "My", "Mz")
_KEYS = ("magUInf", "lRef", "Aref", "CofR", "dragDir", "liftDir", "pitchAxis", "patches", "pRef")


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
    reference_pressure: float  # over density

    @classmethod
    def from_entries(cls, entries: Mapping[str, Any]) -> "ForceFrame":
        return cls(*(entries.get(key, 0.0) for key in _KEYS))

    def entries(self) -> dict[str, Any]:
        return dict(zip(_KEYS, asdict(self).values(), strict=True))

    def named(self, loads: Floats) -> dict[str, Floats]:
        """From force and moment (6, m) to the rows of `FORCE_NAMES`."""
        axes = np.array([self.drag_direction, self.lift_direction, self.pitch_axis])
        drag, lift, pitch = axes / np.linalg.norm(axes, axis=1, keepdims=True)
        coefficients = np.array([drag @ loads[:3], lift @ loads[:3], pitch @ loads[3:] / self.length])
        return dict(zip(FORCE_NAMES, [*coefficients / (self.speed**2 * self.area / 2), *loads], strict=True))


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


def guesses(frame: ForceFrame, entries: Mapping[str, Any]) -> str:
    """The settings that nobody gave, with the values that stand in for them."""
    return ", ".join(
        f"{key} {table_text(value, 4)}" for key, value in frame.entries().items() if key not in (*entries, "pRef")
    )


def solver_mismatch(times: Floats, ours: Mapping[str, Floats], table: Mapping[str, Floats]) -> list[str]:
    """A warning if the coefficients that the model gives for the snapshots are not those in the solver's table."""
    if not table or not (covered := (times >= table["Time"][0]) & (times <= table["Time"][-1])).any():
        return []
    # A table that is written seldom cannot be interpolated.
    after = np.clip(np.searchsorted(table["Time"], times), 1, max(len(table["Time"]) - 1, 1))
    nearest = np.abs(table["Time"][np.minimum([after - 1, after], len(table["Time"]) - 1)] - times).min(axis=0)
    covered &= nearest < 0.3 * np.median(np.diff(times))
    theirs = {name: np.interp(times[covered], table["Time"], table[name]) for name in ("Cd", "Cl", "Cm")}
    sizes = {name: np.linalg.norm(values) for name, values in theirs.items()}
    misses = {name: np.linalg.norm(ours[name][covered] - values) for name, values in theirs.items()}
    floor = NEGLIGIBLE_FORCE * max(sizes.values())
    differing = [
        f"{name} by {miss / sizes[name]:.0%}" if sizes[name] else name
        for name, miss in misses.items()
        if miss > FORCE_MISMATCH * max(sizes[name], floor)
    ]
    return [
        f"At the snapshots, the force coefficients differ from the solver's own table: {', '.join(differing)} (RMS). "
        "Compare the settings in the heads of the two tables, or give more -modes."
    ] * bool(differing)
