"""Handing the velocity across a sliding interface, projected. All is collective.

The zones' own equations take the interface as an open boundary. Each of its faces adds, to the cell behind it,

    w (u_other - u_own),    w = the flux that enters there + the viscous conductance.

That is upwind convection and diffusion through the face. The jump is small wherever the two sides agree, so w need be
only the straight line in the inputs that fits the training. The pressure that one zone exerts on the other is left to
the calibration, which has the other side's traces for that.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array

from foamrom.arrays import Floats
from foamrom.basis.pod import mode_signs, spectrum
from foamrom.discretisation.mesh.interfaces import Side
from foamrom.discretisation.mesh.local_mesh import LocalMesh
from foamrom.discretisation.mesh.overlaps import find_overlaps
from foamrom.equations.equation import BlockBasis, State
from foamrom.errors import FoamromError
from foamrom.model.polynomial import Part, products_of
from foamrom.model.sliding import Handover
from foamrom.model.variables import Variables
from foamrom.openfoam.case.couples import rotation_about
from foamrom.openfoam.names import VELOCITY
from foamrom.parallel.communicator import on_root
from foamrom.progress import listener

#: A side gets traces until they miss this share of the RMS fluctuation that it sees, but no more than so many.
_MISSED, _MOST_TRACES = 3e-3, 48
#: The table has so many angles to a face's width, within these bounds.
_ANGLES_PER_FACE, _ANGLES = 2, (96, 720)
#: At every angle the smaller side must be covered this well, or the interface is no whole surface of revolution.
_LEAST_COVER = 0.8


@dataclass(frozen=True, eq=False)
class Crossing:
    """One way across an interface."""

    own: Side
    other: Side
    #: Seen from the own side, the other has turned by `senses` times the shafts' angles about this axis.
    origin: Floats
    axis: Floats
    senses: Floats


@dataclass(frozen=True, eq=False)
class Sliding:
    mesh: LocalMesh
    crossings: Sequence[Crossing]
    #: In each cell, with the mean turbulent part.
    viscosities: Floats
    #: The factors of the velocity's basis in typical snapshots.
    samples: Floats


def turning(variables: Variables) -> list[Part]:
    """The equations of the shafts' angles."""
    parts: list[Part] = []
    for number, shaft in enumerate(variables.shafts):
        rows = np.zeros((variables.modes, 2))
        rows[2 * number : 2 * number + 2] = [[0.0, -1.0], [1.0, 0.0]]
        places = 1 + variables.state_places.start + 2 * number + np.arange(2)[:, None]
        parts.append(((), places, shaft.speed * rows))
        if shaft.name in variables.inputs:
            parts.append(((shaft.name,), places, rows))
    return parts


def projected_handover(sliding: Sliding, state: State, tests: BlockBasis) -> tuple[Part, Handover]:
    """The part in u_own, which is a polynomial, and that in u_other."""
    mesh = sliding.mesh
    variables = state.variables
    basis = state.bases[VELOCITY]
    places = variables.of_block(VELOCITY)
    factors = sliding.samples[:, : 1 + len(variables.inputs)]
    shaft_angles = variables.angles(sliding.samples[:, factors.shape[1] :])
    count = _angle_count(sliding.crossings)
    own_parts, traces, senses, columns = [], [], [], []
    for crossing in sliding.crossings:
        own, other = (_in_cells(mesh, side, basis.fields) for side in (crossing.own, crossing.other))
        tested = _in_cells(mesh, crossing.own, tests.modes)
        weights = _weights(
            crossing, mesh.axes, own, _in_cells(mesh, crossing.own, sliding.viscosities), sliding.samples, factors
        )
        view = _View(crossing, mesh.axes, other, count)
        nearest = np.round(shaft_angles @ crossing.senses * count / (2 * np.pi)).astype(int) % count
        shapes, table, cover = on_root(mesh.comm, lambda: view.traces(weights[:, 0], sliding.samples, nearest))  # noqa: B023
        weighted = np.einsum("fg,fci->gifc", weights, tested)
        own_parts.append(-np.tensordot(weighted, cover[:, None, None] * own, 2))
        columns.append(np.tensordot(weighted, shapes, 2))
        traces.append(np.zeros((*table.shape[:2], 1 + variables.count), np.float32))
        traces[-1][..., places] = table
        senses += [crossing.senses] * len(table)

    def in_rows(by_factor: Floats) -> Floats:
        return state.in_rows(VELOCITY, np.hstack(list(by_factor)))

    products = products_of(np.arange(factors.shape[1])[:, None], places[:, None])
    handover = Handover(np.concatenate(traces), np.array(senses), in_rows(np.concatenate(columns, axis=2)))
    return ((), products, in_rows(np.sum(own_parts, axis=0))), handover


def _in_cells(mesh: LocalMesh, side: Side, values: Floats) -> Floats:
    """Behind each face of a side, on all ranks."""
    cells = mesh.owners[mesh.boundary_faces][side.ghosts[side.ranks == mesh.comm.rank]]
    return np.concatenate(mesh.comm.all_gather(values[cells]))


