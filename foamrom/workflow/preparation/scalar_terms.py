"""A case's scalars on the model's space: their bases, and the terms that feed them or that they feed. Collective."""

from collections.abc import Collection, Iterator, Sequence
from dataclasses import replace

import numpy as np

from foamrom.arrays import Floats, Ints
from foamrom.discretisation.cartesian.sampling import GridSampling, Sampling
from foamrom.discretisation.cartesian.slices import probe_cells
from foamrom.discretisation.mesh.local_mesh import LocalMesh
from foamrom.discretisation.mesh.mesh_fields import in_zones
from foamrom.discretisation.space import Space
from foamrom.equations.equation import BlockBasis
from foamrom.equations.face_convection import face_convection
from foamrom.equations.frames import Frame, relative_to
from foamrom.equations.navier_stokes import Convection, Diffusion, EddyViscosity
from foamrom.equations.scalars import BuoyantForce, Growth, HydrostaticPressure
from foamrom.equations.terms import Constant, Term
from foamrom.equations.upwinding import BLENDS, Upwinding
from foamrom.model.inputs import Input
from foamrom.model.variables import VISCOSITY, Block
from foamrom.openfoam.names import VELOCITY
from foamrom.openfoam.setup.transport import Buoyancy, Scalar
from foamrom.workflow.preparation.case_frames import frame_convection
from foamrom.workflow.preparation.cases import TrainingCase


def scalar_basis(
    item: TrainingCase, block: Block, stored: Floats, weight: float, mesh: LocalMesh, sampling: Sampling, space: Space
) -> BlockBasis:
    """From its `stored` fields, on the stencils of the velocity's `space`.

    The fields keep their own boundary values, and so obey any condition that is linear. Only the memory term of a small
    model needs to know the condition: it takes a fixed value or no gradient, whichever the modes are nearer to.
    """
    stored[..., 0] -= _origin(item, block.field)
    if isinstance(sampling, GridSampling):
        return BlockBasis(space, sampling.sample(stored, space.ghosts), block.modes, weight)
    on_faces = stored[mesh.size :, 0, -block.modes :]
    in_cells = stored[mesh.owners[mesh.boundary_faces], 0, -block.modes :]
    on_boundary = mesh.boundary.patches >= 0
    is_fixed = on_boundary & (np.vecdot(on_faces, on_faces) < np.sum((on_faces - in_cells) ** 2, axis=1))
    ghosts = space.ghosts
    is_periodic = ~on_boundary[ghosts.turned]
    ghosts = replace(ghosts, turned=ghosts.turned[is_periodic], transforms=ghosts.transforms[is_periodic])
    space = replace(space, ghosts=replace(ghosts, fixed=np.flatnonzero(is_fixed)))
    return BlockBasis(space, np.ascontiguousarray(stored), block.modes, weight)


def _origin(item: TrainingCase, field: str) -> float:
    """What the basis counts from. A force of T less one of T_ref would lose its digits in the pressure's solver."""
    buoyancy = item.transport.buoyancy
    return buoyancy.reference if buoyancy and buoyancy.field == field else 0.0


def carrying_terms(
    scalar: Scalar,
    space: Space,
    mesh: LocalMesh,
    sampling: Sampling,
    velocity: BlockBasis,
    typical: Floats | None,
    frames: Sequence[Frame] = (),
) -> list[Term]:
    """Through faces where `typical` factors of the velocity's basis are given, and else in the paper's form."""
    name = scalar.field
    scheme = "upwind" if scalar.scheme.is_first_order else scalar.scheme.name
    is_on_grid = isinstance(sampling, GridSampling)
    if typical is not None and not is_on_grid:
        return face_convection(mesh, space, scheme, velocity.fields, typical, velocity.count, name, frames)
    terms: list[Term] = [Convection(space, reads=(VELOCITY, name), feeds=name)]
    terms += frame_convection(frames, space, mesh, sampling, name)
    if scheme in BLENDS and not is_on_grid:
        mean = relative_to(frames, mesh, velocity.fields[:, :, 0])
        terms.append(Upwinding(mesh, space, mean, scheme, reads=(name,), feeds=name))
    return terms


def diffusing_terms(
    scalar: Scalar, space: Space, nut: Floats | None, relative_viscosity: Floats | None = None
) -> Iterator[Term]:
    """Both fields are means, extended on the space. The second is a non-Newtonian viscosity over ν."""
    reads = (scalar.field,)
    if scalar.diffusivity:
        yield Diffusion(space, scalar.diffusivity, reads=reads, feeds=scalar.field, coefficient=())
    if scalar.of_viscosity and relative_viscosity is not None:
        local = scalar.of_viscosity * relative_viscosity
        yield EddyViscosity(space, local, reads=reads, feeds=scalar.field, coefficient=(VISCOSITY,))
    elif scalar.of_viscosity:
        yield Diffusion(space, scalar.of_viscosity, reads=reads, feeds=scalar.field)
    if scalar.of_eddy_viscosity and nut is not None:
        yield EddyViscosity(space, scalar.of_eddy_viscosity * nut, reads=reads, feeds=scalar.field)


def source_terms(
    item: TrainingCase, scalar: Scalar, space: Space, mesh: LocalMesh, sampling: Sampling, inputs: Collection[Input]
) -> Iterator[Term]:
    name = scalar.field
    references = {one.name: one.reference for one in inputs if one.field == name and not one.patch}
    for source in scalar.sources:
        inside = (
            in_zones(mesh, item.case, source.cell_zones) if source.cell_zones else np.full(mesh.size, not source.points)
        )
        for point in source.points:
            inside[probe_cells(mesh, np.array(point))] = True
        volume = mesh.comm.sum(float(mesh.volumes[inside].sum())) if source.is_absolute else 1.0
        # OpenFOAM too lets a source without cells pass.
        shares = sampling.of_cells(inside) / (volume or 1.0)
        steady = source.to_rate * references.get(source.name, source.strength) + source.growth * _origin(item, name)
        yield Constant(steady * shares[:, None, None], feeds=name)
        if source.name in references:
            yield Constant(source.to_rate * shares[:, None, None], feeds=name, coefficient=(source.name,))
        if source.growth:
            yield Growth(space, source.growth * shares, reads=(name,), feeds=name)


def buoyant_terms(buoyancy: Buoyancy, space: Space, mesh: LocalMesh, fixed: Ints) -> Iterator[Term]:
    """`fixed` lists the ghosts on which p_rgh is prescribed. A grid has none."""
    gravity = np.array(buoyancy.gravity)
    axes = list(mesh.axes)
    reads = (buoyancy.field,)
    yield BuoyantForce(space, -buoyancy.expansion * gravity[axes], reads=reads)
    if mesh.comm.sum(len(fixed)):
        heights = mesh.centres[mesh.size + fixed] @ gravity - buoyancy.gh_reference
        pushes = buoyancy.expansion * heights[:, None] * mesh.areas[mesh.boundary_faces][fixed][:, axes]
        yield HydrostaticPressure(mesh.size + fixed, pushes, reads=reads, cells=mesh.owners[mesh.boundary_faces][fixed])
