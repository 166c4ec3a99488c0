"""The functionals of a case's outputs on a mesh. What takes a mesh is collective."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import product

import numpy as np

from foamrom.arrays import Floats, Ints
from foamrom.discretisation.cartesian.slices import probe_cells
from foamrom.discretisation.mesh.local_mesh import LocalMesh
from foamrom.discretisation.mesh.regions import (
    Faces,
    Region,
    SnapshotFields,
    cells_of_zones,
    faces_of_patches,
    faces_of_zones,
)
from foamrom.equations.functionals import (
    Factor,
    Functional,
    Integral,
    carried_in,
    diffused_in,
    flow_rate,
    loads,
    mean,
    measure,
    pressure_rise,
    probe,
    weighted_sum,
)
from foamrom.errors import FoamromError
from foamrom.model.formulas import ONE, Formula, angle_quantities
from foamrom.model.polynomial import FORCE_NAMES
from foamrom.model.variables import Parameters
from foamrom.openfoam.case.directory import Case
from foamrom.openfoam.case.folders import Time
from foamrom.openfoam.case.poly_mesh import Patch
from foamrom.openfoam.case.zones import FLUX
from foamrom.openfoam.names import COMPONENTS, PRESSURE, PRESSURES
from foamrom.openfoam.setup.field_values import FieldValue, read_field_values
from foamrom.openfoam.setup.force_settings import read_force_sets
from foamrom.openfoam.setup.rotation import rotating_zones
from foamrom.parallel.communicator import on_root
from foamrom.progress import listener
from foamrom.workflow.postprocessing.forces import ForceFrame
from foamrom.workflow.postprocessing.rotors import DELIVERY, EFFICIENCY, PRESSURE_RISE, moving_places
from foamrom.workflow.results import OutputPlan


def output_functionals(
    mesh: LocalMesh, case: Case, forces: ForceFrame | None, plan: OutputPlan
) -> Iterator[Functional]:
    """In the order of the model's outputs. Exported code goes by it, so a new kind comes last."""
    zones = [(rotor, rotor.inside(mesh, case)) for rotor in plan.rotors]
    is_fixed = ~moving_places(plan.rotors, mesh, case)

    def force_set(prefix: str, frame: ForceFrame) -> Iterator[Functional]:
        """Its own names hold what acts on the faces that stay in place."""
        faces = faces_of_patches(mesh, frame.patches)
        fluid = frame.reference_pressure, plan.density, plan.viscosity_law
        names = [prefix + name for name in frame.names]
        yield loads(names, mesh, faces.within(is_fixed), np.array(frame.centre), frame.axes, *fluid)
        for rotor, inside in zones:
            if rotor.moves_mesh:
                rows = rotor.load_rows(f"set {prefix}")
                yield loads(rows, mesh, faces.within(inside), np.array(rotor.origin), np.eye(6), *fluid)

    if forces:
        yield from force_set("", forces)
    for number, cells in enumerate(locate_probes(case, mesh, plan.probes)):
        for field, count in plan.components.items() if number not in plan.moving_probes else ():
            yield probe(_probe_names(number, field, count), field, cells)
    for value in plan.field_values:
        yield replace(_field_value(mesh, case, value, plan), is_on_patches=value.region == "patch")
    if plan.inlets:
        ends = faces_of_patches(mesh, plan.inlets), faces_of_patches(mesh, plan.outlets)
        yield pressure_rise(PRESSURE_RISE, *ends, plan.pressure, plan.density)
    for name, frame in plan.further_forces.items():
        yield from force_set(f"{name}_", frame)
    for flow in plan.scalar_flows:
        parts: list[Integral | Functional] = [*diffused_in(mesh, flow.patch, flow.scalar, flow.diffusivity)]
        if flow.level is not None:
            parts += carried_in(mesh, flow.patch, flow.scalar, flow.level, plan.free_patches, plan.density)
        yield Functional([flow.name], parts, is_on_patches=True)
    for rotor, inside in zones:
        if rotor.walls and PRESSURE in plan.components:
            names = [*rotor.load_rows("")[:3], rotor.torque]
            # The shaft makes up for the fluid's moment.
            axes = np.vstack([np.eye(3, 6), np.append(np.zeros(3), np.negative(rotor.axis))])
            faces = faces_of_patches(mesh, rotor.walls).within(inside)
            yield loads(names, mesh, faces, np.array(rotor.origin), axes, 0.0, plan.density, plan.viscosity_law)
    if plan.rotors and plan.inlets:
        yield flow_rate(DELIVERY, mesh, plan.inlets, plan.free_patches, -1.0, plan.density)


def output_formulas(rows: Sequence[str], forces: ForceFrame | None, plan: OutputPlan) -> list[Formula]:
    """Of all outputs, from the names of the functionals. A function object keeps its name."""
    formulas = {name: Formula.of(name) for name in rows if not (plan.rotors and " " in name)}
    frames = {"": forces} | {f"{name}_": frame for name, frame in plan.further_forces.items()}
    for (prefix, frame), rotor in product(frames.items(), plan.shafts):
        if frame:
            for name, weights in zip(frame.names, frame.axes, strict=True):
                turned = rotor.in_fixed_axes(rotor.load_rows(f"set {prefix}"), weights, np.array(frame.centre))
                formulas[prefix + name] = Formula(prefix + name, formulas[prefix + name].terms + turned)
    return [*formulas.values(), *(formula for formula, _ in plan.of_rotors() if formula.name not in formulas)]


