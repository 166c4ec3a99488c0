"""The predicted fields as time directories, and their errors on the case's own mesh."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from foamrom.arrays import Floats
from foamrom.limits import MAX_WRITTEN_TIMES
from foamrom.model.monomials import monomials
from foamrom.parallel.failure import on_root
from foamrom.parallel.layout import share
from foamrom.parallel.threads import thread_map
from foamrom.pipeline.budget import require_disk
from foamrom.pipeline.evaluation import free_states
from foamrom.pipeline.paraview import write_paraview_script
from foamrom.pipeline.pictures import save_pictures
from foamrom.pipeline.result_case import VELOCITY_DIMENSIONS, start_result_case
from foamrom.pipeline.schedule import count_times
from foamrom.pipeline.stored import read_arrays
from foamrom.pipeline.workspace import Workspace
from foamrom.progress import Advance, listener
from foamrom.reduction.reconstruction import expand, largest_misses
from foamrom.space.subdomain import Subdomain

NEEDS = ("pod", "fit", "predict")
# Times that are rebuilt in one pass over the modes.
_BATCH = 3
_BLOCK_BYTES = 4096


def depends_on(work: Workspace) -> Any:
    return None


@dataclass(frozen=True, eq=False)
class _Plan:
    names: list[str]
    #: For each field: the stage that stored it, its dimensions, and its factors at every time.
    fields: dict[str, tuple[str, tuple[float, ...], Floats]]
    #: How many of the first times have a snapshot to compare with, and where the held-out ones start.
    compared: int
    held_out: int
    #: For each time of the basis window, b of every model: (times, models, r + 1). Zero after a blow-up.
    rivals: Floats


@dataclass(frozen=True, eq=False)
class _Errors:
    """Filled in by the rank's threads, each at its own times."""

    largest: Floats  # (times of the basis window, models)
    squares: dict[str, Floats]  # By field, (times, 2): of the error, and of the snapshot's fluctuation.


def compute(work: Workspace) -> dict[str, Any]:
    main, mesh = work.training.main, work.mesh
    count_times(main.times[main.used], work.settings, MAX_WRITTEN_TIMES)
    free_runs = on_root(work.comm, lambda: _free_runs(work))
    plan = _plan(work, free_runs)
    times = range(len(plan.names))[share(len(plan.names), mesh.group.rank, mesh.group.size)]
    _require_disk(work, plan, times)
    folders = start_result_case(work, work.path("reconstruct", "fields"))
    on_root(work.comm, lambda: write_paraview_script(work.path("reconstruct", "fields")))
    errors = _Errors(np.zeros(plan.rivals.shape[:2]), {name: np.zeros((len(plan.names), 2)) for name in plan.fields})
    with listener().task("Writing fields", len(times) * len(mesh.pieces) * len(plan.fields)) as advance:
        for number, piece in enumerate(mesh.pieces):
            volumes = _subdomain_volumes(work, number)
            for name in plan.fields:
                writer = _Writer(work, plan, errors, piece.subdomain, name, volumes, advance)
                writer.write(folders[piece.subdomain.index], times)

    largest = np.max(work.comm.all_gather(errors.largest), axis=0)
    shown = list(free_runs).index(work.settings.model) if work.settings.model in free_runs else -1
    worst = int(np.argmax(largest[:, shown]))
    save_pictures(work, main.used.start + worst)
    squares = {name: work.comm.sum(values).sum(axis=0) for name, values in errors.squares.items()}
    known = [plan.compared >= len(largest) and np.isfinite(run).all() for run in free_runs.values()]
    return {
        "models": {
            name: {"maxError": float(largest[:, k].max() / work.training.speed) if known[k] else None}
            for k, name in enumerate(free_runs)
        },
        "fields": {name: {"heldOutError": float(a / b) if b else None} for name, (a, b) in squares.items()},
    }


def _free_runs(work: Workspace) -> dict[str, Floats]:
    """Each model's states over the basis window."""
    main, family = work.training.main, work.family
    return {name: free_states(family.model(name), main)[0][: len(main.windows.weights)] for name in family.memory}


