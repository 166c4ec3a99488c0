"""From the snapshots of all training cases to their windows and one basis."""

from collections.abc import Sequence
from contextlib import nullcontext
from dataclasses import dataclass, replace

import numpy as np

from foamrom.arrays import Floats
from foamrom.basis.lifting import decompose_lifted
from foamrom.basis.pod import Combination, decompose, orthonormalise
from foamrom.basis.streaming import Extent, Products, combine, gram_matrix
from foamrom.basis.training import Decisions, Reference, Series
from foamrom.basis.tuning import FINE_MODES
from foamrom.discretisation.cartesian.sampling import GridSampling, MeshSampling, Sampling
from foamrom.discretisation.mesh.local_mesh import LocalMesh
from foamrom.discretisation.mesh.mesh_fields import fill_coupled
from foamrom.errors import TooManyModesError
from foamrom.limits import MAX_CUBIC_MODES, MAX_MODES
from foamrom.model.inputs import Input
from foamrom.parallel.failure import on_root
from foamrom.signals.windows import training_count
from foamrom.workflow.budget import offline_memory, require_memory
from foamrom.workflow.preparation.cases import TrainingCase
from foamrom.workflow.preparation.inputs import FoundInputs, find_inputs, model_inputs
from foamrom.workflow.preparation.snapshots import SnapshotReader
from foamrom.workflow.preparation.training_plan import TrainingPlan, plan_training
from foamrom.workflow.settings.layers import Settings

_LABEL = "Building the modes"


@dataclass(frozen=True, eq=False)
class CasePod:
    basis: Floats  # On the mesh: (n + ghosts, 3, fields), with the mean, the lifting fields and the modes.
    combination: Combination
    series: tuple[Series, ...]
    found: FoundInputs
    inputs: tuple[Input, ...]
    decisions: Decisions
    time_scale: float | None  # As in `Training`.


def pod_of_cases(
    cases: Sequence[TrainingCase], reader: SnapshotReader, sampling: Sampling, settings: Settings
) -> CasePod:
    """Collective."""
    mesh, comm = reader.mesh, reader.mesh.comm
    # Any snapshot keeps the digits. With this one, not even rounding depends on the last ones of a whole record.
    reference = max(training_count(len(cases[0].times), settings.hold_out) - 1, 0)
    ends = np.cumsum([0] + [len(item.times) for item in cases]).tolist()
    spans = [slice(*ends[k : k + 2]) for k in range(len(cases))]
    gridded = isinstance(sampling, GridSampling)
    on_cells = Extent(mesh.volumes, np.isin(range(3), mesh.axes).astype(float), comm)
    extent = Extent(sampling.volumes, np.ones(len(mesh.axes)), comm) if gridded else on_cells
    with (
        reader.on_mesh("U", [(item.case, time) for item in cases for time in item.times]) as files,
        reader.on_grid(sampling, files) if isinstance(sampling, GridSampling) else nullcontext(files) as sampled_files,
    ):
        gram, square = gram_matrix(sampled_files, reference, extent)
        found = find_inputs(reader, cases, files)
        values = np.array([signal.values for signal in found.signals]).reshape(-1, len(gram)).T
        plan = on_root(
            comm, lambda: plan_training(cases, [(gram[at, at], values[at]) for at in spans], square, settings)
        )
        inputs = model_inputs(found.signals, plan.shares) if plan.decisions.takes_inputs else ()
        # A prescribed pressure leaves the velocity on the boundary free, and so needs no lifting.
        lifted = np.array([(values[:, k] - item.reference) * (item.field == "U") for k, item in enumerate(inputs)])
        lifted = lifted.reshape(-1, len(gram)).T
        combination = on_root(comm, lambda: _decompose(gram, plan, lifted, settings))
        _require_memory(mesh, sampling, combination)
        used = np.flatnonzero(plan.shares).tolist()
        sampled, plain = combine(sampled_files.select(used), combination.weights[used], _LABEL, extent)
        basis = combine(files.select(used), combination.weights[used], _LABEL, on_cells)[0] if gridded else sampled
    repair = orthonormalise(fill_coupled(mesh, basis), sampled, extent, combination.given)
    if inputs:  # They are zero there but for rounding, and the boundary values are to be met exactly.
        basis[mesh.size + mesh.ghosts_on(found.explained), :, combination.given :] = 0.0
    combination = replace(combination, weights=combination.weights @ repair)
    known = _reference(combination, gram, used, Products(plain.combinations @ repair, plain.squares), lifted)
    series = (
        Series(item.times, windows, known[at], values[at] if inputs else None)
        for item, windows, at in zip(cases, plan.windows, spans, strict=True)
    )
    return CasePod(basis, combination, tuple(series), found, inputs, plan.decisions, plan.time_scale)


def _decompose(gram: Floats, plan: TrainingPlan, lifted: Floats, settings: Settings) -> Combination:
    if not plan.decisions.has_spare_modes:
        return decompose(gram, plan.shares, settings.modes, settings.truncation, len(plan.windows), MAX_CUBIC_MODES + 1)
    combination = decompose_lifted(gram, plan.shares, lifted, (settings.modes or MAX_MODES) + FINE_MODES)
    if settings.modes and settings.modes > combination.modes:
        raise TooManyModesError(settings.modes, combination.modes)
    return combination


def _require_memory(mesh: LocalMesh, sampling: Sampling, combination: Combination) -> None:
    """Only now is it known how many modes there are."""
    fields, on_mesh = combination.weights.shape[1], isinstance(sampling, MeshSampling)
    needed = offline_memory(mesh.size, len(sampling.volumes), len(mesh.axes), fields - 1, 0, on_mesh)
    require_memory(mesh.comm, needed, "Give fewer -modes, or use more nodes.")


def _reference(combination: Combination, gram: Floats, used: list[int], plain: Products, lifted: Floats) -> Reference:
    states, squares = combination.about_mean(combination.products(gram), lifted)
    plain_states, plain_squares = np.full_like(states, np.nan), np.full_like(squares, np.nan)
    of_basis, given = replace(combination, weights=combination.weights[used]), combination.given
    plain_states[used], plain_squares[used] = of_basis.about_mean(plain, lifted[used])
    overlaps = of_basis.weights[:, given:].T @ plain.combinations[:, given:]
    sizes, directions = np.linalg.eigh(combination.weights[:, 1:given].T @ gram @ combination.weights[:, 1:given])
    return Reference(
        states, squares, plain_states, plain_squares, overlaps, lifted @ directions * np.sqrt(np.abs(sizes))
    )
