"""Convection as the solver has it: each face's flux F carries the face value of the solver's scheme.

    N(u, v) = -(1/V) Σ_faces F(u) (v_face - v_cell)

An upwind value is the mean of the values from both sides, plus half their jump times the sign of F. So the scheme damps
with |F|, which is no polynomial. On each face, |F| is taken as the straight line α + β F that fits the training best.

In a turning frame, F is relative to it. The frame's own part of F is a term apart, which is linear in v.
"""

from abc import abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from foamrom.arrays import Floats, Ints
from foamrom.compiler import compiled
from foamrom.discretisation.finite_volume.fluxes import Continuity
from foamrom.discretisation.mesh.local_mesh import LocalMesh
from foamrom.discretisation.space import Space
from foamrom.discretisation.stencil import Stencil
from foamrom.equations.frames import Frame
from foamrom.equations.terms import Batches, Bilinear, Linear, Term, point_batches
from foamrom.equations.upwinding import BLENDS
from foamrom.openfoam.names import VELOCITY
from foamrom.parallel.threads import single_threaded_blas, thread_map


@dataclass(frozen=True, eq=False)
class _Faces:
    """Those of a batch of cells, as (cells, slots). A cell with fewer faces has some without area."""

    cells: Ints
    numbers: Ints
    others: Ints
    signs: Floats  # 1 where the cell owns the face, else -1.
    areas: Floats  # (cells, slots, d), pointing out of the cell.
    shares: Floats  # The cell's weight in linear interpolation.
    #: To the face's centre from the cell's, and from the other's.
    own_ways: Floats
    other_ways: Floats

    @classmethod
    def of(cls, mesh: LocalMesh, cells: Ints) -> "_Faces":
        offsets, faces = mesh.cell_faces
        counts = (offsets[cells + 1] - offsets[cells])[:, None]
        slots = np.arange(counts.max())
        numbers = faces[offsets[cells, None] + np.minimum(slots, counts - 1)]
        is_owner = mesh.owners[numbers] == cells[:, None]
        others = np.where(is_owner, mesh.neighbours[numbers], mesh.owners[numbers])
        signs = np.where(is_owner, 1.0, -1.0) * (slots < counts)
        areas = signs[..., None] * mesh.areas.take(numbers, axis=0)
        centres = mesh.face_centres.take(numbers, axis=0)
        ways = centres - mesh.centres[cells, None], centres - mesh.centres.take(others, axis=0)
        near, far = (np.abs(np.einsum("nsk,nsk->ns", areas, way)) for way in ways)
        areas, *ways_in_plane = (part if len(mesh.axes) == 3 else part[..., mesh.axes] for part in (areas, *ways))
        return cls(cells, numbers, others, signs, areas, far / (near + far + 1e-300), *ways_in_plane)

    def fluxes(self, velocities: Floats) -> Floats:
        """(cells, slots, m)."""
        shares = self.shares[..., None]
        stencil = _two_sided(self.sides, shares * self.areas, (1 - shares) * self.areas, len(velocities))
        return stencil.contract(velocities).reshape(*self.others.shape, -1)

    @property
    def sides(self) -> Ints:
        """The cell and the one beyond each face, (cells, slots, 2)."""
        return np.stack(np.broadcast_arrays(self.cells[:, None], self.others), axis=2)


class _Rise(NamedTuple):
    """A face's value less its cell's, as weights (cells, slots) of three steps."""

    across: Floats  # From the cell to the other.
    own: Floats  # From the cell to the face, along its gradient.
    other: Floats  # From the other cell to the face, along that one's.

    def scaled(self, factors: Floats) -> "_Rise":
        return _Rise(*(factors * weights for weights in self))


def _two_sided(sides: Ints, own: Floats, other: Floats, width: int, is_summed: bool = False) -> Stencil:
    """With a row for each face, or for the sum over each cell's. The weights are (cells, slots, parts)."""
    offsets = np.arange(0, sides.size + 1, sides[0].size if is_summed else 2)
    weights = np.stack([own, other], axis=2).reshape(sides.size, -1)
    return Stencil(offsets, sides.astype(np.int32).ravel(), weights, width)


