"""Which outputs a case gets, and their names. What takes fields is collective."""

from collections.abc import Iterable, Mapping, Sequence, Set
from dataclasses import replace
from functools import reduce

import numpy as np

from foamrom.arrays import Bools, Floats
from foamrom.discretisation.mesh.local_mesh import LocalMesh
from foamrom.discretisation.mesh.mesh_fields import read_at_patches
from foamrom.discretisation.mesh.regions import inlets_and_outlets, outer_patches, patch_flows
from foamrom.equations.functionals import Diffusivity
from foamrom.model.inputs import Input
from foamrom.model.polynomial import FORCE_NAMES
from foamrom.model.variables import Variables
from foamrom.openfoam.case.directory import Case
from foamrom.openfoam.case.poly_mesh import Patch
from foamrom.openfoam.case.zones import FLUX
from foamrom.openfoam.names import EDDY_VISCOSITY, PRESSURE, PRESSURES, THERMAL_DIFFUSIVITY, VELOCITY
from foamrom.openfoam.setup.field_values import FieldValue, read_field_values
from foamrom.openfoam.setup.force_settings import ForceSettings
from foamrom.openfoam.setup.scalar_conditions import VALUE
from foamrom.openfoam.setup.transport import Scalar
from foamrom.parallel.communicator import on_root
from foamrom.progress import listener
from foamrom.workflow.postprocessing.forces import further_frames
from foamrom.workflow.postprocessing.output_maps import all_probe_names, locate_probes, region_of
from foamrom.workflow.postprocessing.rotors import PRESSURE_RISE, Rotor, moving_places
from foamrom.workflow.postprocessing.stored_basis import PredictedFields
from foamrom.workflow.preparation.other_fields import OtherFields
from foamrom.workflow.results import OutputPlan, ScalarFlow

#: Each output is a row of every exported table, so at most so many patches get theirs unasked.
MOST_PATCHES = 24
# So many snapshots give the mean eddy diffusivity of a wall. The correction makes up for what they miss.
_WALL_SNAPSHOTS = 24


def plan_outputs(
    case: Case,
    others: OtherFields,
    fields: PredictedFields,
    free_patches: list[str],
    further_sets: Sequence[ForceSettings],
    probes: Sequence[Sequence[float]],
    variables: Variables,
    rotors: Sequence[Rotor] = (),
) -> OutputPlan:
    """Of two outputs with one name, the case's function object has it."""
    mesh = others.reader.mesh
    density = others.transport.density
    # Exported code goes by the order of the outputs, in which the scalars follow p.
    components = {name: fields[name].stored.shape[1] for name in (VELOCITY, PRESSURE, *fields) if name in fields}
    areas, flows = patch_flows(mesh, fields[VELOCITY].stored, fields[VELOCITY].factors(others.values))
    outer = outer_patches(mesh)
    turning = {name for rotor in rotors for name in rotor.walls}
    # The velocity is the absolute one, and so seems to pass through a blade.
    flows[:, [patch.name in (*mesh.sliding_patches, *turning) for patch in mesh.patches]] = 0.0
    areas[[patch.name not in outer for patch in mesh.patches]] = 0.0
    inlets, outlets = ([mesh.patches[k].name for k in numbers] for numbers in inlets_and_outlets(flows))
    frames, notes = further_frames(further_sets)
    candidates, case_notes = on_root(mesh.comm, lambda: read_field_values(case, components))
    is_moving = moving_places(rotors, mesh, case)
    causes = [_frame_cause(mesh, case, value, is_moving, turning) for value in candidates]
    case_notes += [
        f"The function object {value.function_object} is not modelled {cause}."
        for value, cause in zip(candidates, causes, strict=True)
        if cause
    ]
    candidates = [value for value, cause in zip(candidates, causes, strict=True) if not cause]
    chosen, patch_notes = chosen_patches(mesh.patches, areas, flows)
    for number in chosen:
        patch = mesh.patches[number]
        means = {name: _mean_name(patch, name, others.inputs) for name, count in components.items() if count == 1}
        values, about = patch_outputs(patch, flows[:, number], patch.name in outlets, means, density)
        candidates += [value for value in values if not (patch.name in turning and value.field == FLUX)]
        patch_notes += about

    taken = {"Time", *FORCE_NAMES, *variables.names, *OutputPlan(further_forces=frames).meanings()}
    taken.update(all_probe_names(len(probes), components))
    field_values = []
    for value in candidates:
        if taken.isdisjoint(value.names):
            field_values.append(value)
            taken.update(value.names)
        elif value.function_object:
            case_notes.append(
                f"The function object {value.function_object} is not modelled: its name is in use. Rename it."
            )
    is_open = {mesh.patches[number].name: bool(flows[:, number].any()) for number in chosen}
    scalar_flows = [flow for flow in _scalar_flows(others, fields, is_open) if flow.name not in taken]
    pressure = others.transport.solved_pressure if others.transport.solved_pressure in fields else PRESSURE
    if not (inlets and outlets and pressure in fields) or PRESSURE_RISE in taken:
        inlets, outlets = [], []
    for note in (*notes, *case_notes, *patch_notes):
        listener().say(note)
    points = [list(point) for point in probes]
    plan = OutputPlan(
        points, components, frames, field_values, inlets, outlets, free_patches, scalar_flows, pressure, density
    )
    located = locate_probes(case, mesh, points) if rotors else []
    moving = [number for number, cells in enumerate(located) if mesh.comm.sum(is_moving[cells].sum())]
    return replace(plan, rotors=list(rotors), moving_probes=moving)


