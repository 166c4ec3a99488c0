"""Outputs, each written once as a functional of the fields.

`measure` takes it of a snapshot, and `projection/output_forms.py` of the model's fields, which gives a polynomial of z.
Whatever takes a mesh or a region is collective.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from foamrom.arrays import Floats, Ints
from foamrom.discretisation.finite_volume.gauss import viscous_forces
from foamrom.discretisation.mesh.local_mesh import LocalMesh
from foamrom.discretisation.mesh.regions import Faces, Region, faces_of_patches, outer_patches
from foamrom.equations.friction import relative_viscosities, viscosity_causes
from foamrom.model.variables import VISCOSITY, Coefficient, Parameters, value_of
from foamrom.openfoam.case.zones import FLUX
from foamrom.openfoam.names import EDDY_VISCOSITY, PRESSURE, VELOCITY
from foamrom.openfoam.setup.viscosity import ViscosityLaw
from foamrom.parallel.communicator import Communicator

#: A field's name, and what takes it to a region's places.
Factor = tuple[str, Callable[[Floats], Floats]]


@dataclass(frozen=True, eq=False)
class Integral:
    """Linear in each of the at most two fields that it `reads`.

    The form takes them extended, (n + ghosts, components, m), and gives this rank's share, (rows, m, ...), with an axis
    for each. Where there is no flux to read, as in the model, the velocity stands in for it.
    """

    form: Callable[..., Floats]
    reads: tuple[str, ...]
    coefficient: Coefficient = ()
    #: A field that the form takes first, as one column. The model holds it at its mean. Without it, the integral is 0.
    weight: str = ""

    def measured(self, fields: Mapping[str, Floats], parameters: Parameters, comm: Communicator) -> Floats:
        names = [VELOCITY if name == FLUX and name not in fields else name for name in self.reads]
        if not all(name in fields for name in names):
            return np.full(1, np.nan)
        if self.weight and self.weight not in fields:
            return np.zeros(1)
        weights = [fields[self.weight]] if self.weight else []
        share = self.form(*weights, *(fields[name][..., None] for name in names))
        return value_of(self.coefficient, parameters) * comm.sum(share).ravel()


@dataclass(frozen=True, eq=False)
class Functional:
    """The sum of its parts, or a formula of their values. The model takes the first part as a formula's first guess."""

    names: Sequence[str]
    parts: "Sequence[Integral | Functional]"
    formula: Callable[..., Floats] | None = None
    #: Whether it rests on the thin layer at a wall, which counts for little in the choice of the modes.
    needs_wall_layer: bool = False
    #: Whether it reads no more than the patches and the cells next to them.
    is_on_patches: bool = False
    #: Whether its formula is the second part over the third.
    is_ratio: bool = False

    @property
    def reads(self) -> tuple[str, ...]:
        return tuple(name for part in self.parts for name in part.reads)

    def measured(self, fields: Mapping[str, Floats], parameters: Parameters, comm: Communicator) -> Floats:
        values = [part.measured(fields, parameters, comm) for part in self.parts]
        with np.errstate(all="ignore"):
            return (self.formula(*values) if self.formula else sum(values)) + np.zeros(len(self.names))


def measure(
    functionals: Iterable[Functional], fields: Mapping[str, Floats], parameters: Parameters, comm: Communicator
) -> dict[str, float]:
    """By name, on one snapshot's `fields`. What these cannot tell is left out."""
    return {
        name: float(value)
        for functional in functionals
        for name, value in zip(functional.names, functional.measured(fields, parameters, comm), strict=True)
        if np.isfinite(value)
    }


def probe(names: Sequence[str], field: str, cells: Ints, components: Sequence[int] | slice = slice(None)) -> Functional:
    """`cells` holds one on the rank that has the probe, and none elsewhere."""
    return Functional(names, [Integral(lambda values: values[cells].sum(axis=0)[components], (field,))])


def loads(
    names: Sequence[str],
    mesh: LocalMesh,
    faces: Faces,
    centre: Floats,
    axes: Floats,
    ambient: float = 0.0,
    density: float = 1.0,
    law: ViscosityLaw | None = None,
) -> Functional:
    """`axes` (names, 6) times the force on the faces and its moment about the centre, with p above `ambient`.

    All is over density. The `density`, here and below, is that of a solver that stores p in Pa and a flux of mass.
    """
    areas, arms = faces.areas[..., None], (mesh.centres[faces.rows] - centre)[..., None]
    viscous = partial(viscous_forces, mesh, faces)
    is_solved = np.isin(range(3), mesh.axes)[:, None]

    def total(forces: Floats) -> Floats:
        forces = forces * is_solved  # Across a 2D mesh there is only rounding.
        return axes @ np.concatenate([forces.sum(axis=0), np.cross(arms, forces, axis=1).sum(axis=0)])

    def non_newtonian(law: ViscosityLaw) -> Functional:
        """The first guess is the mean flow's stress. One linear in u would magnify errors where the shear is weak."""

        def form(source: Floats, u: Floats) -> Floats:
            return total(relative_viscosities(law, viscosity_causes(law, mesh, faces, source))[..., None] * viscous(u))

        def of_mean(mean: Floats) -> Floats:
            return form(mean[..., None], mean[..., None])[:, 0] if law.constants else np.zeros(len(names))

        parts = [Integral(of_mean, (), (VISCOSITY,), VELOCITY), Integral(form, (law.source, VELOCITY), (VISCOSITY,))]
        return Functional(names, parts, lambda _, measured: measured)

    parts: list[Integral | Functional] = [
        Integral(lambda: total(-ambient * areas)[:, 0], ()),
        Integral(lambda p: total(areas / density * faces.values(p)), (PRESSURE,)),
        non_newtonian(law) if law else Integral(lambda u: total(viscous(u)), (VELOCITY,), (VISCOSITY,)),
        Integral(lambda nut, u: total(nut[faces.rows, None] * viscous(u)), (VELOCITY,), weight=EDDY_VISCOSITY),
    ]
    return Functional(names, parts, needs_wall_layer=True)


