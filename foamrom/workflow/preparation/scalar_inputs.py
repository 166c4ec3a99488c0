"""A scalar's inputs: what its conditions are given where that varies, and the strengths of its sources."""

from collections import ChainMap
from collections.abc import Iterable, Sequence
from functools import partial

import numpy as np
from scipy.linalg import qr

from foamrom.arrays import Floats
from foamrom.discretisation.mesh.local_mesh import LocalMesh
from foamrom.discretisation.mesh.mesh_fields import Snapshot, SnapshotFiles
from foamrom.discretisation.mesh.subdomain import rows_of
from foamrom.errors import FoamromError
from foamrom.model.inputs import Input
from foamrom.openfoam.case.directory import Case
from foamrom.openfoam.case.field import PatchField
from foamrom.openfoam.case.folders import Time
from foamrom.openfoam.setup.physics import inspect_physics
from foamrom.openfoam.setup.scalar_conditions import (
    FACTORS,
    GRADIENT,
    HEAT_FLUX,
    POWER,
    STRENGTH,
    VALUE,
    answers_to_flow,
    given_values,
    quantities_of,
    unit_of,
)
from foamrom.openfoam.setup.scalar_sources import source_strengths
from foamrom.openfoam.setup.schemes import solver_step
from foamrom.openfoam.setup.transport import Scalar, ScalarSource, Transport
from foamrom.openfoam.syntax.units import unit_text
from foamrom.parallel.communicator import on_root
from foamrom.parallel.threads import thread_map
from foamrom.workflow.preparation.cases import TrainingCase
from foamrom.workflow.preparation.findings import InputFindings, Signal, last_digit, shapes_of
from foamrom.workflow.preparation.snapshots import SnapshotReader
from foamrom.workflow.settings.layers import dictionary_layer

#: A patch, and one of the quantities that its condition is given.
_Given = tuple[str, str]
# So many snapshots of a case tell that the inletValue of an outlet has stayed as it was.
_SAMPLES = 7
# The mean stands for a profile that keeps its shape, unless it is below this share of the profile's largest value.
_WEAKEST_MEAN = 0.05


def add_scalar(
    findings: InputFindings, reader: SnapshotReader, cases: Sequence[TrainingCase], field: str, files: SnapshotFiles
) -> None:
    """`files` holds its snapshots of all cases, on the mesh. Collective."""
    mesh = reader.mesh
    unit = scalar_unit(reader, cases[0], field)
    by_case = [patch_conditions(mesh, (item.case, item.times[-1]), field) for item in cases]
    conditions = {patch: [of_case[patch] for of_case in by_case] for patch in by_case[0]}
    records = _records(mesh, cases, field, files, conditions)
    for patch in conditions:
        varying = {quantity: record for (name, quantity), record in records.items() if name == patch}
        if varying:
            _add_patch(findings, mesh, patch, field, unit, conditions[patch], varying)
    scalar = _scalar(cases[0].transport, field)
    for source in scalar.sources if scalar else ():
        values = on_root(mesh.comm, partial(_strengths_in_all, cases, field, source.name))
        if scalar and np.ptp(values) > last_digit(values):
            signal = Signal(source.name, "", field, source_unit(scalar, source, unit), values, quantity=STRENGTH)
            findings.signals.append(signal)


def source_unit(scalar: Scalar, source: ScalarSource, unit: str) -> str:
    """That of its strength, where `unit` is the scalar's."""
    if source.to_rate == 1:
        return f"{unit} m³/s".removeprefix("1 ") if source.is_absolute else f"{unit}/s"
    total = "W" if scalar.heat_capacity else f"{unit} kg/s".removeprefix("1 ")
    return total if source.is_absolute else f"{total}/m³"


def _strengths_in_all(cases: Sequence[TrainingCase], field: str, name: str) -> Floats:
    return np.concatenate([_strengths(item.case, item.transport, field, name, item.times) for item in cases])


def _strengths(case: Case, transport: Transport, field: str, name: str, times: Sequence[Time]) -> Floats:
    seconds = np.array([time.value - age_of(case, transport, field, time) for time in times])
    return source_strengths(case, _source_named(case, transport, field, name), seconds)


