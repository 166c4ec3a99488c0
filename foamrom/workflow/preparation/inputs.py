"""Finding the inputs: the prescribed boundary values that differ between the snapshots."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import pairwise

import numpy as np

from foamrom.arrays import Floats, Ints
from foamrom.basis.training import PressurePatch
from foamrom.discretisation.finite_volume.conditions import FIXED_PRESSURE, prescribes_velocity
from foamrom.discretisation.mesh.local_mesh import LocalMesh
from foamrom.discretisation.mesh.mesh_fields import Snapshot, SnapshotFiles, read_extended
from foamrom.discretisation.mesh.subdomain import NO_SLIP_TYPES
from foamrom.errors import FoamromError
from foamrom.model.inputs import Input
from foamrom.model.waveform import Waveform
from foamrom.openfoam.case.condition_values import FLUX, outflow
from foamrom.openfoam.case.field import PatchField
from foamrom.openfoam.names import PRESSURE, VELOCITY
from foamrom.openfoam.running.drives import is_total_pressure, positive_sense, stated_quantity, total_pressures
from foamrom.openfoam.syntax.values import Unevaluated, as_items, as_switch, is_number, word_of
from foamrom.parallel.communicator import on_root
from foamrom.signals.outlets import OutletRecord, response_lag
from foamrom.signals.tuning import STEADY_INPUT
from foamrom.workflow.preparation.cases import TrainingCase
from foamrom.workflow.preparation.snapshots import SnapshotReader

# A further shape on a patch counts if it is this strong beside the first. More than so many are no signal:
# Womersley's profile under a heartbeat has four to seven, and a turbulent inlet about as many as there are snapshots.
_WEAKEST_SHAPE = 1e-3
_MOST_SHAPES = 8
# A total pressure follows from p and U, which the solver left a little apart.
_TOTAL_PRESSURE_NOISE = 5e-3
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


@dataclass(frozen=True, eq=False)
class _Signal:
    name: str
    patch: str
    field: str
    unit: str
    values: Floats  # One for each snapshot.
    #: The patch's velocity in each snapshot, if all its faces have the same.
    vectors: Floats | None = None
    followers: tuple[tuple[str, float], ...] = ()


@dataclass(eq=False)
class InputFindings:
    signals: list[_Signal] = field(default_factory=list)
    pressure_patches: tuple[PressurePatch, ...] = ()
    #: The patches whose velocities are all of the inputs' making, or steady.
    explained: list[str] = field(default_factory=list)
    #: Those whose values vary because the flow does.
    outcomes: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)


def find_inputs(reader: SnapshotReader, cases: Sequence[TrainingCase], velocities: SnapshotFiles) -> InputFindings:
    """`velocities` holds the snapshots of all cases, on the mesh. Collective."""
    findings = InputFindings()
    runs = [[(item.case, time) for time in item.times] for item in cases]
    velocity_conditions = [reader.sample(VELOCITY, snapshots[-1]).patches for snapshots in runs]
    pressure_conditions = [
        reader.sample(PRESSURE, snapshots[held[-1]]).patches if (held := reader.holding(PRESSURE, snapshots)) else {}
        for snapshots in runs
    ]
    for patch in reader.mesh.patches:
        of_velocity = [conditions[patch.name] for conditions in velocity_conditions]
        of_pressure = [conditions.get(patch.name, PatchField("")) for conditions in pressure_conditions]
        if all(prescribes_velocity(u.type, p.type or None) for u, p in zip(of_velocity, of_pressure, strict=True)):
            _add_velocity(findings, reader.mesh, patch.name, of_velocity, velocities)
        elif not patch.is_constraint and all(map(partial(_prescribes_pressure, reader, patch.name), of_pressure, runs)):
            _add_pressure(findings, reader, patch.name, of_pressure, runs, velocities)
    findings.signals, notes = _independent(findings.signals)
    findings.notes += notes
    return findings


def _add_velocity(
    findings: InputFindings, mesh: LocalMesh, patch: str, conditions: list[PatchField], velocities: SnapshotFiles
) -> None:
    is_still = all(condition.type in NO_SLIP_TYPES for condition in conditions)
    signals = [] if is_still else _velocity_signals(mesh, patch, conditions, velocities)
    if signals != [] and all(condition.type in _ANSWERING for condition in conditions):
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
    patch: str,
    conditions: list[PatchField],
    runs: list[list[Snapshot]],
    velocities: SnapshotFiles,
) -> None:
    kind = conditions[0].type
    is_total = any(is_total_pressure(condition.type) for condition in conditions)
    levels = np.concatenate([_pressure_levels(reader, snapshots, patch, is_total) for snapshots in runs])
    varies = np.ptp(levels) > (_TOTAL_PRESSURE_NOISE if is_total else STEADY_INPUT) * np.abs(levels).max()
    if varies or kind in FIXED_PRESSURE:
        findings.pressure_patches += (PressurePatch(patch, is_total, float(levels.mean())),)
    if not varies:
        return
    if all(_may_answer(condition) for condition in conditions):
        lag = 0.0 if kind in _ANSWERING else response_lag(_outlet_records(reader, patch, runs, velocities, levels))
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
    findings.signals.append(_Signal(patch, patch, PRESSURE, "m²/s²", levels))


def _add_outcome(findings: InputFindings, patch: str, quantity: str, kind: str) -> None:
    findings.outcomes.append(patch)
    note = f"Patch {patch}: its {quantity} ({kind}) answers to the flow, so it is predicted and no input."
    findings.notes.append(note)


def _prescribes_pressure(reader: SnapshotReader, patch: str, condition: PatchField, run: list[Snapshot]) -> bool:
    """A library's condition does if it has one value on all faces."""
    if condition.type in FIXED_PRESSURE or "value" not in condition.entries or _FOLLOWS_CELLS.search(condition.type):
        return condition.type in FIXED_PRESSURE
    mesh = reader.mesh
    pressure = read_extended(mesh, *run[reader.holding(PRESSURE, run)[-1]], PRESSURE)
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
    reader: SnapshotReader, patch: str, runs: list[list[Snapshot]], velocities: SnapshotFiles, levels: Floats
) -> list[OutletRecord]:
    """Without each run's first time, whose pressure may be typed."""
    mesh = reader.mesh
    snapshots = [snapshot for run in runs for snapshot in run]
    ghosts = mesh.ghosts_on([patch])
    areas = mesh.areas[mesh.boundary_faces][ghosts]
    outflows = mesh.comm.sum(np.einsum("mfc,fc->m", _boundary_velocities(mesh, velocities, ghosts), areas))
    for number in reader.holding(FLUX, snapshots):
        outflows[number] = on_root(mesh.comm, partial(outflow, *snapshots[number], patch))
    times = np.array([time.value for _, time in snapshots])
    ends = np.cumsum([0, *map(len, runs)])
    spans = [slice(first + 1, end) for first, end in pairwise(ends)]
    return [OutletRecord(times[span], outflows[span], levels[span]) for span in spans]


