"""Writing an estimate as time directories with its uncertainty, and holding it against a solved run. Collective."""

from pathlib import Path

import numpy as np

from foamrom.arrays import Floats
from foamrom.assessment.checked_run import RunningError, rms_from
from foamrom.discretisation.mesh.mesh_fields import subdomain_rows
from foamrom.errors import FoamromError
from foamrom.model.monomials import quadratic_values
from foamrom.model.tuning import LEAST_MISS, REGRESSION_MISS
from foamrom.openfoam.case.directory import Case
from foamrom.progress import listener
from foamrom.workflow.budget import require_disk
from foamrom.workflow.postprocessing.result_case import VELOCITY_DIMENSIONS, start_result_case
from foamrom.workflow.twin.estimating import Filtered
from foamrom.workflow.twin.sensing import Observable

# A filter has found the flow after so many periods.
SETTLING_PERIODS = 2


class EstimatedField:
    def __init__(self, seen: Observable, name: str, found: Filtered, missed: float) -> None:
        """`missed` is the RMS size of what the modes miss."""
        (self.fields, features), r = seen.field(name), seen.model.modes
        self.factors = quadratic_values(found.values, features)
        self._found, self._features = found, features
        # What the modes miss lies where the last of them are strong.
        last = np.eye(r)[-max(r // 8, min(2, r)) :]
        self._missed = last * missed / np.sqrt(len(last))
        self._share = LEAST_MISS if name == "U" else REGRESSION_MISS

    def at(self, number: int) -> tuple[Floats, Floats]:
        """The field and its standard deviation, both extended."""
        values, directions = self._found.values[number], np.vstack([self._found.spreads[number], self._missed])
        moves = np.pad(directions, ((0, 0), (len(values) - directions.shape[1], 0)))
        ahead, behind = np.split(quadratic_values(values + np.vstack([moves, -moves]), self._features), 2)
        unmodelled = self._share * (self.factors[number] - self.factors.mean(axis=0))
        columns = np.vstack([self.factors[number], unmodelled, (ahead - behind) / 2]).T
        both = (self.fields.reshape(-1, len(columns)) @ columns).reshape(*self.fields.shape[:2], -1)
        return both[..., 0], np.sqrt(np.einsum("nck,nck->nc", both[..., 1:], both[..., 1:]))


def write_estimate(seen: Observable, found: Filtered, missed: float, folder: Path) -> None:
    mesh, count = seen.basis.mesh, len(found.times)
    size = 16 * (len(seen.names) + 2) * len(mesh.centres) * count
    require_disk(mesh.comm, folder.parent, size, "Give a longer -writeInterval")
    targets = start_result_case(seen.basis.case, mesh, folder)
    with listener().task("Writing fields", count * len(seen.names)) as advance:
        for name in seen.names:
            field = EstimatedField(seen, name, found, missed)
            dimensions = VELOCITY_DIMENSIONS if name == "U" else seen.maps.fields[name].dimensions
            for number, time in enumerate(found.times):
                for label, values in zip((name, f"{name}Sigma"), field.at(number), strict=True):
                    for subdomain, rows in subdomain_rows(mesh, values):
                        (directory := targets[subdomain.index] / f"{time:.12g}").mkdir(parents=True, exist_ok=True)
                        subdomain.write(directory / label, dimensions, rows)
                advance(1)
    mesh.comm.barrier()


def against_truth(
    seen: Observable, found: Filtered, missed: float, case: Case
) -> tuple[dict[str, float | None], Floats]:
    """U's RMS error, that of the basis alone, and the share of values within two sigma. Then a₁ at the found times."""
    basis, mesh, field = seen.basis, seen.basis.mesh, EstimatedField(seen, "U", found, missed)
    other, roots, axes = basis.other_case(case), np.sqrt(mesh.volumes)[:, None], list(mesh.axes)
    errors, inside, leading = (RunningError(), RunningError()), np.zeros(2), np.full(len(found.times), np.nan)
    for time in case.times:
        number = int(np.argmin(np.abs(found.times - time.value)))
        if abs(found.times[number] - time.value) > 1e-3 * seen.model.swing_time:
            continue
        true = other.read(time, "U")
        state, (estimated, sigma) = basis.project(true), field.at(number)
        leading[number] = state[0]
        if time.value >= found.times[0] + SETTLING_PERIODS * seen.model.swing_time:
            nearest = basis.fields @ np.concatenate([[1.0], basis.velocity_inputs(true), state])
            for error, values in zip(errors, (estimated, nearest), strict=True):
                error.add(roots * values[: mesh.size], roots * true[: mesh.size])
            within_band = (np.abs(estimated - true) <= 2 * sigma)[: mesh.size, axes]
            inside += np.array([within_band.sum(), within_band.size])
    within, total = mesh.comm.sum(inside)
    if not total:
        raise FoamromError(f"{case.path}: has no snapshot at the estimate's times, after its first two periods.")
    own, of_basis = (rms_from(mesh.comm.sum(error.sums())) for error in errors)
    return {"rmsError": own, "basisRmsError": of_basis, "withinTwoSigma": float(within / total)}, leading
