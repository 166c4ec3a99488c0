"""A case's equation on the chosen space: which terms it has, and what they are made from."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from foamrom.arrays import Floats, Ints
from foamrom.basis.training import Training
from foamrom.discretisation.cartesian.differences import cartesian_space
from foamrom.discretisation.cartesian.sampling import GridSampling, Sampling, flow_components
from foamrom.discretisation.finite_volume.conditions import VelocityConditions, fixed_pressure
from foamrom.discretisation.finite_volume.gauss import finite_volume_space
from foamrom.discretisation.mesh.local_mesh import LocalMesh
from foamrom.discretisation.mesh.mesh_fields import in_zones, read_extended
from foamrom.discretisation.poisson.helmholtz import Helmholtz
from foamrom.discretisation.space import Space
from foamrom.equations.boundary_pressure import BoundaryFaces, DynamicPressure, uniform_pressure
from foamrom.equations.darcy import Darcy
from foamrom.equations.eddy_viscosity import EddyViscosity
from foamrom.equations.equation import Equation
from foamrom.equations.navier_stokes import driving_pressure, navier_stokes
from foamrom.equations.terms import Term
from foamrom.equations.time_stepping import TimeStepping
from foamrom.equations.upwinding import Upwinding
from foamrom.errors import FoamromError
from foamrom.openfoam.case.directory import Case
from foamrom.openfoam.setup.schemes import ConvectionScheme, read_convection_scheme, read_time_stepping
from foamrom.parallel.communicator import Communicator
from foamrom.parallel.failure import on_root
from foamrom.workflow.cache.field_folder import FieldFolder
from foamrom.workflow.preparation.boundaries import load_conditions
from foamrom.workflow.preparation.cases import TrainingCase
from foamrom.workflow.preparation.other_fields import OtherFields
from foamrom.workflow.settings.layers import Settings

#: On one cycle the fit makes up for the projection. Up to so many cells it costs a few seconds, and then most of a run.
MOST_PROJECTED_CELLS = 50_000


def convection_scheme(case: Case, settings: Settings, comm: Communicator) -> ConvectionScheme:
    """The paper's Cartesian form has central differences."""
    if settings.space == "cartesian":
        return ConvectionScheme("linear")
    if settings.convection_scheme:
        return ConvectionScheme(settings.convection_scheme)
    return on_root(comm, lambda: read_convection_scheme(case))


def projects_pressure(training: Training, settings: Settings) -> bool:
    """Unasked, it is done where it is cheap, and where the equation must carry the model beyond one fitted cycle."""
    if settings.space != "mesh" or training.is_factored:
        return False
    if settings.pressure_projection is not None:
        return settings.pressure_projection
    return training.points <= MOST_PROJECTED_CELLS or len(training.series) > 1


def time_stepping(item: TrainingCase, is_factored: bool, settings: Settings, comm: Communicator) -> TimeStepping | None:
    """Unasked, a small model gets it only with a porous zone: the others keep the operators that they had."""
    if not (is_factored or bool(item.porous_zones) if settings.time_step_error is None else settings.time_step_error):
        return None
    try:
        return TimeStepping(*on_root(comm, lambda: read_time_stepping(item.case, item.times[-1])))
    except FoamromError as error:
        raise FoamromError(f"{error} Mend that, or give -timeStepError off.") from None


