"""Sums over snapshots that hold only a few of them in memory."""

import os
import tempfile
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from foamrom.arrays import Floats
from foamrom.parallel.communicator import Communicator
from foamrom.parallel.threads import over_rows
from foamrom.progress import listener

_BLOCK_VALUES = 2**19
_SHORTEST_BLOCK = 1024
_BATCH = 8
_CHUNK = 8192


@dataclass(frozen=True, eq=False)
class Gram:
    """Inner products of the snapshots, less one reference field; with the volumes, and without."""

    weighted: Floats
    plain: Floats
    #: The squared norm of the reference field.
    reference_square: float


def gram_matrices(
    snapshots: Iterable[Floats],
    reference: Floats,
    volumes: Floats,
    comm: Communicator,
    folder: Path | None = None,
) -> Gram:
    """Snapshots have the shape (n, d). They pass through a scratch file, which is read back in blocks of points.

    Subtracting a `reference` near the mean keeps the digits that the mean would take.
    """
    roots, size = np.repeat(np.sqrt(volumes), reference.shape[1]), reference.size
    with tempfile.TemporaryFile(dir=folder) as scratch:
        count = 0
        for snapshot in snapshots:
            scratch.write(np.ascontiguousarray(snapshot, float).data)
            count += 1
        scratch.flush()
        length = max(_SHORTEST_BLOCK, _BLOCK_VALUES // count)
        with listener().task("Correlating snapshots", size) as advance:

            def correlate(start: int, stop: int) -> Floats:
                grams = np.zeros((2, count, count))
                for first in range(start, stop, length):
                    rows = slice(first, min(first + length, stop))
                    block = np.empty((count, rows.stop - first))
                    for k, row in enumerate(block):
                        if os.preadv(scratch.fileno(), [row.data], 8 * (k * size + first)) != row.nbytes:
                            raise OSError("the scratch file is shorter than what was written to it")
                    block -= reference.reshape(-1)[rows]
                    grams[1] += block @ block.T
                    block *= roots[rows]
                    grams[0] += block @ block.T
                    advance(rows.stop - first)
                return grams

            weighted, plain = comm.sum(sum(over_rows(correlate, size)))
    return Gram(weighted, plain, comm.sum(float(np.sum((roots * reference.reshape(-1)) ** 2))))


def combine(snapshots: Iterable[Floats], weights: Floats) -> Floats:
    """Σ_m snapshot_m weights[m, k], with k as a new last axis.

    Column 0 of the weights must sum to 1 and the others to 0. The sums run over differences from the first
    snapshot, so a value that never changes comes out exactly.
    """
    stream = iter(snapshots)
    first = next(stream)
    result, batch = np.zeros((first.size, weights.shape[1])), np.empty((_BATCH, first.size))
    result[:, 0] = reference = first.reshape(-1)

    def add(count: int, factors: Floats) -> None:
        def add_rows(start: int, stop: int) -> None:
            for row in range(start, stop, _CHUNK):
                rows = slice(row, min(row + _CHUNK, stop))
                result[rows] += batch[:count, rows].T @ factors

        over_rows(add_rows, first.size)

    for number, snapshot in enumerate(stream, start=1):
        slot = (number - 1) % _BATCH
        np.subtract(snapshot.reshape(-1), reference, out=batch[slot])
        if slot == _BATCH - 1 or number == len(weights) - 1:
            add(slot + 1, weights[number - slot : number + 1])
    return result.reshape(*first.shape, weights.shape[1])
