"""Which outputs a case gets, and their functionals on a mesh. What takes a mesh is collective."""

from collections.abc import Collection, Iterator, Mapping, Sequence

import numpy as np

from foamrom.arrays import Floats, Ints
from foamrom.discretisation.cartesian.slices import probe_cells
from foamrom.discretisation.mesh.local_mesh import LocalMesh
from foamrom.discretisation.mesh.regions import Faces, cells_of_zones, faces_of_patches, faces_of_zones
from foamrom.equations.functionals import Factor, Functional, flow_rate, mean, pressure_rise, probe, weighted_sum
from foamrom.errors import FoamromError
from foamrom.model.polynomial import FORCE_NAMES
from foamrom.openfoam.case.directory import Case
from foamrom.openfoam.case.poly_mesh import Patch
from foamrom.openfoam.case.zones import FLUX
from foamrom.openfoam.names import COMPONENTS, PRESSURE
from foamrom.openfoam.setup.field_values import FieldValue, read_field_values
from foamrom.openfoam.setup.force_settings import read_force_sets
from foamrom.workflow.postprocessing.forces import ForceFrame
from foamrom.workflow.results import PRESSURE_RISE, OutputPlan

#: Each output is a row of every exported table, so at most so many patches get theirs unasked.
MOST_PATCHES = 24


def patch_outputs(
    patches: Sequence[Patch], areas: Floats, flows: Floats, outlets: Collection[str], components: Mapping[str, int]
) -> tuple[list[FieldValue], list[str]]:
    """Those that need no function object, and notes. `flows` is that out of each patch, (training times, patches)."""
    strengths = np.abs(flows).max(axis=0)
    candidates = [k for k, patch in enumerate(patches) if areas[k] and not patch.is_constraint]
    # In single precision, rounding does not decide between equal patches.
    chosen = sorted(candidates, key=lambda k: (-np.float32(strengths[k]), -np.float32(areas[k])))[:MOST_PATCHES]
    values = []
    notes = []
    for number in sorted(chosen):
        name = patches[number].name
        if strengths[number] or patches[number].type != "wall":
            values.append(FieldValue([f"{name}_flowRate"], "sum", FLUX, "patch", [name]))
        for field in (field for field, count in components.items() if count == 1):
            is_carried = field != PRESSURE and name in outlets
            if is_carried and flows[:, number].min() > 0:
                values.append(FieldValue([f"{name}_{field}"], "average", field, "patch", [name], FLUX))
                continue
            values.append(FieldValue([f"{name}_{field}"], "areaAverage", field, "patch", [name]))
            if is_carried:
                notes.append(f"The flow through {name} stops or turns, so {name}_{field} is the mean over its area.")
    if len(chosen) < len(candidates):
        notes.append(
            f"Of {len(candidates)} patches, the {len(chosen)} with the most flow or area have outputs. "
            "A surfaceFieldValue function object adds another."
        )
    return values, notes


def output_functionals(
    mesh: LocalMesh, case: Case, forces: ForceFrame | None, plan: OutputPlan
) -> Iterator[Functional]:
    """In the order of the model's outputs. Exported code goes by it, so a new kind comes last."""
    if forces:
        yield forces.functional(mesh)
    for number, cells in enumerate(locate_probes(case, mesh, plan.probes)):
        for field, count in plan.components.items():
            yield probe(_probe_names(number, field, count), field, cells)
    for value in plan.field_values:
        yield _field_value(mesh, case, value, plan)
    if plan.inlets:
        yield pressure_rise(PRESSURE_RISE, faces_of_patches(mesh, plan.inlets), faces_of_patches(mesh, plan.outlets))
    for name, frame in plan.further_forces.items():
        yield frame.functional(mesh, f"{name}_")


def _field_value(mesh: LocalMesh, case: Case, value: FieldValue, plan: OutputPlan) -> Functional:
    if (value.operation, value.field, value.region, value.weight) == ("sum", FLUX, "patch", ""):
        return flow_rate(value.names[0], mesh, value.parts, plan.free_patches, value.scale)
    zone_of = faces_of_zones if value.region == "faceZone" else cells_of_zones
    region = faces_of_patches(mesh, value.parts) if value.region == "patch" else zone_of(mesh, case, value.parts)

    def factor(name: str, is_normal: bool) -> Factor:
        if isinstance(region, Faces) and (is_normal or name == FLUX):
            return name, region.normal_parts if is_normal else region.fluxes
        return name, region.values

    weights = region.counts * region.sizes if value.operation.startswith(("area", "vol")) else region.counts
    field = factor(value.field, "Normal" in value.operation)
    by = [factor(value.weight, plan.components.get(value.weight) == 3)] if value.weight else []
    if value.operation.lower().endswith("average"):
        return mean(value.names, region, weights, field, by[0] if by else None, value.scale)
    return Functional(value.names, [weighted_sum(value.scale * weights, *by, field)])


def _probe_names(number: int, field: str, components: int) -> list[str]:
    return [f"probe{number}_{field}{suffix}" for suffix in COMPONENTS[components]]


def all_probe_names(probes: int, components: Mapping[str, int]) -> list[str]:
    return [name for number in range(probes) for field in components.items() for name in _probe_names(number, *field)]


def possible_outputs(case: Case, patches: Sequence[Patch], components: Mapping[str, int], probes: int) -> list[str]:
    """Every name that a model of the case may come to have. Which of them it gets depends on its training runs."""
    names = [*FORCE_NAMES, PRESSURE_RISE, *all_probe_names(probes, components)]
    quantities = ["flowRate", *(field for field, count in components.items() if count == 1)]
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
