"""A case's porous zones and non-Newtonian viscosity as terms, fitted on its snapshots where they are no polynomial."""

from collections.abc import Iterator, Sequence

import numpy as np

from foamrom.arrays import Floats
from foamrom.discretisation.cartesian.sampling import GridSampling, Sampling, flow_components
from foamrom.discretisation.finite_volume.gauss import finite_volume_space
from foamrom.discretisation.mesh.mesh_fields import Snapshot, in_zones, read_extended
from foamrom.discretisation.space import Space
from foamrom.equations.equation import BlockBasis
from foamrom.equations.friction import Strain, Zone, relative_viscosities, resistance_terms, stress_terms
from foamrom.equations.local_response import ResponseFit
from foamrom.equations.navier_stokes import Darcy
from foamrom.equations.terms import Term
from foamrom.errors import FoamromError
from foamrom.model.variables import VISCOSITY
from foamrom.openfoam.names import VELOCITY
from foamrom.openfoam.setup.viscosity import ViscosityLaw
from foamrom.progress import listener
from foamrom.workflow.preparation.cases import TrainingCase
from foamrom.workflow.preparation.other_fields import OtherFields

# So many snapshots tell the five coefficients of a point, and so many of them are in memory at once.
_SNAPSHOTS, _BATCH = 240, 8


def friction_terms(item: TrainingCase, velocity: BlockBasis, sampling: Sampling, others: OtherFields) -> list[Term]:
    """Collective."""
    mesh = others.reader.mesh
    space = velocity.space
    law = item.viscosity_law
    terms: list[Term] = []
    # Zones whose resistance goes with the local viscosity, and with the speed.
    viscous: list[Zone] = []
    inertial: list[Zone] = []
    in_plane = np.ix_(mesh.axes, mesh.axes)
    for porous in item.porous_zones:
        points = np.flatnonzero(sampling.of_cells(in_zones(mesh, item.case, porous.cell_zones)))
        darcy = np.array(porous.resistance)[in_plane]
        if law and law.is_transport_model:
            viscous.append(Zone(space, points, darcy))
        else:
            terms.append(Darcy(space, points, darcy))
        if np.any(porous.forchheimer):
            inertial.append(Zone(space, points, np.array(porous.forchheimer)[in_plane] / 2))
    if not law and not inertial:
        return terms

    strain = _strain(space, sampling)
    mean = np.ascontiguousarray(velocity.fields[..., :1])
    fitted = [*viscous, *inertial, *([strain] if law else [])]
    fits = {sites: ResponseFit(sites.arguments(mean)[..., 0]) for sites in fitted}
    for velocities, viscosities in _samples(law, strain, sampling, others):
        for zone in inertial:
            fits[zone].add(zone.arguments(velocities), np.linalg.norm(zone.arguments(velocities), axis=1))
        for zone in viscous:
            fits[zone].add(zone.arguments(velocities), viscosities[zone.points])
        if law:
            fits[strain].add(strain.arguments(velocities), viscosities)

    for zone in (*viscous, *inertial):
        terms += resistance_terms(zone, fits[zone].response(), (VISCOSITY,) if zone in viscous else ())
    if law:
        terms += stress_terms(strain, fits[strain].response(), (VISCOSITY,), beside=1.0)
    return terms


def mean_viscosity(item: TrainingCase, space: Space, sampling: Sampling, others: OtherFields) -> Floats | None:
    """Over ν and extended, if a scalar's ν/Pr follows it. `space` is the velocity's. Collective."""
    if not (law := item.viscosity_law) or not law.is_transport_model:
        return None
    strain = _strain(space, sampling)
    total = np.zeros(space.gradient.width)
    count = 0
    for _, viscosities in _samples(law, strain, sampling, others):
        total += viscosities.sum(axis=1)
        count += viscosities.shape[1]
    return strain.on_faces(total / count)


def _strain(space: Space, sampling: Sampling) -> Strain:
    return Strain(space) if isinstance(sampling, GridSampling) else Strain.on_mesh(space, sampling.mesh)


def _samples(
    law: ViscosityLaw | None, strain: Strain, sampling: Sampling, others: OtherFields
) -> Iterator[tuple[Floats, Floats]]:
    """For a few snapshots at a time, on the model's points and ghosts: the velocity, and the viscosity over ν."""
    mesh = others.reader.mesh
    if law and not others.has(law.source):
        raise FoamromError(
            f"{others.snapshots[0][0].path}: too few snapshots have the field {law.source}, from which the viscosity "
            f"of {law.name} must be read. Restore it, or give a -time in which the solver wrote it."
        )
    snapshots = _spread(others.snapshots_of(law.source) if law else others.snapshots)
    on_mesh = strain
    if law and isinstance(sampling, GridSampling):
        on_mesh = Strain.on_mesh(finite_volume_space(mesh, np.empty(0, int), np.empty(0, int)), mesh)

    def read(name: str, batch: Sequence[Snapshot]) -> Floats:
        return np.stack([read_extended(mesh, *snapshot, name) for snapshot in batch], axis=2)

    with listener().task("Fitting the friction", len(snapshots)) as advance:
        for first in range(0, len(snapshots), _BATCH):
            batch = snapshots[first : first + _BATCH]
            velocities = flow_components(mesh, read(VELOCITY, batch))
            viscosities = np.ones((len(velocities), 1))
            if law:
                causes = on_mesh.gradients(velocities) if law.constants else read(law.field, batch)
                viscosities = relative_viscosities(law, causes)
            yield _at_points(velocities, sampling, strain.space), _at_points(viscosities, sampling, strain.space)
            advance(len(batch))


def _spread(snapshots: Sequence[Snapshot]) -> Sequence[Snapshot]:
    """Steps of the golden ratio keep them from falling on a few phases of a cycle."""
    if len(snapshots) <= _SNAPSHOTS:
        return snapshots
    places = len(snapshots) * (np.arange(_SNAPSHOTS) * (np.sqrt(5) - 1) / 2 % 1)
    return [snapshots[number] for number in np.unique(places.astype(int))]


def _at_points(extended: Floats, sampling: Sampling, space: Space) -> Floats:
    return sampling.sample(extended, space.ghosts) if isinstance(sampling, GridSampling) else extended
