"""Writing predicted fields as time directories, and comparing them with the snapshots on the way."""

import threading
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from foamrom.arrays import Floats
from foamrom.basis.reconstruction import expand, field_misses
from foamrom.discretisation.mesh.local_mesh import LocalMesh
from foamrom.discretisation.mesh.subdomain import Subdomain
from foamrom.openfoam.case.directory import Case
from foamrom.openfoam.case.times import Time
from foamrom.parallel.layout import share
from foamrom.parallel.threads import thread_map
from foamrom.progress import Advance, listener
from foamrom.workflow.budget import require_disk
from foamrom.workflow.cache.field_folder import FieldFolder
from foamrom.workflow.postprocessing.result_case import VELOCITY_DIMENSIONS, start_result_case

# Times that are rebuilt in one pass over the modes.
_BATCH = 3
_BLOCK_BYTES = 4096


@dataclass(frozen=True, eq=False)
class PredictedField:
    """At each time, the fields that `folder` keeps times a row of `factors`."""

    folder: FieldFolder
    dimensions: tuple[float, ...]
    factors: Floats


@dataclass(frozen=True, eq=False)
class WritingPlan:
    time_names: list[str]
    fields: dict[str, PredictedField]
    case: Case
    #: The snapshots to compare the first times with, and where among them the held-out ones start.
    snapshots: Sequence[Time]
    held_out: int
    #: For each of those snapshots, the basis's factors in every model: (times, models, fields). Zero after a blow-up.
    free_runs: Floats


@dataclass(frozen=True, eq=False)
class Misses:
    """Squares. Integrals are over the volume."""

    largest: Floats  # Of each free run in any cell, (snapshots, models).
    integrals: Floats  # The same, integrated.
    #: By field, over the held-out snapshots: the error, and the snapshot about the model's mean, (snapshots, 2).
    held_out: dict[str, Floats]
    #: By field, what the second sum loses if it is taken about those snapshots' own mean.
    offsets: dict[str, float]

    def rms_error(self, name: str, squares: float) -> float | None:
        spread = self.held_out[name][:, 1].sum() - self.offsets[name]
        return float(np.sqrt(squares / spread)) if spread > 1e-9 * self.offsets[name] else None


def write_fields(plan: WritingPlan, mesh: LocalMesh, folder: Path) -> Misses:
    """As a case in `folder`. Collective."""
    count = len(plan.time_names)
    times = range(count)[share(count, mesh.group.rank, mesh.group.size)]
    _require_disk(plan, mesh, folder.parent, times)
    targets = start_result_case(plan.case, mesh, folder)
    # The rank's threads fill this in, each at its own times.
    shape = len(plan.snapshots), plan.free_runs.shape[1]
    held_out = {name: np.zeros((len(plan.snapshots), 2)) for name in plan.fields}
    misses = Misses(np.zeros(shape), np.zeros(shape), held_out, dict.fromkeys(plan.fields, 0.0))
    with listener().task("Writing fields", len(times) * len(mesh.pieces) * len(plan.fields)) as advance:
        for number, piece in enumerate(mesh.pieces):
            volumes = _subdomain_volumes(mesh, number)
            for name in plan.fields:
                writer = _Writer(plan, misses, piece.subdomain, name, volumes, advance)
                total, compared = (mesh.group.sum(part) for part in writer.write(targets[piece.subdomain.index], times))
                if compared and mesh.group.is_root:
                    misses.offsets[name] += float(np.einsum("n,nc,nc->", volumes, total, total)) / compared
    comm = mesh.comm
    return Misses(
        np.max(comm.all_gather(misses.largest), axis=0),
        comm.sum(misses.integrals),
        {name: comm.sum(values) for name, values in held_out.items()},
        {name: comm.sum(value) for name, value in misses.offsets.items()},
    )


def _require_disk(plan: WritingPlan, mesh: LocalMesh, folder: Path, times: range) -> None:
    needed = 0
    for subdomain in (piece.subdomain for piece in mesh.pieces):
        for name, predicted in plan.fields.items():
            size = 8 * predicted.folder.rows(name, subdomain.index)[..., 0].size + 2 * _BLOCK_BYTES
            needed += size * (len(times) + (name == "U") * sum(time < len(plan.snapshots) for time in times))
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
    volumes: Floats
    advance: Advance

    def write(self, folder: Path, times: range) -> tuple[Floats, int]:
        """Returns the sum of the held-out snapshots about the model's mean, and their number."""
        plan, predicted = self.plan, self.plan.fields[self.name]
        # A model of many modes may use only the first of those that are stored.
        fields = np.ascontiguousarray(
            predicted.folder.rows(self.name, self.subdomain.index)[..., : predicted.factors.shape[1]]
        )
        mean = fields[: self.subdomain.cell_count, :, 0].copy()
        total, held_out, lock = np.zeros_like(mean), [], threading.Lock()

        def write_batch(batch: range) -> None:
            for time, rows in zip(batch, expand(fields, predicted.factors[batch]), strict=True):
                directory = folder / plan.time_names[time]
                directory.mkdir(parents=True, exist_ok=True)
                self.subdomain.write(directory / self.name, predicted.dimensions, rows)
                if self._is_compared(time):
                    snapshot = self._compare(time, rows, fields, directory)
                    if time >= plan.held_out:
                        parts = rows[: len(mean)], snapshot - mean
                        self.misses.held_out[self.name][time] += [
                            np.einsum("n,nc,nc->", self.volumes, x, x) for x in parts
                        ]
                        with lock:
                            np.add(total, parts[1], out=total)
                            held_out.append(time)
                self.advance(1)

        thread_map(write_batch, [times[start : start + _BATCH] for start in range(0, len(times), _BATCH)])
        return total, len(held_out)

    def _is_compared(self, time: int) -> bool:
        plan = self.plan
        if time >= len(plan.snapshots) or self.name == "U":
            return time < len(plan.snapshots)
        return time >= plan.held_out and plan.case.has_field(plan.snapshots[time], self.name, self.subdomain.index)

    def _compare(self, time: int, rows: Floats, fields: Floats, directory: Path) -> Floats:
        """Turns `rows` into the error, and returns the snapshot's cell values."""
        subdomain, cells, misses = self.subdomain, self.subdomain.cell_count, self.misses
        snapshot = subdomain.read(self.plan.case, self.plan.snapshots[time], self.name)
        rows[:cells] -= snapshot.internal
        if self.name == "U":
            rows[cells:] -= subdomain.boundary_values(snapshot)
            subdomain.write(directory / "UError", VELOCITY_DIMENSIONS, rows)
            largest, integrals = field_misses(fields, self.plan.free_runs[time], snapshot.internal, self.volumes).T
            misses.largest[time] = np.maximum(misses.largest[time], largest)
            misses.integrals[time] += integrals
        return snapshot.internal