def weighted_sum(weights: Floats, *factors: Factor) -> Integral:
    """Over a region's places, of one field or of a scalar times one."""

    def form(*fields: Floats) -> Floats:
        *scalar, values = (sample(field) for (_, sample), field in zip(factors, fields, strict=True))
        if not scalar:
            return np.tensordot(weights, values, 1)
        return np.tensordot(weights[:, None] * scalar[0][:, 0], values, (0, 0)).swapaxes(0, 1)

    return Integral(form, tuple(name for name, _ in factors))


def mean(
    names: Sequence[str], region: Region, weights: Floats, field: Factor, by: Factor | None = None, scale: float = 1.0
) -> Functional:
    """With fixed `weights`, and perhaps weighted `by` a further field, such as the flux."""
    plain = weighted_sum(scale * weights / region.comm.sum(weights.sum()), field)
    if by is None:
        return Functional(names, [plain])
    parts = [plain, weighted_sum(scale * weights, by, field), weighted_sum(weights, by)]
    return Functional(names, parts, lambda _, weighted, total: weighted / total, is_ratio=True)


def flow_rate(
    name: str,
    mesh: LocalMesh,
    patches: Sequence[str],
    free_patches: Sequence[str],
    scale: float = 1.0,
    density: float = 1.0,
) -> Functional:
    """Out of the domain. Where the velocity is free, its values on the faces do not balance the flow as the flux does.

    So the `free_patches` share out what is left over, by area. One alone then needs no flux, and takes all that enters.
    """
    faces = faces_of_patches(mesh, patches, density)
    boundary = faces_of_patches(mesh, outer_patches(mesh), density)
    free_area = faces_of_patches(mesh, free_patches).size
    share = faces_of_patches(mesh, [name for name in free_patches if name in patches]).size / (free_area or 1.0)
    field = FLUX if 0 < share < 1 else VELOCITY
    parts = [weighted_sum(scale * faces.counts, (field, faces.fluxes))]
    if share:
        parts.append(weighted_sum(-scale * share * boundary.counts, (field, boundary.fluxes)))
    return Functional([name], parts)


@dataclass(frozen=True)
class Diffusivity:
    """`constant` + `of_viscosity` ν + `of_field` times the field of that name."""

    constant: float = 0.0
    of_viscosity: float = 0.0
    of_field: float = 0.0
    field: str = ""


def diffused_in(mesh: LocalMesh, patch: str, scalar: str, diffusivity: Diffusivity) -> list[Integral]:
    """Through a patch, with the solver's own gradient: from the cell to the face, along the normal."""
    faces = faces_of_patches(mesh, [patch])
    cells = mesh.owners[mesh.boundary_faces][faces.other_rows - mesh.size]
    spans = np.abs(np.sum(faces.areas * (mesh.centres[faces.rows] - mesh.centres[cells]), axis=1))
    conductances = faces.sizes**2 / np.maximum(spans, 1e-300)

    def flow(factors: Floats | float, fields: Floats) -> Floats:
        return np.tensordot(factors * conductances, fields[faces.rows] - fields[cells], 1)

    def turbulent_flow(eddies: Floats, fields: Floats) -> Floats:
        return flow(diffusivity.of_field * eddies[faces.rows, 0], fields)

    parts = [Integral(partial(flow, diffusivity.constant), (scalar,))]
    if diffusivity.of_viscosity:
        parts.append(Integral(partial(flow, diffusivity.of_viscosity), (scalar,), (VISCOSITY,)))
    if diffusivity.of_field:
        parts.append(Integral(turbulent_flow, (scalar,), weight=diffusivity.field))
    return parts


def carried_in(
    mesh: LocalMesh, patch: str, scalar: str, level: float, free_patches: Sequence[str], density: float = 1.0
) -> "list[Integral | Functional]":
    """By the flow through a patch.

    The scalar's usual `level`, such as 300 K, would magnify any error of the flux. So that much of it goes with the
    flow rates, which balance.
    """
    faces = faces_of_patches(mesh, [patch], density)
    flux = FLUX, faces.fluxes
    return [
        weighted_sum(-faces.counts, flux, (scalar, faces.values)),
        weighted_sum(level * faces.counts, flux),
        flow_rate("", mesh, [patch], free_patches, -level, density),
    ]


def pressure_rise(
    name: str, inlets: Faces, outlets: Faces, pressure: str = PRESSURE, density: float = 1.0
) -> Functional:
    """Of p + |u|²/2, from its mean over the inlets' area to that over the outlets'."""

    def total_pressure(faces: Faces, sign: float) -> list[Integral]:
        weights = sign * faces.sizes / faces.size

        def dynamic(u: Floats, v: Floats) -> Floats:
            return np.tensordot(weights[:, None, None] / 2 * faces.values(u), faces.values(v), ((0, 1), (0, 1)))[None]

        return [weighted_sum(weights / density, (pressure, faces.values)), Integral(dynamic, (VELOCITY, VELOCITY))]

    return Functional([name], total_pressure(outlets, 1.0) + total_pressure(inlets, -1.0))
