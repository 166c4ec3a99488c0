"""What the training runs start from: the case's last time, its time scale, and its mean flow."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from foamrom.arrays import Floats
from foamrom.basis.streaming import Extent, gram_matrix
from foamrom.discretisation.finite_volume.conditions import FIXED_PRESSURE, FIXED_VELOCITY
from foamrom.discretisation.mesh.local_mesh import LocalMesh
from foamrom.discretisation.mesh.mesh_fields import read_extended
from foamrom.errors import FoamromError
from foamrom.openfoam.case.directory import Case
from foamrom.openfoam.case.times import Time
from foamrom.openfoam.running.drives import PatchState
from foamrom.openfoam.running.programs import find_program
from foamrom.openfoam.setup.force_settings import match_patches
from foamrom.openfoam.setup.schemes import solver_step
from foamrom.openfoam.syntax.dictionary import read_dictionary
from foamrom.openfoam.syntax.values import word_of
from foamrom.parallel.communicator import Communicator
from foamrom.signals.period import dominant_period
from foamrom.signals.windows import choose_windows, coordinates
from foamrom.workflow.postprocessing.forces import require_patches
from foamrom.workflow.preparation.cases import TrainingCase, open_training_case
from foamrom.workflow.preparation.domain import load_flow_mesh
from foamrom.workflow.preparation.snapshots import SnapshotReader
from foamrom.workflow.settings.layers import dictionary_layer


@dataclass(frozen=True, eq=False)
class Start:
    item: TrainingCase
    reader: SnapshotReader
    solver: str
    step: float
    #: The flow's own period; without one, the time that stands in for it, and what that is.
    period: float
    period_name: str
    #: The last whole periods, or the later snapshots of a flow that has none.
    settled: tuple[Time, ...]

    @property
    def case(self) -> Case:
        return self.item.case

    @property
    def time(self) -> Time:
        return self.case.times[-1]

    def stream(self) -> Floats:
        mesh = self.reader.mesh
        return mesh.volumes @ read_extended(mesh, self.case, self.time, "U")[: mesh.size] / mesh.volumes.sum()

    def patch_state(self, name: str) -> PatchState:
        mesh, snapshot = self.reader.mesh, (self.case, self.time)
        require_patches(self.case, mesh, [name], "to drive")
        (patch,) = (patch for patch in mesh.patches if patch.name in match_patches([name], mesh.patches)[:1])
        velocity, pressure = (self.reader.sample(field, snapshot).patches[patch.name] for field in ("U", "p"))
        ghosts = mesh.ghosts_on([patch.name])
        velocities, pressures = (read_extended(mesh, *snapshot, field)[mesh.size + ghosts] for field in ("U", "p"))
        places = mesh.centres[mesh.size + ghosts], mesh.areas[mesh.boundary_faces][ghosts]
        fixes = velocity.type in FIXED_VELOCITY, pressure.type in FIXED_PRESSURE
        return PatchState(patch, velocity, pressure, *places, velocities, pressures[:, 0], *fixes)

    def disturbed(self, name: str, factor: float, phase: float) -> Floats:
        """The mean plus `factor` times the fluctuation `phase` periods before the end. Extended."""
        times = [time for time in self.settled if self.case.has_field(time, name)]
        weights = np.full((len(times), 1), (1 - factor) / len(times))
        weights[np.argmin([abs(time.value - self.time.value + phase * self.period) for time in times])] += factor
        return self.reader.combined(name, [(self.case, time) for time in times], weights)[..., 0]


def find_start(folder: Path, scratch: Path, period: float | None) -> Start:
    comm, own = Communicator(), dictionary_layer(folder)
    item = open_training_case(folder, {"case_nu": own.get("case_nu")}, comm)
    case, controls = item.case, read_dictionary(folder / "system/controlDict", folder)
    solver = word_of(controls, "application") or ("foamRun" if "solver" in controls else "")
    if not solver:
        raise FoamromError(f"{folder / 'system/controlDict'}: names no application. Add the solver's name.")
    find_program(solver)
    if not case.has_field(case.times[-1], "p"):
        raise FoamromError(f"{folder}: its last time, {case.times[-1].name}, has no p to start from.")
    reader = SnapshotReader(load_flow_mesh(case, comm), scratch)
    found, settled = _own_period(case, reader)
    name = "period"
    if not (period or found):
        period, name = _passing_time(case, reader.mesh), "time scale (the flow has no period; -period sets another)"
    return Start(item, reader, solver, solver_step(case, case.times[-1]), period or found or 0.0, name, settled)


def _own_period(case: Case, reader: SnapshotReader) -> tuple[float | None, tuple[Time, ...]]:
    later, mesh = case.times[len(case.times) // 2 :], reader.mesh
    with reader.on_mesh("U", [(case, time) for time in case.times]) as files:
        gram, square = gram_matrix(files, len(files) - 1, Extent(mesh.volumes, np.ones(3), mesh.comm))
    seconds = np.array([time.value for time in case.times])
    try:
        windows = choose_windows(seconds, gram, 0.0, square)
    except FoamromError:  # It is steady, or has few times. Neither keeps it from being driven.
        return None, later
    if windows.period:
        return windows.period, case.times[windows.basis]
    half = len(seconds) // 2
    return dominant_period(seconds[half:], coordinates(gram[half:, half:])), later


def _passing_time(case: Case, mesh: LocalMesh) -> float:
    """That which the flow takes to cross the domain."""
    speeds = np.linalg.norm(read_extended(mesh, case, case.times[-1], "U"), axis=1)
    if not speeds.any():
        raise FoamromError(f"{case.path}: the fluid is at rest, so it has no time scale. Give one with -period.")
    return float(np.ptp(mesh.box, axis=0).max() / speeds.max())
