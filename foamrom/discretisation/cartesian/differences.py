"""Finite differences on the fluid points of a Cartesian grid."""

from collections.abc import Callable

import numpy as np

from foamrom.arrays import Bools, Floats, Ints
from foamrom.compiler import compiled
from foamrom.discretisation.cartesian.grid import Grid
from foamrom.discretisation.cartesian.locate import Directory
from foamrom.discretisation.space import Ghosts, Operator, Space
from foamrom.discretisation.stencil import Stencil
from foamrom.parallel.communicator import Communicator
from foamrom.parallel.halo import Halo

# Weights of a point and up to four others: first derivative, then second. Row k is one-sided with k others,
# and second order wherever the gap between solids holds enough points. The last row is central.
# The memory term differentiates twice, so it stays second order only if the error does not jump at the box's
# edge: row 4 has the central row's leading error. Beside a solid it would only amplify the staircase's noise.
_REACH, _CENTRAL = 4, 5
_WEIGHTS = np.array(
    [
        [[0, 0, 0, 0, 0], [0, 0, 0, 0, 0]],
        [[-1, 1, 0, 0, 0], [0, 0, 0, 0, 0]],
        [[-1.5, 2, -0.5, 0, 0], [1, -2, 1, 0, 0]],
        [[-1.5, 2, -0.5, 0, 0], [2, -5, 4, -1, 0]],
        [[-2, 3.5, -2, 0.5, 0], [3, -9, 10, -5, 1]],
        [[0, 0.5, -0.5, 0, 0], [-2, 1, 1, 0, 0]],
    ]
)


def cartesian_space(comm: Communicator, grid: Grid, indices: Ints) -> Space:
    """The space of the rank's grid points `indices`, which rise. Points that no rank has are solid."""
    size = len(indices)
    axes = np.flatnonzero(grid.counts > 1).tolist()
    directory = Directory(comm, grid, indices)
    others = np.full((len(axes), size, _REACH), -1, np.int64)
    kinds, directions = np.empty((len(axes), size), np.int8), np.ones((len(axes), size), np.int8)
    for k, axis in enumerate(axes):
        steps = grid.steps(indices, axis)
        on_box = (steps == 0) | (steps == grid.counts[axis] - 1)
        kinds[k] = _choose_points(_finder(grid, indices, axis, directory), on_box, others[k], directions[k])
    first = directory.first_number
    remote = (others >= 0) & ((others < first) | (others >= first + size))
    wanted, slots = np.unique(others[remote], return_inverse=True)
    others[remote] = first + size + slots
    entries = size + np.count_nonzero(others >= 0)
    offsets, columns = np.zeros(size + 1, np.int64), np.empty(entries, np.int32)
    firsts, seconds = np.zeros((entries, len(axes))), np.zeros((entries, 1))
    _fill_stencils(others, first, kinds, directions, grid.spacing[axes], (offsets, columns, firsts, seconds))
    width = size + len(wanted)
    return Space(
        volumes=grid.volumes(indices),
        ghosts=Ghosts(Halo(comm, size, wanted)),
        gradient=Stencil(offsets, columns, firsts, width),
        laplacian=Operator(Stencil(offsets, columns, seconds, width)),
    )


_Finder = Callable[[Ints | slice, Ints | int], Ints]


def _finder(grid: Grid, indices: Ints, axis: int, directory: Directory) -> _Finder:
    steps = grid.steps(indices, axis)

    def find(points: Ints | slice, shift: Ints | int) -> Ints:
        """The numbers of the points `shift` steps along the axis from `points`, or -1."""
        targets = indices[points] + shift * grid.stride(axis)
        moved = steps[points] + shift
        in_box = (moved >= 0) & (moved < grid.counts[axis])
        at = np.minimum(np.searchsorted(indices, targets), len(indices) - 1)
        owned = in_box & (indices[at] == targets)
        numbers = np.where(owned, directory.first_number + at, -1)
        numbers[in_box & ~owned] = directory.numbers(targets[in_box & ~owned])
        return numbers

    return find


def _choose_points(find: _Finder, on_box: Bools, others: Ints, directions: Ints) -> Ints:
    """Fill in the points of each difference along one axis, and return its row in the table."""
    others[:, 0], others[:, 1] = find(slice(None), 1), find(slice(None), -1)
    edge = np.flatnonzero((others[:, 0] < 0) | (others[:, 1] < 0))
    inward = np.where(others[edge, 0] < 0, -1, 1)
    run = np.stack([find(edge, inward * distance) for distance in range(1, _REACH + 1)], axis=1)
    run[~on_box[edge], -1] = -1
    unbroken = np.cumprod(run >= 0, axis=1)
    others[edge] = np.where(unbroken, run, -1)
    directions[edge] = inward
    kinds = np.full(len(others), _CENTRAL)
    kinds[edge] = unbroken.sum(axis=1)
    return kinds


@compiled
def _fill_stencils(
    others: Ints, first: int, kinds: Ints, directions: Ints, spacing: Floats, arrays: tuple[Ints, Ints, Floats, Floats]
) -> None:
    (dimensions, size), (offsets, columns, firsts, seconds) = kinds.shape, arrays
    at = 0
    for point in range(size):
        centre, columns[at] = at, point
        at += 1
        for axis in range(dimensions):
            kind, scale = kinds[axis, point], directions[axis, point] / spacing[axis]
            firsts[centre, axis] = scale * _WEIGHTS[kind, 0, 0]
            seconds[centre, 0] += scale**2 * _WEIGHTS[kind, 1, 0]
            for k in range(_REACH):
                if others[axis, point, k] >= 0:
                    columns[at] = others[axis, point, k] - first
                    firsts[at, axis] = scale * _WEIGHTS[kind, 0, k + 1]
                    seconds[at, 0] = scale**2 * _WEIGHTS[kind, 1, k + 1]
                    at += 1
        offsets[point + 1] = at
