"""Forces and probes as polynomials of the reduced state."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from foamrom.arrays import Floats, Ints
from foamrom.errors import FoamromError
from foamrom.openfoam.physics import match_patches, read_force_settings
from foamrom.parallel.failure import on_root
from foamrom.pipeline.options import suggestion
from foamrom.pipeline.workspace import Workspace
from foamrom.space.local_mesh import LocalMesh
from foamrom.space.slices import probe_cells

FORCE_NAMES = ("Cd", "Cl", "Cm", "Fx", "Fy", "Fz", "Mx", "My", "Mz")
_COMPONENTS = {
    1: [""],
    3: list("xyz"),
    6: ["xx", "xy", "xz", "yy", "yz", "zz"],
    9: [a + b for a in "xyz" for b in "xyz"],
}


def force_entries(work: Workspace) -> dict[str, Any]:
    """The user's settings over those of the case's own forceCoeffs, under that function object's keys."""
    case, entries = work.case, {}
    if found := on_root(work.comm, lambda: read_force_settings(case)):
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
    return {key: value for key, value in entries.items() if value is not None} | (work.settings.forces or {})


@dataclass(frozen=True, eq=False)
class ForceFrame:
    """The faces to sum over, and forceCoeffs' settings with nothing left open."""

    ghosts: Ints
    entries: dict[str, Any]

    @property
    def centre(self) -> Floats:
        return np.array(self.entries["CofR"], float)

    def with_coefficients(self, loads: Floats) -> Floats:
        """From force and moment (6, m) to the rows of `FORCE_NAMES`."""
        entries = self.entries
        drag, lift, pitch = (
            np.divide(entries[k], np.linalg.norm(entries[k])) for k in ("dragDir", "liftDir", "pitchAxis")
        )
        scale = entries["magUInf"] ** 2 * entries["Aref"] / 2
        coefficients = np.array([drag @ loads[:3], lift @ loads[:3], pitch @ loads[3:] / entries["lRef"]])
        return np.vstack([coefficients / scale, loads])


def force_frame(work: Workspace, mean: Floats) -> ForceFrame | None:
    """What is not given follows from the mean flow and the patches. None if there is no patch."""
    mesh, entries = work.mesh, force_entries(work)
    for pattern in entries.get("patches", ()):
        if not match_patches([pattern], mesh.patches):
            hint = suggestion(pattern, [patch.name for patch in mesh.patches])
            raise FoamromError(f"{work.case.path}: has no patch '{pattern}' to sum forces on. {hint}")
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
        raise FoamromError(f"{work.case.path}: dragDir and liftDir are parallel. Give both under 'forces'.")
    area, length = _frontal_size(mesh, ghosts, drag / np.linalg.norm(drag))
    defaults = {
        "magUInf": work.training.speed,
        "lRef": length,
        "Aref": area,
        "CofR": [0.0, 0.0, 0.0],
        "dragDir": drag.tolist(),
        "liftDir": lift.tolist(),
        "pitchAxis": (np.cross(lift, drag) + 0.0).tolist(),
    }
    return ForceFrame(ghosts, defaults | entries | {"patches": names})


def _frontal_size(mesh: LocalMesh, ghosts: Ints, drag: Floats) -> tuple[float, float]:
    """The patches' area seen along the flow (their whole area, if they lie along it), and their length."""
    areas, places = mesh.areas[mesh.rim_faces][ghosts], mesh.centres[mesh.size + ghosts] @ drag
    frontal, whole = mesh.comm.sum(np.array([np.abs(areas @ drag).sum() / 2, np.linalg.norm(areas, axis=1).sum()]))
    first, last = mesh.comm.extremes(places)
    return float(frontal if frontal > 1e-6 * whole else whole), float(last - first) or 1.0


def locate_probes(work: Workspace) -> list[Ints]:
    probes = []
    for point in work.settings.probes or ():
        probes.append(probe_cells(work.mesh, np.array(point)))
        if not work.comm.sum(len(probes[-1])):
            shown = " ".join(f"{value:g}" for value in point)
            raise FoamromError(f"{work.case.path}: the probe at ({shown}) is not in the fluid. Move it.")
    return probes


def probe_rows(mesh: LocalMesh, probes: list[Ints], name: str, fields: Floats) -> dict[str, Floats]:
    """The values of fields (n + ghosts, components, m) in the probes' cells, by output name."""
    return {
        f"probe{number}_{name}{suffix}": row
        for number, cells in enumerate(probes)
        for suffix, row in zip(_COMPONENTS[fields.shape[1]], mesh.comm.sum(fields[cells].sum(axis=0)), strict=True)
    }
