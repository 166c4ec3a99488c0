"""Friction that is no polynomial of the velocity: a viscosity that follows the flow, and Forchheimer's resistance.

Each is the force of a `Response` to something linear in the velocity: the strain, or the velocity itself. Its constant
and linear parts are terms like any other. Its quadratic part is small beside convection, and would take r² fields in
the memory term. So like a term on the boundary it gives its integrals, and is left out there. All is collective.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from foamrom.arrays import Floats, Ints
from foamrom.discretisation.finite_volume.gauss import face_gradients, strain_rates
from foamrom.discretisation.mesh.local_mesh import LocalMesh
from foamrom.discretisation.mesh.piece import unit_vectors
from foamrom.discretisation.mesh.regions import Faces
from foamrom.discretisation.space import Ghosts, Space
from foamrom.discretisation.stencil import Stencil
from foamrom.equations.local_response import Response
from foamrom.equations.navier_stokes import EddyViscosity
from foamrom.equations.terms import Bilinear, Constant, Linear, Term
from foamrom.model.variables import Coefficient
from foamrom.openfoam.setup.viscosity import ViscosityLaw

# So many points at a time for all fields of a basis, and so many fields at a time for all points.
_POINTS, _FIELDS = 512, 4


@dataclass(frozen=True, eq=False)
class Sites(ABC):
    """The p points at which a response acts: its argument s there, (p, c, m), and the force that it exerts."""

    space: Space

    @property
    @abstractmethod
    def cells(self) -> Ints:
        """Those that feel the force."""

    @abstractmethod
    def arguments(self, velocities: Floats) -> Floats:
        """Of extended velocities."""

    @abstractmethod
    def arguments_transposed(self, values: Floats) -> Floats: ...

    @abstractmethod
    def force(self, responses: Floats) -> Floats:
        """(n, d, m)."""

    @abstractmethod
    def force_transposed(self, fields: Floats) -> Floats: ...

    @abstractmethod
    def batches(self, velocities: Floats, tests: Floats) -> Iterator[tuple[slice, Floats, Floats]]:
        """For some points at a time: `arguments`, and `force_transposed` of the tests times the volumes."""


@dataclass(frozen=True, eq=False)
class Zone(Sites):
    """s is the velocity on the points of a porous zone, and the force is minus a matrix times the response."""

    points: Ints
    resistance: Floats  # (d, d)

    @property
    def cells(self) -> Ints:
        return self.points

    def arguments(self, velocities: Floats) -> Floats:
        return velocities[self.points]

    def arguments_transposed(self, values: Floats) -> Floats:
        return self._placed(values, self.space.size + self.space.ghosts.size)

    def force(self, responses: Floats) -> Floats:
        return self._placed(-self.resistance @ responses, self.space.size)

    def force_transposed(self, fields: Floats) -> Floats:
        return -self.resistance.T @ fields[self.points]

    def batches(self, velocities: Floats, tests: Floats) -> Iterator[tuple[slice, Floats, Floats]]:
        for at in _slices(len(self.points)):
            points = self.points[at]
            yield at, velocities[points], -self.resistance.T @ (self.space.volumes[points, None, None] * tests[points])

    def _placed(self, values: Floats, rows: int) -> Floats:
        result = np.zeros((rows, *values.shape[1:]))
        result[self.points] = values
        return result


@dataclass(frozen=True, eq=False)
class Strain(Sites):
    """s is ∇u + ∇uᵀ less its trace, on the points and the ghosts. The force is the divergence of the response.

    As in OpenFOAM, a patch's face has the gradient of its cell, but its own derivative along the normal.
    """

    #: The ghosts that are such faces, and their cells. A grid has none.
    faces: Ints = field(default_factory=lambda: np.empty(0, int))
    owners: Ints = field(default_factory=lambda: np.empty(0, int))
    normals: Floats = field(default_factory=lambda: np.empty((0, 1)))
    distances: Floats = field(default_factory=lambda: np.empty(0))

    @classmethod
    def on_mesh(cls, space: Space, mesh: LocalMesh) -> "Strain":
        faces = np.flatnonzero(mesh.boundary.patches >= 0)
        owners = mesh.owners[mesh.boundary_faces][faces].astype(np.int64)
        normals = unit_vectors(mesh.areas[mesh.boundary_faces][faces])
        distances = np.abs(np.vecdot(normals, mesh.centres[mesh.size + faces] - mesh.centres[owners]))
        # A face without area has no normal.
        return cls(space, faces, owners, normals[:, list(mesh.axes)], np.where(distances > 0, distances, np.inf))

    @property
    def cells(self) -> Ints:
        return np.arange(self.space.size)

    def gradients(self, velocities: Floats) -> Floats:
        """Extended, (points, d, d, m)."""
        return np.concatenate([self.space.gradient.apply(velocities), self._ghost_gradients(velocities)])

    def gradients_transposed(self, tensors: Floats) -> Floats:
        rows = self.space.size + self.faces
        along_normal = np.einsum("fk,fkcm->fcm", self.normals, tensors[rows])
        folded = tensors.copy()
        folded[rows] -= self.normals[:, :, None, None] * along_normal[:, None]
        result = self.space.gradient.transposed.contract(self._free_ghosts.fold(folded))
        result[rows] += along_normal / self.distances[:, None, None]
        np.subtract.at(result, self.owners, along_normal / self.distances[:, None, None])
        return result

    def arguments(self, velocities: Floats) -> Floats:
        return deviatoric_strains(self.gradients(velocities))

    def arguments_transposed(self, values: Floats) -> Floats:
        return self.gradients_transposed(self._tensors(deviatoric_strains(self._tensors(values))))

    def force(self, responses: Floats) -> Floats:
        return self.space.gradient.contract(self._tensors(responses))

    def force_transposed(self, fields: Floats) -> Floats:
        return _flat(self.space.gradient.transposed.apply(fields))

    def batches(self, velocities: Floats, tests: Floats) -> Iterator[tuple[slice, Floats, Floats]]:
        gradient = self.space.gradient
        size = self.space.size
        velocities = np.ascontiguousarray(velocities)
        on_ghosts = self._ghost_gradients(velocities)
        volumes = np.repeat(self.space.volumes, np.diff(gradient.offsets))
        spreading = gradient.transposed_with(replace(gradient, weights=volumes[:, None] * gradient.weights))
        for at in (*_slices(size), *_slices(gradient.width, size)):
            rows = np.arange(at.start, at.stop)
            gradients = gradient.apply_at(rows, velocities) if at.start < size else on_ghosts[rows - size]
            yield at, deviatoric_strains(gradients), _flat(_applied_at(spreading, at, tests))

    def on_faces(self, viscosity: Floats) -> Floats:
        """An extended field whose mean of the cell's and the ghost's value is that on each patch's face."""
        result = viscosity.copy()
        result[self.space.size + self.faces] += viscosity[self.space.size + self.faces] - viscosity[self.owners]
        return result

    @cached_property
    def _free_ghosts(self) -> Ghosts:
        """A gradient does not vanish where the velocity is prescribed."""
        return replace(self.space.ghosts, fixed=np.empty(0, int))

    def _ghost_gradients(self, velocities: Floats) -> Floats:
        gradients = self._free_ghosts.values_of(lambda rows: self.space.gradient.apply_at(rows, velocities))
        rises = velocities[self.space.size + self.faces] - velocities[self.owners]
        missed = rises / self.distances[:, None, None] - np.einsum("fk,fkcm->fcm", self.normals, gradients[self.faces])
        gradients[self.faces] += self.normals[:, :, None, None] * missed[:, None]
        return gradients

    def _tensors(self, values: Floats) -> Floats:
        dimensions = self.space.gradient.weights.shape[1]
        return values.reshape(len(values), dimensions, dimensions, values.shape[2])