def _frame_cause(mesh: LocalMesh, case: Case, value: FieldValue, is_moving: Bools, turning: Set[str]) -> str:
    """Why the fields in a zone's own frame do not give it, if they do not."""
    patches = set(value.parts if value.region == "patch" else ())
    if patches & set(mesh.sliding_patches):
        return "on a sliding interface"
    if patches & turning and FLUX in (value.field, value.weight):
        return f"for {FLUX} on a wall that turns"
    if len(value.names) > 1 and mesh.comm.sum(is_moving.sum()):
        is_within = mesh.comm.sum(is_moving[region_of(mesh, case, value).rows].sum())
        return f"for the vector {value.field} where the mesh turns" if is_within else ""
    return ""


def chosen_patches(patches: Sequence[Patch], areas: Floats, flows: Floats) -> tuple[list[int], list[str]]:
    """Those that get outputs unasked, and notes. `flows` is that out of each patch, (training times, patches)."""
    strengths = np.abs(flows).max(axis=0)
    candidates = [k for k, patch in enumerate(patches) if areas[k] and not patch.is_constraint]
    # In single precision, rounding does not decide between equal patches.
    chosen = sorted(candidates, key=lambda k: (-np.float32(strengths[k]), -np.float32(areas[k])))[:MOST_PATCHES]
    note = (
        f"Of {len(candidates)} patches, the {len(chosen)} with the most flow or area have outputs. "
        "A surfaceFieldValue function object adds another."
    )
    return sorted(chosen), [note] if len(chosen) < len(candidates) else []


def patch_outputs(
    patch: Patch, flows: Floats, is_outlet: bool, means: Mapping[str, str], density: float = 1.0
) -> tuple[list[FieldValue], list[str]]:
    """Its flow rate and its `means`, whose names are given by field; and notes."""
    name = patch.name
    values = []
    notes = []
    if flows.any() or patch.type != "wall":
        values.append(FieldValue([f"{name}_flowRate"], "sum", FLUX, "patch", [name], scale=1 / density))
    for field, output in means.items():
        is_carried = is_outlet and field not in PRESSURES
        if is_carried and flows.min() > 0:
            values.append(FieldValue([output], "average", field, "patch", [name], FLUX))
            continue
        scale = 1 / density if field in PRESSURES else 1.0
        values.append(FieldValue([output], "areaAverage", field, "patch", [name], scale=scale))
        if is_carried:
            notes.append(f"The flow through {name} stops or turns, so {output} is the mean over its area.")
    return values, notes


def _mean_name(patch: Patch, field: str, inputs: Iterable[Input]) -> str:
    """An input that is a gradient or a heat flux has taken the plain name."""
    name = f"{patch.name}_{field}"
    return f"{name}Mean" if any(item.name == name and item.quantity not in ("", VALUE) for item in inputs) else name


def _scalar_flows(others: OtherFields, fields: PredictedFields, is_open: Mapping[str, bool]) -> list[ScalarFlow]:
    """Through each of these patches. Of several temperatures, the first has the heat."""
    mesh = others.reader.mesh
    scalars = others.transport.scalars
    heated = next((scalar for scalar in scalars if scalar.is_temperature), None)
    flows = []
    for scalar in scalars:
        mean = fields[scalar.field].stored[: mesh.size, 0, 0]
        level = float(mesh.comm.sum(mesh.volumes @ mean) / mesh.comm.sum(mesh.volumes.sum()))
        diffusivity = _diffusivity(scalar, others)
        kind = "heat" if scalar is heated else scalar.field
        for patch, carries in is_open.items():
            flows.append(
                ScalarFlow(f"{patch}_{kind}Flow", scalar.field, patch, diffusivity, level if carries else None)
            )
    return flows


def _diffusivity(scalar: Scalar, others: OtherFields) -> Diffusivity:
    """The solver's own alphat holds a thermal wall function, of which nut does not tell."""
    transport = others.transport
    molecular = Diffusivity(scalar.diffusivity, scalar.of_viscosity)
    if transport.weight and transport.weight.field == scalar.field and others.has(THERMAL_DIFFUSIVITY):
        return replace(molecular, of_field=1 / transport.density, field=THERMAL_DIFFUSIVITY)
    if scalar.of_eddy_viscosity and others.has(EDDY_VISCOSITY):
        return replace(molecular, of_field=scalar.of_eddy_viscosity, field=EDDY_VISCOSITY)
    return molecular


def eddy_diffusivities(plan: OutputPlan, others: OtherFields) -> dict[str, Floats]:
    """The mean of each field that a scalar diffuses with. It is extended, but holds only on the patches."""
    means = {}
    for name in sorted({flow.diffusivity.field for flow in plan.scalar_flows} - {""}):
        snapshots = others.snapshots_of(name)
        some = snapshots[:: 1 + len(snapshots) // _WALL_SNAPSHOTS]
        means[name] = reduce(np.add, (read_at_patches(others.reader.mesh, *one, name) for one in some)) / len(some)
    return means
