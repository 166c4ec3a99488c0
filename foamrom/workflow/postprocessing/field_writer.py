"""Writing predicted fields as a case on the input's mesh, and comparing them with the snapshots on the way."""

import threading
from collections.abc import Callable, Iterable, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from functools import cached_property, partial, reduce
from pathlib import Path

import numpy as np

from foamrom.arrays import Floats, Ints
from foamrom.basis.predicted import Rebuilder
from foamrom.discretisation.mesh.local_mesh import LocalMesh
from foamrom.discretisation.mesh.mesh_fields import Segment
from foamrom.discretisation.mesh.regions import faces_of_patches
from foamrom.discretisation.mesh.subdomain import Subdomain
from foamrom.model.inputs import Input
from foamrom.model.variables import Variables
from foamrom.openfoam.case.directory import Case
from foamrom.openfoam.case.folders import Time
from foamrom.openfoam.case.writing import copy_mesh, write_case_skeleton, write_flux, write_wall_stress
from foamrom.openfoam.case.zones import FLUX
from foamrom.openfoam.names import RELATIVE_VELOCITY, SIGMA, VELOCITY
from foamrom.openfoam.running.result_setup import strings_in, write_motion, write_setup
from foamrom.openfoam.setup.rotation import SRF_FILE, readable_zones
from foamrom.parallel.communicator import on_root
from foamrom.parallel.layout import share
from foamrom.parallel.threads import thread_count, thread_map
from foamrom.progress import Advance, listener
from foamrom.workflow.budget import require_disk
from foamrom.workflow.cache.archives import FieldFolder
from foamrom.workflow.postprocessing.derived_fields import FaceFields, FaceValues
from foamrom.workflow.postprocessing.stored_basis import PredictedFields
from foamrom.workflow.postprocessing.written_conditions import ConditionTexts, Driving, written_conditions
from foamrom.workflow.postprocessing.written_motion import (
    ZoneMotion,
    predicted_motion,
    relative_velocity,
    restate_speeds,
)

# So many times share a pass over the modes, which takes so many values at a time.
_BATCH = 14
_VALUES = 3 * 2**14
# Each has up to two files open, and a process may usually have 1,024.
_OPEN_TIMES = 384
_BLOCK_BYTES = 4096


def start_result_case(case: Case, mesh: LocalMesh, folder: Path) -> dict[int, Path]:
    """Write the mesh and the system files. Returns where the times of the rank's subdomains go."""
    on_root(mesh.comm, lambda: write_case_skeleton(case, folder, f"{folder.name}.foam"))
    on_root(mesh.comm, lambda: write_motion(case, folder))
    indices = [piece.subdomain.index for piece in mesh.pieces]
    folders = {index: folder / f"processor{index}" if case.decomposed else folder for index in indices}
    if mesh.group.is_root:
        for index, target in folders.items():
            copy_mesh(case, index, target / "constant" / "polyMesh")
    return folders