def model_inputs(signals: list[_Signal], shares: Floats, waveforms: Sequence[Waveform]) -> tuple[Input, ...]:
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
        if signal.vectors is not None:
            on_patch = [other for other in signals if other.patch == signal.patch]
            offset, *directions = _regression(on_patch, signal.vectors)[0].round(12) + 0.0
            item = replace(item, direction=directions[on_patch.index(signal)].tolist(), offset=offset.tolist())
        inputs.append(replace(item, followers=dict(signal.followers), period=waveform.period))
    return tuple(inputs)


def _pressure_levels(reader: SnapshotReader, snapshots: Sequence[Snapshot], patch: str, is_total: bool) -> Floats:
    """The mean over the patch at each of one case's snapshots. Times that lack p are interpolated."""
    mesh = reader.mesh
    held = reader.holding(PRESSURE, snapshots)
    condition = reader.sample(PRESSURE, snapshots[held[-1]]).patches[patch]
    if condition.type == "totalPressure":
        entry = as_items(condition.entries.get("p0")) if len(mesh.ghosts_on([patch])) else ()
        for items in mesh.comm.all_gather(entry):
            if items[:1] == ("uniform",) and is_number(items[-1]):
                return np.full(len(snapshots), float(items[-1]))

    def level(number: int) -> float:
        velocity = read_extended(mesh, *snapshots[number], VELOCITY) if is_total else None
        return pressure_level(mesh, patch, read_extended(mesh, *snapshots[number], PRESSURE), velocity)

    few = [held[k * (len(held) - 1) // 6] for k in range(7)]
    sampled = [level(number) for number in (few[-1:] if condition.type in _CONSTANT_PRESSURES else few)]
    if not np.ptp(sampled):
        return np.full(len(snapshots), sampled[0])
    times = np.array([time.value for _, time in snapshots])
    return np.interp(times, times[held], [level(number) for number in held])


def pressure_level(mesh: LocalMesh, patch: str, pressure: Floats, velocity: Floats | None) -> float:
    """The mean of an extended p over the patch; with the velocity, that of the total pressure."""
    ghosts = mesh.ghosts_on([patch])
    values = pressure[mesh.size + ghosts, 0]
    if velocity is not None:
        values = total_pressures(values, velocity[mesh.size + ghosts], mesh.areas[mesh.boundary_faces][ghosts])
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
) -> list[_Signal] | None:
    """None if the values are too many-sided to be inputs, as those of a turbulent inlet are."""
    ghosts = mesh.ghosts_on([patch])
    values = _boundary_velocities(mesh, velocities, ghosts)
    spread, size = (
        max(mesh.comm.all_gather(float(np.abs(part).max(initial=0.0)))) for part in (values - values[0], values)
    )
    if spread <= STEADY_INPUT * size:
        return []
    parts = mesh.comm.gather((values, mesh.centres[mesh.size + ghosts], mesh.areas[mesh.boundary_faces][ghosts]))

    def analyse() -> list[_Signal] | None:
        whole, centres, areas = (np.concatenate(arrays, axis=-2) for arrays in zip(*parts, strict=True))
        named = _named_values(conditions, whole, centres, areas)
        if named is None:
            return None
        uniform = whole.mean(axis=1)
        is_speed = all(unit == "m/s" for _, unit, _ in named)
        is_uniform = is_speed and np.abs(whole - uniform[:, None]).max() < _WEAKEST_SHAPE * size
        return [
            _Signal(patch + suffix, patch, VELOCITY, unit, amounts, uniform if is_uniform else None)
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
    shapes = _shapes(changes, size)
    if len(shapes) > min(_MOST_SHAPES, max(len(values) // 3, 3)):
        return None
    along = flat @ shapes[0]
    keeps_shape = len(shapes) == 1 and np.abs(flat - np.outer(along, shapes[0])).max() < _WEAKEST_SHAPE * size
    for condition in conditions if len(shapes) == 1 else ():
        if quantity := stated_quantity(condition, centres, areas):
            return [("", quantity.unit, quantity.of(values))]
    uniform = values.mean(axis=1)
    if np.abs(values - uniform[:, None]).max() < _WEAKEST_SHAPE * size:
        varying = np.flatnonzero(np.ptp(uniform, axis=0) > _WEAKEST_SHAPE * np.ptp(uniform, axis=0).max())
        if len(varying) == 1 or not keeps_shape:
            return [(f"_{'xyz'[axis]}" if len(varying) > 1 else "", "m/s", uniform[:, axis]) for axis in varying]
    named = []
    for number, shape in enumerate(shapes):
        amounts = (flat if keeps_shape else changes) @ shape * np.linalg.norm(shape.reshape(-1, 3), axis=1).max()
        # Positive is the way that it mostly goes.
        sense = np.sign(amounts.mean()) if abs(amounts.mean()) > amounts.std() else positive_sense(shape, areas)
        named.append((f"_{number + 1}" if len(shapes) > 1 else "", "m/s", sense * amounts))
    return named


def _shapes(changes: Floats, size: float) -> list[Floats]:
    """Orthonormal patterns that make up the changes, strongest first. One too many means more."""
    rest = changes.copy()
    shapes: list[Floats] = []
    floor = max(_WEAKEST_SHAPE * np.abs(changes).max(), STEADY_INPUT * size / 2)
    while len(shapes) <= _MOST_SHAPES and (not shapes or np.abs(rest).max() > floor):
        shape = rest[np.einsum("mk,mk->m", rest, rest).argmax()]
        shape = rest.T @ (rest @ shape)
        shapes.append(shape / np.linalg.norm(shape))
        rest -= np.outer(rest @ shapes[-1], shapes[-1])
    return shapes


def _regression(signals: Sequence[_Signal], values: Floats) -> tuple[Floats, Floats]:
    """The constant and the factor on each signal that come nearest to `values`, and what they leave."""
    design = np.column_stack([np.ones(len(values)), *(signal.values for signal in signals)])
    factors = np.linalg.lstsq(design, values)[0]
    return factors, values - design @ factors


def _independent(signals: list[_Signal]) -> tuple[list[_Signal], list[str]]:
    """Data in which two velocities always go together cannot tell them apart, so the first stands for both."""
    inputs: dict[str, _Signal] = {}
    notes = []
    for signal in signals:
        earlier = [other for other in inputs.values() if other.field == signal.field]
        factors, rest = _regression(earlier, signal.values)
        noise = _WEAKEST_SHAPE * np.ptp(signal.values)
        if np.ptp(rest) > noise or signal.field == PRESSURE:
            inputs[signal.name] = signal
            continue
        terms = []
        for leader, factor in zip(earlier, factors[1:].tolist(), strict=True):
            if abs(factor) * np.ptp(leader.values) > noise:
                terms.append(f"{leader.name} (times {factor:.4g})")
                if leader.patch != signal.patch:
                    inputs[leader.name] = replace(leader, followers=(*leader.followers, (signal.patch, factor)))
        notes.append(f"{signal.name} always follows {', '.join(terms)}, so it is no input of its own.")
    return list(inputs.values()), notes