@dataclass(frozen=True, eq=False)
class _Scheme:
    mesh: LocalMesh
    space: Space
    name: str
    #: α and β for each face of the mesh. Empty for `linear`.
    floors: Floats
    leanings: Floats
    #: Without it, the fluxes are those of the interpolated velocities.
    continuity: Continuity | None = None

    def in_batches(self, function: Callable[[_Faces], tuple[Floats, ...]], width: int) -> Batches:
        return Batches(point_batches(self.mesh.size, width), lambda cells: function(_Faces.of(self.mesh, cells)))

    def fluxes(self, velocities: Floats) -> Callable[[_Faces], Floats]:
        """What gives them on some cells' faces, (cells, slots, m). Collective."""
        velocities = np.ascontiguousarray(velocities)
        if not (continuity := self.continuity):
            return lambda faces: faces.fluxes(velocities)
        potentials = continuity.potentials_of(velocities)

        def corrected(faces: _Faces) -> Floats:
            conductances = np.abs(faces.signs) * continuity.conductances[faces.numbers]
            rises = potentials[faces.others] - potentials[faces.cells, None]
            return faces.fluxes(velocities) - conductances[..., None] * rises

        return corrected

    def blends(self, faces: _Faces) -> Floats:
        """The upwind value's share of the face value. The boundary has a value of its own."""
        ghosts = faces.others - self.mesh.size
        on_boundary = ghosts >= 0
        on_boundary[on_boundary] = self.mesh.boundary.patches[ghosts[on_boundary]] >= 0
        return np.where(on_boundary, 0.0, BLENDS.get(self.name, 1.0))

    def rise(self, faces: _Faces) -> _Rise:
        """To the scheme's face value, with the β of the damping."""
        if self.name == "linear":
            return _Rise(1 - faces.shares, *np.zeros((2, *faces.shares.shape)))
        blends = self.blends(faces)
        own = blends * (1 + faces.signs * self.leanings[faces.numbers]) / 2
        return _Rise((1 - blends) * (1 - faces.shares) + blends - own, own, blends - own)

    def rises(self, extended: Floats) -> Callable[[_Faces, _Rise, bool], Floats]:
        """What gives them as (cells, slots, components, m), or their sums over the slots. Collective."""
        mesh = self.mesh
        gradient = self.space.gradient
        extended = np.ascontiguousarray(extended)
        beyond = None
        if self.name not in ("linear", "upwind"):
            beyond = self.space.ghosts.values_of(lambda rows: gradient.apply_at(rows, extended))

        def of(faces: _Faces, rise: _Rise, is_summed: bool) -> Floats:
            sides = faces.sides
            across = rise.across[..., None]
            result = _two_sided(sides, -across, across, len(extended), is_summed).times(extended)
            if beyond is not None:
                rows, places = np.unique(sides, return_inverse=True)
                slopes = gradient.apply_at(rows, extended)
                inner = rows.searchsorted(mesh.size)
                slopes[inner:] = beyond[rows[inner:] - mesh.size]
                weights = rise.own[..., None] * faces.own_ways, rise.other[..., None] * faces.other_ways
                _two_sided(places.reshape(sides.shape), *weights, len(rows), is_summed).add_to(result, slopes)
            return result if is_summed else result.reshape(*faces.others.shape, *extended.shape[1:])

        return of


@dataclass(frozen=True, eq=False)
class FaceConvection(Bilinear):
    """N(first, second), with the β F of the damping."""

    scheme: _Scheme
    #: The RMS of each mode's coefficient, which says where a change of the projected term does least harm.
    sizes: Floats

    def apply(self, first: Floats, second: Floats) -> Floats:
        volumes = self.scheme.space.volumes
        result = np.empty((len(volumes), second.shape[1], max(first.shape[2], second.shape[2])))

        def fill(cells: Ints, fluxes: Floats, rises: Floats) -> None:
            result[cells] = np.einsum("nsm,nscm->ncm", fluxes / -volumes[cells, None, None], rises)

        self.factors(first, second).for_each(fill)
        return result

    def factors(self, first: Floats, second: Floats) -> Batches:
        """For some cells at a time: F (cells, slots, m), and v_face - v_cell (cells, slots, components, m)."""
        fluxes = self.scheme.fluxes(first)
        rises = self.scheme.rises(second)
        return self.scheme.in_batches(
            lambda faces: (fluxes(faces), rises(faces, self.scheme.rise(faces), False)),
            max(first.shape[2], second.shape[2]),
        )

    def on_open_faces(self, velocities: Floats, carried: Floats) -> tuple[Floats, Floats]:
        """Fluxes (faces, m) and values (faces, components, m) where any of the velocities cross the boundary."""
        mesh = self.scheme.mesh
        ghosts = np.flatnonzero(mesh.boundary.patches >= 0)
        areas = mesh.areas[mesh.boundary_faces][ghosts][:, mesh.axes]
        values = carried[mesh.size + ghosts]
        fluxes = np.einsum("fk,fkm->fm", areas, velocities[mesh.size + ghosts])
        return fluxes[fluxes.any(axis=1)], values[fluxes.any(axis=1)]


