"""Writing predicted fields as time directories, and comparing them with the snapshots on the way."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from foamrom.arrays import Floats
from foamrom.basis.reconstruction import expand, largest_misses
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
    #: For each time of the basis window, (1, a) of every model: (times, models, r + 1). Zero after a blow-up.
    free_runs: Floats


@dataclass(frozen=True, eq=False)
class Misses:
    largest: Floats  # |u - ũ| in any cell: (times of the basis window, models)
    squares: dict[str, Floats]  # By field, (times, 2): of the error, and of the snapshot's fluctuation.


def write_fields(plan: WritingPlan, mesh: LocalMesh, folder: Path) -> Misses:
    """As a case in `folder`. Collective."""
    count = len(plan.time_names)
    times = range(count)[share(count, mesh.group.rank, mesh.group.size)]
    _require_disk(plan, mesh, folder.parent, times)
    targets = start_result_case(plan.case, mesh, folder)
    # The rank's threads fill this in, each at its own times.
    misses = Misses(np.zeros(plan.free_runs.shape[:2]), {name: np.zeros((count, 2)) for name in plan.fields})
    with listener().task("Writing fields", len(times) * len(mesh.pieces) * len(plan.fields)) as advance:
        for number, piece in enumerate(mesh.pieces):
            volumes = _subdomain_volumes(mesh, number)
            for name in plan.fields:
                writer = _Writer(plan, misses, piece.subdomain, name, volumes, advance)
                writer.write(targets[piece.subdomain.index], times)
    squares = {name: mesh.comm.sum(values) for name, values in misses.squares.items()}
    return Misses(np.max(mesh.comm.all_gather(misses.largest), axis=0), squares)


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

    def write(self, folder: Path, times: range) -> None:
        predicted = self.plan.fields[self.name]
        fields = predicted.folder.rows(self.name, self.subdomain.index)
        mean = fields[: self.subdomain.cell_count, :, 0].copy()

        def write_batch(batch: range) -> None:
            for time, rows in zip(batch, expand(fields, predicted.factors[batch]), strict=True):
                directory = folder / self.plan.time_names[time]
                directory.mkdir(parents=True, exist_ok=True)
                self.subdomain.write(directory / self.name, predicted.dimensions, rows)
                if time < len(self.plan.snapshots) and (self.name == "U" or time >= self.plan.held_out):
                    self._compare(time, rows, fields, mean, directory)
                self.advance(1)

        thread_map(write_batch, [times[start : start + _BATCH] for start in range(0, len(times), _BATCH)])

    def _compare(self, time: int, rows: Floats, fields: Floats, mean: Floats, directory: Path) -> None:
        subdomain, cells = self.subdomain, self.subdomain.cell_count
        snapshot = subdomain.read(self.plan.case, self.plan.snapshots[time], self.name)
        rows[:cells] -= snapshot.internal
        if time >= self.plan.held_out:
            for column, values in enumerate((rows[:cells], snapshot.internal - mean)):
                self.misses.squares[self.name][time, column] += np.einsum("n,nc,nc->", self.volumes, values, values)
        if self.name == "U":
            rows[cells:] -= subdomain.boundary_values(snapshot)
            subdomain.write(directory / "UError", VELOCITY_DIMENSIONS, rows)
            if time < len(self.plan.free_runs):
                largest = largest_misses(fields, self.plan.free_runs[time], snapshot.internal)
                self.misses.largest[time] = np.maximum(self.misses.largest[time], largest)
