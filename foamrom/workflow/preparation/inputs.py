"""Finding the inputs: the prescribed boundary values, and the zones' speeds, that differ between the snapshots."""

import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from itertools import pairwise

import numpy as np

from foamrom.arrays import Floats, Ints
from foamrom.basis.training import PressurePatch
from foamrom.discretisation.finite_volume.conditions import FIXED_PRESSURE, prescribes_velocity
from foamrom.discretisation.mesh.local_mesh import LocalMesh
from foamrom.discretisation.mesh.mesh_fields import Snapshot, SnapshotFiles, read_at_patches, read_extended
from foamrom.discretisation.mesh.subdomain import NO_SLIP_TYPES
from foamrom.errors import FoamromError
from foamrom.model.inputs import Input
from foamrom.model.waveform import Waveform
from foamrom.openfoam.case.condition_values import FLUX, outflow
from foamrom.openfoam.case.field import PatchField, face_values
from foamrom.openfoam.names import VELOCITY
from foamrom.openfoam.running.drives import (
    is_total_pressure,
    positive_sense,
    pressure_unit,
    stated_quantity,
    total_pressures,
)
from foamrom.openfoam.setup.transport import Transport
from foamrom.openfoam.setup.turbulence import is_random
from foamrom.openfoam.syntax.values import Unevaluated, as_switch, word_of
from foamrom.parallel.communicator import on_root
from foamrom.signals.outlets import OutletRecord, response_lag
from foamrom.signals.tuning import STEADY_INPUT
from foamrom.workflow.preparation.case_frames import MOVING_WALLS, RecordedRotation
from foamrom.workflow.preparation.cases import TrainingCase
from foamrom.workflow.preparation.findings import (
    WEAKEST_SHAPE,
    InputFindings,
    Signal,
    independent,
    regression,
    shapes_of,
)
from foamrom.workflow.preparation.scalar_inputs import add_scalar
from foamrom.workflow.preparation.snapshots import SnapshotReader

# A total pressure follows from p and U, which the solver left a little apart.
_TOTAL_PRESSURE_NOISE = 5e-3
_DOUBLE_DIGITS = 1e-12
_CONSTANT_PRESSURES = ("fixedValue", "zeroFixedValue", "totalPressure")
# Conditions whose values follow from the flow, by their very type.
_ANSWERING = frozenset(
    """fanPressure plenumPressure entrainmentPressure rotatingTotalPressure outletMappedUniformInlet
    pressurePIDControlInletVelocity mappedFlowRate mappedFlowRateVelocity mapped mappedField mappedValue
    mappedInternalValue mappedVelocityFlux""".split()  # noqa: SIM905
)
_FOLLOWS_CELLS = re.compile("calculated|mixed|gradient|flux|inletoutlet|outletinlet|freestream|advective|transm", re.I)
_CODE_KEYS = ("valueExpr", "variables")
_READS_FIELDS = re.compile(r"\b(phi|U|lookup\w*|c?findObject|\w*[iI]nternalField|snGrad|fo:\w+)\b")