def _source_named(case: Case, transport: Transport, field: str, name: str) -> ScalarSource:
    scalar = _scalar(transport, field)
    for source in scalar.sources if scalar else ():
        if source.name == name:
            return source
    raise FoamromError(
        f"{case.path}: has no source {name} for {field}, which is an input of the model. Give it that source, with a "
        "strength of 0 if it was off."
    )


def patch_conditions(mesh: LocalMesh, snapshot: Snapshot, field: str) -> dict[str, PatchField]:
    """Of the patches that are no constraints, each from a subdomain that has faces on it. Collective."""
    on_rank: dict[str, PatchField] = {}
    for piece in mesh.pieces:
        conditions = piece.subdomain.read(*snapshot, field, in_place=True).patches
        for patch in piece.subdomain.layout.patches:
            if patch.size and not patch.is_constraint:
                on_rank.setdefault(patch.name, conditions[patch.name])
    found = ChainMap(*mesh.comm.all_gather(on_rank))
    return {patch.name: found[patch.name] for patch in mesh.patches if patch.name in found}


def scalar_unit(reader: SnapshotReader, item: TrainingCase, field: str) -> str:
    """A temperature that a function object carries often has no dimensions."""
    scalar = _scalar(item.transport, field)
    dimensions = reader.sample(field, (item.case, item.times[-1])).dimensions
    return "K" if scalar and scalar.is_temperature and not any(dimensions) else unit_text(dimensions)


def _scalar(transport: Transport, field: str) -> Scalar | None:
    return next((scalar for scalar in transport.scalars if scalar.field == field), None)


def age_of(case: Case, transport: Transport, field: str, time: Time) -> float:
    """By how many seconds the stored scalar is older than its time directory."""
    scalar = _scalar(transport, field)
    return solver_step(case, time) if scalar and scalar.is_a_step_old else 0.0


def _records(
    mesh: LocalMesh,
    cases: Sequence[TrainingCase],
    field: str,
    files: SnapshotFiles,
    conditions: dict[str, list[PatchField]],
) -> dict[_Given, list[Floats]]:
    """Whatever is not steady, on the rank's faces in each snapshot."""
    areas = {patch: _area(mesh, patch) for patch in conditions}

    def read(wanted: list[_Given], samples: int | None = None) -> dict[_Given, list[Floats]]:
        snapshots = [(item, time) for item in cases for time in _spread(item.times, samples)] if wanted else []

        def faces(snapshot: tuple[TrainingCase, Time]) -> list[Floats]:
            item, time = snapshot
            return _given_on_faces(mesh, item.case, item.transport, time, field, wanted, areas)

        by_snapshot = thread_map(faces, snapshots)
        records = {given: _compact(rows[k] for rows in by_snapshot) for k, given in enumerate(wanted)}
        return {given: record for given, record in records.items() if _varies(mesh, record)}

    stated = [(patch, quantity) for patch, of_cases in conditions.items() for quantity in quantities_of(of_cases[0])]
    outlets = [given for given in stated if all(one.type == "inletOutlet" for one in conditions[given[0]])]
    steady = set(outlets) - set(read(outlets, _SAMPLES))
    records = read([given for given in stated if given[1] != VALUE and given not in steady])
    # Where code computes a heat flux, only the gradient that the solver made of it is known.
    coded = [given for given in records if given[1] in (HEAT_FLUX, POWER) and not _is_known(mesh, records[given])]
    records = {given: record for given, record in records.items() if given not in coded}
    records |= read(list(dict.fromkeys((patch, GRADIENT) for patch, _ in coded)))
    for patch in (patch for patch, quantity in stated if quantity == VALUE):
        if _varies(mesh, record := _compact(_stored_values(mesh, files, patch))):
            records[patch, VALUE] = record
    return records


def _spread(times: tuple[Time, ...], count: int | None) -> list[Time]:
    return [times[k] for k in np.unique(np.linspace(0, len(times) - 1, count or len(times)).round().astype(int))]


