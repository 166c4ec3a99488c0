"""What follows from the reduced state: the fields that it does not hold, and the outputs. It writes model.npz."""

from collections.abc import Sequence
from dataclasses import asdict
from typing import Any

import numpy as np

from foamrom.arrays import Ints
from foamrom.assessment.measures import solver_mismatch, thinned
from foamrom.calibration.field_map import interpolate_forces
from foamrom.discretisation.finite_volume.conditions import VelocityConditions, fixed_pressure
from foamrom.discretisation.mesh.local_mesh import LocalMesh
from foamrom.discretisation.mesh.regions import inlets_and_outlets, patch_flows
from foamrom.errors import FoamromError
from foamrom.model.model_file import save_family
from foamrom.model.polynomial import FORCE_NAMES
from foamrom.model.variables import Variables
from foamrom.openfoam.case.directory import Case
from foamrom.openfoam.case.post_processing import function_object_files, read_force_table
from foamrom.openfoam.case.zones import FLUX
from foamrom.openfoam.names import EDDY_VISCOSITY, PRESSURE, TURBULENCE_FIELDS, VELOCITY
from foamrom.openfoam.setup.field_values import read_field_values
from foamrom.openfoam.setup.force_settings import ForceSettings, read_force_sets
from foamrom.parallel.communicator import on_root
from foamrom.progress import listener
from foamrom.projection.output_forms import is_quadratic, project
from foamrom.workflow.postprocessing.derived_fields import save_derived
from foamrom.workflow.postprocessing.forces import force_frame, further_frames, guesses
from foamrom.workflow.postprocessing.output_maps import all_probe_names, output_functionals, patch_outputs
from foamrom.workflow.postprocessing.stored_basis import PredictedFields
from foamrom.workflow.preparation.boundaries import load_conditions, solid_walls
from foamrom.workflow.preparation.case_pressure import CasePressure, mesh_equation, needs_equation, replayed_values
from foamrom.workflow.preparation.cases import fingerprint
from foamrom.workflow.preparation.other_fields import OtherFields, field_warnings
from foamrom.workflow.results import (
    ASSEMBLE,
    FIT,
    OUTPUTS,
    POD,
    PRESSURE_RISE,
    MappedField,
    Outcome,
    OutputMaps,
    OutputPlan,
)
from foamrom.workflow.workspace import Workspace

# The solver's table is kept for the report, thinned to about this many rows.
_TABLE_ROWS = 2000


def depends_on(work: Workspace) -> Any:
    cases = work.open_cases()
    case = cases[0].case

    def about_functions() -> Any:
        sets = read_force_sets(case)
        values, notes = read_field_values(case, dict.fromkeys(names, 1) | {VELOCITY: 3})
        zones = case.copy.find(0, *case.mesh_places("faceZones"))
        stamps = [file.stat().st_size for file in function_object_files(case.path, sets[0].name)]
        stamps += [zones.path.stat().st_mtime_ns] if zones else []
        return list(map(asdict, sets)), list(map(asdict, values)), notes, stamps

    names = sorted({PRESSURE, FLUX, *TURBULENCE_FIELDS, *(work.settings.fields or ())})
    return fingerprint(cases, names, work.comm), on_root(work.comm, about_functions)


def run(work: Workspace) -> Outcome[OutputMaps]:
    cases = work.open_cases()
    settings = work.settings
    comm = work.comm
    case = cases[0].case
    mesh = work.load_mesh()
    training = work.training()
    fit = work.result(FIT)
    others = OtherFields(work.snapshot_reader(), cases, training, work.fields(OUTPUTS), work.fields(ASSEMBLE))
    state_fields = work.load_fields({})
    basis = state_fields[VELOCITY].stored
    names = _field_names(case, others, [name for name in settings.fields or () if name not in state_fields])
    warnings = [
        text
        for name in dict.fromkeys([PRESSURE, *names])
        for text in field_warnings(others.reader, name, others.snapshots)
    ]
    conditions = load_conditions(work.fields(POD), mesh)
    first_set, *further_sets = on_root(comm, lambda: read_force_sets(case))
    frame = None
    if PRESSURE in names:
        walls = solid_walls(mesh, basis[:, :, 0], conditions, training.speed)
        entries = first_set.entries | (settings.forces or {})
        frame = force_frame(case, mesh, entries, basis[:, :, 0], training.speed, walls)
        warnings += _tell_of_forces(first_set, guesses(frame, entries)) if frame else []
        if frame and frame.patches != first_set.entries.get("patches", frame.patches):
            further_sets.insert(0, first_set)
    else:
        listener().say("The snapshots have no p, so neither pressure nor forces are predicted.")
        further_sets = []

    parameters = {item.case.path: run.parameters for item, run in zip(cases, fit.runs, strict=True)}
    fixed = fixed_pressure(mesh, others.reader.condition_types(PRESSURE, others.snapshots), conditions)
    mapped = {}
    with others.reader.scratch() as scratch:
        pressure = None
        if PRESSURE in names and needs_equation(training):
            equation, state = mesh_equation(cases[0], work.result(POD), training, work.fields(POD), others, settings)
            replayed = on_root(comm, lambda: replayed_values(fit.family(work.result(ASSEMBLE)), training))
            pressure = CasePressure(others, replayed, equation, state, parameters, scratch)
            stored, features = pressure.field(fixed)
            work.fields(OUTPUTS).save(mesh, PRESSURE, stored)
            mapped[PRESSURE] = MappedField(others.dimensions(PRESSURE), features)
        mapped |= {name: others.regression(name)[0] for name in names if name not in mapped}
        fields = work.load_fields(mapped)
        free_patches = _free_patches(mesh, conditions, fixed)
        plan = _plan(case, others, fields, free_patches, further_sets, settings.probes or (), training.variables)
        functionals = list(output_functionals(mesh, case, frame, plan))
        warnings += save_derived(cases[0], others, fields, conditions, work.fields(OUTPUTS), settings.face_fields)
        means = {EDDY_VISCOSITY: others.mean(EDDY_VISCOSITY)} if frame and others.has(EDDY_VISCOSITY) else {}
        outputs = project(functionals, fields, training.variables, comm, means)
        if pressure:
            outputs = pressure.corrected(outputs, [one for one in functionals if one.needs_wall_layer])
    outputs, poor_fits = others.corrected(
        outputs, [functional for functional in functionals if not is_quadratic(functional, fields)], parameters
    )
    if any(FLUX in functional.reads for functional in functionals) and not others.has(FLUX):
        listener().say(f"The snapshots have no {FLUX}, so the outputs take the flux from the velocity on the faces.")

    def finish() -> Outcome[OutputMaps]:
        interpolated = interpolate_forces(outputs, fit.runs) if training.decisions.interpolates_forces else outputs
        family = fit.family(work.result(ASSEMBLE), interpolated)
        save_family(family, work.products(OUTPUTS) / "model.npz")
        table = read_force_table(case.path, first_set.name) if frame and not settings.forces else {}
        data = fit.runs[0].part(slice(training.decisions.skipped_snapshots, None))
        differing = solver_mismatch(data.times, family.model_of(data).outputs(data.states, times=data.times), table)
        summary = {
            "fields": {name: {"dimensions": list(field.dimensions)} for name, field in mapped.items()},
            "forces": frame and frame.entries(),
            "outputs": plan.meanings(),
            "warnings": warnings + poor_fits + differing,
        }
        return Outcome(OutputMaps(mapped, frame, thinned(table, data.times[0], _TABLE_ROWS), plan), summary)

    return on_root(comm, finish)


