"""From the snapshots of all cases to a plan of the training, with its `Decisions`, and a basis for each block."""

from collections.abc import Sequence
from contextlib import ExitStack, suppress
from dataclasses import dataclass, replace

import numpy as np

from foamrom.arrays import Floats
from foamrom.basis.pod import Combination, decompose, decompose_lifted, orthonormalise
from foamrom.basis.streaming import Extent, Products, combine, gram_matrix
from foamrom.basis.training import MANY_MODES, Decisions, Reference, Series
from foamrom.basis.tuning import DEFAULT_TRUNCATION, MANY_RUNS_HOLD_OUT, ROUNDING_NOISE, SETTLING_TRUNCATION
from foamrom.discretisation.cartesian.sampling import GridSampling, MeshSampling, Sampling
from foamrom.discretisation.mesh.local_mesh import LocalMesh
from foamrom.discretisation.mesh.mesh_fields import Snapshot, SnapshotFiles, fill_coupled
from foamrom.errors import FoamromError, TooManyModesError
from foamrom.limits import MAX_CUBIC_MODES
from foamrom.model.inputs import Input
from foamrom.model.variables import Block
from foamrom.model.waveform import Waveform
from foamrom.openfoam.names import VELOCITY
from foamrom.parallel.communicator import on_root
from foamrom.progress import listener
from foamrom.signals.period import swing_time
from foamrom.signals.tuning import RESTING_INPUT
from foamrom.signals.windows import Windows, choose_windows, coordinates, cycle_windows, run_windows, training_count
from foamrom.workflow.budget import offline_memory, require_memory
from foamrom.workflow.preparation.cases import TrainingCase, about_case
from foamrom.workflow.preparation.inputs import InputFindings, find_inputs, model_inputs
from foamrom.workflow.preparation.snapshots import SnapshotReader
from foamrom.workflow.preparation.waveforms import OnPatch, RecordedInputs, recorded_inputs
from foamrom.workflow.settings.layers import Settings

_LABEL = "Building the modes"


@dataclass(frozen=True, eq=False)
class _TrainingPlan:
    windows: list[Windows]
    shares: Floats  # Each snapshot's weight in the basis.
    decisions: Decisions
    waveforms: list[tuple[Waveform, ...]]  # By case and input.
    time_scale: float | None = None  # As in `Training`.


def plan_training(
    cases: Sequence[TrainingCase],
    records: Sequence[tuple[Floats, Floats]],
    signals: Sequence[OnPatch],
    mean_square: float,
    settings: Settings,
) -> _TrainingPlan:
    """`records` holds each case's Gram matrix, and its values of the `signals`.

    Cycles that differ in their viscosity alone get the small model, and so does a lone flow that is not driven.
    """
    times = [np.array([time.value for time in item.times]) for item in cases]
    has_inputs = records[0][1].shape[1] > 0
    # The windows that each case would have alone, or why it has none.
    lone_windows: list[Windows | FoamromError] = []
    for seconds, (gram, inputs) in zip(times, records, strict=True):
        try:
            if len(cases) > 1 and _is_driven(inputs, records):
                raise FoamromError("its boundary values vary")
            lone_windows.append(choose_windows(seconds, gram, settings.hold_out, mean_square))
        except FoamromError as error:
            lone_windows.append(error)
    periodic = all(isinstance(windows, Windows) and windows.period for windows in lone_windows)
    if len(cases) == 1:
        is_small = not has_inputs or _is_left_alone(lone_windows[0], records[0][1]) or _has_no_lag(*records[0])
    else:
        is_small = periodic and not has_inputs and len({f"{item.nu:.6g}" for item in cases}) == len(cases)
    if is_small and settings.start_up != "keep" and (settings.modes or 0) <= MAX_CUBIC_MODES:
        plan = _of_small_model(cases, lone_windows)
    else:
        flow_period = _flow_period(times[0], records[0][0], mean_square) if _is_driven(records[0][1], records) else None
        recorded = [
            recorded_inputs(item.case, signals, inputs, flow_period if item is cases[0] else None)
            for item, (_, inputs) in zip(cases, records, strict=True)
        ]
        plan = _of_many_runs(cases, times, records, recorded, lone_windows, settings)
    for number, windows in enumerate(plan.windows):
        for note in windows.notes:
            listener().say(about_case(cases, number, note))
    return plan