def case_equation(
    item: TrainingCase,
    training: Training,
    sampling: Sampling,
    pod: FieldFolder,
    others: OtherFields,
    settings: Settings,
) -> tuple[Equation, Floats]:
    """The equation, and the basis extended on its space. `pod` is that stage's folder. Collective."""
    mesh, pressure = others.reader.mesh, None
    _ = mesh.bounds  # The pictures need them later, and finding them now frees the mesh's points before the peak.
    terms: list[Term] = []
    if settings.eddy_viscosity and not others.has("nut"):
        raise FoamromError(f"{item.case.path}: eddyViscosity is on, but there is no nut. Turn it off.")
    nut = others.mean("nut")[:, 0] if settings.eddy_viscosity else None

    if isinstance(sampling, GridSampling):
        space = cartesian_space(mesh.comm, sampling.grid, sampling.indices)
        basis = sampling.sample_extended(flow_components(mesh, pod.load(mesh, "U")), space.ghosts)
        nut = None if nut is None else sampling.sample_extended(nut, space.ghosts)
    else:
        conditions = load_conditions(pod, mesh)
        space = finite_volume_space(
            mesh, conditions.fixed, conditions.slipping, conditions.slip_shares[conditions.slipping]
        )
        basis = _obeying_conditions(space, flow_components(mesh, pod.load(mesh, "U")), conditions)
        if (scheme := convection_scheme(item.case, settings, mesh.comm).name) != "linear":
            terms.append(Upwinding(mesh, space, basis[:, :, 0], scheme))
        if training.is_factored:
            terms += _boundary_pressures(mesh, space, training, basis[:, :, 0])
        elif settings.pressure_projection is not False:
            fixed = fixed_pressure(mesh, others.reader.condition_types("p", others.snapshots), conditions)
            if projects_pressure(training, settings):
                pressure = Helmholtz(space, mesh, fixed)
            # A flow that its boundary pressures drive needs them either way, and they take a single solve.
            if (values := _driving_pressures(others, mesh.size + fixed)) is not None:
                terms.append(driving_pressure(pressure or Helmholtz(space, mesh, fixed), values))

    if nut is not None:
        terms.append(EddyViscosity(space, nut))
    for zone in item.porous_zones:
        points = np.flatnonzero(sampling.of_cells(in_zones(mesh, item.case, zone.cell_zones)))
        terms.append(Darcy(space, points, np.array(zone.resistance)[np.ix_(mesh.axes, mesh.axes)]))
    return replace(
        navier_stokes(space, terms, pressure), stepping=time_stepping(item, training.is_factored, settings, mesh.comm)
    ), basis


def _obeying_conditions(space: Space, basis: Floats, conditions: VelocityConditions) -> Floats:
    """The basis keeps its own values where they are prescribed, and follows the conditions elsewhere."""
    prescribed, slipping = space.size + conditions.fixed, space.size + conditions.slipping
    values, mean = basis[prescribed], basis[slipping, :, 0]
    space.ghosts.fill(basis)[prescribed] = values
    # A slipping wall may have a prescribed part as well, which the mean holds.
    basis[slipping, :, 0] = mean
    return basis


def _boundary_pressures(mesh: LocalMesh, space: Space, training: Training, mean: Floats) -> Iterator[Term]:
    """Where the fine scales are modes too, no pressure needs solving for."""
    inputs = {item.patch: item for item in training.inputs if item.field == "p"}
    levels = {
        patch.name: inputs[patch.name].reference if patch.name in inputs else patch.level
        for patch in training.pressure_patches
    }
    for patch in training.pressure_patches:
        ghosts = mesh.ghosts_on([patch.name])
        cells, areas = (
            mesh.owners[mesh.boundary_faces][ghosts],
            flow_components(mesh, mesh.areas[mesh.boundary_faces][ghosts]),
        )
        faces = BoundaryFaces(space, cells, areas)
        if level := levels[patch.name] - min(levels.values()):
            yield uniform_pressure(faces, level)
        if patch.name in inputs:
            yield uniform_pressure(faces, 1.0, inputs[patch.name].name)
        entering = np.sum(mean[mesh.size + ghosts] * areas, axis=1) < 0
        if patch.is_total and mesh.comm.sum(int(entering.sum())):
            yield DynamicPressure(BoundaryFaces(space, cells[entering], areas[entering]))


def _driving_pressures(others: OtherFields, rows: Ints) -> Floats | None:
    """The mean of p where the boundary fixes it, unless that is the same everywhere."""
    if not others.has("p"):
        return None
    mesh = others.reader.mesh
    lowest, highest = mesh.comm.extremes(read_extended(mesh, *others.snapshots_of("p")[-1], "p")[rows, 0])
    # The regression holds the mean, and saves the outputs from reading p again.
    return others.regression("p")[1][rows, 0, 0] if highest > lowest else None