def _stored_values(mesh: LocalMesh, files: SnapshotFiles, patch: str) -> Iterable[Floats]:
    ghosts = mesh.ghosts_on([patch])
    first = int(ghosts.min(initial=mesh.halo.size))
    rows = np.empty(int(ghosts.max(initial=first - 1)) + 1 - first)
    for number in range(len(files)):
        files.read(number, mesh.size + first, rows)
        yield rows[ghosts - first]


def _given_on_faces(
    mesh: LocalMesh,
    case: Case,
    transport: Transport,
    time: Time,
    field: str,
    wanted: Sequence[_Given],
    areas: dict[str, float],
) -> list[Floats]:
    """Each on the rank's faces of its patch, in the order of their ghosts. NaN where the condition does not tell."""
    seconds = time.value - age_of(case, transport, field, time)
    parts: list[list[Floats]] = [[] for _ in wanted]
    for piece in mesh.pieces:
        subdomain = piece.subdomain
        stored = subdomain.read(case, time, field, in_place=True)
        places = {patch.name: faces for patch, faces in subdomain.patch_faces()}
        rows = piece.ghost_rows - subdomain.cell_count
        for part, (patch, quantity) in zip(parts, wanted, strict=True):
            faces = places[patch]
            condition = stored.patches[patch]
            if quantity == VALUE:
                values = subdomain.boundary_values(stored)[faces, 0]
            else:
                values = given_values(condition, quantity, faces.stop - faces.start, areas[patch], case, seconds)
            if condition.type == "uniformFixedGradient" and condition.values is not None and np.isnan(values).any():
                jumps = condition.values - rows_of(stored.internal, subdomain.face_cells[faces])
                values = jumps[:, 0] / subdomain.distances[faces] if quantity == GRADIENT else values
            part.append(values[rows[(rows >= faces.start) & (rows < faces.stop)] - faces.start])
    return [_compact([np.concatenate(part)])[0] for part in parts]


def _compact(rows: Iterable[Floats]) -> list[Floats]:
    """The same rows, in little memory where they are uniform or stay as they were."""
    record: list[Floats] = []
    for row in rows:
        if len(row) and (row == row[0]).all():
            row = np.broadcast_to(row[0], row.shape)
        record.append(record[-1] if record and np.array_equal(row, record[-1]) else row)
    return record


def _is_known(mesh: LocalMesh, record: list[Floats]) -> bool:
    return all(mesh.comm.all_gather(all(np.isfinite(row).all() for row in record)))


def _varies(mesh: LocalMesh, record: list[Floats]) -> bool:
    """By more than rounding. What is not known may."""
    spread = max(np.abs(row - record[0]).max(initial=0.0) for row in record)
    spreads, digits = zip(*mesh.comm.all_gather((spread, max(map(last_digit, record)))), strict=True)
    return not _is_known(mesh, record) or max(spreads) > max(digits)


def _add_patch(
    findings: InputFindings,
    mesh: LocalMesh,
    patch: str,
    field: str,
    unit: str,
    conditions: list[PatchField],
    records: dict[str, list[Floats]],
) -> None:
    kind = conditions[0].type
    answers = [answers_to_flow(condition, field) for condition in conditions]
    if all(answers):
        findings.notes.append(f"Patch {patch}: its {field} ({kind}) answers to the flow, so it is no input.")
        return
    found = []
    for quantity, record in records.items():
        about = f"The {quantity} of {field} on patch {patch} ({kind})"
        lack = "so the model has no input for it: at best it repeats the variation that it saw."
        if not _is_known(mesh, record):
            findings.warnings.append(f"{about} cannot be read at every time, {lack} Did the condition change?")
        elif quantity in FACTORS:
            findings.warnings.append(f"{about} varies in time. It multiplies {field} itself, {lack}")
        elif measures := _measures(mesh, patch, record):
            found += [(quantity, *measure) for measure in measures]
        else:
            findings.warnings.append(f"{about} varies in too many ways, {lack}")
    for number, (quantity, place, values) in enumerate(found, 1):
        name = f"{patch}_{field}" + (f"_{number}" if len(found) > 1 else "")
        signal = Signal(name, patch, field, unit_of(quantity, unit), values, quantity=quantity, place=place)
        findings.signals.append(signal)
        if quantity != VALUE or place or len(found) > 1:
            where = f" at ({' '.join(f'{x:.4g}' for x in place)})" if place else ""
            findings.notes.append(f"{name} is the {quantity} on patch {patch}{where}, in {signal.unit}.")
    if found and all(answer is not False for answer in answers):
        findings.warnings.append(
            f"The condition {kind} for {field} on patch {patch} may answer to the flow. It is taken as an input, so a "
            "prediction needs its values."
        )


