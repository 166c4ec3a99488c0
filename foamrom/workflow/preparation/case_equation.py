"""A case's equation on the chosen space: which terms it has, and what they are made from."""

from collections.abc import Iterator, Mapping
from dataclasses import replace

import numpy as np

from foamrom.arrays import Floats, Ints
from foamrom.basis.training import Decisions, Training
from foamrom.discretisation.cartesian.differences import cartesian_space
from foamrom.discretisation.cartesian.sampling import GridSampling, Sampling, flow_components
from foamrom.discretisation.finite_volume.conditions import fixed_pressure
from foamrom.discretisation.finite_volume.fluxes import Continuity
from foamrom.discretisation.finite_volume.gauss import finite_volume_space
from foamrom.discretisation.helmholtz import Helmholtz
from foamrom.discretisation.mesh.local_mesh import LocalMesh
from foamrom.discretisation.mesh.mesh_fields import in_zones
from foamrom.discretisation.space import Space
from foamrom.equations.bulk_velocity import holding_means
from foamrom.equations.equation import BlockBasis, Equation, State, TimeStepping
from foamrom.equations.face_convection import face_convection
from foamrom.equations.frames import relative_to
from foamrom.equations.friction import Strain
from foamrom.equations.navier_stokes import (
    DynamicPressure,
    EddyViscosity,
    driving_pressure,
    face_pressures,
    navier_stokes,
    uniform_pressure,
)
from foamrom.equations.terms import Term
from foamrom.equations.upwinding import Upwinding
from foamrom.errors import FoamromError
from foamrom.model.inputs import run_values
from foamrom.model.variables import Block, Variables
from foamrom.openfoam.case.directory import Case
from foamrom.openfoam.names import EDDY_VISCOSITY, PRESSURE, PRESSURES, VELOCITY
from foamrom.openfoam.setup.schemes import ConvectionScheme, read_convection_scheme, read_time_stepping, solver_step
from foamrom.openfoam.setup.transport import Scalar
from foamrom.parallel.communicator import Communicator, on_root
from foamrom.workflow.cache.archives import FieldFolder
from foamrom.workflow.preparation.boundaries import load_conditions
from foamrom.workflow.preparation.case_frames import (
    MOVING_WALLS,
    case_frames,
    frame_convection,
    frame_turning,
    seal_walls,
)
from foamrom.workflow.preparation.case_friction import friction_terms, mean_viscosity
from foamrom.workflow.preparation.cases import TrainingCase
from foamrom.workflow.preparation.other_fields import OtherFields
from foamrom.workflow.preparation.scalar_terms import (
    buoyant_terms,
    carrying_terms,
    diffusing_terms,
    scalar_basis,
    source_terms,
)
from foamrom.workflow.settings.layers import Settings

#: On one cycle the fit makes up for the projection. Up to so many cells it costs a few seconds, and then most of a run.
MOST_PROJECTED_CELLS = 50_000
# Over the flow's time scale: fast beside the flow, but no faster than the time steps can follow.
_RELAXATION = 100.0
# So many tell how each face's flux swings.
_TYPICAL_SNAPSHOTS = 400
# A mean velocity is held if this share of the snapshots have it within this share of Ubar. A start takes a few steps.
_HELD_SHARE, _HELD_WITHIN = 0.9, 0.005


def _convects_through_faces(training: Training, settings: Settings) -> bool:
    """The whole memory term needs convection's transposes, which only the paper's form has."""
    return settings.space == "mesh" and training.decisions.has_spare_modes


def convection_scheme(case: Case, training: Training, settings: Settings, comm: Communicator) -> ConvectionScheme:
    """The paper's Cartesian form has central differences."""
    if settings.space == "cartesian":
        return ConvectionScheme("linear")
    if settings.convection_scheme:
        return ConvectionScheme(settings.convection_scheme)
    scheme = on_root(comm, lambda: read_convection_scheme(case))
    return (
        ConvectionScheme("upwind") if scheme.is_first_order and _convects_through_faces(training, settings) else scheme
    )


def projects_pressure(training: Training, settings: Settings) -> bool:
    """Unasked, it is done where it is cheap, and where the equation must carry the model beyond one fitted cycle."""
    if settings.space != "mesh":
        return False
    if settings.pressure_projection is not None:
        return settings.pressure_projection
    is_needed = len(training.series) > 1 or training.decisions.has_spare_modes or _is_buoyant(training)
    return bool(training.weights[VELOCITY]) and (is_needed or training.points <= MOST_PROJECTED_CELLS)


def _is_buoyant(training: Training) -> bool:
    """Most of that force is a gradient."""
    return any(block.joined_to and training.weights[block.name] for block in training.blocks)


