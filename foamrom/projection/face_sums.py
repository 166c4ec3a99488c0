"""Convection through faces, projected; and the balance of energy that it must keep. All is collective.

Its fields are those of the pairs j ≤ k of basis fields. They are made for a few cells and pairs at a time.
"""

from collections.abc import Callable
from dataclasses import replace
from itertools import pairwise, product

import numpy as np

from foamrom.arrays import Floats, Ints
from foamrom.compiler import compiled
from foamrom.discretisation.space import Space
from foamrom.equations.equation import BlockBasis
from foamrom.equations.face_convection import FaceConvection, FaceLinear
from foamrom.equations.navier_stokes import Convection
from foamrom.equations.terms import Batches
from foamrom.lanes import WIDTH, add_scaled, load_first, load_unwidened, store, zeros, zeros_like
from foamrom.model.polynomial import Polynomial, monomial_count, monomial_indices, monomial_places, products_of
from foamrom.parallel.threads import single_threaded_blas, thread_sum
from foamrom.progress import listener

# So many pairs at a time, or products with a scalar's modes, which keeps their fields in the cache.
_PAIRS, _PRODUCTS = 1024, 512
_SPARE = 4 * WIDTH
_FACES, _CELLS = 512, 384
# With more fields than these, a batch of cells is summed in single precision, in half the time. Such a model is
# integrated in that precision too.
_MOST_IN_DOUBLE = 64


def tested_convection(term: FaceConvection, carrier: BlockBasis, basis: BlockBasis, tests: Floats) -> Floats:
    """The integrals of the `tests` (points, components, k) with each pair's field, (k, pairs)."""

    def add(total: Floats, cells: Ints, fluxes: Floats, rises: Floats) -> None:
        _add_pairs(total, -tests[cells], fluxes, rises)

    shape = tests.shape[2], monomial_count(basis.fields.shape[2] - 1, 2)
    return _over_cells(basis.space, term.factors(carrier.fields, basis.fields), add, shape)


