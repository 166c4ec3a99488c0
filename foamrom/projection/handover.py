"""Handing the velocity across a sliding interface, projected. All is collective.

The zones' own equations take the interface as an open boundary. Each of its faces adds, to the cell behind it,

    w (u_other - u_own),    w = the flux that enters there + the viscous conductance.

That is upwind convection and diffusion through the face. The jump is small wherever the two sides agree, so w need be
only the straight line in the inputs that fits the training. The pressure that one zone exerts on the other is left to
the calibration, which has the other side's traces for that.

Where the flow goes both ways, as in a mixer, only that pressure keeps the zones' normal velocities alike, and little
else holds the zones together. There the jump of the normal velocity has a further weight of its own.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array

from foamrom.arrays import Floats
from foamrom.basis.pod import mode_signs, spectrum
from foamrom.basis.tuning import ROUNDING_NOISE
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
#: And so many harmonics of the angle.
_MOST_WAVES = 12
#: The table has so many angles to a face's width, within these bounds.
_ANGLES_PER_FACE, _ANGLES = 2, (96, 720)
#: That further weight, over the speed at which the sides pass each other. With far less a mixer's model blows up.
_NORMAL_WEIGHT = 0.5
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
    #: The angle by which each shaft usually turns from one snapshot to the next.
    steps: Floats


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
    variables = state.variables
    places = variables.of_block(VELOCITY)
    count = _angle_count(sliding.crossings)
    own_parts, tables, columns = zip(
        *(_projected(crossing, sliding, state, tests, count) for crossing in sliding.crossings), strict=True
    )
    traces = np.zeros((sum(map(len, tables)), count, 1 + variables.count), np.float32)
    traces[..., places] = np.concatenate(tables)
    senses = np.repeat([crossing.senses for crossing in sliding.crossings], list(map(len, tables)), axis=0)
    of_own, of_other = (
        state.in_rows(VELOCITY, np.hstack(list(by_factor)))
        for by_factor in (np.sum(own_parts, axis=0), np.concatenate(columns, axis=2))
    )
    products = products_of(np.arange(1 + len(variables.inputs))[:, None], places[:, None])
    return ((), products, of_own), Handover(traces, senses, of_other)


def _projected(
    crossing: Crossing, sliding: Sliding, state: State, tests: BlockBasis, count: int
) -> tuple[Floats, Floats, Floats]:
    """For 1 and each input, the rows of the own side's fields; the table of the traces; and the rows of those."""
    mesh = sliding.mesh
    fields = state.bases[VELOCITY].fields
    own = _in_cells(mesh, crossing.own, fields)
    factors, states = np.split(sliding.samples, [1 + len(state.variables.inputs)], axis=1)
    viscosities = _in_cells(mesh, crossing.own, sliding.viscosities)
    normals = crossing.own.outlines.normals[:, list(mesh.axes)]
    fluxes = np.einsum("f,fc,fcj->fj", crossing.own.outlines.sizes, normals, own) @ sliding.samples.T
    weights = _weights(crossing, fluxes, viscosities, factors)
    of_normal = _normal_weights(crossing, fluxes, state.variables)
    tested = _in_cells(mesh, crossing.own, tests.modes)
    weighted = np.einsum("fg,fci->gifc", weights, tested)
    weighted[0] += np.einsum("f,fk,fki,fc->ifc", of_normal, normals, tested, normals)
    view = _View(crossing, mesh.axes, _in_cells(mesh, crossing.other, fields), count)
    angles = state.variables.angles(states) @ crossing.senses
    shapes, table, cover = on_root(mesh.comm, lambda: view.traces(weights[:, 0] + of_normal, sliding.samples, angles))
    waves = _waves(table[..., 0], np.pi / abs(float(sliding.steps @ crossing.senses) or 1e-9), table.shape[2])
    of_other = np.pad(np.tensordot(weighted, shapes, 2), ((0, 0), (0, 0), (0, len(waves))))
    return -np.tensordot(weighted, cover[:, None, None] * own, 2), np.concatenate([table, waves]), of_other


def _waves(of_mean: Floats, highest: float, fields: int) -> Floats:
    """Further traces, which depend on the angle alone: the strongest harmonics in those of the mean flow.

    The equations have no use for them. The calibration puts the blades' pressure down to them as far as it can, since
    unlike the state they cannot make a model unstable. The snapshots show no harmonic above the `highest`.
    """
    count = of_mean.shape[1]
    energies = np.sum(np.abs(np.fft.rfft(of_mean)) ** 2, axis=0)[: int(np.ceil(min(highest, count)))]
    orders = 1 + np.argsort(-energies[1:])[:_MOST_WAVES]
    phases = np.outer(np.sort(orders[energies[orders] > _MISSED**2 * energies[1:].sum()]), np.arange(count) / count)
    waves = np.zeros((2 * len(phases), count, fields))
    waves[..., 0] = np.abs(of_mean).max(initial=0.0) * np.vstack(
        [np.cos(2 * np.pi * phases), np.sin(2 * np.pi * phases)]
    )
    return waves