def deviatoric_strains(gradients: Floats) -> Floats:
    """From (points, d, d, m) to (points, d², m). As a map of tensors it is its own transpose."""
    strains = gradients + gradients.swapaxes(1, 2)
    traces = np.trace(gradients, axis1=1, axis2=2)
    for axis in range(gradients.shape[1]):
        strains[:, axis, axis] -= 2 / 3 * traces
    return _flat(strains)


def _flat(tensors: Floats) -> Floats:
    return tensors.reshape(len(tensors), tensors.shape[1] ** 2, tensors.shape[3])


def _slices(stop: int, start: int = 0) -> list[slice]:
    return [slice(first, min(first + _POINTS, stop)) for first in range(start, stop, _POINTS)]


def _applied_at(stencil: Stencil, rows: slice, fields: Floats) -> Floats:
    """`Stencil.apply_at` for fields that are a view, of which it would copy all."""
    part = stencil.part(rows)
    needed, columns = np.unique(part.columns, return_inverse=True)
    return replace(part, columns=columns.astype(np.int32), width=len(needed)).apply(fields[needed])


def _few_at_a_time(fields: Floats) -> Iterator[Floats]:
    """A field's gradient is several times its size."""
    return (np.ascontiguousarray(fields[..., first : first + _FIELDS]) for first in range(0, fields.shape[2], _FIELDS))


