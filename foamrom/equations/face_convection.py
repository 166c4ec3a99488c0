"""Convection as the solver has it: each face's flux F carries the face value of the solver's scheme.

    N(u, v) = -(1/V) Σ_faces F(u) (v_face - v_cell)

An upwind value is the mean of the values from both sides, plus half their jump times the sign of F. So the scheme damps
with |F|, which is no polynomial. On each face, |F| is taken as the straight line α + β F that fits the training best.

In a turning frame, F is relative to it. The frame's own part of F is a term apart, which is linear in v.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from foamrom.arrays import Floats, Ints
from foamrom.discretisation.finite_volume.fluxes import Continuity
from foamrom.discretisation.mesh.local_mesh import LocalMesh
from foamrom.discretisation.space import Space
from foamrom.equations.frames import Frame
from foamrom.equations.terms import Bilinear, Linear, Term
from foamrom.equations.upwinding import BLENDS
from foamrom.openfoam.names import VELOCITY

# Cells times fields in one batch.
_BATCH_VALUES = 2**16


@dataclass(frozen=True, eq=False)
class _Faces:
    """Those of a batch of cells, as (cells, slots). A cell with fewer faces has some without area."""

    cells: Ints
    numbers: Ints
    others: Ints
    signs: Floats  # 1 where the cell owns the face, else -1.
    areas: Floats  # (cells, slots, d), pointing out of the cell.
    shares: Floats  # The cell's weight in linear interpolation.

    @classmethod
    def of(cls, mesh: LocalMesh, cells: Ints) -> "_Faces":
        offsets, faces = mesh.cell_faces
        counts = (offsets[cells + 1] - offsets[cells])[:, None]
        slots = np.arange(counts.max())
        numbers = faces[offsets[cells, None] + np.minimum(slots, counts - 1)]
        is_owner = mesh.owners[numbers] == cells[:, None]
        others = np.where(is_owner, mesh.neighbours[numbers], mesh.owners[numbers])
        signs = np.where(is_owner, 1.0, -1.0) * (slots < counts)
        areas = signs[..., None] * mesh.areas[numbers]
        near = np.abs(np.vecdot(areas, mesh.face_centres[numbers] - mesh.centres[cells, None]))
        far = np.abs(np.vecdot(areas, mesh.centres[others] - mesh.face_centres[numbers]))
        return cls(cells, numbers, others, signs, areas[..., mesh.axes], far / (near + far + 1e-300))

    def linear_rises(self, extended: Floats) -> Floats:
        """From the cell to the interpolated value on each face, (cells, slots, components, m)."""
        return (1 - self.shares)[..., None, None] * (extended[self.others] - extended[self.cells, None])

    def fluxes(self, velocities: Floats) -> Floats:
        """(cells, slots, m)."""
        return (self.areas[..., None, :] @ (velocities[self.cells, None] + self.linear_rises(velocities)))[..., 0, :]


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

    def batches(self, width: int) -> Iterator[_Faces]:
        size = max(_BATCH_VALUES // width, 128)
        for first in range(0, self.mesh.size, size):
            yield _Faces.of(self.mesh, np.arange(first, min(first + size, self.mesh.size)))

    def fluxes(self, velocities: Floats) -> Callable[[_Faces], Floats]:
        """What gives them on some cells' faces, (cells, slots, m). Collective."""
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

    def sides(self, extended: Floats) -> Callable[[_Faces], tuple[Floats, Floats]]:
        """What gives the rises from the cell to each face's value from its own side, and from the other. Collective."""
        mesh = self.mesh
        gradient = self.space.gradient
        beyond = None
        if self.name != "upwind":
            beyond = self.space.ghosts.values_of(lambda rows: gradient.apply_at(rows, extended))

        def of(faces: _Faces) -> tuple[Floats, Floats]:
            across = extended[faces.others] - extended[faces.cells, None]
            if beyond is None:
                return np.zeros_like(across), across
            rows = np.union1d(faces.cells, faces.others)
            inner, outer = np.split(rows, [rows.searchsorted(mesh.size)])
            slopes = np.concatenate([gradient.apply_at(inner, extended), beyond[outer - mesh.size]])

            def extrapolated(cells: Ints) -> Floats:
                ways = (mesh.face_centres[faces.numbers] - mesh.centres[cells])[..., None, mesh.axes]
                in_cells = slopes[rows.searchsorted(cells)].reshape(*cells.shape, len(mesh.axes), -1)
                return (ways @ in_cells).reshape(across.shape)

            return extrapolated(faces.cells[:, None]), across + extrapolated(faces.others)

        return of

    def rises(self, extended: Floats) -> Iterator[tuple[_Faces, Floats]]:
        """v_face - v_cell with the β of the damping, (cells, slots, components, m). Collective."""
        sides = self.sides(np.ascontiguousarray(extended)) if self.name != "linear" else None
        for faces in self.batches(extended.shape[2]):
            rises = faces.linear_rises(extended)
            if sides:
                own, other = sides(faces)
                own_share = (1 + faces.signs * self.leanings[faces.numbers])[..., None, None] / 2
                rises += self.blends(faces)[..., None, None] * (other + own_share * (own - other) - rises)
            yield faces, rises


