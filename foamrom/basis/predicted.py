"""Predicted fields: stored fields times features of z, and their misses against snapshots while they are rebuilt."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from foamrom.arrays import Floats, Ints
from foamrom.compiler import compiled, inner_loop
from foamrom.lanes import (
    WIDTH,
    add_product,
    add_scaled,
    aligned_zeros,
    larger,
    load,
    load_first,
    store,
    store_first,
    sums_of_three,
    zeros,
)
from foamrom.model.polynomial import monomial_count, quadratic_values
from foamrom.model.variables import Variables
from foamrom.parallel.communicator import Communicator

# Values in three lanes' worth, in a pair of those, and in a strip.
_GROUP, _PAIR, _STRIP = 3 * WIDTH, 6 * WIDTH, 12 * WIDTH


@dataclass(frozen=True, eq=False)
class PredictedField:
    """Stored fields, each times a quadratic function of z. The first is the mean."""

    load: Callable[[], Floats]
    features: Floats  # (monomials, m)
    dimensions: tuple[float, ...]
    #: Whether the state holds it, so that its stored fields are a basis and its features single variables.
    is_linear: bool

    @cached_property
    def stored(self) -> Floats:
        """Extended, (n + ghosts, components, m). Collective."""
        return self.load()

    def factors(self, values: Floats) -> Floats:
        """Of the stored fields, (times, m), for rows of z without its 1."""
        return quadratic_values(values, self.features)


def basis_features(variables: Variables, block: str) -> Floats:
    """Those of a block's field. The entries of z lead the monomials."""
    places = variables.of_block(block)
    features = np.zeros((monomial_count(variables.count, 2), len(places)))
    features[places, np.arange(len(places))] = 1.0
    return features


@dataclass(frozen=True, eq=False)
class Projector:
    """Finds the inputs and the state whose field is nearest to an extended one. Collective."""

    basis: Floats  # Extended: the mean, a lifting field for each input, and the modes.
    input_count: int
    #: The boundary rows whose values the inputs set.
    driven_rows: Ints
    volumes: Floats
    comm: Communicator

    def inputs(self, field: Floats) -> Floats:
        """Counted from their references. One that has no lifting field is left at 0."""
        on_boundary = self.basis[self.driven_rows]
        change = (field[self.driven_rows] - on_boundary[..., 0]).ravel()
        # Where a condition prescribes a flow rate alone, the modes hold its changes of profile. Elsewhere they are 0.
        shapes = on_boundary[..., 1:].reshape(len(change), self.basis.shape[2] - 1)
        products = self.comm.sum(shapes.T @ np.column_stack([shapes, change]))
        sizes = np.sqrt(np.maximum(np.diag(products), 1e-300))
        amounts = np.linalg.lstsq(products[:, :-1] / np.outer(sizes, sizes), products[:, -1] / sizes)[0] / sizes
        return amounts[: self.input_count]

    def state(self, field: Floats) -> Floats:
        in_cells = self.basis[: len(self.volumes)]
        factors = np.append(1.0, self.inputs(field))
        rest = field[: len(in_cells)] - in_cells[..., : len(factors)] @ factors
        products = np.tensordot(self.volumes[:, None] * rest, in_cells, 2)[len(factors) :]
        return np.linalg.solve(self._overlaps, self.comm.sum(products))

    @cached_property
    def _overlaps(self) -> Floats:
        """The modes are orthonormal on the mesh only if that is the model's space."""
        modes = self.basis[: len(self.volumes), :, 1 + self.input_count :]
        return self.comm.sum(np.einsum("n,nci,ncj->ij", self.volumes, modes, modes, optimize=True))