def _is_left_alone(windows: Windows | FoamromError, inputs: Floats) -> bool:
    """Whether a flow keeps up its cycle with its inputs at rest, as a wake does after a kick."""
    if not isinstance(windows, Windows) or not windows.period:
        return False
    on_cycle = inputs[windows.fit.start : windows.held_out.stop]
    return bool((np.ptp(on_cycle, axis=0) <= RESTING_INPUT * np.ptp(inputs, axis=0)).all())


def _has_no_lag(gram: Floats, inputs: Floats) -> bool:
    """Whether the snapshots follow from the inputs alone, which would leave nothing for a state to hold."""
    span = np.linalg.qr(np.column_stack([np.ones(len(inputs)), inputs]))[0]
    return bool(np.trace(gram) - np.vdot(span, gram @ span) <= ROUNDING_NOISE * np.trace(gram))


def _flow_period(seconds: Floats, gram: Floats, mean_square: float) -> float | None:
    with suppress(FoamromError):
        return choose_windows(seconds, gram, 0.0, mean_square).period
    return None


def _is_driven(inputs: Floats, records: Sequence[tuple[Floats, Floats]]) -> bool:
    ranges = np.ptp(np.vstack([values for _, values in records]), axis=0)
    return bool((np.ptp(inputs, axis=0) > 0.01 * ranges).any())


def _of_small_model(cases: Sequence[TrainingCase], lone_windows: list[Windows | FoamromError]) -> _TrainingPlan:
    chosen = []
    shares = []
    for item, windows in zip(cases, lone_windows, strict=True):
        if isinstance(windows, FoamromError):
            raise FoamromError(f"{item.case.path}: {windows}") from windows
        chosen.append(windows)
        shares.append(np.zeros(len(item.times)))
        # Every case weighs the same, however many snapshots it has.
        shares[-1][windows.basis] = windows.weights * len(chosen[0].weights) / len(windows.weights)
    return _TrainingPlan(chosen, np.concatenate(shares), Decisions(), [()] * len(cases))


def _of_many_runs(
    cases: Sequence[TrainingCase],
    times: list[Floats],
    records: Sequence[tuple[Floats, Floats]],
    recorded: Sequence[RecordedInputs],
    lone_windows: list[Windows | FoamromError],
    settings: Settings,
) -> _TrainingPlan:
    """Every stretch of time weighs the same."""
    chosen = []
    shares = []
    hold_out = settings.hold_out if settings.hold_out_is_given else MANY_RUNS_HOLD_OUT
    periods = [windows.period for windows in lone_windows if isinstance(windows, Windows) and windows.period]
    swings = (swing_time(seconds, coordinates(gram)) for seconds, (gram, _) in zip(times, records, strict=True))
    time_scale = float(np.median(periods) if periods else min(swings))
    for item, seconds, (gram, inputs), own, lone in zip(cases, times, records, recorded, lone_windows, strict=True):
        known = lone if isinstance(lone, Windows) else None
        is_driven = _is_driven(inputs, records)
        try:
            windows = run_windows(seconds, gram, hold_out, known, is_driven, settings.start_up, time_scale)
            if cycle := max((waveform.period or 0.0 for waveform in own.waveforms), default=0.0):
                is_free = len(cases) == 1 and not settings.hold_out_is_given
                windows = cycle_windows(windows, seconds, cycle, may_move=is_free)
        except FoamromError as error:
            raise FoamromError(f"{item.case.path}: {error}") from error
        chosen.append(replace(windows, warnings=(*windows.warnings, *(own.warnings if item is cases[0] else ()))))
        shares.append(np.zeros(len(seconds)))
        shares[-1][windows.basis] = windows.weights * np.median(np.diff(seconds[windows.basis]))
    whole = np.concatenate(shares)
    waveforms = [own.waveforms for own in recorded]
    return _TrainingPlan(chosen, whole / whole[whole > 0].mean(), MANY_MODES, waveforms, time_scale)


