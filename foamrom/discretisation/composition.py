"""One stencil after another, a block of rows at a time, so that what lies between them is never whole."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from foamrom.arrays import Floats, Ints
from foamrom.compiler import compiled
from foamrom.discretisation.stencil import Stencil
from foamrom.parallel.halo import Returned, move_rows
from foamrom.parallel.threads import over_rows

# A block needs the inner product at its neighbours too, so smaller ones would repeat more of it.
_BLOCK_ROWS = 16384


def add_composed(target: Floats, outer: Stencil, inner: Stencil, fields: Floats, additions: Sequence[Returned]) -> None:
    """target += outer.contract(inner.apply(fields) + additions). Rows that `inner` lacks are zero."""
    source, parts = np.ascontiguousarray(fields).reshape(len(fields), 1, -1), inner.weights.shape[1]
    sums, width = target.reshape((len(target), 1, -1), copy=False), parts * source.shape[2]

    def share(start: int, stop: int) -> None:
        places, room = np.full(outer.width, -1, np.int32), np.empty((0, width))
        for first in range(start, stop, _BLOCK_ROWS):
            block = outer.part(at := slice(first, min(first + _BLOCK_ROWS, stop)))
            columns, needed = np.empty_like(block.columns), np.empty(len(block.columns), np.int64)
            needed = needed[: _renumber(block.columns, places, columns, needed)]
            if len(room) < len(needed):
                room = np.empty((len(needed) + len(needed) // 2, width))
            between = room[: len(needed)].reshape(len(needed), parts, -1)
            inner.multiply_rows(needed, source, between)
            for rows, values, own in additions:
                present = np.flatnonzero(places[rows] >= 0)
                move_rows(values, own[present], between, places[rows[present]].astype(np.int64), adding=True)
            replace(block, columns=columns).multiply_rows(np.arange(block.rows), between, sums[at], adding=True)
            places[needed] = -1

    over_rows(share, outer.rows)


@compiled
def _renumber(columns: Ints, places: Ints, new_columns: Ints, needed: Ints) -> int:
    """List the distinct columns in `needed`, and their places in that list in `places`, which holds -1 before."""
    count = 0
    for entry in range(len(columns)):
        column = np.uint32(columns[entry])
        if places[column] < 0:
            places[column], needed[count] = count, column
            count += 1
        new_columns[entry] = places[column]
    return count