def find_inputs(
    reader: SnapshotReader,
    cases: Sequence[TrainingCase],
    velocities: SnapshotFiles,
    scalars: Mapping[str, SnapshotFiles] = {},
) -> InputFindings:
    """`velocities` and `scalars` hold the snapshots of all cases, on the mesh. The flow's come first. Collective."""
    rotation = RecordedRotation.of(cases, reader.mesh)
    # They go first, so that what moves in proportion to a speed follows it, and not the other way round.
    findings = InputFindings(rotation.signals())
    runs = [[(item.case, time) for time in item.times] for item in cases]
    velocity_conditions = [reader.sample(VELOCITY, snapshots[-1]).patches for snapshots in runs]
    transport = cases[0].transport
    solved = transport.solved_pressure
    pressure_conditions = [
        reader.sample(solved, snapshots[held[-1]]).patches if (held := reader.holding(solved, snapshots)) else {}
        for snapshots in runs
    ]
    for patch in () if transport.is_frozen else reader.mesh.patches:
        of_velocity = [conditions[patch.name] for conditions in velocity_conditions]
        of_pressure = [conditions.get(patch.name, PatchField("")) for conditions in pressure_conditions]
        if all(prescribes_velocity(u.type, p.type or None) for u, p in zip(of_velocity, of_pressure, strict=True)):
            _add_velocity(findings, reader.mesh, patch.name, of_velocity, velocities, rotation)
        elif not patch.is_constraint and all(
            map(partial(_prescribes_pressure, reader, solved, patch.name), of_pressure, runs)
        ):
            _add_pressure(findings, reader, transport, patch.name, of_pressure, runs, velocities)
    for name, files in scalars.items():
        add_scalar(findings, reader, cases, name, files)
    # A zone may have the name of a patch.
    zones = [speed.name for speed in rotation.speeds]
    findings.signals, notes = independent(
        [
            replace(one, name=f"{one.name}_{one.field}") if one.patch and one.name in zones else one
            for one in findings.signals
        ]
    )
    findings.notes += notes
    return findings


def _add_velocity(
    findings: InputFindings,
    mesh: LocalMesh,
    patch: str,
    conditions: list[PatchField],
    velocities: SnapshotFiles,
    rotation: RecordedRotation,
) -> None:
    kinds = {condition.type for condition in conditions}
    ghosts = mesh.ghosts_on([patch])
    # Such a wall that stands still beside a turning zone has the rounding of the mesh's motion.
    may_turn = rotation.reaches(ghosts) or (rotation.frames and kinds <= MOVING_WALLS)
    if may_turn and rotation.explains(kinds, ghosts, _boundary_velocities(mesh, velocities, ghosts)):
        findings.turning.append(patch)
        findings.explained.append(patch)
        return
    is_still = kinds <= NO_SLIP_TYPES
    signals = [] if is_still else _velocity_signals(mesh, patch, conditions, velocities)
    if signals != [] and any(map(is_random, conditions)):
        # On a patch of few faces, the noise of each would pass for an input.
        findings.outcomes.append(patch)
    elif signals != [] and all(condition.type in _ANSWERING for condition in conditions):
        _add_outcome(findings, patch, "velocity", conditions[0].type)
    elif signals is not None and any(map(_extrapolates, conditions)):
        findings.signals += signals
        _add_outcome(findings, patch, "profile", "extrapolateProfile")
    elif signals is not None:
        findings.signals += signals
        findings.explained.append(patch)


def _extrapolates(condition: PatchField) -> bool:
    """Whether it prescribes a flow rate alone, and takes the profile from the cells."""
    return bool(as_switch(condition.entries.get("extrapolateProfile")))


def _add_pressure(
    findings: InputFindings,
    reader: SnapshotReader,
    transport: Transport,
    patch: str,
    conditions: list[PatchField],
    runs: list[list[Snapshot]],
    velocities: SnapshotFiles,
) -> None:
    kind = conditions[0].type
    is_total = any(is_total_pressure(condition.type) for condition in conditions)
    levels = np.concatenate([_pressure_levels(reader, transport, run, patch, is_total) for run in runs])
    name = transport.solved_pressure
    last = runs[0][reader.holding(name, runs[0])[-1]]
    unit = pressure_unit(reader.sample(name, last).dimensions)
    size = np.abs(levels - (_ambient_pressure(reader.mesh, last, name) if unit == "Pa" else 0.0)).max()
    noise = (_TOTAL_PRESSURE_NOISE if is_total else STEADY_INPUT) * size
    varies = np.ptp(levels) > max(noise, _DOUBLE_DIGITS * np.abs(levels).max())
    if varies or kind in FIXED_PRESSURE:
        findings.pressure_patches += (PressurePatch(patch, is_total, float(levels.mean())),)
    if not varies:
        return
    if all(_may_answer(condition) for condition in conditions):
        lag: float | None = 0.0
        if kind not in _ANSWERING:
            lag = response_lag(_outlet_records(reader, patch, runs, velocities, levels, transport.density))
        if lag:
            findings.warnings.append(
                f"The pressure on patch {patch} lags the flow through it by about {lag:.2g} s, as a Windkessel's "
                "does. The model holds no such store, so under a new signal the level of p may be far off."
            )
        if lag is not None:
            _add_outcome(findings, patch, "pressure", kind)
            return
        findings.warnings.append(
            f"The condition {kind} on patch {patch} may answer to the flow, but the flow through it does not explain "
            "its pressure. That is taken as an input, so a prediction needs its values."
        )
    findings.signals.append(Signal(patch, patch, name, unit, levels))