@dataclass(frozen=True, eq=False)
class BlockPod:
    block: Block
    basis: Floats  # On the mesh: (n + ghosts, components, fields), with the mean, the lifting fields and the modes.
    combination: Combination
    references: list[Reference]  # One for each case.


@dataclass(frozen=True, eq=False)
class CasePod:
    parts: tuple[BlockPod, ...]
    series: tuple[Series, ...]
    findings: InputFindings
    inputs: tuple[Input, ...]
    decisions: Decisions
    time_scale: float | None  # As in `Training`.

    @property
    def combination(self) -> Combination:
        return self.parts[0].combination


@dataclass(frozen=True, eq=False)
class _Record:
    """One field's snapshots, on the mesh and on the model's points, and their inner products there."""

    field: str
    on_mesh: SnapshotFiles
    sampled: SnapshotFiles
    on_cells: Extent
    extent: Extent
    gram: Floats
    square: float


def pod_of_cases(
    cases: Sequence[TrainingCase],
    reader: SnapshotReader,
    sampling: Sampling,
    settings: Settings,
    further_fields: Sequence[str] = (),
) -> CasePod:
    """A block for the velocity, which decides the windows, and one for each further field. Collective."""
    mesh = reader.mesh
    snapshots = [(item.case, time) for item in cases for time in item.times]
    # Any snapshot keeps the digits. With this one, not even rounding depends on the last ones of a whole record.
    origin = max(training_count(len(cases[0].times), settings.hold_out) - 1, 0)
    ends = np.cumsum([0] + [len(item.times) for item in cases]).tolist()
    spans = [slice(*ends[k : k + 2]) for k in range(len(cases))]
    with ExitStack() as files:
        records = [_record(files, reader, sampling, name, snapshots, origin) for name in (VELOCITY, *further_fields)]
        velocity = records[0]
        findings = find_inputs(reader, cases, velocity.on_mesh)
        values = np.array([signal.values for signal in findings.signals]).reshape(-1, len(snapshots)).T
        by_case = [(velocity.gram[at, at], values[at]) for at in spans]
        plan = on_root(mesh.comm, lambda: plan_training(cases, by_case, findings.signals, velocity.square, settings))
        inputs = model_inputs(findings.signals, plan.shares, plan.waveforms[0]) if plan.decisions.takes_inputs else ()
        parts = []
        for record in records:
            # Only a field's own boundary values need lifting: a prescribed pressure leaves the velocity free.
            amounts = [(values[:, k] - item.reference) * (item.field == record.field) for k, item in enumerate(inputs)]
            lifted = np.array(amounts).reshape(-1, len(snapshots)).T
            parts.append(_block_pod(record, mesh, sampling, plan, lifted, spans, settings))
    if inputs:  # They are zero there but for rounding, and the boundary values are to be met exactly.
        parts[0].basis[mesh.size + mesh.ghosts_on(findings.explained), :, -parts[0].block.modes :] = 0.0
    references = map(Reference.joined, zip(*(part.references for part in parts), strict=True))
    of_cases = zip(cases, plan.windows, references, spans, plan.waveforms, strict=True)
    series = (
        Series(item.times, windows, reference, values[at] if inputs else None, waveforms)
        for item, windows, reference, at, waveforms in of_cases
    )
    return CasePod(tuple(parts), tuple(series), findings, inputs, plan.decisions, plan.time_scale)


