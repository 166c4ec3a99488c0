"""Writing an estimate as time directories with its uncertainty, and holding it against a solved run. Collective."""

from pathlib import Path

import numpy as np

from foamrom.arrays import Floats
from foamrom.assessment.checked_run import RunningError, rms_from
from foamrom.discretisation.mesh.mesh_fields import subdomain_rows
from foamrom.errors import FoamromError
from foamrom.model.feedback.records import SAME_TIME, EstimatedField, Filtered
from foamrom.openfoam.case.directory import Case
from foamrom.openfoam.names import VELOCITY
from foamrom.progress import listener
from foamrom.workflow.budget import require_disk
from foamrom.workflow.postprocessing.result_case import start_result_case
from foamrom.workflow.twin.sensing import Observable

# A filter has found the flow after so many periods.
SETTLING_PERIODS = 2


def _estimated(observable: Observable, name: str, filtered: Filtered, missed: float) -> EstimatedField:
    field = observable.fields[name]
    return EstimatedField(field.stored, field.features, field.is_linear, filtered, missed)


def write_estimate(observable: Observable, filtered: Filtered, missed: float, folder: Path) -> None:
    mesh = observable.basis.mesh
    count = len(filtered.times)
    size = 16 * (len(observable.fields) + 2) * len(mesh.centres) * count
    require_disk(mesh.comm, folder.parent, size, "Give a longer -writeInterval")
    targets = start_result_case(observable.basis.case, mesh, folder)
    with listener().task("Writing fields", count * len(observable.fields)) as advance:
        for name in observable.fields:
            field = _estimated(observable, name, filtered, missed)
            dimensions = observable.fields[name].dimensions
            for number, time in enumerate(filtered.times):
                for label, values in zip((name, f"{name}Sigma"), field.at(number), strict=True):
                    for subdomain, rows in subdomain_rows(mesh, values):
                        (directory := targets[subdomain.index] / f"{time:.12g}").mkdir(parents=True, exist_ok=True)
                        subdomain.write(directory / label, dimensions, rows)
                advance(1)
    mesh.comm.barrier()


def against_truth(
    observable: Observable, filtered: Filtered, missed: float, case: Case
) -> tuple[dict[str, float | None], Floats]:
    """U's RMS error, that of the basis alone, and the share of values within two sigma. Then a₁ at each time."""
    basis = observable.basis
    mesh = basis.mesh
    period = observable.model.swing_time
    field = _estimated(observable, VELOCITY, filtered, missed)
    other = basis.other_case(case)
    roots = np.sqrt(mesh.volumes)[:, None]
    errors = {"rmsError": RunningError(), "basisRmsError": RunningError()}
    counts = np.zeros(2)
    leading = np.full(len(filtered.times), np.nan)
    for time in case.times:
        number = int(np.argmin(np.abs(filtered.times - time.value)))
        if abs(filtered.times[number] - time.value) > SAME_TIME * period:
            continue
        true = other.read(time, VELOCITY)
        state = basis.project(true)
        leading[number] = state[0]
        if time.value >= filtered.times[0] + SETTLING_PERIODS * period:
            estimated, sigma = field.at(number)
            nearest = basis.fields @ np.concatenate([[1.0], basis.velocity_inputs(true), state])
            for error, values in zip(errors.values(), (estimated, nearest), strict=True):
                error.add(roots * values[: mesh.size], roots * true[: mesh.size])
            within_band = (np.abs(estimated - true) <= 2 * sigma)[: mesh.size, list(mesh.axes)]
            counts += np.array([within_band.sum(), within_band.size])
    within, total = mesh.comm.sum(counts)
    if not total:
        raise FoamromError(f"{case.path}: no estimate is written at its times. Give a shorter -writeInterval.")
    figures = {key: rms_from(mesh.comm.sum(error.sums())) for key, error in errors.items()}
    return figures | {"withinTwoSigma": float(within / total)}, leading