def _ambient_pressure(mesh: LocalMesh, snapshot: Snapshot, name: str) -> float:
    """A pressure in Pa may hold that of the atmosphere, beside which all that moves the fluid is nothing."""
    return float(np.mean(mesh.comm.extremes(read_extended(mesh, *snapshot, name)[: mesh.size, 0])))


def _add_outcome(findings: InputFindings, patch: str, quantity: str, kind: str) -> None:
    findings.outcomes.append(patch)
    note = f"Patch {patch}: its {quantity} ({kind}) answers to the flow, so it is predicted and no input."
    findings.notes.append(note)


def _prescribes_pressure(
    reader: SnapshotReader, field: str, patch: str, condition: PatchField, run: list[Snapshot]
) -> bool:
    """A library's condition does if it has one value on all faces."""
    if condition.type in FIXED_PRESSURE or "value" not in condition.entries or _FOLLOWS_CELLS.search(condition.type):
        return condition.type in FIXED_PRESSURE
    mesh = reader.mesh
    pressure = read_extended(mesh, *run[reader.holding(field, run)[-1]], field)
    lowest, highest = mesh.comm.extremes(pressure[mesh.size + mesh.ghosts_on([patch]), 0])
    return bool(lowest == highest)


def _may_answer(condition: PatchField) -> bool:
    """Whether a pressure can depend on the flow, going by its type and its code."""
    if condition.type in _ANSWERING or condition.type not in FIXED_PRESSURE:
        return True
    code = [str(entry) for key, entry in condition.entries.items() if key in _CODE_KEYS]
    code += [entry.text for entry in condition.entries.values() if isinstance(entry, Unevaluated)]
    code += [repr(entry) for entry in condition.entries.values() if word_of(entry, "type") in ("coded", "expression")]
    if not code:  # It may lie in system/codeDict.
        return condition.type.startswith(("coded", "functional"))
    return bool(_READS_FIELDS.search(" ".join(code)))


def _outlet_records(
    reader: SnapshotReader,
    patch: str,
    runs: list[list[Snapshot]],
    velocities: SnapshotFiles,
    levels: Floats,
    density: float,
) -> list[OutletRecord]:
    """Without each run's first time, whose pressure may be typed."""
    mesh = reader.mesh
    snapshots = [snapshot for run in runs for snapshot in run]
    ghosts = mesh.ghosts_on([patch])
    areas = mesh.areas[mesh.boundary_faces][ghosts]
    outflows = mesh.comm.sum(np.einsum("mfc,fc->m", _boundary_velocities(mesh, velocities, ghosts), areas))
    for number in reader.holding(FLUX, snapshots):
        outflows[number] = on_root(mesh.comm, partial(outflow, *snapshots[number], patch)) / density
    times = np.array([time.value for _, time in snapshots])
    ends = np.cumsum([0, *map(len, runs)])
    spans = [slice(first + 1, end) for first, end in pairwise(ends)]
    return [OutletRecord(times[span], outflows[span], levels[span]) for span in spans]