def _record(
    files: ExitStack, reader: SnapshotReader, sampling: Sampling, field: str, snapshots: list[Snapshot], origin: int
) -> _Record:
    mesh = reader.mesh
    sampled = on_mesh = files.enter_context(reader.on_mesh(field, snapshots))
    counted = np.isin(range(3), mesh.axes).astype(float) if on_mesh.shape[1] == 3 else np.ones(on_mesh.shape[1])
    extent = on_cells = Extent(mesh.volumes, counted, mesh.comm)
    if isinstance(sampling, GridSampling):
        sampled = files.enter_context(reader.on_grid(sampling, on_mesh))
        extent = Extent(sampling.volumes, np.ones(sampled.shape[1]), mesh.comm)
    return _Record(field, on_mesh, sampled, on_cells, extent, *gram_matrix(sampled, origin, extent))


def _block_pod(
    record: _Record,
    mesh: LocalMesh,
    sampling: Sampling,
    plan: _TrainingPlan,
    lifted: Floats,
    spans: list[slice],
    settings: Settings,
) -> BlockPod:
    combination = on_root(mesh.comm, lambda: _decompose(record.gram, plan, lifted, settings))
    _require_memory(mesh, sampling, combination)
    used = np.flatnonzero(plan.shares).tolist()
    sampled, plain = combine(record.sampled.select(used), combination.weights[used], _LABEL, record.extent)
    basis = sampled
    if record.sampled is not record.on_mesh:
        basis = combine(record.on_mesh.select(used), combination.weights[used], _LABEL, record.on_cells)[0]
    repair = orthonormalise(fill_coupled(mesh, basis), sampled, record.extent, combination.offsets)
    combination = replace(combination, weights=combination.weights @ repair)
    reference = _reference(combination, record.gram, used, Products(plain.combinations @ repair, plain.squares), lifted)
    block = Block(record.field, record.field, combination.modes)
    return BlockPod(block, basis, combination, [reference[at] for at in spans])


def _decompose(gram: Floats, plan: _TrainingPlan, lifted: Floats, settings: Settings) -> Combination:
    if not plan.decisions.has_spare_modes:
        settles = all(windows.regime == "settling" for windows in plan.windows)
        aim = SETTLING_TRUNCATION if settles else DEFAULT_TRUNCATION
        cases = len(plan.windows)
        return decompose(gram, plan.shares, settings.modes, settings.truncation, cases, MAX_CUBIC_MODES + 1, aim)
    combination = decompose_lifted(gram, plan.shares, lifted, settings.modes)
    if settings.modes and settings.modes > combination.modes:
        raise TooManyModesError(settings.modes, combination.modes)
    return combination


def _require_memory(mesh: LocalMesh, sampling: Sampling, combination: Combination) -> None:
    """Only now is it known how many modes there are."""
    modes = combination.weights.shape[1] - 1
    on_mesh = isinstance(sampling, MeshSampling)
    needed = offline_memory(mesh.size, len(sampling.volumes), len(mesh.axes), modes, 0, on_mesh)
    require_memory(mesh.comm, needed, "Give fewer -modes, or use more nodes.")


def _reference(combination: Combination, gram: Floats, used: list[int], plain: Products, lifted: Floats) -> Reference:
    states, squares = combination.about_mean(combination.products(gram), lifted)
    plain_states, plain_squares = np.full_like(states, np.nan), np.full_like(squares, np.nan)
    of_basis = replace(combination, weights=combination.weights[used])
    plain_states[used], plain_squares[used] = of_basis.about_mean(plain, lifted[used])
    offsets = combination.offsets
    overlaps = of_basis.weights[:, offsets:].T @ plain.combinations[:, offsets:]
    sizes, directions = np.linalg.eigh(combination.weights[:, 1:offsets].T @ gram @ combination.weights[:, 1:offsets])
    lifted_part = lifted @ directions * np.sqrt(np.abs(sizes))
    return Reference(states, squares, plain_states, plain_squares, overlaps, lifted_part)