@dataclass(frozen=True, eq=False)
class WritingPlan:
    time_names: list[str]
    fields: PredictedFields
    values: Floats  # z without its 1, at each time.
    case: Case
    #: The snapshots to compare the first times with, and where among them those start that the errors are of.
    snapshots: Sequence[Time]
    first_measured: int
    #: By field, its factors at each of those snapshots in some models: (times, models, fields). Zero after a blow-up.
    #: Such a field is compared at all of them, and its error is written. Another is compared at the measured ones.
    free_runs: dict[str, Floats]
    #: What is written beside the `fields`, and compared with nothing.
    derived: FaceFields
    nu: float
    inputs: Sequence[Input]
    #: Whether their values are other than the case's own conditions give.
    has_new_inputs: bool
    variables: Variables
    #: The `values` of each run. The mean of their fields is written.
    members: Callable[[], Iterable[Floats]]
    #: Of an ensemble: what the modes miss of each of the `fields`. With it, their standard deviations are written.
    missed: FieldFolder | None

    @property
    def times(self) -> Floats:
        return np.array(self.time_names, float)

    @cached_property
    def motions(self) -> list[ZoneMotion]:
        return predicted_motion(readable_zones(self.case), self.variables, self.inputs, self.times, self.values)

    @cached_property
    def cell_fields(self) -> PredictedFields:
        fields = PredictedFields(self.derived.fields)
        for motion in self.motions:
            if motion.zone.stated.file == SRF_FILE:
                mesh = self.derived.mesh
                fields[RELATIVE_VELOCITY] = relative_velocity(fields[VELOCITY], mesh, self.case, motion, self.inputs)
        return fields

    def angles(self, time: int) -> Floats:
        return np.array([motion.angles[time] for motion in self.motions if motion.zone.moves_mesh])

    def turned(self, subdomain: Subdomain, time: int, values: Floats, cells: Ints | slice) -> Floats:
        """From the zones' own frames to the solver's, for values in or beside these cells."""
        turning = subdomain.turning(self.case)
        return turning.turned(values, self.angles(time), cells) if turning else values


@dataclass(eq=False)
class Misses:
    """Of one field, squared. Integrals are over the volume."""

    largest: Floats  # Of each free run in any cell, (snapshots, models).
    integrals: Floats  # The same, integrated.
    #: At the measured snapshots: the error, and the snapshot about the model's mean, (snapshots, 2). Elsewhere 0.
    measured: Floats
    #: What the second sum loses if it is taken about those snapshots' own mean.
    offset: float = 0.0

    def rms_error(self, squares: Floats, first: int) -> float | None:
        """From the squared errors at the snapshots, `first` and later, over the fluctuation of all measured ones."""
        is_measured = self.measured[:, 1] > 0
        counted = squares[first:][is_measured[first:]]
        spread = self.measured[:, 1].sum() - self.offset
        if not len(counted) or spread <= 1e-9 * self.offset:
            return None
        return float(np.sqrt(counted.mean() * is_measured.sum() / spread))


def write_fields(plan: WritingPlan, mesh: LocalMesh, folder: Path) -> dict[str, Misses]:
    """As a case in `folder`. Collective."""
    count = len(plan.time_names)
    times = range(count)[share(count, mesh.group.rank, mesh.group.size)]
    _require_disk(plan, mesh, folder.parent, times)
    targets = start_result_case(plan.case, mesh, folder)
    conditions = _write_setup(plan, mesh, folder)
    on_faces = plan.derived.derived.written
    files = len(times) * len(mesh.pieces) * (len(plan.cell_fields) + len(on_faces))
    with listener().task("Writing fields", files) as advance:
        misses = {
            name: _write_field(plan, mesh, name, conditions[name], targets, times, advance) for name in plan.cell_fields
        }
        for name in on_faces:
            for part in plan.derived.parts(name):
                write = partial(_write_faces, plan, name, part, targets[part.subdomain.index], advance)
                thread_map(write, _batches(times))
        for piece in mesh.pieces:
            if turning := piece.subdomain.turning(plan.case):
                for time in times:
                    turning.write_points(targets[piece.subdomain.index] / plan.time_names[time], plan.angles(time))
    return {name: misses[name] for name in plan.fields}


