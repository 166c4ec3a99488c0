"""How the zones turn in a prediction, and what tells the solver so when it restarts from one of its times."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path

import numpy as np

from foamrom.arrays import Floats
from foamrom.discretisation.mesh.local_mesh import LocalMesh
from foamrom.model.inputs import Input
from foamrom.model.variables import Variables
from foamrom.openfoam.case.directory import Case
from foamrom.openfoam.running.cloning import append_entries
from foamrom.openfoam.running.zone_drives import ZoneDrive
from foamrom.openfoam.setup.forks import solver_release
from foamrom.openfoam.setup.rotation import RotatingZone
from foamrom.progress import listener
from foamrom.workflow.postprocessing.stored_basis import StoredField

# In radians, and as a share of a speed. Within this the prediction keeps to the case's own entries.
_ALIKE = 1e-3
# The last speed is held for so many times the length of the prediction.
_HELD_FOR = 1000


@dataclass(frozen=True, eq=False)
class ZoneMotion:
    zone: RotatingZone
    #: At the predicted times. The angles are unwrapped, and mean nothing unless the zone moves the mesh.
    speeds: Floats
    angles: Floats
    #: Whether the case's own entry gives them.
    is_as_stated: bool


def predicted_motion(
    zones: Sequence[RotatingZone], variables: Variables, inputs: Sequence[Input], times: Floats, values: Floats
) -> list[ZoneMotion]:
    """`values` are rows of z without its 1."""
    shafts = [shaft.name for shaft in variables.shafts]
    on_circle = variables.angles(values[:, variables.state_places])
    motions = []
    for zone in zones:
        stated = speeds = zone.speeds(times)
        if zone.name in variables.inputs:
            number = variables.inputs.index(zone.name)
            speeds = inputs[number].reference + values[:, number]
        elif zone.name in shafts:
            speeds = np.full(len(times), variables.shafts[shafts.index(zone.name)].speed)
        is_as_stated = np.allclose(speeds, stated, rtol=0, atol=_ALIKE * np.abs(stated).max())
        angles = zone.angles(times)
        if zone.name in shafts:
            ours = on_circle[:, shafts.index(zone.name)]
            is_as_stated &= bool(np.abs(_wrapped(ours - angles)).max() <= _ALIKE)
            if not is_as_stated:
                # The speeds tell the number of whole turns between two times.
                guesses = np.diff(times) * (speeds[1:] + speeds[:-1]) / 2
                steps = guesses + _wrapped(np.diff(ours) - guesses)
                angles = angles[0] + _wrapped(ours[0] - angles[0]) + np.append(0.0, np.cumsum(steps))
        motions.append(ZoneMotion(zone, speeds, angles, is_as_stated))
    return motions


def _wrapped(angles: Floats) -> Floats:
    return (angles + math.pi) % math.tau - math.pi


def restate_speeds(motions: Sequence[ZoneMotion], times: Floats, case: Case, folder: Path) -> None:
    """In the dictionaries of a result. Otherwise a restart would jump to the angle that the case's speed gives."""
    for motion in motions:
        zone = motion.zone
        # The solver may not get beyond the rows of the case's table.
        is_outrun = times[-1] > case.times[-1].value and np.ptp(motion.speeds) > 0
        if motion.is_as_stated and not is_outrun:
            continue
        offset = float(motion.angles[0] - zone.angles(times[0]))
        drive = ZoneDrive.of(replace(zone, angle_offset=zone.angle_offset + offset), times[0])
        table = f"constant/{zone.name}.speed"
        if drive.is_held:
            listener().say(f"In fields/, {zone.stated.file} has the last speed: restart from the last time.")
        else:
            (folder / table).write_text(drive.table(*_rows(motion, times)))
        append_entries(
            folder / zone.stated.file, drive.amendment(table, motion.speeds[-1], solver_release(case).is_com)
        )


def _rows(motion: ZoneMotion, times: Floats) -> tuple[Floats, Floats]:
    """A row midway between each two times makes the integral of the straight lines the angle."""
    speeds = motion.speeds
    if motion.zone.moves_mesh:
        # At time 0 the solver has the mesh of constant/, so the first interval makes up for any other start.
        turns = np.diff(np.where(times == 0, 0.0, motion.angles))
        midway = 2 * turns / np.diff(times) - (speeds[1:] + speeds[:-1]) / 2
        places = np.arange(1, len(times))
        speeds = np.insert(speeds, places, midway)
        times = np.insert(times, places, (times[1:] + times[:-1]) / 2)
    end = times[-1] + _HELD_FOR * (np.ptp(times) or abs(times[-1]) or 1.0)
    return np.append(times, end), np.append(speeds, speeds[-1])


def relative_velocity(
    velocity: StoredField, mesh: LocalMesh, case: Case, motion: ZoneMotion, inputs: Sequence[Input]
) -> StoredField:
    """SRF's Urel, for writing. The frame's velocity is taken off the mean, and off the speed's lifting field."""
    subdomains = {piece.subdomain.index: piece.subdomain for piece in mesh.pieces}
    speeds = {0: float(motion.speeds[-1])}
    for number, item in enumerate(inputs):
        if item.name == motion.zone.name:
            speeds = {0: item.reference, 1 + number: 1.0}

    @cache
    def rows(subdomain: int) -> Floats:
        relative = np.array(velocity.rows(subdomain))
        if turning := subdomains[subdomain].turning(case):
            for place, speed in speeds.items():
                relative[..., place] -= speed * turning.frame_on_rows()
        return relative

    return replace(velocity, rows=rows)
