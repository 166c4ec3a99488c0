"""A case's equation on the chosen space: which terms it has, and what they are made from."""

from dataclasses import replace

import numpy as np

from foamrom.arrays import Floats, Ints
from foamrom.discretisation.cartesian.differences import cartesian_space
from foamrom.discretisation.cartesian.sampling import GridSampling, Sampling, flow_components
from foamrom.discretisation.finite_volume.conditions import VelocityConditions, fixed_pressure
from foamrom.discretisation.finite_volume.gauss import finite_volume_space
from foamrom.discretisation.mesh.mesh_fields import in_zones, read_extended
from foamrom.discretisation.poisson.helmholtz import Helmholtz
from foamrom.discretisation.space import Space
from foamrom.equations.darcy import Darcy
from foamrom.equations.eddy_viscosity import EddyViscosity
from foamrom.equations.equation import Equation
from foamrom.equations.navier_stokes import driving_pressure, navier_stokes
from foamrom.equations.terms import Term
from foamrom.equations.time_stepping import TimeStepping
from foamrom.equations.upwinding import upwinding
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


def convection_scheme(case: Case, settings: Settings, comm: Communicator) -> ConvectionScheme:
    """The paper's Cartesian form has central differences."""
    if settings.space == "cartesian":
        return ConvectionScheme("linear")
    if settings.convection_scheme:
        return ConvectionScheme(settings.convection_scheme)
    return on_root(comm, lambda: read_convection_scheme(case))


def time_stepping(item: TrainingCase, settings: Settings, comm: Communicator) -> TimeStepping | None:
    """Unasked, only a case with a porous zone gets it: the others keep the operators that they have always had."""
    if not (bool(item.porous_zones) if settings.time_step_error is None else settings.time_step_error):
        return None
    try:
        return TimeStepping(*on_root(comm, lambda: read_time_stepping(item.case, item.times[-1])))
    except FoamromError as error:
        raise FoamromError(f"{error} Mend that, or give -timeStepError off.") from None


def case_equation(
    item: TrainingCase, sampling: Sampling, pod: FieldFolder, others: OtherFields, settings: Settings
) -> tuple[Equation, Floats]:
    """The equation, and the basis extended on its space. `pod` is that stage's folder. Collective."""
    mesh, pressure = others.reader.mesh, None
    terms: list[Term] = []
    if settings.eddy_viscosity and not others.has("nut"):
        raise FoamromError(f"{item.case.path}: eddyViscosity is on, but there is no nut. Turn it off.")
    nut = others.mean("nut")[:, 0] if settings.eddy_viscosity else None

    if isinstance(sampling, GridSampling):
        space, cells = cartesian_space(mesh.comm, sampling.grid, sampling.indices), sampling.cells
        basis = space.ghosts.extend(flow_components(mesh, sampling.sample(pod.load(mesh, "U"))))
        nut = None if nut is None else space.ghosts.extend(sampling.sample(nut))
    else:
        conditions = load_conditions(pod, mesh)
        space = finite_volume_space(
            mesh, conditions.fixed, conditions.slipping, conditions.slip_shares[conditions.slipping]
        )
        cells = np.arange(mesh.size)
        basis = _obeying_conditions(space, flow_components(mesh, pod.load(mesh, "U")), conditions)
        if (scheme := convection_scheme(item.case, settings, mesh.comm).name) != "linear":
            terms.append(upwinding(mesh, space, basis[:, :, 0], scheme))
        if settings.pressure_projection:
            fixed = fixed_pressure(mesh, others.reader.condition_types("p", others.snapshots), conditions)
            pressure = Helmholtz(space, mesh, fixed)
            if (values := _driving_pressures(others, mesh.size + fixed)) is not None:
                terms.append(driving_pressure(pressure, values))

    if nut is not None:
        terms.append(EddyViscosity(space, nut))
    for zone in item.porous_zones:
        points = np.flatnonzero(in_zones(mesh, item.case, zone.cell_zones)[cells])
        terms.append(Darcy(space, points, np.array(zone.resistance)[np.ix_(mesh.axes, mesh.axes)]))
    return replace(navier_stokes(space, terms, pressure), stepping=time_stepping(item, settings, mesh.comm)), basis


def _obeying_conditions(space: Space, basis: Floats, conditions: VelocityConditions) -> Floats:
    """The basis keeps its own values where they are prescribed, and follows the conditions elsewhere."""
    prescribed, slipping = space.size + conditions.fixed, space.size + conditions.slipping
    values, mean = basis[prescribed], basis[slipping, :, 0]
    space.ghosts.fill(basis)[prescribed] = values
    # A slipping wall may have a prescribed part as well, which the mean holds.
    basis[slipping, :, 0] = mean
    return basis


def _driving_pressures(others: OtherFields, rows: Ints) -> Floats | None:
    """The mean of p where the boundary fixes it, unless that is the same everywhere."""
    if not others.has("p"):
        return None
    mesh = others.reader.mesh
    lowest, highest = mesh.comm.extremes(read_extended(mesh, *others.snapshots_of("p")[-1], "p")[rows, 0])
    # The regression holds the mean, and saves the outputs from reading p again.
    return others.regression("p")[1][rows, 0, 0] if highest > lowest else None