def tested_transport(
    term: Convection | FaceConvection, carrier: BlockBasis, basis: BlockBasis, tests: Floats
) -> Floats:
    """The same for a scalar with states of its own: each of the carrier's fields times each of its own."""
    step = max(_PRODUCTS // basis.fields.shape[2], 1)

    def add(total: Floats, cells: Ints, fluxes: Floats, rises: Floats) -> None:
        left, fluxes, rises = tests[cells, 0].T, np.ascontiguousarray(fluxes), np.ascontiguousarray(rises[:, :, 0])
        room = np.empty(_CELLS * step * total.shape[2] + WIDTH)
        for start, first in product(range(0, len(cells), _CELLS), range(0, total.shape[1], step)):
            at, part = slice(start, start + _CELLS), total[:, first : first + step]
            size = _transport_fields(fluxes[at], rises[at], first, first + part.shape[1], room)
            part -= (left[:, at] @ room[:size].reshape(-1, part[0].size)).reshape(part.shape)

    shape = tests.shape[2], carrier.fields.shape[2], basis.fields.shape[2]
    return _over_cells(basis.space, term.factors(carrier.fields, basis.fields), add, shape).reshape(shape[0], -1)


def tested_carrying(term: FaceConvection, carriers: Floats, carried: Floats, tests: BlockBasis) -> Floats:
    """The integrals of `tests.modes` with one field that each of the `carriers` carries, (modes, carriers)."""

    def add(total: Floats, cells: Ints, fluxes: Floats, rises: Floats) -> None:
        on_cells = (rises[..., 0].mT @ fluxes).reshape(-1, carriers.shape[2])
        total -= tests.modes[cells].reshape(len(on_cells), -1).T @ on_cells

    return _over_cells(tests.space, term.factors(carriers, carried), add, (tests.count, carriers.shape[2]))


def tested_face_term(term: FaceLinear, fields: Floats, tests: BlockBasis) -> Floats:
    """The integrals of `tests.modes` with the term of each of the `fields`."""

    def add(total: Floats, cells: Ints, integrals: Floats) -> None:
        total += tests.modes[cells].reshape(-1, tests.count).T @ integrals.reshape(-1, fields.shape[2])

    return _over_cells(tests.space, term.integrals(fields), add, (tests.count, fields.shape[2]))


def _over_cells(space: Space, batches: Batches, add: Callable[..., None], shape: tuple[int, ...]) -> Floats:
    """The sum of what `add` puts into a total for each batch, from its cells and their arrays."""
    with single_threaded_blas(), listener().task("Assembling", space.size) as advance:

        def add_batch(total: Floats, cells: Ints) -> None:
            add(total, cells, *batches.arrays(cells))
            advance(len(cells))

        return space.comm.sum(thread_sum(add_batch, batches.cells, shape))


def carried_in(term: FaceConvection, carrier: BlockBasis, basis: BlockBasis) -> Floats:
    """Rows (modes, pairs of modes) whose product with the state is the energy that the modes carry in."""
    fluxes, values = term.on_open_faces(carrier.modes, basis.modes)

    def add(total: Floats, first: int) -> None:
        at = slice(first, first + _FACES)
        _add_pairs(total, -values[at] / 2, fluxes[at, None], values[at, None])

    shape = basis.count, monomial_count(basis.count - 1, 2)
    with single_threaded_blas():
        return basis.space.comm.sum(thread_sum(add, range(0, len(fluxes), _FACES), shape))


def conserving(galerkin: Polynomial, on_boundary: Polynomial, sizes: Floats) -> Polynomial:
    """With products of states that make no energy, but for what those `on_boundary` make.

    Three modes trade energy through three coefficients, whose sum should be 0. What the discretisation leaves of that
    sum is taken mostly from the equation of the strongest of them, where it multiplies the two weakest.
    """
    variables = galerkin.variables
    r = variables.modes
    states = variables.of_basis[-r:, None]
    places = monomial_places(variables.count, 2, products_of(states, states)).reshape(r, r)
    first, second = monomial_indices(r - 1, 2).T
    pairs = places[first, second]
    # A product of two different states stands for both of their orders.
    orders = 2 - np.eye(r)
    allowed = dict(zip(on_boundary.coefficients, on_boundary.tables, strict=True))
    tables = galerkin.tables.copy()
    for coefficient, table, mended in zip(galerkin.coefficients, galerkin.tables, tables, strict=True):
        excess = table - allowed.get(coefficient, 0.0)
        for i in range(r if table[:, pairs].any() else 0):
            of_others = excess[:, places[i]] / orders[i]
            sums = excess[i, pairs] + orders[first, second] * (of_others[first, second] + of_others[second, first])
            mended[i, pairs] -= sums * sizes[i] / (sizes[i] + sizes[first] + sizes[second])
    return replace(galerkin, tables=tables)


@compiled
def _transport_fields(fluxes: Floats, rises: Floats, first: int, last: int, fields: Floats) -> int:
    """For each cell in turn: Σ_slots F_j v_k, with j from `first` up to `last`. Returns how many values that makes.

    `fields` has a vector to spare.
    """
    cells, slots, count = rises.shape
    at = 0
    for cell in range(cells):
        for j in range(first, last):
            for k in range(0, count, WIDTH):
                total = zeros()
                for slot in range(slots):
                    values = load_first(rises, (cell * slots + slot) * count + k, count - k)
                    total = add_scaled(total, fluxes[cell, slot, np.uint64(j)], values)
                store(fields, at + k, total)
            at += count
    return at


def _add_pairs(total: Floats, tests: Floats, fluxes: Floats, values: Floats) -> None:
    """Adds the products of the `tests` (cells, d, k) with Σ_slots (F_j v_k + F_k v_j), or half of it where j = k."""
    count = fluxes.shape[2]
    starts = np.append(0, np.cumsum(np.arange(count, 0, -1)))
    cuts = np.unique(np.append(starts.searchsorted(np.arange(0, starts[-1], _PAIRS)), count))
    precision = np.float32 if count > _MOST_IN_DOUBLE else np.float64
    left = tests.reshape(-1, tests.shape[2]).T.astype(precision, copy=False)
    fluxes, values = (_with_spare(part, precision) for part in (fluxes, values))
    room = np.empty(left.shape[1] * np.diff(starts[cuts]).max() + _SPARE, precision)
    for first, last in pairwise(cuts):
        _pair_fields(fluxes, values, first, last, room)
        fields = room[: left.shape[1] * (starts[last] - starts[first])]
        total[:, starts[first] : starts[last]] += left @ fields.reshape(left.shape[1], -1)


def _with_spare(fields: Floats, precision: type) -> Floats:
    result = np.zeros((*fields.shape[:-1], fields.shape[-1] + _SPARE), precision)
    result[..., :-_SPARE] = fields
    return result


@compiled
def _pair_fields(fluxes: Floats, values: Floats, first: int, last: int, fields: Floats) -> None:
    """For each cell and component in turn: j from `first` up to `last`, and each k from j on.

    It takes two whole vectors of k at a time, so each array has that many to spare. The next j overwrites the excess.
    """
    cells, slots, components, width = values.shape
    count, half = width - _SPARE, 8 * WIDTH // values.itemsize
    at = 0
    for cell in range(cells):
        for c in range(components):
            for j in range(first, last):
                for k in range(j, count, 2 * half):
                    low = high = low_swapped = high_swapped = zeros_like(values)
                    for slot in range(slots):
                        row = cell * slots + slot
                        flux, place = fluxes[cell, slot, np.uint64(j)], (row * components + c) * width + k
                        low = add_scaled(low, flux, load_unwidened(values, place))
                        high = add_scaled(high, flux, load_unwidened(values, place + half))
                        value, place = values[cell, slot, c, np.uint64(j)], row * width + k
                        low_swapped = add_scaled(low_swapped, value, load_unwidened(fluxes, place))
                        high_swapped = add_scaled(high_swapped, value, load_unwidened(fluxes, place + half))
                    store(fields, at + k - j, add_scaled(low, 1.0, low_swapped))
                    store(fields, at + k - j + half, add_scaled(high, 1.0, high_swapped))
                fields[at] /= 2
                at += count - j
