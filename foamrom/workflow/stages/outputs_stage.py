"""Everything beside U that follows from the reduced state: other fields, forces and probes. It writes model.npz."""

from collections.abc import Sequence
from dataclasses import asdict
from typing import Any

import numpy as np

from foamrom.arrays import Floats
from foamrom.calibration.interpolated_forces import interpolate_forces
from foamrom.errors import FoamromError
from foamrom.model.model_file import save_family
from foamrom.openfoam.case.directory import Case
from foamrom.openfoam.case.post_processing import force_table_files, read_force_table
from foamrom.openfoam.setup.force_settings import ForceSettings, read_force_settings
from foamrom.parallel.failure import on_root
from foamrom.progress import listener
from foamrom.workflow.postprocessing.forces import force_frame, guesses, solver_mismatch
from foamrom.workflow.postprocessing.output_maps import map_outputs
from foamrom.workflow.postprocessing.probes import locate_probes
from foamrom.workflow.preparation.boundaries import load_conditions, solid_walls
from foamrom.workflow.preparation.cases import fingerprint
from foamrom.workflow.preparation.other_fields import OtherFields, field_warnings
from foamrom.workflow.results import ASSEMBLE, FIT, OUTPUTS, POD, Outcome, OutputMaps
from foamrom.workflow.workspace import Workspace

# The solver's table is kept for the report, thinned to about this many rows.
_TABLE_ROWS = 2000


def depends_on(work: Workspace) -> Any:
    cases, names = work.open_cases(), sorted({"p", "nut", *(work.settings.fields or ())})
    case = cases[0].case

    def about_forces() -> Any:
        own = read_force_settings(case)
        return asdict(own), [file.stat().st_size for file in force_table_files(case.path, own.name)]

    return fingerprint(cases, names, work.comm), on_root(work.comm, about_forces)


def run(work: Workspace) -> Outcome[OutputMaps]:
    cases, settings, training, fit = work.open_cases(), work.settings, work.result(POD), work.result(FIT)
    case, mesh, training = cases[0].case, work.load_mesh(), training.truncated(fit.modes)
    others = OtherFields(work.snapshot_reader(), cases, training, work.fields(OUTPUTS), work.fields(ASSEMBLE))
    names, basis = (
        _field_names(case, others, settings.fields or ()),
        work.fields(POD).load(mesh, "U", len(training.variables.of_basis)),
    )
    warnings = [
        text for name in dict.fromkeys(["p", *names]) for text in field_warnings(others.reader, name, others.snapshots)
    ]
    own, frame = on_root(work.comm, lambda: read_force_settings(case)), None
    if "p" in names:
        walls = solid_walls(mesh, basis[:, :, 0], load_conditions(work.fields(POD), mesh), training.speed)
        entries = own.entries | (settings.forces or {})
        frame = force_frame(case, mesh, entries, basis[:, :, 0], training.speed, walls)
        warnings += _tell_of_forces(own, guesses(frame, entries)) if frame else []
    else:
        listener().say("The snapshots have no p, so neither pressure nor forces are predicted.")
    probes = locate_probes(case, mesh, settings.probes or ())
    mapped, outputs = map_outputs(others, names, basis, training.variables, frame, probes)

    def finish() -> Outcome[OutputMaps]:
        family = fit.family(
            work.result(ASSEMBLE), outputs if training.is_factored else interpolate_forces(outputs, fit.runs)
        )
        save_family(family, work.products(OUTPUTS) / "model.npz")
        table = read_force_table(case.path, own.name) if frame and not settings.forces else {}
        data = fit.runs[0].part(slice(int(training.is_factored), None))
        differing = solver_mismatch(data.times, family.model_of(data).outputs(data.states, times=data.times), table)
        fields = {name: {"dimensions": list(found.dimensions)} for name, found in mapped.items()}
        summary = {"fields": fields, "forces": frame and frame.entries(), "warnings": warnings + differing}
        return Outcome(OutputMaps(mapped, frame, _thinned(table, data.times[0])), summary)

    return on_root(work.comm, finish)


def _tell_of_forces(own: ForceSettings, guessed: str) -> list[str]:
    """Returns the warnings. A guess is one only where the case meant to give the setting."""
    for note in own.notes:
        listener().say(note)
    if guessed:
        listener().say(f"Forces: guessed {guessed}. Set them under 'forces' in system/foamromDict.")
    is_open = guessed and (own.warnings or "magUInf" in own.entries or own.name.startswith("forceCoeffs"))
    return [*own.warnings, *[f"These force settings were guessed: {guessed}."] * bool(is_open)]


def _thinned(table: dict[str, Floats], start: float) -> dict[str, Floats]:
    later = np.flatnonzero(table["Time"] >= start) if table else np.empty(0, int)
    return {name: values[later[:: 1 + len(later) // _TABLE_ROWS]] for name, values in table.items() if len(later)}


def _field_names(case: Case, others: OtherFields, asked: Sequence[str]) -> list[str]:
    """p where the case has it, and those asked for."""
    asked = [name for name in asked if name != "U"]
    for name in asked:
        if not others.has(name):
            stored = ", ".join(sorted(case.field_names(case.times[-1])))
            raise FoamromError(f"{case.path}: the snapshots have no field '{name}'. They have {stored}.")
    return list(dict.fromkeys(["p"] * others.has("p") + asked))