def wants_eddy_viscosity(decisions: Decisions, settings: Settings) -> bool:
    """Unasked, many modes get it. On a cycle the memory length makes up for it, but under new signals nothing does."""
    return decisions.has_spare_modes if settings.eddy_viscosity is None else settings.eddy_viscosity


def time_stepping(item: TrainingCase, is_planned: bool, settings: Settings, comm: Communicator) -> TimeStepping | None:
    """Unasked, the model gets it if the plan says so, or with a porous zone."""
    is_usual = is_planned or bool(item.porous_zones)
    if not (is_usual if settings.time_step_error is None else settings.time_step_error):
        return None
    try:
        solved = item.transport.scalars[0].field if item.transport.is_frozen and item.transport.scalars else VELOCITY
        return TimeStepping(*on_root(comm, lambda: read_time_stepping(item.case, item.times[-1], solved)))
    except FoamromError as error:
        raise FoamromError(f"{error} Mend that, or give -timeStepError off.") from None


def case_equation(
    item: TrainingCase,
    training: Training,
    sampling: Sampling,
    pod: FieldFolder,
    others: OtherFields,
    settings: Settings,
) -> tuple[Equation, State]:
    """The flow's, with any scalars that are joined to it. `pod` is that stage's folder. Collective."""
    mesh = others.reader.mesh
    passive_inputs = slice(1 + len(training.flow.inputs), 1 + len(training.inputs))
    training = training.flow
    _ = mesh.bounds  # The pictures need them later, and finding them now frees the mesh's points before the peak.
    if settings.eddy_viscosity and not others.has(EDDY_VISCOSITY):
        raise FoamromError(f"{item.case.path}: eddyViscosity is on, but there is no nut. Turn it off.")
    stored = (_without(pod.load(mesh, block.name), passive_inputs) for block in training.blocks)
    bases = {VELOCITY: _velocity_basis(training, next(stored), mesh, sampling, pod)}
    space = bases[VELOCITY].space
    for block, fields in zip(training.blocks[1:], stored, strict=True):
        bases[block.name] = scalar_basis(item, block, fields, training.weights[block.name], mesh, sampling, space)
    velocities = bases[VELOCITY].fields
    frames = case_frames(item, training, mesh)
    if frames and not isinstance(sampling, GridSampling):
        types = others.reader.condition_types(VELOCITY, others.snapshots)
        seal_walls(velocities, mesh, mesh.ghosts_on([name for name in types if types[name] in MOVING_WALLS]), frames)
    stepping = time_stepping(item, training.decisions.time_step_error, settings, mesh.comm)

    terms = list(frame_turning(item.rotating_zones, frames, space, mesh, sampling, stepping))
    pressure = None
    convection: list[Term] = []
    scheme = convection_scheme(item.case, training, settings, mesh.comm).name
    typical = _typical_factors(training) if _convects_through_faces(training, settings) else None
    if typical is not None:
        # The flux relative to a frame is a small difference of large ones, so the errors of interpolation tell in it.
        continuity = (
            Continuity(mesh, _fixed_pressure(others, pod)) if frames and projects_pressure(training, settings) else None
        )
        modes = bases[VELOCITY].count
        convection = face_convection(mesh, space, scheme, velocities, typical, modes, VELOCITY, frames, continuity)
    else:
        terms += frame_convection(frames, space, mesh, sampling)
        if scheme != "linear":
            terms.append(Upwinding(mesh, space, relative_to(frames, mesh, velocities[:, :, 0]), scheme))
    if not isinstance(sampling, GridSampling):
        feedbacks = list(_dynamic_pressures(mesh, training, velocities[:, :, 0]))
        terms += feedbacks
        if not training.decisions.solves_pressure:
            terms += _pressure_levels(mesh, space, training, item.transport.density)
            if projects_pressure(training, settings):
                pressure = Helmholtz(space, mesh, _fixed_pressure(others, pod))
        elif feedbacks or settings.pressure_projection is not False:
            fixed = _fixed_pressure(others, pod)
            pressure = Helmholtz(space, mesh, fixed) if projects_pressure(training, settings) else None
            terms += _mean_pressures(others, space, fixed, pressure, settings)
            # Those hold the mean of the dynamic pressure already.
            terms += [feedback.minus_its_mean(velocities, basis_factors(training)) for feedback in feedbacks]
    if wants_eddy_viscosity(training.decisions, settings) and others.has(EDDY_VISCOSITY):
        terms.append(EddyViscosity(space, _mean_eddy_viscosity(others, sampling, space)))
    if training.weights[VELOCITY]:
        terms += friction_terms(item, bases[VELOCITY], sampling, others)
    if (buoyancy := item.transport.buoyancy) and buoyancy.field in bases:
        has_pressure = not isinstance(sampling, GridSampling)
        fixed = _fixed_pressure(others, pod) if has_pressure else np.empty(0, int)
        terms += buoyant_terms(buoyancy, bases[buoyancy.field].space, mesh, fixed)
    for name in (name for name in bases if name != VELOCITY and training.weights[name]):
        terms += _scalar_terms(item, name, training, bases, sampling, others, typical)
    equation = navier_stokes(space, terms, pressure, convection)
    if not training.weights[VELOCITY]:
        equation = Equation([term for term in equation.terms if term.feeds != VELOCITY])
    elif forces := list(_holding_forces(item, training, bases[VELOCITY], mesh, sampling)):
        equation = holding_means(equation, space, np.stack(forces, axis=2))
    relaxation = _RELAXATION / (training.time_scale or np.inf)
    return replace(equation, stepping=stepping, relaxation=relaxation), State(training.variables, bases)


