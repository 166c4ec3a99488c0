"""The functionals of a case's outputs on a mesh. What takes a mesh is collective."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace

import numpy as np

from foamrom.arrays import Ints
from foamrom.discretisation.cartesian.slices import probe_cells
from foamrom.discretisation.mesh.local_mesh import LocalMesh
from foamrom.discretisation.mesh.regions import Faces, Region, cells_of_zones, faces_of_patches, faces_of_zones
from foamrom.equations.functionals import (
    Factor,
    Functional,
    Integral,
    carried_in,
    diffused_in,
    flow_rate,
    mean,
    pressure_rise,
    probe,
    weighted_sum,
)
from foamrom.errors import FoamromError
from foamrom.model.polynomial import FORCE_NAMES
from foamrom.openfoam.case.directory import Case
from foamrom.openfoam.case.poly_mesh import Patch
from foamrom.openfoam.case.zones import FLUX
from foamrom.openfoam.names import COMPONENTS, PRESSURES
from foamrom.openfoam.setup.field_values import FieldValue, read_field_values
from foamrom.openfoam.setup.force_settings import read_force_sets
from foamrom.workflow.postprocessing.forces import ForceFrame
from foamrom.workflow.results import PRESSURE_RISE, OutputPlan


def output_functionals(
    mesh: LocalMesh, case: Case, forces: ForceFrame | None, plan: OutputPlan
) -> Iterator[Functional]:
    """In the order of the model's outputs. Exported code goes by it, so a new kind comes last."""
    if forces:
        yield forces.functional(mesh, "", plan.density, plan.viscosity_law)
    for number, cells in enumerate(locate_probes(case, mesh, plan.probes)):
        for field, count in plan.components.items():
            yield probe(_probe_names(number, field, count), field, cells)
    for value in plan.field_values:
        yield replace(_field_value(mesh, case, value, plan), is_on_patches=value.region == "patch")
    if plan.inlets:
        ends = faces_of_patches(mesh, plan.inlets), faces_of_patches(mesh, plan.outlets)
        yield pressure_rise(PRESSURE_RISE, *ends, plan.pressure, plan.density)
    for name, frame in plan.further_forces.items():
        yield frame.functional(mesh, f"{name}_", plan.density, plan.viscosity_law)
    for flow in plan.scalar_flows:
        parts: list[Integral | Functional] = [*diffused_in(mesh, flow.patch, flow.scalar, flow.diffusivity)]
        if flow.level is not None:
            parts += carried_in(mesh, flow.patch, flow.scalar, flow.level, plan.free_patches, plan.density)
        yield Functional([flow.name], parts, is_on_patches=True)


def _field_value(mesh: LocalMesh, case: Case, value: FieldValue, plan: OutputPlan) -> Functional:
    """Its flux is the solver's, be it one of mass."""
    is_mean = value.operation.lower().endswith("average")
    fluxes = (value.field, "" if is_mean else value.weight).count(FLUX)
    scale = value.scale * plan.density**fluxes
    if (value.operation, value.field, value.region, value.weight) == ("sum", FLUX, "patch", ""):
        return flow_rate(value.names[0], mesh, value.parts, plan.free_patches, scale, plan.density)
    region: Region
    if value.region == "patch":
        region = faces_of_patches(mesh, value.parts, plan.density)
    elif value.region == "faceZone":
        region = faces_of_zones(mesh, case, value.parts, plan.density)
    else:
        region = cells_of_zones(mesh, case, value.parts)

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
    return names + [f"{forces.name}_{name}" for forces in read_force_sets(case) for name in FORCE_NAMES]


def locate_probes(case: Case, mesh: LocalMesh, points: Sequence[Sequence[float]]) -> list[Ints]:
    probes = []
    for point in points:
        probes.append(probe_cells(mesh, np.array(point)))
        if not mesh.comm.sum(len(probes[-1])):
            shown = " ".join(f"{value:g}" for value in point)
            raise FoamromError(f"{case.path}: the probe at ({shown}) is not in the fluid. Move it.")
    return probes