def _angle_count(crossings: Sequence[Crossing]) -> int:
    widths = []
    for crossing in crossings:
        outlines = crossing.own.outlines
        arms = np.cross(crossing.axis, outlines.corners - crossing.origin)
        middles = np.repeat(
            np.cross(crossing.axis, outlines.middles - crossing.origin), np.diff(outlines.offsets), axis=0
        )
        ahead = np.abs(np.arctan2(np.cross(middles, arms) @ crossing.axis, np.vecdot(middles, arms)))
        widths.append(2 * np.median(np.maximum.reduceat(ahead, outlines.offsets[:-1])))
    return int(np.clip(round(_ANGLES_PER_FACE * 2 * np.pi / min(widths)), *_ANGLES))


def _weights(
    crossing: Crossing, axes: Sequence[int], own: Floats, viscosities: Floats, samples: Floats, factors: Floats
) -> Floats:
    """w on each face, for 1 and for each input."""
    outlines = crossing.own.outlines
    fluxes = np.einsum("f,fc,fcj->fj", outlines.sizes, outlines.normals[:, list(axes)], own) @ samples.T
    scales = np.maximum(np.abs(factors).max(axis=0), 1e-300)
    weights = np.maximum(-fluxes, 0.0) @ np.linalg.pinv(factors / scales).T / scales
    near, far = (
        np.abs(np.vecdot(side.outlines.normals, side.centres - side.cell_centres))
        for side in (crossing.own, crossing.other)
    )
    weights[:, 0] = np.maximum(weights[:, 0], 0.0) + viscosities * outlines.sizes / (near + np.median(far))
    return weights


@dataclass(frozen=True, eq=False)
class _View:
    """What the own side of a crossing sees of the `fields` behind the other, at `count` even angles."""

    crossing: Crossing
    axes: Sequence[int]
    fields: Floats  # (the other's faces, d, m)
    count: int

    def traces(self, weights: Floats, samples: Floats, nearest: Floats) -> tuple[Floats, Floats, Floats]:
        """Their shapes (faces, d, k), their table (k, angles, m), and the share of each face that is covered.

        The shapes are the POD of what is seen in the `samples`, each at its `nearest` angle.
        """
        with listener().task("Sliding the interface", self.count) as advance:
            shares = []
            for number in range(self.count):
                shares.append(self._shares(number))
                advance(1)
        roots = np.sqrt(weights)[:, None]
        at_samples = np.tensordot(samples, self.fields, (1, 2))
        seen = np.array(
            [(roots * self._seen(shares[k], k, one)).ravel() for k, one in zip(nearest, at_samples, strict=True)]
        )
        squares, vectors = spectrum(seen @ seen.T)
        from_each_on = np.cumsum(squares[::-1])[::-1]
        needed = from_each_on > max(_MISSED**2 * len(seen) * seen.var(axis=0).sum(), 1e-12 * from_each_on[0])
        vectors = vectors[:, : min(np.count_nonzero(needed), _MOST_TRACES)]
        units = (seen.T @ (vectors * mode_signs(vectors)) / np.sqrt(squares[: vectors.shape[1]])).reshape(
            len(roots), len(self.axes), -1
        )
        table = [
            np.tensordot(roots[..., None] * units, self._seen(part, k, self.fields), ([0, 1], [0, 1]))
            for k, part in enumerate(shares)
        ]
        cover = np.mean([part.sum(axis=1) for part in shares], axis=0)
        return units / roots[..., None], np.stack(table, axis=1), cover

    def _rotation(self, number: int) -> Floats:
        return rotation_about(self.crossing.axis, 2 * np.pi * number / self.count)

    def _shares(self, number: int) -> csr_array:
        """Of the other side's faces in each of the own. They add up to 1 where it is covered."""
        crossing = self.crossing
        own, other = crossing.own.outlines, crossing.other.outlines
        rotation = self._rotation(number)
        overlaps = find_overlaps(own, other.moved(rotation, crossing.origin - rotation @ crossing.origin), self.axes)
        sizes = np.linalg.norm(overlaps.areas, axis=1)
        if sizes.sum() < _LEAST_COVER * min(own.sizes.sum(), other.sizes.sum()):
            raise FoamromError(
                f"The patches {crossing.own.name} and {crossing.other.name} part as the mesh turns. foamrom needs a "
                "sliding interface that goes all the way round its axis."
            )
        covered = np.bincount(overlaps.first, sizes, len(own))
        # The chords of a curved surface fall a little short.
        whole = np.where(covered > _LEAST_COVER * own.sizes, covered, own.sizes)
        return csr_array((sizes / whole[overlaps.first], (overlaps.first, overlaps.second)), (len(own), len(other)))

    def _seen(self, shares: csr_array, number: int, fields: Floats) -> Floats:
        on_own = (shares @ fields.reshape(len(fields), -1)).reshape(-1, *fields.shape[1:])
        return np.einsum("ck,fk...->fc...", self._rotation(number)[np.ix_(self.axes, self.axes)], on_own)