@dataclass(frozen=True, eq=False)
class FaceLinear(Linear):
    """A sum of rises over each cell's faces, over its volume."""

    scheme: _Scheme

    def apply(self, extended: Floats) -> Floats:
        volumes = self.scheme.space.volumes
        result = np.empty((len(volumes), *extended.shape[1:]))

        def fill(cells: Ints, integrals: Floats) -> None:
            result[cells] = integrals / volumes[cells, None, None]

        self.integrals(extended).for_each(fill)
        return result

    def integrals(self, extended: Floats) -> Batches:
        """For some cells at a time: the sums, (cells, components, m). Collective."""
        rises = self.scheme.rises(extended)
        return self.scheme.in_batches(lambda faces: (rises(faces, self._rise(faces), True),), extended.shape[2])

    @abstractmethod
    def _rise(self, faces: _Faces) -> _Rise: ...


@dataclass(frozen=True, eq=False)
class UpwindDamping(FaceLinear):
    """The α of the damping."""

    def _rise(self, faces: _Faces) -> _Rise:
        """From the cell's side of each face to the other's."""
        weights = np.abs(faces.signs) * self.scheme.blends(faces) * self.scheme.floors[faces.numbers] / 2
        return _Rise(weights, -weights, weights)


@dataclass(frozen=True, eq=False)
class FrameFlux(FaceLinear):
    """-N(Ω w, v), which makes the convection relative to a frame."""

    fluxes: Floats  # Of Ω w, for each face of the mesh.

    def _rise(self, faces: _Faces) -> _Rise:
        return self.scheme.rise(faces).scaled(faces.signs * self.fluxes[faces.numbers])


def face_convection(
    mesh: LocalMesh,
    space: Space,
    name: str,
    basis: Floats,
    samples: Floats,
    modes: int,
    carried: str = VELOCITY,
    frames: Sequence[Frame] = (),
    continuity: Continuity | None = None,
) -> list[Term]:
    """The terms of the scheme `name`, for the `carried` block on its `space`.

    The rows of `samples` are the factors of the velocity's `basis` in typical snapshots.
    """
    sizes = np.sqrt(np.mean(samples[:, -modes:] ** 2, axis=0))
    scheme = _Scheme(mesh, space, name, np.empty(0), np.empty(0), continuity)
    of_frames = {frame: frame.fluxes(mesh) for frame in frames}
    damping = []
    if name != "linear":
        scheme = _fitted(scheme, basis, samples, of_frames)
        damping = [UpwindDamping(scheme, reads=(carried,), feeds=carried)]
    relative = [
        FrameFlux(scheme, factor * fluxes, reads=(carried,), feeds=carried, coefficient=coefficient)
        for frame, fluxes in of_frames.items()
        for coefficient, factor in frame.speed_parts()
    ]
    return [FaceConvection(scheme, sizes, reads=(VELOCITY, carried), feeds=carried), *damping, *relative]


def _fitted(scheme: _Scheme, basis: Floats, samples: Floats, of_frames: Mapping[Frame, Floats]) -> _Scheme:
    """With the α and β of the flux that is relative to the frames."""
    floors, leanings = np.zeros((2, len(scheme.mesh.owners)))
    of_basis = scheme.fluxes(basis)

    def fit(cells: Ints) -> None:
        faces = _Faces.of(scheme.mesh, cells)
        # Each face once.
        is_taken = (faces.signs != 0) & (faces.others > faces.cells[:, None])
        numbers = faces.numbers[is_taken]
        fluxes = (faces.signs[is_taken, None] * of_basis(faces)[is_taken]) @ samples.T
        for frame, of_frame in of_frames.items():
            fluxes -= np.outer(of_frame[numbers], frame.speeds(samples))
        floors[numbers], leanings[numbers] = _lines(fluxes)

    with single_threaded_blas():
        thread_map(fit, point_batches(scheme.mesh.size, basis.shape[2]))
    return replace(scheme, floors=floors, leanings=leanings)


@compiled
def _lines(fluxes: Floats) -> tuple[Floats, Floats]:
    """α and β for each row."""
    floors, slopes = np.empty(len(fluxes)), np.empty(len(fluxes))
    count = fluxes.shape[1]
    for face in range(len(fluxes)):
        mean, size, variance, covariance = 0.0, 0.0, 0.0, 0.0
        for k in range(count):
            mean += fluxes[face, k]
        mean /= count
        for k in range(count):
            size += abs(fluxes[face, k])
            variance += (fluxes[face, k] - mean) ** 2
            covariance += (fluxes[face, k] - mean) * abs(fluxes[face, k])
        # This makes the line |F| itself where F is steady.
        steady = count * (1e-12 * mean**2 + 1e-300)
        slopes[face] = (covariance + steady * np.sign(mean)) / (variance + steady)
        floors[face] = max(size / count - slopes[face] * mean, 0.0)
    return floors, slopes
