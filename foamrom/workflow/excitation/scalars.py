"""The scalars of the case that runs start from: what can be driven of them, and how slowly they answer."""

import math
import re
from dataclasses import replace

import numpy as np

from foamrom.arrays import Bools, Floats
from foamrom.discretisation.mesh.mesh_fields import in_zones, read_extended
from foamrom.errors import FoamromError
from foamrom.openfoam.case.directory import Case
from foamrom.openfoam.case.folders import Time
from foamrom.openfoam.names import EDDY_VISCOSITY, VELOCITY
from foamrom.openfoam.running.scalar_drives import ScalarDrive, ScalarPatch, patch_drive, source_drive, usual_quantity
from foamrom.openfoam.setup.forks import solver_release
from foamrom.openfoam.setup.scalar_conditions import INLET_VALUE, fixed_share, quantities_of
from foamrom.openfoam.setup.scalar_sources import source_entries
from foamrom.openfoam.setup.transport import Scalar
from foamrom.progress import listener
from foamrom.workflow.excitation.response_time import response_time
from foamrom.workflow.excitation.start import Start
from foamrom.workflow.preparation.findings import Signal, last_digit
from foamrom.workflow.preparation.scalar_inputs import (
    face_sizes,
    given_on_patch,
    patch_conditions,
    scalar_input,
    scalar_unit,
    source_unit,
)

# So many snapshots show how an unsteady flow mixes.
_MIXING_SNAPSHOTS = 4


def scalar_drive(start: Start, name: str) -> ScalarDrive | None:
    """For a source's name, or PATCH_FIELD. None for any other."""
    signals = [one for one in start.findings.signals if one.quantity]
    for scalar in start.transport.scalars:
        for source in (source for source in scalar.sources if source.name == name):
            mesh = start.reader.mesh
            cells = int(in_zones(mesh, start.case, source.cell_zones).sum()) if source.cell_zones else mesh.size
            unit = source_unit(scalar, source, scalar_unit(start.reader, start.item, scalar.field))
            return source_drive(scalar.field, source, unit, source_entries(start.case, source), cells)
        for patch in start.reader.mesh.patches:
            own = [one for one in signals if (one.patch, one.field) == (patch.name, scalar.field)]
            if name in (f"{patch.name}_{scalar.field}", *(one.name for one in own)):
                try:
                    return _patch_drive(start, patch.name, scalar.field, own)
                except ValueError as cause:
                    raise FoamromError(f"{start.case.path}: {name} cannot be driven, as {cause}.") from None
    return None


def require_no_lost_scalar(start: Start, name: str) -> None:
    """For a name that is no input: it may be meant for a field that has no equation, or be misspelt."""
    patches = [patch.name for patch in start.reader.mesh.patches if not patch.is_constraint]
    scalars = start.transport.scalars
    field = next((name[len(patch) + 1 :] for patch in patches if name.startswith(f"{patch}_")), "")
    if field and start.case.has_field(start.time, field) and not scalars:
        reasons = (warning for warning in start.item.warnings if re.search(rf"\b{re.escape(field)}\b", warning))
        way_out = f"If the solver solves it, give 'transport {{ {field} {{ D 1e-5; }} }}' in system/foamromDict."
        raise FoamromError(
            f"{start.case.path}: {name} cannot be driven, as the case shows no equation for {field}. "
            + next(reasons, way_out)
        )
    if scalars:
        sources = [source.name for scalar in scalars for source in scalar.sources]
        raise FoamromError(
            f"{start.case.path}: has no input {name}. Give a patch ({', '.join(patches)}), or PATCH_FIELD for one of "
            f"its scalars ({', '.join(scalar.field for scalar in scalars)})"
            + (f", or a source ({', '.join(sources)})." if sources else ".")
        )