def model_inputs(signals: list[Signal], shares: Floats, waveforms: Sequence[Waveform]) -> tuple[Input, ...]:
    """The `waveforms` are those of the case that holds the result."""
    inputs = []
    for signal, waveform in zip(signals, waveforms, strict=True):
        trained = signal.values[shares > 0]
        if np.ptp(trained) < 0.01 * np.ptp(signal.values):
            raise FoamromError(f"The input {signal.name} varies only in the held-out snapshots. Lower -holdOut.")
        if waveform.period and not waveform.is_smooth:  # The peaks of a table may lie between the snapshots.
            trained = np.append(trained, waveform.values[waveform.times >= waveform.times[-1] - waveform.period])
        mean = float(np.average(signal.values, weights=shares))
        item = Input(
            signal.name, signal.patch, signal.field, signal.unit, mean, float(trained.min()), float(trained.max())
        )
        item = replace(item, quantity=signal.quantity, place=signal.place)
        if signal.vectors is not None:
            on_patch = [other for other in signals if (other.patch, other.field) == (signal.patch, signal.field)]
            offset, *directions = regression(on_patch, signal.vectors)[0].round(12) + 0.0
            item = replace(item, direction=directions[on_patch.index(signal)].tolist(), offset=offset.tolist())
        inputs.append(replace(item, followers=dict(signal.followers), period=waveform.period))
    return tuple(inputs)


def _pressure_levels(
    reader: SnapshotReader, transport: Transport, snapshots: Sequence[Snapshot], patch: str, is_total: bool
) -> Floats:
    """The mean over the patch at each of one case's snapshots. Times that lack p are interpolated."""
    mesh = reader.mesh
    name = transport.solved_pressure
    held = reader.holding(name, snapshots)

    def level(number: int) -> float:
        snapshot = snapshots[number]
        if is_total and (stated := _stated_total_pressure(reader, name, snapshot, patch)) is not None:
            return stated
        velocity = read_at_patches(mesh, *snapshot, VELOCITY) if is_total else None
        return pressure_level(mesh, patch, read_at_patches(mesh, *snapshot, name), velocity, transport.density)

    # A constant may have been changed at a restart, and then holds again. The first time may be another run's.
    if reader.sample(name, snapshots[held[-1]]).patches[patch].type in _CONSTANT_PRESSURES:
        last = level(held[-1])
        if level(held[:2][-1]) == last or level(held[-2:][0]) != last:
            return np.full(len(snapshots), last)
    times = np.array([time.value for _, time in snapshots])
    return np.interp(times, times[held], [level(number) for number in held])


def _stated_total_pressure(reader: SnapshotReader, name: str, snapshot: Snapshot, patch: str) -> float | None:
    """The mean p0 of a `totalPressure`. The fields tell it only roughly."""
    stated = []
    for piece in reader.mesh.pieces:
        condition = piece.subdomain.read(*snapshot, name, in_place=True).patches[patch]
        size = next(one.size for one in piece.subdomain.layout.patches if one.name == patch)
        if condition.type == "totalPressure" and size:
            with suppress(KeyError, FoamromError):
                stated.append((piece.subdomain.index, face_values(condition.entries["p0"], size, 1)))
    parts = dict(pair for pairs in reader.mesh.comm.all_gather(stated) for pair in pairs)
    return float(np.concatenate(list(parts.values())).mean()) if parts else None


def pressure_level(
    mesh: LocalMesh, patch: str, pressure: Floats, velocity: Floats | None, density: float = 1.0
) -> float:
    """The mean of an extended p over the patch; with the velocity, that of the total pressure."""
    ghosts = mesh.ghosts_on([patch])
    values = pressure[mesh.size + ghosts, 0]
    if velocity is not None:
        areas = mesh.areas[mesh.boundary_faces][ghosts]
        values = total_pressures(values, velocity[mesh.size + ghosts], areas, density)
    total, count = mesh.comm.sum(np.array([values.sum(), len(values)]))
    return float(total / max(count, 1))


