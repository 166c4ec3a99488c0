"""From reduced states back to fields, and their misses against snapshots on the way."""

from typing import Any

import numpy as np

from foamrom.arrays import Floats, Ints
from foamrom.compiler import compiled, inner_loop
from foamrom.lanes import WIDTH, add_product, add_scaled, aligned_zeros, larger, load, store, zeros

_STRIP = 4 * WIDTH


class Rebuilder:
    """Makes Σ_k b_k fields[..., k] at several times, a block of cells after the other.

    `factors` holds rows b for each time. The first is the field to make. Where there are more, the caller puts a
    snapshot in `snapshots`, and all of the rows are held against it.
    """

    def __init__(self, factors: list[Floats], most_cells: int, components: int) -> None:
        self._factors, self._ends = np.vstack(factors), np.cumsum([0, *map(len, factors)])
        #: Both (times, cells, components). Each snapshot turns into the error of the field.
        self.made, self.snapshots = np.zeros((2, len(factors), most_cells, components))
        self._found = aligned_zeros(len(self._factors), 2, WIDTH)
        self._room = tuple(aligned_zeros(count, components, _STRIP) for count in (self._factors.shape[1], 1, 1, 1))

    def make(self, fields: Floats, volumes: Floats) -> None:
        """For one block: `fields` is (cells, components, at least as many as there are factors)."""
        _rebuild(fields, volumes, self._factors, self._ends, self.snapshots, self.made, self._found, *self._room)

    def misses(self, time: int) -> Floats:
        """For each row of a time, |its field - the snapshot|²: the largest value in any cell, and the integral."""
        found = self._found[self._ends[time] : self._ends[time + 1]]
        return np.column_stack([found[:, 0].max(axis=1), found[:, 1].sum(axis=1)])


@compiled
def _rebuild(
    fields: Floats,
    volumes: Floats,
    factors: Floats,
    ends: Ints,
    snapshots: Floats,
    made: Floats,
    found: Floats,
    strip: Floats,
    true: Floats,
    ours: Floats,
    weights: Floats,
) -> None:
    """A strip of cells lies in the lanes, and stays in the first cache. The last one is filled up with zeros."""
    width = fields.shape[1]
    for first in range(0, len(fields), _STRIP):
        count = min(_STRIP, len(fields) - first)
        for p in range(_STRIP):
            cell, share = np.uint64(first + min(p, count - 1)), 1.0 * (p < count)
            weights[0, 0, p] = volumes[cell]
            for c in range(width):
                true[0, c, p] = 0.0
                for k in range(len(strip)):
                    strip[k, c, p] = share * fields[cell, c, k]
        for t in range(len(ends) - 1):
            is_compared = ends[t + 1] - ends[t] > 1
            for c in range(width * is_compared):
                for p in range(count):
                    true[0, c, p] = snapshots[t, np.uint64(first + p), c]
            for row in range(ends[t + 1] - 1, ends[t] - 1, -1):
                s0, s1, s2, s3 = zeros(), zeros(), zeros(), zeros()
                for c in range(width):
                    v0, v1, v2, v3 = zeros(), zeros(), zeros(), zeros()
                    for k in range(len(strip)):
                        factor, at = factors[np.uint64(row), k], (k * width + c) * _STRIP
                        v0 = add_scaled(v0, factor, load(strip, at))
                        v1 = add_scaled(v1, factor, load(strip, at + WIDTH))
                        v2 = add_scaled(v2, factor, load(strip, at + 2 * WIDTH))
                        v3 = add_scaled(v3, factor, load(strip, at + 3 * WIDTH))
                    at = c * _STRIP
                    s0 = _add_miss(s0, v0, ours, true, at)
                    s1 = _add_miss(s1, v1, ours, true, at + WIDTH)
                    s2 = _add_miss(s2, v2, ours, true, at + 2 * WIDTH)
                    s3 = _add_miss(s3, v3, ours, true, at + 3 * WIDTH)
                at = 2 * row * WIDTH
                store(found, at, larger(larger(larger(s0, s1), larger(s2, s3)), load(found, at)))
                total = add_product(
                    add_product(load(found, at + WIDTH), s0, load(weights, 0)), s1, load(weights, WIDTH)
                )
                total = add_product(add_product(total, s2, load(weights, 2 * WIDTH)), s3, load(weights, 3 * WIDTH))
                store(found, at + WIDTH, total)
            for c in range(width):
                for p in range(count):
                    made[t, np.uint64(first + p), c] = ours[0, c, p]
                    snapshots[t, np.uint64(first + p), c] = ours[0, c, p] - true[0, c, p]


@inner_loop
def _add_miss(squares: Any, values: Any, ours: Floats, true: Floats, at: int) -> Any:
    store(ours, at, values)
    miss = add_scaled(values, -1.0, load(true, at))
    return add_product(squares, miss, miss)