def _measures(mesh: LocalMesh, patch: str, record: list[Floats]) -> list[tuple[list[float] | None, Floats]]:
    """Numbers that tell all faces' values: their mean, or else those at a few places. None if it takes too many."""
    sizes = face_sizes(mesh, patch)
    means = mesh.comm.sum(np.array([sizes @ row for row in record])) / _area(mesh, patch)
    noise = max(mesh.comm.all_gather(max(map(last_digit, record))))
    unevenness = max(np.abs(row - mean).max(initial=0.0) for row, mean in zip(record, means, strict=True))
    if max(mesh.comm.all_gather(unevenness)) <= noise:
        return [(None, means)]
    parts = mesh.comm.gather((np.array(record), mesh.centres[mesh.size + mesh.ghosts_on([patch])]))

    def analyse() -> list[tuple[list[float] | None, Floats]]:
        values = np.hstack([part[0] for part in parts])
        centres = np.vstack([part[1] for part in parts])
        # Then the same faces are chosen however the mesh is decomposed.
        order = np.lexsort((centres / np.abs(centres).max()).round(6).T)
        values = values[:, order]
        shapes = shapes_of(values - values.mean(axis=0), 1.5 * noise)
        if shapes is None:
            return []
        if len(shapes) == 1 and np.ptp(means) > _WEAKEST_MEAN * np.ptp(values, axis=0).max():
            return [(None, means)]
        preferred = np.linspace(1, 0.99, len(order))
        faces = np.sort(qr(np.array(shapes) * preferred, mode="r", pivoting=True)[1][: len(shapes)])
        return [(centres[order[face]].tolist(), values[:, face].copy()) for face in faces]

    return on_root(mesh.comm, analyse)


def face_sizes(mesh: LocalMesh, patch: str) -> Floats:
    return np.linalg.norm(mesh.areas[mesh.boundary_faces][mesh.ghosts_on([patch])], axis=1)


def _area(mesh: LocalMesh, patch: str) -> float:
    return float(mesh.comm.sum(face_sizes(mesh, patch).sum()))


def given_on_patch(item: Input | Signal, mesh: LocalMesh, case: Case, transport: Transport, time: Time) -> Floats:
    """The input's quantity on the rank's faces of its patch. Collective."""
    areas = {item.patch: _area(mesh, item.patch)}
    (values,) = _given_on_faces(mesh, case, transport, time, item.field, [(item.patch, item.quantity)], areas)
    if not _is_known(mesh, [values]):
        kind = mesh.pieces[0].subdomain.read(case, time, item.field, in_place=True).patches[item.patch].type
        raise FoamromError(
            f"{case.path}: the input {item.name} is the {item.quantity} on patch {item.patch}, but at time {time.name} "
            f"the condition for {item.field} there, {kind}, does not tell that. Give it as in the training runs."
        )
    return values


def case_transport(case: Case) -> Transport:
    return inspect_physics(case, dictionary_layer(case.path).get("transport")).transport


def scalar_input(item: Input | Signal, mesh: LocalMesh, case: Case, transport: Transport, time: Time) -> float:
    """Its value in a snapshot of any case on this mesh, whose `transport` that is. Collective."""
    if item.quantity == STRENGTH:
        return on_root(mesh.comm, lambda: float(_strengths(case, transport, item.field, item.name, [time])[0]))
    values = given_on_patch(item, mesh, case, transport, time)
    if item.place is None:
        return float(mesh.comm.sum(face_sizes(mesh, item.patch) @ values)) / _area(mesh, item.patch)
    distances = np.linalg.norm(mesh.centres[mesh.size + mesh.ghosts_on([item.patch])] - item.place, axis=1)
    return min(mesh.comm.all_gather(min(zip(distances.tolist(), values.tolist(), strict=True), default=(np.inf, 0))))[1]