def _in_cells(mesh: LocalMesh, side: Side, values: Floats) -> Floats:
    """Behind each face of a side, on all ranks."""
    cells = mesh.owners[mesh.boundary_faces][side.ghosts[side.ranks == mesh.comm.rank]]
    return np.concatenate(mesh.comm.all_gather(values[cells]))


def _angle_count(crossings: Sequence[Crossing]) -> int:
    return int(np.clip(_ANGLES_PER_FACE * max(_faces_around(crossing) for crossing in crossings), *_ANGLES))


def _faces_around(crossing: Crossing) -> int:
    """How many of the coarser side's usual faces would go round the axis."""
    widths = []
    for outlines in (crossing.own.outlines, crossing.other.outlines):
        corners = np.cross(crossing.axis, outlines.corners - crossing.origin)
        middles = np.cross(crossing.axis, outlines.middles - crossing.origin).repeat(np.diff(outlines.offsets), axis=0)
        offsets = np.abs(np.arctan2(np.cross(middles, corners) @ crossing.axis, np.vecdot(middles, corners)))
        widths.append(2 * np.median(np.maximum.reduceat(offsets, outlines.offsets[:-1])))
    return round(2 * np.pi / max(widths))


def _weights(crossing: Crossing, fluxes: Floats, viscosities: Floats, factors: Floats) -> Floats:
    """w on each face, for 1 and each input. The `fluxes` (faces, M) go with those `factors`."""
    outlines = crossing.own.outlines
    scales = np.maximum(np.abs(factors).max(axis=0), 1e-300)
    weights = np.maximum(-fluxes, 0.0) @ np.linalg.pinv(factors / scales).T / scales
    near, far = (
        np.abs(np.vecdot(side.outlines.normals, side.centres - side.cell_centres))
        for side in (crossing.own, crossing.other)
    )
    weights[:, 0] = np.maximum(weights[:, 0], 0.0) + viscosities * outlines.sizes / (near + np.median(far))
    return weights


def _normal_weights(crossing: Crossing, fluxes: Floats, variables: Variables) -> Floats:
    """They count in full where as much flows one way as the other, and hardly at all beside a little backflow."""
    two_way = 1 - np.abs(fluxes.sum(axis=0)).sum() / (np.abs(fluxes).sum() or np.inf)
    speed = abs(crossing.senses @ [shaft.speed for shaft in variables.shafts])
    radii = np.linalg.norm(np.cross(crossing.axis, crossing.own.centres - crossing.origin), axis=1)
    return _NORMAL_WEIGHT * two_way**4 * speed * radii * crossing.own.outlines.sizes


@dataclass(frozen=True, eq=False)
class _View:
    """What the own side of a crossing sees of the `fields` behind the other, at `count` even angles."""

    crossing: Crossing
    axes: Sequence[int]
    fields: Floats  # (the other's faces, d, m)
    count: int

    def traces(self, weights: Floats, samples: Floats, angles: Floats) -> tuple[Floats, Floats, Floats]:
        """Their shapes (faces, d, k), their table (k, angles, m), and the share of each face that is covered.

        The shapes are the POD of what is seen in the `samples`, in the norm of the faces' `weights`.
        """
        shares = []
        with listener().task("Sliding the interface", self.count) as advance:
            for number in range(self.count):
                shares.append(self._shares(number))
                advance(1)
        roots = np.sqrt(weights)[:, None, None]
        nearest = np.round(angles * self.count / (2 * np.pi)).astype(int) % self.count
        seen = [self._seen(shares[k], k, self.fields @ sample) for k, sample in zip(nearest, samples, strict=True)]
        units = _leading_shapes(roots * np.stack(seen, axis=2))
        tests = (roots * units).transpose(2, 0, 1)
        table = np.stack([np.tensordot(tests, self._seen(part, k, self.fields), 2) for k, part in enumerate(shares)], 1)
        # Shorter waves come from the faces passing each other, and would only shorten the model's steps.
        harmonics = np.fft.rfft(table, axis=1)[:, : 1 + _faces_around(self.crossing) // 2]
        cover = np.mean([part.sum(axis=1) for part in shares], axis=0)
        return units / roots, np.fft.irfft(harmonics, self.count, axis=1), cover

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


def _leading_shapes(seen: Floats) -> Floats:
    """Orthonormal ones that span the snapshots (faces, d, M), their mean included."""
    columns = seen.reshape(-1, seen.shape[2])
    squares, vectors = spectrum(columns.T @ columns)
    from_each_on = np.cumsum(squares[::-1])[::-1]
    fluctuation = seen.shape[2] * columns.var(axis=1).sum()
    is_needed = from_each_on > max(_MISSED**2 * fluctuation, ROUNDING_NOISE * from_each_on[0])
    vectors = vectors[:, : min(int(np.count_nonzero(is_needed)), _MOST_TRACES)]
    return seen @ (vectors * mode_signs(vectors) / np.sqrt(squares[: vectors.shape[1]]))