class OutputMeter:
    """The true values of the outputs on a case's snapshots, as far as these have their fields and zones. Collective."""

    def __init__(self, mesh: LocalMesh, case: Case, forces: ForceFrame | None, plan: OutputPlan) -> None:
        self._mesh = mesh
        self._case = case
        plan = replace(plan, field_values=[value for value in plan.field_values if value.has_its_zones(case)])
        self._functionals = list(output_functionals(mesh, case, forces, plan))
        rows = [name for functional in self._functionals for name in functional.names]
        # An angle is the speed's integral, for the model as for the solver, and has no error to measure.
        self._formulas = [formula for formula in output_formulas(rows, forces, plan) if not formula.is_angle]
        zones = on_root(mesh.comm, lambda: {zone.name: zone for zone in rotating_zones(case)}) if plan.rotors else {}
        self._zones = [(rotor, zones[rotor.name]) for rotor in plan.rotors if rotor.name in zones]

    def at(self, fields: SnapshotFields, parameters: Parameters) -> dict[str, float]:
        """By name, with the quantities that they follow from."""
        quantities = measure(self._functionals, fields, parameters, self._mesh.comm)
        for rotor, zone in self._zones:
            quantities[rotor.speed] = float(zone.speeds(fields.time.value))
            quantities |= angle_quantities(rotor.name, float(zone.angles(fields.time.value)))
        known = {ONE: 1.0} | quantities
        return quantities | {one.name: float(one.value(known)) for one in self._formulas if one.reads <= known.keys()}

    def curves(self, times: Sequence[Time], parameters: Parameters) -> dict[str, Floats]:
        rows = []
        with listener().task("Measuring outputs", len(times)) as advance:
            for time in times:
                rows.append(self.at(SnapshotFields(self._mesh, self._case, time), parameters))
                advance(1)
        return as_curves(rows)


def as_curves(rows: Sequence[Mapping[str, float]]) -> dict[str, Floats]:
    """With NaN where a row lacks a name."""
    names = dict.fromkeys(name for row in rows for name in row)
    return {name: np.array([row.get(name, np.nan) for row in rows]) for name in names}


def _field_value(mesh: LocalMesh, case: Case, value: FieldValue, plan: OutputPlan) -> Functional:
    """Its flux is the solver's, be it one of mass."""
    is_mean = value.operation.lower().endswith("average")
    fluxes = (value.field, "" if is_mean else value.weight).count(FLUX)
    scale = value.scale * plan.density**fluxes
    if (value.operation, value.field, value.region, value.weight) == ("sum", FLUX, "patch", ""):
        return flow_rate(value.names[0], mesh, value.parts, plan.free_patches, scale, plan.density)
    region = region_of(mesh, case, value, plan.density)

    def factor(name: str, is_normal: bool) -> Factor:
        if isinstance(region, Faces) and (is_normal or name == FLUX):
            return name, region.normal_parts if is_normal else region.fluxes
        return name, region.values

    weights = region.counts * region.sizes if value.operation.startswith(("area", "vol")) else region.counts
    field = factor(value.field, "Normal" in value.operation)
    by = [factor(value.weight, plan.components.get(value.weight) == 3)] if value.weight else []
    if is_mean:
        return mean(value.names, region, weights, field, by[0] if by else None, scale)
    return Functional(value.names, [weighted_sum(scale * weights, *by, field)])


def region_of(mesh: LocalMesh, case: Case, value: FieldValue, density: float = 1.0) -> Region:
    if value.region == "patch":
        return faces_of_patches(mesh, value.parts, density)
    if value.region == "faceZone":
        return faces_of_zones(mesh, case, value.parts, density)
    return cells_of_zones(mesh, case, value.parts)


def _probe_names(number: int, field: str, components: int) -> list[str]:
    return [f"probe{number}_{field}{suffix}" for suffix in COMPONENTS[components]]


def all_probe_names(probes: int, components: Mapping[str, int]) -> list[str]:
    return [name for number in range(probes) for field in components.items() for name in _probe_names(number, *field)]


def possible_outputs(case: Case, patches: Sequence[Patch], components: Mapping[str, int], probes: int) -> list[str]:
    """Every name that a model of the case may come to have. Which of them it gets depends on its training runs."""
    names = [*FORCE_NAMES, PRESSURE_RISE, *all_probe_names(probes, components)]
    scalars = [field for field, count in components.items() if count == 1]
    carried = [field for field in scalars if field not in PRESSURES]
    quantities = ["flowRate", *scalars, *(field + kind for field in carried for kind in ("Mean", "Flow"))]
    quantities += ["heatFlow"] if carried else []
    names += [f"{patch.name}_{quantity}" for patch in patches if not patch.is_constraint for quantity in quantities]
    names += [name for value in read_field_values(case, components)[0] for name in value.names]
    if zones := rotating_zones(case):
        kinds = ("torque", "power", "angle", *FORCE_NAMES[3:6])
        names += [EFFICIENCY, *(f"{zone.name}_{kind}" for zone in zones for kind in kinds)]
    return names + [f"{forces.name}_{name}" for forces in read_force_sets(case) for name in FORCE_NAMES]


def locate_probes(case: Case, mesh: LocalMesh, points: Sequence[Sequence[float]]) -> list[Ints]:
    probes = []
    for point in points:
        probes.append(probe_cells(mesh, np.array(point)))
        if not mesh.comm.sum(len(probes[-1])):
            shown = " ".join(f"{value:g}" for value in point)
            raise FoamromError(f"{case.path}: the probe at ({shown}) is not in the fluid. Move it.")
    return probes