def _write_setup(plan: WritingPlan, mesh: LocalMesh, folder: Path) -> dict[str, list[ConditionTexts]]:
    """What a solver needs. Returns the conditions of each field, for each of the rank's subdomains."""
    case = plan.case
    areas = {item.patch: faces_of_patches(mesh, [item.patch]).size for item in plan.inputs}
    driving = Driving(plan.inputs, plan.has_new_inputs, float(plan.time_names[-1]) > case.times[-1].value, areas)
    read = {
        name: [
            written_conditions(case, name, field.rows(piece.subdomain.index).shape[1], piece.subdomain, driving)
            for piece in mesh.pieces
        ]
        for name, field in plan.cell_fields.items()
    }
    if driving.are_new and (
        sources := [item.name for item in plan.inputs if not item.patch and item.field != VELOCITY]
    ):
        listener().say(f"In fields/, a restart would take the strength of {', '.join(sources)} from the case.")
    patches = [condition for parts in read.values() for part in parts for condition in part.steady.values()]
    strings = set().union(*mesh.comm.all_gather(set().union(*map(strings_in, patches))))
    new_names = on_root(mesh.comm, lambda: write_setup(case, folder, plan.nu, strings))
    on_root(mesh.comm, lambda: restate_speeds(plan.motions, plan.times, case, folder))
    return {name: [part.texts(new_names) for part in parts] for name, parts in read.items()}


def _write_faces(
    plan: WritingPlan, name: str, part: FaceValues, folder: Path, advance: Advance, times: list[int]
) -> None:
    subdomain = part.subdomain
    labels = subdomain.boundary_labels()
    has_density = plan.derived.derived.density is not None
    inner_count = min(patch.start for patch in subdomain.layout.patches)
    for time, values in zip(times, part.predicted(plan.values[times], plan.nu), strict=True):
        path = folder / plan.time_names[time] / name
        if name == FLUX:
            write_flux(path, values[:inner_count], subdomain.computed_patches(values[labels]), has_density)
        else:
            boundary = np.zeros((len(labels), 3))
            boundary[np.isin(labels, part.labels)] = values
            boundary = plan.turned(subdomain, time, boundary, subdomain.face_cells)
            write_wall_stress(path, subdomain.computed_patches(boundary), has_density)
    advance(len(times))


