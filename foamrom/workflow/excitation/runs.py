"""One run that is made from a start: its plan, and the case that carries it out."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from foamrom.arrays import Floats
from foamrom.discretisation.mesh.mesh_fields import subdomain_rows
from foamrom.errors import FoamromError
from foamrom.openfoam.case.directory import Case, open_case
from foamrom.openfoam.running.batch import is_solved, solve_cases
from foamrom.openfoam.running.cloning import (
    append_entries,
    copy_start,
    set_condition,
    set_internal_field,
    subdomain_folders,
)
from foamrom.openfoam.running.drives import Drive
from foamrom.openfoam.setup.forks import solver_release
from foamrom.openfoam.setup.viscosity import VISCOSITY_FILES
from foamrom.openfoam.syntax.dictionary import read_dictionary
from foamrom.openfoam.syntax.files import locate
from foamrom.openfoam.syntax.foam_file import entries_text
from foamrom.openfoam.syntax.values import as_switch
from foamrom.progress import listener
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
    from foamlib import FoamCase

    case = open_case(folder.with_name(plan.after)) if plan.after else start.case
    time, origin, draft = case.times[-1], folder.with_name(f".{plan.after or 'start'}"), folder.with_name(".draft")
    remove(draft)
    if not origin.exists():
        copy_start(case, time, draft)
        draft.rename(origin)
    FoamCase(origin).copy(draft)
    append_entries(draft / "system/controlDict", _controls(start, plan))
    if plan.nu:
        for path in filter(None, (locate(draft / name) for name in VISCOSITY_FILES)):
            append_entries(path.with_name(path.name.removesuffix(".gz")), f"nu {plan.nu!r};")
    elif start.item.given_nu:
        (draft / "system/foamromDict").write_text(f"caseNu {start.item.given_nu!r};\n")
    folders = [place / time.name for place in subdomain_folders(case, draft)]
    if plan.disturbance:
        _disturb(start, folders, *plan.disturbance)
    for drive, values in plan.drives:
        write_drive_table(draft, drive, np.linspace(plan.start, plan.end, len(values)), values)
        _set_drive(start, case, folders, drive)
    draft.rename(folder)


def write_drive_table(case: Path, drive: Drive, times: Floats, values: Floats) -> None:
    (case / _TABLES).mkdir(exist_ok=True)
    (case / _TABLES / drive.patch).write_text(drive.table(times, values))


def _controls(start: Start, plan: RunPlan) -> str:
    adjusted = as_switch(read_dictionary(start.case.path / "system/controlDict", start.case.path).get("adjustTimeStep"))
    entries = {
        "startFrom": "latestTime",
        "stopAt": "endTime",
        "endTime": f"{plan.end:.12g}",
        "deltaT": f"{start.step:.12g}",
        "writeControl": "adjustableRunTime" if adjusted else "runTime",
        "writeInterval": f"{write_interval(start):.12g}",
        "purgeWrite": 0,
        "writeFormat": "binary",
        "writeCompression": "off",
        "timeFormat": "general",
        "timePrecision": 10,
        "OptimisationSwitches": {"fileHandler": "uncollated"},
    }
    return "// foamrom's settings for this run replace those above.\n" + entries_text(entries, "")


def _disturb(start: Start, folders: list[Path], factor: float, phase: float) -> None:
    for name in ("U", "p"):
        for subdomain, rows in subdomain_rows(start.reader.mesh, start.disturbed(name, factor, phase)):
            set_internal_field(folders[subdomain.index] / name, rows[: subdomain.cell_count])
    # These belong to the undisturbed flow. The solver makes them anew.
    for folder in folders:
        for path in (folder / "phi", folder / "Uf", *folder.glob("*_0")):
            path.unlink(missing_ok=True)


def _set_drive(start: Start, case: Case, folders: list[Path], drive: Drive) -> None:
    entries = drive.condition(f"{_TABLES}/{drive.patch}", solver_release(start.case).is_com)
    for subdomain in (piece.subdomain for piece in start.reader.mesh.pieces):
        faces = next(faces for patch, faces in subdomain.patch_faces() if patch.name == drive.patch)
        values = subdomain.boundary_values(subdomain.read(case, case.times[-1], drive.field))[faces]
        set_condition(folders[subdomain.index] / drive.field, drive.patch, entries, values, drive.centre)


def solve_runs(start: Start, plans: Sequence[RunPlan], folder: Path) -> None:
    """Prepares and solves what is still to do, in as many rounds as the runs that follow each other need."""

    def is_done(name: str | None) -> bool:
        end = next((plan.end for plan in plans if plan.name == name), 0.0)
        return name is None or ((folder / name).exists() and is_solved(folder / name, end, write_interval(start)))

    waiting = [plan for plan in plans if not is_done(plan.name)]
    with listener().task("Solving", sum(plan.end - plan.start for plan in waiting)) as advance:
        while ready := [plan for plan in waiting if is_done(plan.after)]:
            for plan in (plan for plan in ready if not (folder / plan.name).exists()):
                prepare_run(start, plan, folder / plan.name)
            solve_cases({folder / plan.name: plan.end for plan in ready}, start.solver, advance)
            if unfinished := [plan for plan in ready if not is_done(plan.name)]:
                raise FoamromError(f"{folder / unfinished[0].name}: the solver stopped early. See its log.")
            waiting = [plan for plan in waiting if plan not in ready]
    for name in {plan.after or "start" for plan in plans}:
        remove(folder / f".{name}")
