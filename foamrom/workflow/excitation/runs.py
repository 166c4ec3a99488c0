"""One run that is made from a start: its plan, and the case that carries it out."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from foamrom.arrays import Floats
from foamrom.discretisation.mesh.mesh_fields import subdomain_rows
from foamrom.errors import FoamromError
from foamrom.openfoam.case.directory import Case, open_case
from foamrom.openfoam.names import PRESSURE, VELOCITY
from foamrom.openfoam.running.cloning import (
    append_entries,
    clone_case,
    replace_content,
    set_condition,
    set_internal_field,
    subdomain_folders,
    time_name,
)
from foamrom.openfoam.running.drives import PROFILE, Drive
from foamrom.openfoam.setup.forks import solver_release
from foamrom.openfoam.setup.viscosity import VISCOSITY_FILES
from foamrom.openfoam.syntax.files import locate
from foamrom.openfoam.syntax.values import Entries, as_switch
from foamrom.signals.tuning import TRAINING_SNAPSHOTS
from foamrom.workflow.cache.output_folder import remove
from foamrom.workflow.excitation.start import Start

_TABLES = "constant/foamromInputs"


@dataclass(frozen=True, eq=False)
class RunPlan:
    name: str
    start: float
    end: float
    #: The run at whose end it starts. Without one, it starts from the user's case.
    after: str | None = None
    nu: float | None = None
    #: A multiple of the fluctuation to start from, and how many periods before the end that is taken.
    disturbance: tuple[float, float] | None = None
    #: Each drive with its values at evenly spaced times from the start to the end.
    drives: Sequence[tuple[Drive, Floats]] = ()


def write_interval(start: Start) -> float:
    """A whole number of steps."""
    return start.step * max(round(start.period / TRAINING_SNAPSHOTS / start.step), 1)


def prepare_run(start: Start, plan: RunPlan, folder: Path) -> None:
    """It gets its name only when it is whole."""
    case = open_case(folder.with_name(plan.after)) if plan.after else start.case
    time = case.times[-1]
    draft = folder.with_name(".draft")
    remove(draft)
    clone_case(case, time, draft, run_controls(start, plan.end, start.step, write_interval(start)))
    if plan.nu:
        for name in (name for name in VISCOSITY_FILES if locate(draft / name)):
            append_entries(draft / name, f"nu {plan.nu!r};")
    elif start.item.given_nu:
        (draft / "system/foamromDict").write_text(f"caseNu {start.item.given_nu!r};\n")
    folders = [place / time_name(time) for place in subdomain_folders(case, draft)]
    if plan.disturbance:
        _disturb(start, folders, *plan.disturbance)
    for drive, values in plan.drives:
        write_drive_table(draft, drive, np.linspace(plan.start, plan.end, len(values)), values)
        _set_drive(start, case, folders, drive)
    draft.rename(folder)


def write_drive_table(case: Path, drive: Drive, times: Floats, values: Floats) -> None:
    (case / _TABLES).mkdir(exist_ok=True)
    replace_content(case / table_place(drive), drive.table(times, values).encode())


def table_place(drive: Drive) -> str:
    """Within a run. OpenFOAM would expand a $ in the name of a file."""
    name = re.sub(r"[^\w.-]", lambda odd: f"+{ord(odd[0]):x}", drive.patch)
    return f"{_TABLES}/{name}"


def run_controls(start: Start, end: float, step: float, interval: float) -> Entries:
    """Entries of controlDict."""
    controls = start.controls
    entries = {
        "application": start.solver,
        "endTime": f"{end:.12g}",
        "deltaT": f"{step:.12g}",
        "writeControl": "adjustableRunTime" if as_switch(controls.get("adjustTimeStep")) else "runTime",
        "writeInterval": f"{interval:.12g}",
    }
    if start.solver == "foamRun" and "solver" not in controls:  # The user gave it on the command line.
        entries["solver"] = "incompressibleFluid"
    return entries


def require_drivable(start: Start, drive: Drive) -> None:
    if PROFILE in drive.entries and not solver_release(start.case).is_com:
        raise FoamromError(
            f"{start.case.path}: the profile on patch {drive.patch} can be scaled only with openfoam.com's releases."
        )


def _disturb(start: Start, folders: list[Path], factor: float, phase: float) -> None:
    for name in (VELOCITY, PRESSURE):
        for subdomain, rows in subdomain_rows(start.reader.mesh, start.disturbed(name, factor, phase)):
            set_internal_field(folders[subdomain.index] / name, rows[: subdomain.cell_count])
    # These belong to the undisturbed flow. The solver makes them anew.
    for folder in folders:
        for path in (folder / "phi", folder / "Uf", *folder.glob("*_0")):
            path.unlink(missing_ok=True)


def _set_drive(start: Start, case: Case, folders: list[Path], drive: Drive) -> None:
    require_drivable(start, drive)
    entries = drive.condition(table_place(drive), solver_release(start.case).is_com)
    first = 0
    for subdomain in (piece.subdomain for piece in start.reader.mesh.pieces):
        faces = next(faces for patch, faces in subdomain.patch_faces() if patch.name == drive.patch)
        values = subdomain.boundary_values(subdomain.read(case, case.times[-1], drive.field))[faces]
        profile = values if drive.shape is None else drive.shape[first : first + len(values)]
        set_condition(folders[subdomain.index] / drive.field, drive.patch, entries, values, profile)
        first += len(values)