def passive_equation(
    item: TrainingCase,
    block: Block,
    training: Training,
    velocity: BlockBasis,
    sampling: Sampling,
    pod: FieldFolder,
    others: OtherFields,
    settings: Settings,
) -> tuple[Equation, State, float]:
    """With the `lead` of a `PassiveEquation`. `velocity` is the basis of the flow's equation. Collective."""
    mesh = others.reader.mesh
    if lacking := len(training.inputs) - len(training.flow.inputs):
        velocity = replace(velocity, fields=np.insert(velocity.fields, [-velocity.count] * lacking, 0.0, axis=2))
    stored = pod.load(mesh, block.name)
    own = scalar_basis(item, block, stored, training.weights[block.name], mesh, sampling, velocity.space)
    bases = {VELOCITY: velocity, block.name: own}
    # On one cycle the calibration makes up for what the cheaper convection lacks.
    is_cycle = not training.decisions.has_spare_modes and not training.inputs and training.own.windows.period
    typical = None if is_cycle else _typical_factors(training)
    terms = _scalar_terms(item, block.name, training, bases, sampling, others, typical)
    stepping = time_stepping(item, not is_cycle, settings, mesh.comm)
    lead = stepping.lead if stepping else 0.0
    if stepping and _scalar(item, block.name).is_a_step_old:
        lead -= on_root(mesh.comm, lambda: solver_step(item.case, item.times[-1]))
    variables = Variables(block.modes, training.variables.inputs, (block,), training.blocks[0])
    return Equation(terms, stepping=stepping and replace(stepping, lag=0.0)), State(variables, bases), lead


def _scalar(item: TrainingCase, name: str) -> Scalar:
    return next(scalar for scalar in item.transport.scalars if scalar.field == name)


def _scalar_terms(
    item: TrainingCase,
    name: str,
    training: Training,
    bases: Mapping[str, BlockBasis],
    sampling: Sampling,
    others: OtherFields,
    typical: Floats | None,
) -> list[Term]:
    mesh = others.reader.mesh
    scalar = _scalar(item, name)
    space = bases[name].space
    is_turbulent = scalar.of_eddy_viscosity and others.has(EDDY_VISCOSITY)
    nut = _mean_eddy_viscosity(others, sampling, space) if is_turbulent else None
    relative = mean_viscosity(item, bases[VELOCITY].space, sampling, others) if scalar.of_viscosity else None
    return [
        *carrying_terms(scalar, space, mesh, sampling, bases[VELOCITY], typical, case_frames(item, training, mesh)),
        *diffusing_terms(scalar, space, nut, relative),
        *source_terms(item, scalar, space, mesh, sampling, training.inputs),
    ]


def _mean_eddy_viscosity(others: OtherFields, sampling: Sampling, space: Space) -> Floats:
    """As `EddyViscosity` takes it. A patch's face has its own value, which at a wall is far below its cell's."""
    nut = others.mean(EDDY_VISCOSITY)[:, 0]
    if isinstance(sampling, GridSampling):
        return sampling.sample(nut, space.ghosts)
    return Strain.on_mesh(space, others.reader.mesh).on_faces(nut)


def _fixed_pressure(others: OtherFields, pod: FieldFolder) -> Ints:
    mesh = others.reader.mesh
    return fixed_pressure(mesh, others.reader.condition_types(PRESSURE, others.snapshots), load_conditions(pod, mesh))


def _without(fields: Floats, columns: slice) -> Floats:
    return np.delete(fields, columns, axis=2) if columns.stop > columns.start else fields


