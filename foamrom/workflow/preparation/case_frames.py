"""A case's rotating zones on the mesh: their frames, their speeds as inputs, and the walls that turn with them."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from foamrom.arrays import Bools, Floats, Ints
from foamrom.basis.training import Training
from foamrom.discretisation.cartesian.sampling import GridSampling, Sampling, flow_components
from foamrom.discretisation.finite_volume.gauss import unit_normals
from foamrom.discretisation.mesh.local_mesh import LocalMesh
from foamrom.discretisation.mesh.mesh_fields import in_zones, read_at_patches
from foamrom.discretisation.space import Space
from foamrom.equations.equation import TimeStepping
from foamrom.equations.frames import Frame, FrameConvection, turning_terms
from foamrom.equations.terms import Term
from foamrom.openfoam.case.directory import Case
from foamrom.openfoam.case.folders import Time
from foamrom.openfoam.names import VELOCITY
from foamrom.openfoam.setup.rotation import RotatingZone
from foamrom.parallel.communicator import on_root
from foamrom.signals.tuning import STEADY_INPUT
from foamrom.workflow.preparation.cases import TrainingCase
from foamrom.workflow.preparation.findings import Signal

#: The solver takes these from the mesh's last step, so they lag the speed, and follow a chord and not the circle.
MOVING_WALLS = frozenset({"movingWallVelocity"})
# A wall keeps to its frame within this share of the frame's velocity: six digits, of the time and so the angle too.
_WITH_THE_FRAME = 1e-3
# A free stream's component that varies by less than this share of it lies along the axis.
_TURNING_STREAM = 0.02


def frame_of(zone: RotatingZone, case: Case, mesh: LocalMesh, speed: float = 1.0) -> Frame:
    """Collective."""
    cells = in_zones(mesh, case, zone.cell_zones) if zone.cell_zones else np.ones(mesh.size, bool)
    ghosts = mesh.halo.fetch(cells[:, None].astype(float))[:, 0] > 0
    return Frame(np.array(zone.origin), np.array(zone.axis), np.concatenate([cells, ghosts]), speed)


def case_frames(item: TrainingCase, training: Training, mesh: LocalMesh) -> list[Frame]:
    """One for each zone of the training's own case. Collective."""
    names = [one.name if one.field == VELOCITY and not one.patch else "" for one in training.inputs]
    frames = []
    for zone in item.rotating_zones:
        frame = frame_of(zone, item.case, mesh)
        if zone.name in names:
            number = names.index(zone.name)
            frames.append(replace(frame, speed=training.inputs[number].reference, input=zone.name, lifting=1 + number))
        else:  # It may have varied in a start-up that is left out.
            frames.append(
                replace(frame, speed=float(zone.speeds(training.own.seconds[training.own.windows.basis]).mean()))
            )
    return frames


@dataclass(frozen=True, eq=False)
class RecordedRotation:
    """What the zones did in the snapshots of all cases. Its methods are collective."""

    mesh: LocalMesh
    #: For each zone: its frame at 1 rad/s, and its speed whether that varies or not.
    frames: list[Frame]
    speeds: list[Signal]
    #: The snapshots but each run's first, whose walls still have the old speed if the run was started at a new one.
    later: Bools
    #: The components of each free stream, which SRF turns round in its frame.
    streams: list[Signal]

    @classmethod
    def of(cls, cases: Sequence[TrainingCase], mesh: LocalMesh) -> "RecordedRotation":
        frames = [frame_of(zone, cases[0].case, mesh) for zone in cases[0].rotating_zones]
        later = np.concatenate([np.arange(len(item.times)) >= min(len(item.times) - 1, 1) for item in cases])
        return cls(mesh, frames, on_root(mesh.comm, lambda: _speeds(cases)), later, list(_streams(cases, mesh)))

    def signals(self) -> list[Signal]:
        return [*self._varying_speeds(), *self.streams]

    def _varying_speeds(self) -> list[Signal]:
        return [one for one in self.speeds if np.ptp(one.values) > STEADY_INPUT * np.abs(one.values).max()]

    def reaches(self, ghosts: Ints) -> bool:
        return any(self.mesh.comm.sum(int(frame.inside[self.mesh.size + ghosts].sum())) for frame in self.frames)

    def explains(self, kinds: set[str], ghosts: Ints, velocities: Floats) -> bool:
        """Whether a patch with these types of condition and velocities (snapshots, ghosts, 3) only turns along."""
        if kinds <= MOVING_WALLS:
            return True
        if "rotatingWallVelocity" in kinds and self._varying_speeds():  # It has its own, which follows the input.
            return False
        mesh = self.mesh
        values = velocities[self.later]
        carried = np.zeros_like(values)
        for frame, speed in zip(self.frames, self.speeds, strict=True):
            carried += speed.values[self.later, None, None] * frame.motion(mesh)[mesh.size + ghosts]
        # A face may also stand, and has the frame's rounding even then, if its velocity was stored relative to that.
        misses = np.minimum(*(np.ptp(part, axis=0).max(axis=1) for part in (values, values - carried)))
        own, of_frames = (np.abs(part).max(axis=(0, 2)) for part in (values, carried))
        rounding = STEADY_INPUT * max(mesh.comm.all_gather(float(of_frames.max(initial=0.0))))
        return not mesh.comm.sum(int(np.sum(misses > _WITH_THE_FRAME * np.minimum(own, of_frames) + rounding)))