@dataclass(frozen=True, eq=False)
class LinearResponse(Linear):
    sites: Sites
    response: Response

    def apply(self, extended: Floats) -> Floats:
        return np.concatenate([self._force(part) for part in _few_at_a_time(extended)], axis=2)

    def transposed(self, fields: Floats) -> Floats:
        return np.concatenate([self._transposed_force(part) for part in _few_at_a_time(fields)], axis=2)

    def _force(self, extended: Floats) -> Floats:
        return self.sites.force(self.response.linear(self.sites.arguments(extended)))

    def _transposed_force(self, fields: Floats) -> Floats:
        return self.sites.arguments_transposed(self.response.linear(self.sites.force_transposed(fields)))


@dataclass(frozen=True, eq=False)
class LinearStress(LinearResponse):
    """Less ∇·(secant ∇u). A term of its own has that between neighbouring cells, as the solver does."""

    sites: Strain

    def _force(self, extended: Floats) -> Floats:
        gradients = self.sites.gradients(extended)
        stresses = self.response.linear(deviatoric_strains(gradients))
        return self.sites.force(stresses - self.response.secant[:, None, None] * _flat(gradients))

    def _transposed_force(self, fields: Floats) -> Floats:
        spread = self.sites.space.gradient.transposed.apply(fields)
        tensors = deviatoric_strains(self.response.linear(_flat(spread)).reshape(spread.shape)).reshape(spread.shape)
        return self.sites.gradients_transposed(tensors - self.response.secant[:, None, None, None] * spread)


@dataclass(frozen=True, eq=False)
class QuadraticResponse(Bilinear):
    sites: Sites
    response: Response
    cells: Ints = field(kw_only=True)

    def apply(self, first: Floats, second: Floats) -> Floats:
        responses = self.response.quadratic(self.sites.arguments(first), self.sites.arguments(second))
        return _integrals(self.sites, responses)

    def tested(self, basis: Floats, tests: Floats) -> Floats:
        """The integrals of the `tests` (points, d, k) with the field of each pair of basis fields, (k, m²)."""
        total = np.zeros((tests.shape[2], basis.shape[2], basis.shape[2]))
        for at, values, of_tests in self.sites.batches(basis, tests):
            self.response[at].add_tested_quadratic(total, of_tests, values)
        return self.sites.space.comm.sum(total).reshape(len(total), -1)


@dataclass(frozen=True, eq=False)
class _MeanProducts(Linear):
    """-N(u, ū) - N(ū, u), which N(u - ū, u - ū) has beside N(u, u) and a constant."""

    product: QuadraticResponse

    def apply(self, extended: Floats) -> Floats:
        sites = self.product.sites
        response = self.product.response
        mean = response.mean[..., None]
        parts = []
        for values in map(sites.arguments, _few_at_a_time(extended)):
            parts.append(_integrals(sites, -response.quadratic(values, mean) - response.quadratic(mean, values)))
        return np.concatenate(parts, axis=2)


def _integrals(sites: Sites, responses: Floats) -> Floats:
    """Of their force, over each of the cells that feel it."""
    return sites.space.volumes[sites.cells, None, None] * sites.force(responses)[sites.cells]


def _beside_the_linear_part(sites: Sites, response: Response, coefficient: Coefficient) -> list[Term]:
    mean = response.mean[..., None]
    product = QuadraticResponse(sites, response, cells=sites.cells, coefficient=coefficient)
    return [
        Constant(sites.force(response.offset()), coefficient=coefficient),
        product,
        _MeanProducts(product, cells=product.cells, coefficient=coefficient),
        Constant(_integrals(sites, response.quadratic(mean, mean)), cells=product.cells, coefficient=coefficient),
    ]


def resistance_terms(zone: Zone, response: Response, coefficient: Coefficient = ()) -> list[Term]:
    """-R w u, for the zone's matrix R."""
    linear = LinearResponse(zone, response, coefficient=coefficient)
    return [linear, *_beside_the_linear_part(zone, response, coefficient)]


def stress_terms(strain: Strain, response: Response, coefficient: Coefficient = (), beside: float = 0.0) -> list[Term]:
    """∇·(w (∇u + ∇uᵀ)), less the `beside` Δu that the equation has already."""
    return [
        EddyViscosity(strain.space, strain.on_faces(response.secant) - beside, coefficient=coefficient),
        LinearStress(strain, response, coefficient=coefficient),
        *_beside_the_linear_part(strain, response, coefficient),
    ]


def viscosity_causes(law: ViscosityLaw, mesh: LocalMesh, faces: Faces, sources: Floats) -> Floats:
    """On some patches, from the law's extended source fields and linear in them: gradients, or the written values."""
    return face_gradients(mesh, faces, sources) if law.constants else sources[faces.rows]


def relative_viscosities(law: ViscosityLaw, causes: Floats) -> Floats:
    """Over ν, (points, m)."""
    return (law.at(strain_rates(causes)) if law.constants else np.maximum(causes[:, 0], 0.0)) / law.nu