def _velocity_basis(
    training: Training, stored: Floats, mesh: LocalMesh, sampling: Sampling, pod: FieldFolder
) -> BlockBasis:
    block = training.blocks[0]
    weight = training.weights[block.name]
    fields = flow_components(mesh, stored)
    if isinstance(sampling, GridSampling):
        space = cartesian_space(mesh.comm, sampling.grid, sampling.indices)
        return BlockBasis(space, sampling.sample(fields, space.ghosts), block.modes, weight)
    conditions = load_conditions(pod, mesh, block.name)
    shares = conditions.slip_shares[conditions.slipping]
    space = finite_volume_space(mesh, conditions.fixed, conditions.slipping, shares)
    # The basis keeps its own values where they are prescribed, and follows the conditions elsewhere.
    prescribed = fields[space.size + conditions.fixed]
    # A slipping wall may have a prescribed part as well, which the mean holds.
    slipping_mean = fields[space.size + conditions.slipping, :, 0]
    space.ghosts.fill(fields)
    fields[space.size + conditions.fixed] = prescribed
    fields[space.size + conditions.slipping, :, 0] = slipping_mean
    return BlockBasis(space, fields, block.modes, weight)


def _faces(mesh: LocalMesh, ghosts: Ints) -> tuple[Ints, Floats]:
    """Their cells and areas."""
    return mesh.owners[mesh.boundary_faces][ghosts], flow_components(mesh, mesh.areas[mesh.boundary_faces][ghosts])


def _dynamic_pressures(mesh: LocalMesh, training: Training, mean: Floats) -> Iterator[DynamicPressure]:
    for patch in training.pressure_patches:
        ghosts = mesh.ghosts_on([patch.name])
        cells, areas = _faces(mesh, ghosts)
        entering = np.sum(mean[mesh.size + ghosts] * areas, axis=1) < 0
        if patch.is_total and mesh.comm.sum(int(entering.sum())):
            yield DynamicPressure(areas[entering], cells=cells[entering])


def _pressure_levels(mesh: LocalMesh, space: Space, training: Training, density: float) -> Iterator[Term]:
    inputs = {item.patch: item for item in training.inputs if item.field in PRESSURES}
    levels = {
        patch.name: inputs[patch.name].reference if patch.name in inputs else patch.level
        for patch in training.pressure_patches
    }
    for patch, level in levels.items():
        cells, areas = _faces(mesh, mesh.ghosts_on([patch]))
        if excess := level - min(levels.values()):
            yield uniform_pressure(space, cells, areas, excess / density)
        if patch in inputs:
            yield uniform_pressure(space, cells, areas, 1 / density, (inputs[patch].name,))


def _mean_pressures(
    others: OtherFields, space: Space, fixed: Ints, pressure: Helmholtz | None, settings: Settings
) -> list[Term]:
    """The push of p on the ghosts where it is `fixed`, unless it is the same on all."""
    mesh = others.reader.mesh
    if (values := others.kinematic_pressure(mesh.size + fixed)) is None:
        return []
    if settings.pressure_projection is False:
        return [face_pressures(*_faces(mesh, fixed), values - mesh.comm.extremes(values)[0])]
    # This takes a single solve, and so is done even where the projection would cost too much.
    return [driving_pressure(pressure or Helmholtz(space, mesh, fixed), values)]


def _holding_forces(
    item: TrainingCase, training: Training, velocity: BlockBasis, mesh: LocalMesh, sampling: Sampling
) -> Iterator[Floats]:
    """Those that the snapshots bear out. A file may be left over, or have had another Ubar for a part of them."""
    volumes = velocity.space.volumes
    for held in item.held_velocities:
        cells = in_zones(mesh, item.case, held.cell_zones) if held.cell_zones else np.ones(mesh.size, bool)
        inside = sampling.of_cells(cells)
        speed = np.linalg.norm(held.velocity)
        force = flow_components(mesh, np.outer(inside, held.velocity) / speed)
        integrals = mesh.comm.sum(np.tensordot(volumes[:, None] * force, velocity.fields[: len(volumes)], 2))
        totals = basis_factors(training) @ integrals
        swing = np.quantile(np.abs(totals - np.median(totals)), _HELD_SHARE)
        if swing < _HELD_WITHIN * speed * mesh.comm.sum(float(volumes @ inside)):
            yield force


def _typical_factors(training: Training) -> Floats:
    samples = basis_factors(training)
    return samples[:: 1 + len(samples) // _TYPICAL_SNAPSHOTS]


def basis_factors(training: Training) -> Floats:
    """Those of the velocity's basis, at the times of its mean."""
    values = np.vstack([run_values(series.run({}), training.references) for series in training.series])
    return np.column_stack([np.ones(len(values)), values])[:, training.variables.of_block(VELOCITY)]