def _plan(work: Workspace, free_runs: dict[str, Floats]) -> _Plan:
    main, trajectory = work.training.main, read_arrays(work.work("predict") / "trajectory.npz")
    states, features = trajectory["states"], read_arrays(work.work("fit") / "features.npz")["features"]
    mapped = np.vstack([monomials(part, 2) @ features for part in np.array_split(states, 1 + len(states) // 1000)])
    fields = {"U": ("pod", VELOCITY_DIMENSIONS, monomials(states, 1))}
    for name, about in work.records["fit"].summary["fields"].items():
        fields[name] = ("fit", tuple(about["dimensions"]), mapped)
    comparable = work.records["predict"].summary["prediction"]["atCaseNu"]
    return _Plan(
        names=trajectory["names"].tolist(),
        fields=fields,
        compared=min(len(states), len(main.times[main.used])) if comparable else 0,
        held_out=main.windows.held_out.start - main.used.start,
        rivals=np.nan_to_num(monomials(np.stack(list(free_runs.values()), axis=1), 1), posinf=0.0, neginf=0.0),
    )


def _require_disk(work: Workspace, plan: _Plan, times: range) -> None:
    needed = 0
    for subdomain in (piece.subdomain for piece in work.mesh.pieces):
        for name, (stage, _, _) in plan.fields.items():
            size = 8 * work.rows(stage, name, subdomain.index)[..., 0].size + 2 * _BLOCK_BYTES
            needed += size * (len(times) + (name == "U") * sum(time < plan.compared for time in times))
    require_disk(work.comm, work.store.folder, needed, "Give an earlier -endTime or a longer -writeInterval")


def _subdomain_volumes(work: Workspace, number: int) -> Floats:
    mesh = work.mesh
    first = sum(piece.cell_count for piece in mesh.pieces[:number])
    return np.concatenate(mesh.group.all_gather(mesh.volumes[first : first + mesh.pieces[number].cell_count]))


@dataclass(frozen=True, eq=False)
class _Writer:
    """Writes one field on one subdomain."""

    work: Workspace
    plan: _Plan
    errors: _Errors
    subdomain: Subdomain
    name: str
    volumes: Floats
    advance: Advance

    def write(self, folder: Path, times: range) -> None:
        stage, dimensions, factors = self.plan.fields[self.name]
        fields = self.work.rows(stage, self.name, self.subdomain.index)
        mean = fields[: self.subdomain.cell_count, :, 0].copy()

        def write_batch(batch: range) -> None:
            for time, rows in zip(batch, expand(fields, factors[batch]), strict=True):
                directory = folder / self.plan.names[time]
                directory.mkdir(parents=True, exist_ok=True)
                self.subdomain.write(directory / self.name, dimensions, rows)
                if time < self.plan.compared and (self.name == "U" or time >= self.plan.held_out):
                    self._compare(time, rows, fields, mean, directory)
                self.advance(1)

        thread_map(write_batch, [times[start : start + _BATCH] for start in range(0, len(times), _BATCH)])

    def _compare(self, time: int, rows: Floats, fields: Floats, mean: Floats, directory: Path) -> None:
        subdomain, main, case = self.subdomain, self.work.training.main, self.work.case
        moment, cells = main.times[main.used.start + time], subdomain.cell_count
        snapshot = subdomain.read(case, moment, self.name)
        rows[:cells] -= snapshot.internal
        if time >= self.plan.held_out:
            for column, values in enumerate((rows[:cells], snapshot.internal - mean)):
                self.errors.squares[self.name][time, column] += np.einsum("n,nc,nc->", self.volumes, values, values)
        if self.name == "U":
            rows[cells:] -= subdomain.boundary_values(snapshot)
            subdomain.write(directory / "UError", VELOCITY_DIMENSIONS, rows)
            if time < len(self.plan.rivals):
                misses = largest_misses(fields, self.plan.rivals[time], snapshot.internal)
                self.errors.largest[time] = np.maximum(self.errors.largest[time], misses)