def _plan(
    case: Case,
    others: OtherFields,
    fields: PredictedFields,
    free_patches: list[str],
    further_sets: Sequence[ForceSettings],
    probes: Sequence[Sequence[float]],
    variables: Variables,
) -> OutputPlan:
    """Of two outputs with one name, the case's function object has it."""
    mesh = others.reader.mesh
    components = {name: field.stored.shape[1] for name, field in fields.items()}
    areas, flows = patch_flows(mesh, fields[VELOCITY].stored, fields[VELOCITY].factors(others.values))
    inlets, outlets = ([mesh.patches[k].name for k in numbers] for numbers in inlets_and_outlets(flows))
    frames, force_notes = further_frames(further_sets)
    of_case, case_notes = on_root(mesh.comm, lambda: read_field_values(case, components))
    of_patches, patch_notes = patch_outputs(mesh.patches, areas, flows, outlets, components)

    taken = {"Time", *FORCE_NAMES, *variables.names, *OutputPlan(further_forces=frames).meanings()}
    taken.update(all_probe_names(len(probes), components))
    values = []
    for value in (*of_case, *of_patches):
        if taken.isdisjoint(value.names):
            values.append(value)
            taken.update(value.names)
        elif value.function_object:
            case_notes.append(
                f"The function object {value.function_object} is not modelled: its name is in use. Rename it."
            )
    if not (inlets and outlets and PRESSURE in fields) or PRESSURE_RISE in taken:
        inlets, outlets = [], []
    for note in (*force_notes, *case_notes, *patch_notes):
        listener().say(note)
    return OutputPlan([list(point) for point in probes], components, frames, values, inlets, outlets, free_patches)


def _free_patches(mesh: LocalMesh, conditions: VelocityConditions, fixed: Ints) -> list[str]:
    """Those on which the solver finds the flux: the velocity is free there, or the pressure is `fixed`."""
    is_free = np.ones(mesh.halo.size, bool)
    is_free[np.concatenate([conditions.fixed, conditions.slipping])] = False
    is_free[fixed] = True
    numbers = set().union(*mesh.comm.all_gather(set(mesh.boundary.patches[is_free].tolist())))
    return [patch.name for k, patch in enumerate(mesh.patches) if k in numbers and not patch.is_constraint]


def _tell_of_forces(settings: ForceSettings, guessed: str) -> list[str]:
    """Returns the warnings. A guess is one only where the case meant to give the setting."""
    for note in settings.notes:
        listener().say(note)
    if guessed:
        listener().say(f"Forces: guessed {guessed}. Set them under 'forces' in system/foamromDict.")
    if guessed and (settings.warnings or "magUInf" in settings.entries or settings.name.startswith("forceCoeffs")):
        return [*settings.warnings, f"These force settings were guessed: {guessed}."]
    return list(settings.warnings)


def _field_names(case: Case, others: OtherFields, asked: list[str]) -> list[str]:
    """The pressure where the case has it, and those asked for."""
    for name in asked:
        if not others.has(name):
            stored = ", ".join(sorted(case.field_names(case.times[-1])))
            raise FoamromError(f"{case.path}: the snapshots have no field '{name}'. They have {stored}.")
    return list(dict.fromkeys([PRESSURE, *asked] if others.has(PRESSURE) else asked))
