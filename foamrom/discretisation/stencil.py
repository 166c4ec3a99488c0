"""Sparse operators that share one pattern, applied to many fields at once."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse

from foamrom.arrays import Floats, Ints, compiled
from foamrom.discretisation.lanes import WIDTH, add_scaled, load, store, zeros
from foamrom.parallel.threads import over_rows


@dataclass(frozen=True, eq=False)
class Stencil:
    """k sparse matrices W_1..W_k in compressed rows; a column may occur twice in a row."""

    offsets: Ints  # (rows + 1,) int64
    columns: Ints  # (entries,) int32
    weights: Floats  # (entries, k)
    width: int

    @classmethod
    def from_matrix(cls, matrix: scipy.sparse.csr_array) -> "Stencil":
        offsets, columns = matrix.indptr.astype(np.int64), matrix.indices.astype(np.int32, copy=False)
        return cls(offsets, columns, matrix.data.reshape(-1, 1), matrix.shape[1])

    @property
    def rows(self) -> int:
        return len(self.offsets) - 1

    @property
    def arrays(self) -> tuple[Ints, Ints, Floats]:
        return self.offsets, self.columns, self.weights

    @cached_property
    def transposed(self) -> "Stencil":
        """Kept, for a stencil whose transpose is used again and again."""
        return self.transpose()

    def transpose(self) -> "Stencil":
        return Stencil(*_transpose(*self.arrays, self.width), self.rows)

    def apply(self, fields: Floats, out: Floats | None = None) -> Floats:
        """(W_1 x, ..., W_k x): shape (width, ...) to (rows, k, ...)."""
        count = self.weights.shape[1]
        result = np.empty((self.rows, count, *fields.shape[1:])) if out is None else out
        self._multiply(fields, result, (1, count), 1.0, False)
        return result

    def contract(self, fields: Floats) -> Floats:
        """Σ_k W_k x_k: shape (width, k, ...) to (rows, ...)."""
        result = np.empty((self.rows, *fields.shape[2:]))
        self._multiply(fields, result, (self.weights.shape[1], 1), 1.0, False)
        return result

    def times(self, fields: Floats) -> Floats:
        """W x for a single matrix: shape (width, ...) to (rows, ...)."""
        return self.contract(fields[:, None])

    def add_to(self, target: Floats, fields: Floats, factor: float = 1.0) -> None:
        """target += factor * contract(fields), in place."""
        self._multiply(fields, target, (self.weights.shape[1], 1), factor, True)

    def _multiply(self, fields: Floats, result: Floats, parts: tuple[int, int], factor: float, adding: bool) -> None:
        if len(fields) != self.width:
            raise ValueError(f"The operator takes {self.width} rows, not {len(fields)}.")
        if result.size:
            target = result.reshape(self.rows, parts[1], -1)
            source = np.ascontiguousarray(fields).reshape(self.width, parts[0], target.shape[2])
            over_rows(
                lambda start, stop: _multiply(*self.arrays, source, target, factor, adding, start, stop),
                self.rows,
            )


@compiled
def _multiply(
    offsets: Ints,
    columns: Ints,
    weights: Floats,
    source: Floats,
    target: Floats,
    factor: float,
    adding: bool,
    start: int,
    stop: int,
) -> None:
    """Output part `out` sums over the input parts; one of the two counts is 1.

    Fields are taken eight at a time, then three, then one, so that their sums stay in registers.
    """
    parts, (outputs, fields) = source.shape[1], target.shape[1:]
    for row in range(start, stop):
        entries = range(np.uint64(offsets[row]), np.uint64(offsets[row + 1]))
        for out in range(outputs):
            m = 0
            while m + WIDTH <= fields:
                sums, at = zeros(), (row * outputs + out) * fields + m
                for part in range(parts):
                    for entry in entries:
                        values = load(source, (columns[entry] * parts + part) * fields + m)
                        sums = add_scaled(sums, weights[entry, np.uint64(out + part)], values)
                store(target, at, add_scaled(load(target, at) if adding else zeros(), factor, sums))
                m += WIDTH
            while m < fields:
                count, s0, s1, s2 = 3 if m + 3 <= fields else 1, 0.0, 0.0, 0.0
                for part in range(parts):
                    for entry in entries:
                        w = weights[entry, np.uint64(out + part)]
                        column, k = np.uint32(columns[entry]), np.uint64(part)
                        s0 += w * source[column, k, np.uint64(m)]
                        if count == 3:
                            s1 += w * source[column, k, np.uint64(m + 1)]
                            s2 += w * source[column, k, np.uint64(m + 2)]
                for field, total in enumerate((s0, s1, s2)):
                    if field < count:
                        target[row, out, m + field] = factor * total + (target[row, out, m + field] if adding else 0.0)
                m += count


@compiled
def _transpose(offsets: Ints, columns: Ints, weights: Floats, width: int) -> tuple[Ints, Ints, Floats]:
    new_offsets = np.zeros(width + 1, np.int64)
    for column in columns:
        new_offsets[column + 1] += 1
    new_offsets = np.cumsum(new_offsets)
    free = new_offsets[:-1].copy()
    new_columns, new_weights = np.empty_like(columns), np.empty_like(weights)
    for row in range(len(offsets) - 1):
        for entry in range(offsets[row], offsets[row + 1]):
            at = free[columns[entry]]
            free[columns[entry]] += 1
            new_columns[at] = row
            for k in range(weights.shape[1]):
                new_weights[at, k] = weights[entry, k]
    return new_offsets, new_columns, new_weights