@dataclass(frozen=True, eq=False)
class FaceConvection(Bilinear):
    """N(first, second), with the β F of the damping."""

    scheme: _Scheme
    #: The RMS of each mode's coefficient, which says where a change of the projected term does least harm.
    sizes: Floats

    def apply(self, first: Floats, second: Floats) -> Floats:
        volumes = self.scheme.space.volumes
        result = np.empty((len(volumes), second.shape[1], max(first.shape[2], second.shape[2])))
        for cells, fluxes, rises in self.factors(first, second):
            result[cells] = -np.sum(fluxes[:, :, None] * rises, axis=1) / volumes[cells, None, None]
        return result

    def factors(self, first: Floats, second: Floats) -> Iterator[tuple[Ints, Floats, Floats]]:
        """For some cells at a time: F (cells, slots, m), and v_face - v_cell (cells, slots, components, m)."""
        fluxes = self.scheme.fluxes(first)
        for faces, rises in self.scheme.rises(second):
            yield faces.cells, fluxes(faces), rises

    def on_open_faces(self, velocities: Floats, carried: Floats) -> tuple[Floats, Floats]:
        """Fluxes (faces, m) and values (faces, components, m) where any of the velocities cross the boundary."""
        mesh = self.scheme.mesh
        ghosts = np.flatnonzero(mesh.boundary.patches >= 0)
        areas = mesh.areas[mesh.boundary_faces][ghosts][:, mesh.axes]
        values = carried[mesh.size + ghosts]
        fluxes = np.einsum("fk,fkm->fm", areas, velocities[mesh.size + ghosts])
        return fluxes[fluxes.any(axis=1)], values[fluxes.any(axis=1)]


@dataclass(frozen=True, eq=False)
class UpwindDamping(Linear):
    """The α of the damping."""

    scheme: _Scheme

    def apply(self, extended: Floats) -> Floats:
        scheme = self.scheme
        sides = scheme.sides(extended)
        result = np.empty((scheme.space.size, *extended.shape[1:]))
        for faces in scheme.batches(extended.shape[2]):
            own, other = sides(faces)
            weights = np.abs(faces.signs) * scheme.blends(faces) * scheme.floors[faces.numbers] / 2
            result[faces.cells] = np.einsum(
                "ns,nscm->ncm", weights / scheme.space.volumes[faces.cells, None], other - own
            )
        return result


@dataclass(frozen=True, eq=False)
class FrameFlux(Linear):
    """-N(Ω w, v), which makes the convection relative to a frame."""

    scheme: _Scheme
    fluxes: Floats  # Of Ω w, for each face of the mesh.

    def apply(self, extended: Floats) -> Floats:
        volumes = self.scheme.space.volumes
        result = np.empty((len(volumes), *extended.shape[1:]))
        for faces, rises in self.scheme.rises(extended):
            weights = faces.signs * self.fluxes[faces.numbers] / volumes[faces.cells, None]
            result[faces.cells] = np.einsum("ns,nscm->ncm", weights, rises)
        return result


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
    for faces in scheme.batches(len(samples)):
        is_real = faces.signs != 0
        numbers = faces.numbers[is_real]
        fluxes = (faces.signs[..., None] * of_basis(faces))[is_real] @ samples.T
        for frame, of_frame in of_frames.items():
            fluxes -= np.outer(of_frame[numbers], frame.speeds(samples))
        mean = fluxes.mean(axis=1)
        # The last term makes the line |F| itself where F is steady.
        steady = 1e-12 * mean**2 + 1e-300
        covariance = np.mean((fluxes - mean[:, None]) * np.abs(fluxes), axis=1)
        slopes = (covariance + steady * np.sign(mean)) / (fluxes.var(axis=1) + steady)
        leanings[numbers] = slopes
        floors[numbers] = np.maximum(np.abs(fluxes).mean(axis=1) - slopes * mean, 0.0)
    return replace(scheme, floors=floors, leanings=leanings)