def _batches(times: range) -> list[list[int]]:
    """As many for each thread."""
    at_once = min(_BATCH * thread_count(), _OPEN_TIMES)
    batches = np.array_split(times, thread_count() * -(-len(times) // at_once) or 1)
    return [batch.tolist() for batch in batches if len(batch)]


def _write_field(
    plan: WritingPlan,
    mesh: LocalMesh,
    name: str,
    conditions: list[ConditionTexts],
    targets: dict[int, Path],
    times: range,
    advance: Advance,
) -> Misses:
    # The rank's threads fill this in, each at its own times.
    shape = len(plan.snapshots), plan.free_runs[name].shape[1] if name in plan.free_runs else 0
    misses = Misses(np.zeros(shape), np.zeros(shape), np.zeros((len(plan.snapshots), 2)))
    of_members = np.array([plan.cell_fields[name].factors(values) for values in plan.members()])
    factors = of_members.mean(axis=0)
    for number, piece in enumerate(mesh.pieces):
        volumes = _subdomain_volumes(mesh, number)
        writer = _Writer(plan, misses, piece.subdomain, name, conditions[number], factors, volumes, advance)
        total, compared = (mesh.group.sum(part) for part in writer.write(targets[piece.subdomain.index], times))
        if compared and mesh.group.is_root:
            misses.offset += float(np.einsum("n,nc,nc->", volumes, total, total)) / compared
        if plan.missed and name in plan.fields:
            missed = plan.missed.rows(name, piece.subdomain.index)
            thread_map(partial(writer.write_sigma, targets[piece.subdomain.index], of_members, missed), times)
    sums = (mesh.comm.sum(part) for part in (misses.integrals, misses.measured, misses.offset))
    return Misses(np.max(mesh.comm.all_gather(misses.largest), axis=0), *sums)


def _require_disk(plan: WritingPlan, mesh: LocalMesh, folder: Path, times: range) -> None:
    needed = 0
    compared = sum(time < len(plan.snapshots) for time in times)
    for subdomain in (piece.subdomain for piece in mesh.pieces):
        for name, field in plan.cell_fields.items():
            size = 8 * field.rows(subdomain.index)[..., 0].size + 2 * _BLOCK_BYTES
            needed += size * (len(times) + compared if name in plan.free_runs else len(times))
            needed += size * len(times) * bool(plan.missed and name in plan.fields)
        for name in plan.derived.derived.written:
            size = subdomain.face_count if name == FLUX else 3 * len(subdomain.face_cells)
            needed += (8 * size + 2 * _BLOCK_BYTES) * len(times)
        # A mesh of hexahedra has a point for each cell, or two where it is one cell thick.
        needed += (48 * subdomain.cell_count + 2 * _BLOCK_BYTES) * len(times) * bool(plan.variables.shafts)
    require_disk(mesh.comm, folder, needed, "Give an earlier -endTime or a longer -writeInterval")


def _subdomain_volumes(mesh: LocalMesh, number: int) -> Floats:
    first = sum(piece.cell_count for piece in mesh.pieces[:number])
    return np.concatenate(mesh.group.all_gather(mesh.volumes[first : first + mesh.pieces[number].cell_count]))


@dataclass(frozen=True, eq=False)
class _Writer:
    """Writes one field on one subdomain."""

    plan: WritingPlan
    misses: Misses
    subdomain: Subdomain
    name: str
    conditions: ConditionTexts
    factors: Floats
    volumes: Floats
    advance: Advance

    def write(self, folder: Path, times: range) -> tuple[Floats, int]:
        """Returns the sum of the measured snapshots about the model's mean, and their number."""
        # A model of many modes may use only the first of those that are stored.
        fields = self.plan.cell_fields[self.name].rows(self.subdomain.index)
        total = np.zeros((self.subdomain.cell_count, fields.shape[1]))
        lock = threading.Lock()

        def add_to_total(cells: slice, values: Floats) -> None:
            with lock:
                total[cells] += values

        thread_map(lambda batch: self._write_times(folder, batch, fields, add_to_total), _batches(times))
        return total, sum(time >= self.plan.first_measured and self._is_compared(time) for time in times)

    def _write_times(
        self, folder: Path, times: list[int], fields: Floats, add_to_total: Callable[[slice, Floats], None]
    ) -> None:
        plan = self.plan
        subdomain = self.subdomain
        count = subdomain.cell_count
        dimensions = plan.cell_fields[self.name].dimensions
        # For each time the written field; and where there is a snapshot, the mean if it is measured, and the free runs.
        factors = [self.factors[time : time + 1] for time in times]
        further = plan.cell_fields[self.name].further_on(subdomain.index)
        on_faces = Rebuilder(factors, len(fields) - count, fields.shape[1])
        on_faces.make(fields[count:], self.volumes, further[count:])
        readers = {}
        written = []
        errors = {}
        with ExitStack() as files:
            for k, (time, boundary) in enumerate(zip(times, on_faces.made, strict=True)):
                path = folder / plan.time_names[time] / self.name
                conditions = self.conditions(plan.values[time], fields, self.factors[time])
                turned = plan.turned(subdomain, time, boundary, subdomain.face_cells)
                written.append(files.enter_context(subdomain.writing(path, dimensions, turned, conditions)))
                if self._is_compared(time):
                    readers[k], on_boundary = self._snapshot(plan.snapshots[time])
                    if time >= plan.first_measured:
                        factors[k] = np.vstack([factors[k], np.eye(1, factors[k].shape[1])])
                    if self.name in plan.free_runs:
                        factors[k] = np.vstack([factors[k], plan.free_runs[self.name][time]])
                        path = path.with_name(f"{self.name}Error")
                        missed = plan.turned(subdomain, time, boundary - on_boundary, subdomain.face_cells)
                        errors[k] = files.enter_context(subdomain.writing(path, dimensions, missed))
            step = _VALUES // fields.shape[1]
            rebuilder = Rebuilder(factors, min(step, count), fields.shape[1])
            measured = [k for k in readers if times[k] >= plan.first_measured]
            for first in range(0, count, step):
                size = min(step, count - first)
                cells = slice(first, first + size)
                for k, read in readers.items():
                    read(first, rebuilder.snapshots[k, :size])
                if measured:
                    mean = np.ascontiguousarray(fields[cells, :, 0])
                    add_to_total(cells, reduce(np.add, (rebuilder.snapshots[k, :size] - mean for k in measured)))
                rebuilder.make(fields[cells], self.volumes[cells], further[cells])
                for k, add in enumerate(written):
                    add(plan.turned(subdomain, times[k], rebuilder.made[k, :size], cells))
                for k, add in errors.items():
                    add(plan.turned(subdomain, times[k], rebuilder.snapshots[k, :size], cells))
        for k in readers:
            self._record(times[k], rebuilder.misses(k))
        self.advance(len(times))

    def write_sigma(self, folder: Path, of_members: Floats, missed: Floats, time: int) -> None:
        """The standard deviation of each component: from the members' factors, and vectors for what is `missed`."""
        subdomain = self.subdomain
        field = self.plan.cell_fields[self.name]
        deviations = (of_members[:, time] - self.factors[time]) / np.sqrt(len(of_members) - 1)
        cells = np.append(np.arange(subdomain.cell_count), subdomain.face_cells)
        sigma = np.empty(missed.shape[:2])
        step = _VALUES // missed.shape[1]
        for first in range(0, len(cells), step):
            rows = slice(first, first + step)
            of_states = np.tensordot(deviations, self._stored(rows), (1, 2))
            spreads = np.vstack([of_states, np.moveaxis(missed[rows], 2, 0)])
            flat = spreads.reshape(-1, spreads.shape[2])
            spreads = self.plan.turned(subdomain, time, flat, np.tile(cells[rows], len(spreads))).reshape(spreads.shape)
            sigma[rows] = np.sqrt(np.einsum("knc,knc->nc", spreads, spreads))
        subdomain.write(folder / self.plan.time_names[time] / (self.name + SIGMA), field.dimensions, sigma)

    def _stored(self, rows: slice) -> Floats:
        """One field for each factor."""
        field = self.plan.cell_fields[self.name]
        further = field.further_on(self.subdomain.index)[rows]
        leading = field.rows(self.subdomain.index)[rows, :, : self.factors.shape[1] - further.shape[2]]
        return np.concatenate([leading, further], axis=2)

    def _is_compared(self, time: int) -> bool:
        plan = self.plan
        if self.name not in plan.fields:
            return False
        if time >= len(plan.snapshots) or self.name in plan.free_runs:
            return time < len(plan.snapshots)
        # As in a check, a field that the state does not hold may at first be only the solver's guess.
        first = max(plan.first_measured, 1)
        return time >= first and plan.case.has_field(plan.snapshots[time], self.name, self.subdomain.index)

    def _snapshot(self, time: Time) -> tuple[Callable[[int, Floats], None], Floats]:
        """What reads its cells from a given one on, and its boundary rows."""
        case = self.plan.case
        subdomain = self.subdomain
        # A field that the state holds was checked when its modes were made, and can stay on disk.
        field = subdomain.read(case, time, self.name, in_place=self.plan.cell_fields[self.name].is_linear)
        boundary = subdomain.boundary_values(field)
        if field.offset is None:
            return lambda first, target: np.copyto(target, field.internal[first : first + len(target)]), boundary
        segment = Segment(case.field_file(subdomain.index, time, self.name), field.offset, field.internal.size)
        return lambda first, target: segment.read(target.shape[1] * first, target.reshape(-1)), boundary

    def _record(self, time: int, squares: Floats) -> None:
        misses = self.misses
        if time >= self.plan.first_measured:
            misses.measured[time] += squares[:2, 1]
        largest, integrals = squares[len(squares) - misses.largest.shape[1] :].T
        misses.largest[time] = np.maximum(misses.largest[time], largest)
        misses.integrals[time] += integrals