def _boundary_velocities(mesh: LocalMesh, velocities: SnapshotFiles, ghosts: Ints) -> Floats:
    """Shape (snapshots, ghosts, 3)."""
    values = np.empty((len(velocities), len(ghosts), 3))
    first = int(ghosts.min(initial=mesh.halo.size))
    rows = np.empty((int(ghosts.max(initial=first - 1)) + 1 - first, 3))
    for number in range(len(velocities)):
        velocities.read(number, 3 * (mesh.size + first), rows.reshape(-1))
        values[number] = rows[ghosts - first]
    return values


def _velocity_signals(
    mesh: LocalMesh, patch: str, conditions: list[PatchField], velocities: SnapshotFiles
) -> list[Signal] | None:
    """None if the values vary in too many ways to be inputs, as those of a turbulent inlet are."""
    ghosts = mesh.ghosts_on([patch])
    values = _boundary_velocities(mesh, velocities, ghosts)
    spread, size = (
        max(mesh.comm.all_gather(float(np.abs(part).max(initial=0.0)))) for part in (values - values[0], values)
    )
    if spread <= STEADY_INPUT * size:
        return []
    parts = mesh.comm.gather((values, mesh.centres[mesh.size + ghosts], mesh.areas[mesh.boundary_faces][ghosts]))

    def analyse() -> list[Signal] | None:
        whole, centres, areas = (np.concatenate(arrays, axis=-2) for arrays in zip(*parts, strict=True))
        named = _named_values(conditions, whole, centres, areas)
        if named is None:
            return None
        uniform = whole.mean(axis=1)
        is_speed = all(unit == "m/s" for _, unit, _ in named)
        is_uniform = is_speed and np.abs(whole - uniform[:, None]).max() < WEAKEST_SHAPE * size
        return [
            Signal(patch + suffix, patch, VELOCITY, unit, amounts, uniform if is_uniform else None)
            for suffix, unit, amounts in named
        ]

    return on_root(mesh.comm, analyse)


def _named_values(
    conditions: list[PatchField], values: Floats, centres: Floats, areas: Floats
) -> list[tuple[str, str, Floats]] | None:
    """For each input of a patch: what its name adds to the patch's, its unit, and its values."""
    for condition in filter(_extrapolates, conditions):
        if quantity := stated_quantity(condition, centres, areas):
            amounts = quantity.of(values)
            return [("", quantity.unit, amounts)] if np.ptp(amounts) > STEADY_INPUT * np.abs(amounts).max() else []
    flat = values.reshape(len(values), -1)
    size = np.abs(flat).max()
    changes = flat - flat.mean(axis=0)
    shapes = shapes_of(changes, STEADY_INPUT * size / 2)
    if shapes is None:
        return None
    along = flat @ shapes[0]
    keeps_shape = len(shapes) == 1 and np.abs(flat - np.outer(along, shapes[0])).max() < WEAKEST_SHAPE * size
    for condition in conditions if len(shapes) == 1 else ():
        if quantity := stated_quantity(condition, centres, areas):
            return [("", quantity.unit, quantity.of(values))]
    uniform = values.mean(axis=1)
    if np.abs(values - uniform[:, None]).max() < WEAKEST_SHAPE * size:
        varying = np.flatnonzero(np.ptp(uniform, axis=0) > WEAKEST_SHAPE * np.ptp(uniform, axis=0).max())
        if len(varying) == 1 or not keeps_shape:
            return [(f"_{'xyz'[axis]}" if len(varying) > 1 else "", "m/s", uniform[:, axis]) for axis in varying]
    named = []
    for number, shape in enumerate(shapes):
        amounts = (flat if keeps_shape else changes) @ shape * np.linalg.norm(shape.reshape(-1, 3), axis=1).max()
        # Positive is the way that it mostly goes.
        sense = np.sign(amounts.mean()) if abs(amounts.mean()) > amounts.std() else positive_sense(shape, areas)
        named.append((f"_{number + 1}" if len(shapes) > 1 else "", "m/s", sense * amounts))
    return named
