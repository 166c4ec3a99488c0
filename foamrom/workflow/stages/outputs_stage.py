"""What follows from the reduced state: the fields that it does not hold, and the outputs. It writes model.npz."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import numpy as np

from foamrom.arrays import Floats, Ints
from foamrom.assessment.measures import solver_mismatch, thinned
from foamrom.basis.training import Training
from foamrom.calibration.correction import output_correction
from foamrom.calibration.field_map import interpolate_forces
from foamrom.discretisation.finite_volume.conditions import VelocityConditions, fixed_pressure
from foamrom.discretisation.mesh.local_mesh import LocalMesh, cell_count
from foamrom.discretisation.mesh.regions import outer_patches
from foamrom.equations.frames import Frame
from foamrom.equations.functionals import Functional
from foamrom.errors import FoamromError
from foamrom.model.model_file import save_family
from foamrom.model.polynomial import Outputs, Polynomial
from foamrom.model.variables import Parameters, Variables
from foamrom.openfoam.case.directory import Case
from foamrom.openfoam.case.post_processing import function_object_files, read_force_table
from foamrom.openfoam.case.zones import FLUX
from foamrom.openfoam.names import EDDY_VISCOSITY, HYDROSTATIC_FREE_PRESSURE, PRESSURE, PRESSURES, VELOCITY
from foamrom.openfoam.setup.field_values import read_field_values
from foamrom.openfoam.setup.force_settings import ForceSettings, read_force_sets
from foamrom.parallel.communicator import on_root
from foamrom.progress import listener
from foamrom.projection.output_forms import in_order, is_quadratic, is_smooth, project
from foamrom.workflow.postprocessing.derived_fields import RESTART_FIELDS, save_derived
from foamrom.workflow.postprocessing.forces import force_frame, guesses
from foamrom.workflow.postprocessing.output_maps import output_formulas, output_functionals
from foamrom.workflow.postprocessing.output_plan import eddy_diffusivities, plan_outputs
from foamrom.workflow.postprocessing.rotors import Rotor, find_rotor, speed_rows
from foamrom.workflow.postprocessing.solver_runs import held_runs, pulsing_pressures
from foamrom.workflow.postprocessing.stored_basis import PredictedFields
from foamrom.workflow.preparation.boundaries import load_conditions, solid_walls
from foamrom.workflow.preparation.case_frames import case_frames
from foamrom.workflow.preparation.case_pressure import CasePressure, mesh_equation, needs_equation, replayed_values
from foamrom.workflow.preparation.cases import TrainingCase, fingerprint
from foamrom.workflow.preparation.hydrostatics import map_solved_pressure
from foamrom.workflow.preparation.other_fields import OtherFields, field_warnings, measured_outputs
from foamrom.workflow.results import (
    ASSEMBLE,
    FIT,
    OUTPUTS,
    POD,
    MappedField,
    Outcome,
    OutputMaps,
)
from foamrom.workflow.workspace import Workspace

# The solver's table is kept for the report, thinned to about this many rows.
_TABLE_ROWS = 2000
# Neighbouring snapshots tell the same, so the scalars' outputs are corrected on at most so many. Each is read once
# more, so a large mesh gets fewer, but more than the correction has variables.
_CORRECTING_SNAPSHOTS, _CELLS_READ = 1000, 50_000_000
_FLOW_FIELDS = (*PRESSURES, *RESTART_FIELDS)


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

    scalars = [scalar.field for scalar in cases[0].transport.scalars]
    names = sorted({*_FLOW_FIELDS, FLUX, *scalars, *(work.settings.fields or ())})
    return fingerprint(cases, names, work.comm), on_root(work.comm, about_functions)


def run(work: Workspace) -> Outcome[OutputMaps]:
    """What belongs to the flow is made from the flow's variables alone, and so is as without the passive scalars."""
    cases = work.open_cases()
    settings = work.settings
    comm = work.comm
    case = cases[0].case
    mesh = work.load_mesh()
    training = work.training()
    flow = training.flow
    fit = work.result(FIT)
    folder = work.fields(OUTPUTS)
    others = OtherFields(work.snapshot_reader(), cases, flow, folder, work.fields(ASSEMBLE))
    with_scalars = others if flow is training else OtherFields(others.reader, cases, training, folder)
    state_fields = work.load_fields({})
    names = _field_names(case, others, [name for name in settings.fields or () if name not in state_fields])
    warnings = [
        text
        for name in dict.fromkeys([PRESSURE, *names])
        for text in field_warnings(others.reader, name, others.snapshots)
    ]
    conditions = load_conditions(work.fields(POD), mesh)
    first_set, *further_sets = on_root(comm, lambda: _force_sets(cases[0]))
    frames = case_frames(cases[0], training, mesh)
    rotors = _rotors(cases[0], frames, training, mesh, state_fields)
    frame = None
    if PRESSURE in names:
        mean = state_fields[VELOCITY].stored[:, :, 0]
        entries = first_set.entries | (settings.forces or {})
        walls = solid_walls(mesh, mean, conditions, training.speed)
        walls = [name for name in outer_patches(mesh) if name in walls or any(name in one.walls for one in rotors)]
        frame = force_frame(case, mesh, entries, mean, training.speed, walls)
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
        if PRESSURE in names and needs_equation(flow) and flow.leading_block == VELOCITY:
            equation, state = mesh_equation(cases[0], work.result(POD), flow, work.fields(POD), others, settings)
            replayed = on_root(comm, lambda: replayed_values(fit.family(work.result(ASSEMBLE)).flow, flow))
            pressure = CasePressure(others, replayed, equation, state, parameters, scratch)
            stored, features = pressure.field(fixed)
            folder.save(mesh, PRESSURE, stored)
            mapped[PRESSURE] = MappedField(others.dimensions(PRESSURE), features)
        mapped |= _regressions([name for name in names if name not in mapped], others, with_scalars)
        solved, misfits = map_solved_pressure(others, work.load_fields(mapped, of_flow=True), folder)
        mapped |= solved
        warnings += misfits
        fields = work.load_fields(mapped)
        flow_fields = fields if flow is training else work.load_fields(mapped, of_flow=True)
        free_patches = _free_patches(mesh, conditions, fixed)
        probes = settings.probes or ()
        plan = plan_outputs(case, with_scalars, fields, free_patches, further_sets, probes, training.variables, rotors)
        plan = replace(plan, viscosity_law=cases[0].viscosity_law)
        warnings += [
            f"probe{number} lies where the mesh turns, and has no outputs. Move it out of that zone."
            for number in plan.moving_probes
        ]
        functionals = list(output_functionals(mesh, case, frame, plan))
        warnings += save_derived(
            cases[0], others, fields, flow_fields[VELOCITY], conditions, folder, settings.face_fields
        )
        means = eddy_diffusivities(plan, others)
        if (frame or rotors) and others.has(EDDY_VISCOSITY):
            means[EDDY_VISCOSITY] = others.mean(EDDY_VISCOSITY)
        if plan.viscosity_law:
            means[VELOCITY] = flow_fields[VELOCITY].stored[..., 0]
        scalars = {scalar.field for scalar in others.transport.scalars}
        of_flow = [one for one in functionals if {*one.reads} <= {FLUX, *flow_fields} - scalars]
        flow_outputs = project(of_flow, flow_fields, flow.variables, comm, means)
        if pressure:
            flow_outputs = pressure.corrected(flow_outputs, [one for one in of_flow if one.needs_wall_layer])
    inexact = [one for one in of_flow if not is_quadratic(one, fields)]
    forces = [one for one in inexact if one.needs_wall_layer]
    # Those of a non-Newtonian fluid. Some are mere noise, so they draw no warning: the solver's table checks them.
    flow_outputs, _ = others.corrected(flow_outputs, forces, parameters, validated=True)
    inexact = [one for one in inexact if one not in forces]
    flow_outputs, poor_fits = others.corrected(flow_outputs, inexact, parameters)
    warnings += poor_fits
    rest = [one for one in functionals if one not in of_flow]
    outputs, poor_fits = _scalar_outputs(rest, fields, training.variables, means, with_scalars, parameters)
    warnings += poor_fits
    if any(FLUX in functional.reads for functional in functionals) and not others.has(FLUX):
        listener().say(f"The snapshots have no {FLUX}, so the outputs take the flux from the velocity on the faces.")

    held = held_runs(mesh, cases, training, fit, frame, plan)
    taps = pulsing_pressures(mesh, cases[0], training, plan, fields)

    def finish() -> Outcome[OutputMaps]:
        assembled = work.result(ASSEMBLE)
        interpolated = flow_outputs
        if training.decisions.interpolates_forces:
            interpolated = interpolate_forces(flow_outputs, fit.family(assembled).flow.runs)
        rows = in_order(functionals, training.variables, interpolated, outputs)
        rows = rows.joined(speed_rows(rotors, frames, training.variables))
        family = fit.family(assembled, rows.given_by(output_formulas(rows.names, frame, plan)))
        save_family(family, work.products(OUTPUTS) / "model.npz")
        table = read_force_table(case.path, first_set.name) if frame and not settings.forces else {}
        data = fit.runs[0].part(slice(training.decisions.skipped_snapshots, None))
        differing = solver_mismatch(data.times, family.model_of(data).outputs(data.states, times=data.times), table)
        summary = {
            "fields": {name: {"dimensions": list(field.dimensions)} for name, field in mapped.items()},
            "forces": frame and frame.entries(),
            "outputs": plan.meanings(),
            "warnings": warnings + differing,
        }
        solver_forces = thinned(table, data.times[0], _TABLE_ROWS)
        return Outcome(OutputMaps(mapped, frame, solver_forces, plan, others.transport, held, taps), summary)

    return on_root(comm, finish)


