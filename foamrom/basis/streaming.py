"""Sums over snapshots, a block of points at a time, so that memory does not grow with their number."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from foamrom.arrays import Floats
from foamrom.compiler import compiled
from foamrom.errors import FoamromError
from foamrom.parallel.communicator import Communicator
from foamrom.parallel.threads import over_rows
from foamrom.progress import Advance, listener

# Values in a block, over all snapshots: reads want it large, and arithmetic wants pieces that fit in the cache.
_BLOCK, _PIECE = 2**21, 2**18
_SHORTEST, _LONGEST = 512, 4096


class Snapshots(Protocol):
    """M arrays of one shape (points, components)."""

    @property
    def shape(self) -> tuple[int, int]: ...

    def __len__(self) -> int: ...

    def read(self, number: int, start: int, target: Floats) -> None:
        """Fill the flat array `target` with one snapshot's values from index `start` on."""

    def find_damage(self) -> None:
        """Raise an error that names the snapshot whose values are not finite."""


@dataclass(frozen=True, eq=False)
class Extent:
    """The values that inner products run over: the first points, and the components for which `counted` is 1."""

    volumes: Floats
    counted: Floats
    comm: Communicator


@dataclass(frozen=True, eq=False)
class Products:
    """Of the snapshots less one of them: with their k combinations, (M, k), and each with itself, (M,)."""

    combinations: Floats
    squares: Floats


def gram_matrix(snapshots: Snapshots, reference: int, extent: Extent) -> tuple[Floats, float]:
    """The inner products of the snapshots less the one numbered `reference`, and that one's squared norm.

    Subtracting it keeps the digits that the mean would take.
    """
    count = len(snapshots)
    # With thousands of snapshots, a narrow piece would spend its time on adding to the matrix.
    piece = max(_PIECE, count * min(count, _LONGEST))

    def correlate(start: int, stop: int, advance: Advance) -> Floats:
        gram = np.zeros((count, count))
        square = 0.0
        for rows, values in _pieces(snapshots, start, stop, piece, advance):
            roots = np.outer(np.sqrt(extent.volumes[rows]), extent.counted).ravel()
            origin = values[reference].copy()
            square += float((roots * origin) @ (roots * origin))
            _shift_and_scale(values, origin, roots)
            gram += values @ values.T
        return np.append(gram, square)

    with listener().task("Correlating snapshots", len(extent.volumes)) as advance:
        sums = np.sum(over_rows(lambda start, stop: correlate(start, stop, advance), len(extent.volumes)), axis=0)
    sums = extent.comm.sum(_finite(snapshots, sums))
    return sums[:-1].reshape(count, count), float(sums[-1])


def combine(
    snapshots: Snapshots, weights: Floats, label: str, extent: Extent, further: tuple[Floats, Floats] | None = None
) -> tuple[Floats, Products]:
    """Σ_m snapshot_m weights[m, k], with k as a new last axis; and the plain products, which carry no volumes.

    Column 0 of the weights must sum to 1 and the others to 0. The sums run over differences from the first
    snapshot, so a value that never changes comes out exactly.
    `further` has more columns that sum to 0, and the array that is to take their sums in the same pass.
    """
    result = np.empty((*snapshots.shape, weights.shape[1]))
    weights = np.ascontiguousarray(weights)

    def add(start: int, stop: int, advance: Advance) -> Floats:
        sums = np.zeros((len(weights), weights.shape[1] + 1))
        for rows, values in _pieces(snapshots, start, stop, _PIECE, advance):
            origin = values[0].copy()
            _shift_and_scale(values, origin, np.ones(len(origin)))
            if further:
                np.matmul(values.T, further[0], out=further[1][rows].reshape(len(origin), -1))
            _combine(values, weights, extent.counted, len(extent.volumes) - rows.start, result[rows], sums)
            result[rows, :, 0] += origin.reshape(-1, result.shape[1])
        return sums

    with listener().task(label, len(result)) as advance:
        sums = np.sum(over_rows(lambda start, stop: add(start, stop, advance), len(result)), axis=0)
    sums = extent.comm.sum(_finite(snapshots, sums))
    return result, Products(sums[:, :-1], sums[:, -1])


def products_with(snapshots: Snapshots, fields: Floats, extent: Extent) -> Floats:
    """The inner products of each snapshot with each of the `fields` (points, components, k): shape (M, k)."""

    def add(start: int, stop: int) -> Floats:
        sums = np.zeros((len(snapshots), fields.shape[2]))
        for rows, values in _pieces(snapshots, start, stop, _PIECE, lambda count: None):
            weights = np.outer(extent.volumes[rows], extent.counted)[:, :, None]
            sums += values @ (weights * fields[rows]).reshape(values.shape[1], -1)
        return sums

    return extent.comm.sum(np.sum(over_rows(add, len(extent.volumes)), axis=0))


def _pieces(
    snapshots: Snapshots, start: int, stop: int, piece: int, advance: Advance
) -> Iterator[tuple[slice, Floats]]:
    """Points, and their values in all snapshots, shape (M, values). The caller may overwrite these."""
    count = len(snapshots)
    width = snapshots.shape[1]
    per_block, per_piece = (max(size // count, _SHORTEST) // width for size in (max(_BLOCK, piece), piece))
    # The odd length keeps the rows from falling on the same few cache sets.
    block = np.empty((count, min(per_block, stop - start) * width + 8 | 1))
    with np.errstate(all="ignore"):
        for first in range(start, stop, per_block):
            last = min(first + per_block, stop)
            for number, row in enumerate(block):
                snapshots.read(number, first * width, row[: (last - first) * width])
            for point in range(first, last, per_piece):
                end = min(point + per_piece, last)
                yield slice(point, end), block[:, (point - first) * width : (end - first) * width]
            advance(last - first)


def _finite(snapshots: Snapshots, sums: Floats) -> Floats:
    if not np.isfinite(sums).all():
        snapshots.find_damage()
        raise FoamromError("The snapshots hold values that are not finite, or too large to be squared.")
    return sums


@compiled
def _shift_and_scale(values: Floats, origin: Floats, factors: Floats) -> None:
    """NumPy takes five times as long on a piece of a block."""
    for number in range(len(values)):
        # A row is contiguous although the piece is not, so this is a view, and one that lets the loop vectorise.
        row = np.ascontiguousarray(values[number])
        for k in range(len(origin)):
            row[k] = (row[k] - origin[k]) * factors[k]


def _combine(values: Floats, weights: Floats, counted: Floats, measured: int, result: Floats, sums: Floats) -> None:
    """Fill `result`, and add the plain products over the first `measured` points to `sums`."""
    target = result.reshape(values.shape[1], -1)
    np.matmul(values.T, weights, out=target)
    if measured > 0:
        inside = values[:, : measured * len(counted)]
        if not counted.all():
            inside *= np.tile(counted, inside.shape[1] // len(counted))
        sums[:, :-1] += inside @ target[: inside.shape[1]]
        sums[:, -1] += np.vecdot(inside, inside)
    else:  # What is not finite must still show.
        sums[0, -1] += 0.0 * np.vecdot(target.ravel(), target.ravel())