def _patch_drive(start: Start, patch: str, field: str, signals: list[Signal]) -> ScalarDrive:
    mesh = start.reader.mesh
    condition = patch_conditions(mesh, (start.case, start.time), field).get(patch)
    if condition is None:
        raise ValueError("the patch is a constraint, or has no faces")
    if len(signals) > 1 or any(one.place for one in signals):
        raise ValueError("the case varies it in more ways than one table can. Train on runs of your own")
    quantity = signals[0].quantity if signals else usual_quantity(condition)
    unit = scalar_unit(start.reader, start.item, field)

    def at(time: Time) -> ScalarPatch:
        values = given_on_patch(_as_input(patch, field, quantity), mesh, start.case, start.transport, time)
        return ScalarPatch(patch, field, unit, condition, quantity, values, face_sizes(mesh, patch))

    last = at(start.time)
    ends = [at(start.case.times[k]) for one in signals for k in (one.values.argmin(), one.values.argmax())]
    # In a pause, the patch does not show its profile.
    strongest = max([last, *ends], key=lambda state: abs(state.mean))
    drive = patch_drive(last if strongest.is_uniform else strongest, solver_release(start.case).is_com)
    for state in ends:
        profile = state.mean * (1.0 if drive.shape is None else drive.shape[:, 0])
        if np.abs(state.values - profile).max() > 0.01 * np.ptp(signals[0].values) + 2 * last_digit(state.values):
            raise ValueError("the case changes its profile in a way that one table cannot. Train on runs of your own")
    if quantity == INLET_VALUE and not _enters(start, patch).any():
        listener().warn(f"Nothing enters through patch {patch} at t = {start.time.name}, so {drive.name} may not act.")
    return replace(drive, centre=last.mean)


def _enters(start: Start, patch: str) -> Bools:
    mesh = start.reader.mesh
    ghosts = mesh.ghosts_on([patch])
    velocities = read_extended(mesh, start.case, start.time, VELOCITY)[mesh.size + ghosts]
    return np.sum(velocities * mesh.areas[mesh.boundary_faces][ghosts], axis=1) < 0


def _as_input(patch: str, field: str, quantity: str) -> Signal:
    return Signal(f"{patch}_{field}", patch, field, "", np.empty(0), quantity=quantity)


def shown_value(start: Start, drive: ScalarDrive, case: Case, time: Time) -> float:
    """That of the drive in a snapshot of a run."""
    item = replace(_as_input(drive.patch, drive.field, drive.given), name=drive.name)
    return scalar_input(item, start.reader.mesh, case, start.transport, time)


def scalar_history(start: Start, drive: ScalarDrive) -> Floats:
    """The drive's value at each of the case's times."""
    history = np.full(len(start.case.times), drive.centre)
    for signal in start.findings.signals:
        if signal.name == drive.name:
            return signal.values
        if signal.field == drive.field:
            history += dict(signal.followers).get(drive.patch, 0.0) * (signal.values - signal.values[-1])
    return history


def response_times(start: Start) -> dict[str, float]:
    """In seconds, of each scalar that anything moves."""
    times = {scalar.field: _response_time(start, scalar) for scalar in start.transport.scalars}
    return {field: time for field, time in times.items() if math.isfinite(time)}


def _response_time(start: Start, scalar: Scalar) -> float:
    mesh = start.reader.mesh
    diffusivity = np.full(len(mesh.centres), scalar.diffusivity)
    if scalar.of_viscosity:
        diffusivity += scalar.of_viscosity * start.item.nu
    if scalar.of_eddy_viscosity and start.case.has_field(start.time, EDDY_VISCOSITY):
        diffusivity += scalar.of_eddy_viscosity * read_extended(mesh, start.case, start.time, EDDY_VISCOSITY)[:, 0]
    fixed = np.zeros(mesh.halo.size)
    for patch, condition in patch_conditions(mesh, (start.case, start.time), scalar.field).items():
        is_open = quantities_of(condition) == (INLET_VALUE,)
        fixed[mesh.ghosts_on([patch])] = _enters(start, patch) if is_open else fixed_share(condition)
    times = start.settled[:: -max(len(start.settled) // _MIXING_SNAPSHOTS - 1, 1)][:_MIXING_SNAPSHOTS]
    return response_time(mesh, [read_extended(mesh, start.case, time, VELOCITY) for time in times], diffusivity, fixed)