def _scalar_outputs(
    functionals: Sequence[Functional],
    fields: PredictedFields,
    variables: Variables,
    means: Mapping[str, Floats],
    others: OtherFields,
    parameters: Mapping[Path, Parameters],
) -> tuple[Outputs, list[str]]:
    """With warnings. The modes neglect the thin layers at patches, so what is taken there is corrected too."""
    mesh = others.reader.mesh
    outputs = project(functionals, fields, variables, mesh.comm, means, others.values)
    inexact = [one for one in functionals if one.is_on_patches or not is_quadratic(one, fields)]
    smooth = [one for one in inexact if is_smooth(one, fields, variables, mesh.comm, others.values)]
    if smooth:
        most = min(max(_CELLS_READ // cell_count(mesh), 2 * variables.count), _CORRECTING_SNAPSHOTS)
        some = slice(None, None, 1 + len(others.snapshots) // most)
        values = others.values[some]
        names, true, guessed = measured_outputs(mesh, outputs, smooth, others.snapshots[some], values, parameters)
        table = on_root(mesh.comm, lambda: output_correction(values, variables, true, guessed))
        outputs = outputs.joined(Outputs(names, Polynomial(variables, 2, ((),), table[None])))
    return others.corrected(outputs, [one for one in inexact if one not in smooth], parameters)


def _rotors(
    item: TrainingCase, frames: Sequence[Frame], training: Training, mesh: LocalMesh, fields: PredictedFields
) -> list[Rotor]:
    """Walls that turn show best at the fastest speed that was trained."""
    rotors = []
    for zone, frame in zip(item.rotating_zones, frames, strict=True):
        stored = fields[VELOCITY].stored
        ends = [end for one in training.inputs if one.name == frame.input for end in (one.low, one.high)]
        speed = max(ends, key=abs, default=frame.speed)
        velocity = stored[..., 0] + (speed - frame.speed) * stored[..., frame.lifting]
        rotors.append(find_rotor(zone, frame, mesh, velocity, speed))
    return rotors


def _force_sets(item: TrainingCase) -> list[ForceSettings]:
    sets = read_force_sets(item.case)
    density = item.transport.density
    return sets if density == 1 else [one.of_fluid(density) for one in sets]


def _regressions(names: list[str], of_flow: OtherFields, with_scalars: OtherFields) -> dict[str, MappedField]:
    """A field of the user's own, such as a gradient of T, may follow the passive scalars. p_rgh follows from p."""
    weight = of_flow.transport.weight
    mapped = {}
    for name in names:
        if name not in _FLOW_FIELDS and not (weight and name == weight.field):
            mapped[name] = replace(with_scalars.regression(name)[0], is_of_flow=with_scalars is of_flow)
        elif not (weight and name == HYDROSTATIC_FREE_PRESSURE):
            mapped[name] = of_flow.regression(name)[0]
    return mapped


def _free_patches(mesh: LocalMesh, conditions: VelocityConditions, fixed: Ints) -> list[str]:
    """Those on which the solver finds the flux: the velocity is free there, or the pressure is `fixed`."""
    is_free = np.ones(mesh.halo.size, bool)
    is_free[np.concatenate([conditions.fixed, conditions.slipping])] = False
    is_free[fixed] = True
    numbers = set().union(*mesh.comm.all_gather(set(mesh.boundary.patches[is_free].tolist())))
    outer = outer_patches(mesh)
    return [patch.name for k, patch in enumerate(mesh.patches) if k in numbers and patch.name in outer]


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