def _speeds(cases: Sequence[TrainingCase]) -> list[Signal]:
    by_case = [
        {zone.name: zone.speeds([time.value for time in item.times]) for zone in item.rotating_zones} for item in cases
    ]
    return [
        Signal(name, "", VELOCITY, "rad/s", np.concatenate([speeds[name] for speeds in by_case])) for name in by_case[0]
    ]


def _streams(cases: Sequence[TrainingCase], mesh: LocalMesh) -> Iterator[Signal]:
    if not (names := free_streams(mesh, cases[0].case, cases[0].times[-1])):
        return
    recorded = [free_streams(mesh, item.case, time) for item in cases for time in item.times]
    components = np.array([[streams[name] for streams in recorded] for name in names])
    for name, values in zip(names, components, strict=True):
        if np.ptp(values) > _TURNING_STREAM * np.abs(components).max():
            yield Signal(name, name.rpartition("_")[0], VELOCITY, "m/s", values)


def free_streams(mesh: LocalMesh, case: Case, time: Time) -> dict[str, float]:
    """The components of each `SRFFreestreamVelocity`, as PATCH_x and so on. Collective.

    It is prescribed only where it enters, and those faces change as it turns.
    """
    subdomain = mesh.pieces[0].subdomain
    if not ((turning := subdomain.turning(case)) and turning.is_srf):
        return {}
    conditions = subdomain.read(case, time, VELOCITY).patches
    streams: dict[str, float] = {}
    for patch in (patch.name for patch in mesh.patches if conditions[patch.name].type == "SRFFreestreamVelocity"):
        ghosts = mesh.ghosts_on([patch])
        values = read_at_patches(mesh, case, time, VELOCITY)[mesh.size + ghosts]
        inflows = np.maximum(-np.vecdot(mesh.areas[mesh.boundary_faces][ghosts], values), 0.0)
        entering = mesh.comm.sum(inflows @ values) / (mesh.comm.sum(float(inflows.sum())) or 1.0)
        streams |= {f"{patch}_{axis}": value for axis, value in zip("xyz", entering.tolist(), strict=True)}
    return streams


def seal_walls(basis: Floats, mesh: LocalMesh, ghosts: Ints, frames: Sequence[Frame]) -> None:
    """Gives the velocity's fields the frames' own flux on these ghosts, so that nothing passes through them."""
    rows = mesh.size + ghosts
    misses = basis[rows]
    for frame in frames:
        factors = frame.speeds(np.eye(basis.shape[2]))
        misses -= flow_components(mesh, frame.motion(mesh)[rows])[..., None] * factors
    normals = flow_components(mesh, unit_normals(mesh)[ghosts])
    basis[rows] -= normals[..., None] * (normals[:, None] @ misses)


def frame_convection(
    frames: Sequence[Frame], space: Space, mesh: LocalMesh, sampling: Sampling, carried: str = VELOCITY
) -> Iterator[Term]:
    """In the paper's form, for the `carried` block on its `space`."""
    on_grid = isinstance(sampling, GridSampling) and sampling
    for frame in frames:
        positions = on_grid.grid.positions(on_grid.indices) if on_grid else mesh.centres[: mesh.size]
        inside = sampling.of_cells(frame.inside[: mesh.size])
        motion = flow_components(mesh, frame.velocities(positions))[..., None] * inside[:, None, None]
        for coefficient, factor in frame.speed_parts():
            yield FrameConvection(space, factor * motion, reads=(carried,), feeds=carried, coefficient=coefficient)


def frame_turning(
    zones: Sequence[RotatingZone],
    frames: Sequence[Frame],
    space: Space,
    mesh: LocalMesh,
    sampling: Sampling,
    stepping: TimeStepping | None,
) -> Iterator[Term]:
    """MRF and SRF take the term from the last outer iteration. A mesh that moves has it from the time derivative."""
    stepping = stepping or TimeStepping(0.0, 0.0)
    for zone, frame in zip(zones, frames, strict=True):
        lead = stepping.lead if zone.moves_mesh else 0.0
        age = 2 * lead if zone.moves_mesh else stepping.lag
        yield from turning_terms(frame, space, sampling.of_cells(frame.inside[: mesh.size]), mesh.axes, age, lead)