class Rebuilder:
    """Makes Σ_k b_k fields[..., k] at several times, a block of cells after the other.

    `factors` holds rows b for each time. The first is the field to make. Where there are more, the caller puts a
    snapshot in `snapshots`, and all of the rows are held against it.
    """

    def __init__(self, factors: list[Floats], most_cells: int, components: int) -> None:
        self._factors = np.vstack(factors)
        self._ends = np.cumsum([0, *map(len, factors)])
        #: Both (times, cells, components). Each snapshot turns into the error of the field.
        self.made, self.snapshots = np.zeros((2, len(factors), most_cells, components))
        self._found = aligned_zeros(len(self._factors), 2, WIDTH)
        self._strip = aligned_zeros(self._factors.shape[1] + 1, _STRIP)

    def make(self, fields: Floats, volumes: Floats) -> None:
        """For one block: `fields` is (cells, components, at least as many as there are factors)."""
        _rebuild(fields, volumes, self._factors, self._ends, self.snapshots, self.made, self._found, self._strip)

    def misses(self, time: int) -> Floats:
        """For each row of a time, |its field - the snapshot|²: the largest value in any cell, and the integral.

        The first holds for vectors only.
        """
        lanes = self._found[self._ends[time] : self._ends[time + 1]]
        return np.column_stack([lanes[:, 0].max(axis=1), lanes[:, 1].sum(axis=1)])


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
) -> None:
    """The lanes run over the values as the files hold them. A strip of the fields stays in the first cache.

    It has a row for each field and one for the volumes, and the last strip is filled up with zeros.
    """
    cells, width, stored = fields.shape
    count, values = factors.shape[1], fields.reshape(cells * width, stored)
    for first in range(0, len(values), _STRIP):
        _fill_strip(values, volumes, first, width, strip)
        for t in range(len(ends) - 1):
            is_compared = ends[t + 1] - ends[t] > 1
            for row in range(ends[t + 1] - 1, ends[t] - 1, -1):
                misses = load(found, 2 * row * WIDTH), load(found, (2 * row + 1) * WIDTH)
                for at in range(0, _STRIP, _PAIR):
                    low = high = zeros(), zeros(), zeros()
                    for k in range(count):
                        low = _plus(low, factors[np.uint64(row), k], _group(strip, k * _STRIP + at))
                        high = _plus(high, factors[np.uint64(row), k], _group(strip, k * _STRIP + at + _GROUP))
                    for start, ours in ((at, low), (at + _GROUP, high)):
                        place, rest = t * made.shape[1] * width + first + start, len(values) - first - start
                        if row == ends[t]:
                            _store_first(made, place, ours, rest)
                        if is_compared:
                            miss = _plus(ours, -1.0, _load_first(snapshots, place, rest))
                            misses = _with_miss(misses, miss, _group(strip, count * _STRIP + start))
                            if row == ends[t]:
                                _store_first(snapshots, place, miss, rest)
                store(found, 2 * row * WIDTH, misses[0])
                store(found, (2 * row + 1) * WIDTH, misses[1])


@inner_loop
def _fill_strip(values: Floats, volumes: Floats, first: int, width: int, strip: Floats) -> None:
    count, cell, component = len(strip) - 1, first // width, first % width
    for p in range(_STRIP):
        value, share = np.uint64(min(first + p, len(values) - 1)), 1.0 * (first + p < len(values))
        for k in range(count):
            strip[k, p] = share * values[value, k]
        strip[np.uint64(count), p] = volumes[np.uint64(min(cell, len(volumes) - 1))]
        cell, component = (cell + 1, 0) if component + 1 == width else (cell, component + 1)


@inner_loop
def _group(source: Floats, at: int) -> Any:
    return load(source, at), load(source, at + WIDTH), load(source, at + 2 * WIDTH)


@inner_loop
def _load_first(source: Floats, at: int, count: int) -> Any:
    first, second = load_first(source, at, count), load_first(source, at + WIDTH, count - WIDTH)
    return first, second, load_first(source, at + 2 * WIDTH, count - 2 * WIDTH)


@inner_loop
def _store_first(target: Floats, at: int, group: Any, count: int) -> None:
    store_first(target, at, group[0], count)
    store_first(target, at + WIDTH, group[1], count - WIDTH)
    store_first(target, at + 2 * WIDTH, group[2], count - 2 * WIDTH)


@inner_loop
def _plus(total: Any, factor: float, group: Any) -> Any:
    (a, b, c), (x, y, z) = total, group
    return add_scaled(a, factor, x), add_scaled(b, factor, y), add_scaled(c, factor, z)


@inner_loop
def _with_miss(misses: Any, miss: Any, volumes: Any) -> Any:
    """The largest square and the integral so far."""
    (largest, total), (x, y, z) = misses, miss
    x, y, z = add_product(zeros(), x, x), add_product(zeros(), y, y), add_product(zeros(), z, z)
    total = add_product(add_product(add_product(total, x, volumes[0]), y, volumes[1]), z, volumes[2])
    return larger(sums_of_three(x, y, z), largest), total
