"""The compiled loops of the assembly: convection and its transpose, fused with the inner products.

They work on blocks of points that fit in the cache. Within a block the point is the last axis, so that
every inner loop vectorises whatever the number of modes.
"""

import numpy as np

from foamrom.arrays import Floats, Ints, compiled

BLOCK = 64
_Stencil = tuple[Ints, Ints, Floats]


@compiled
def owned_products(
    basis: Floats,
    r: int,
    jacobians: bool,
    volumes: Floats,
    gradient: _Stencil,
    transposed: _Stencil,
    extra_tests: Floats,
    extra_columns: Floats,
    pairs: Ints,
    points: Ints,
) -> Floats:
    """testsᵀ columns, summed over `points`. The last r fields of the basis are the modes.

    Tests: A_ij if `jacobians`, then Vφ_i, then the extra ones.
    Columns: F_q for the `pairs`, then B_j, then the extra ones.
    """
    d, count = basis.shape[1:]
    first_mode = r * count if jacobians else 0
    tests = np.zeros((first_mode + r + extra_tests.shape[2], d, BLOCK))
    columns = np.zeros((len(pairs) + count + extra_columns.shape[2], d, BLOCK))
    own, slopes = columns[len(pairs) : len(pairs) + count], np.empty((d, count, d, BLOCK))
    scratch = _scratch(basis, max(_longest_row(gradient, points), _longest_row(transposed, points)))
    total, part = np.zeros((len(tests), len(columns))), np.empty((len(tests), len(columns)))
    weighted, volume = tests[first_mode : first_mode + r], np.zeros(BLOCK)
    for first in range(0, len(points), BLOCK):
        block = points[first : first + BLOCK]
        _gather(basis, block, own)
        _gather(extra_tests, block, tests[first_mode + r :])
        _gather(extra_columns, block, columns[len(pairs) + count :])
        _slopes(basis, gradient, block, scratch, slopes)
        _convection(own, slopes, pairs, columns)
        if jacobians:
            _transport_tests(basis, r, volumes, transposed, block, scratch, tests)
        volume[: len(block)] = volumes[block]
        for i in range(r):
            for c in range(d):
                for p in range(BLOCK):
                    weighted[i, c, p] = volume[p] * own[count - r + i, c, p]
        # The transpose of f ↦ -(f·∇)B_j.
        for i in range(r if jacobians else 0):
            for j in range(count):
                for c in range(d):
                    for m in range(d):
                        for p in range(BLOCK):
                            tests[i * count + j, c, p] -= weighted[i, m, p] * slopes[c, j, m, p]
        np.dot(tests.reshape(len(tests), -1), columns.reshape(len(columns), -1).T, part)
        total += part
    return total


@compiled
def ghost_products(basis: Floats, r: int, volumes: Floats, transposed: _Stencil, values: Floats) -> Floats:
    """What the ghosts add to A_ijᵀ f, given the fields f on the ghosts."""
    d, count = basis.shape[1:]
    ghosts = np.arange(len(values))
    tests, columns = np.zeros((r * count, d, BLOCK)), np.zeros((values.shape[2], d, BLOCK))
    scratch = _scratch(basis, _longest_row(transposed, len(volumes) + ghosts))
    total = np.zeros((len(tests), len(columns)))
    for first in range(0, len(ghosts), BLOCK):
        block = ghosts[first : first + BLOCK]
        _gather(values, block, columns)
        _transport_tests(basis, r, volumes, transposed, len(volumes) + block, scratch, tests)
        total += np.dot(tests.reshape(len(tests), -1), columns.reshape(len(columns), -1).T)
    return total


@compiled
def convection_fields(basis: Floats, gradient: _Stencil, pairs: Ints, points: Ints, result: Floats) -> None:
    """F_q at the `points`, into an array of shape (points, d, pairs)."""
    d, count = basis.shape[1:]
    own, slopes = np.zeros((count, d, BLOCK)), np.empty((d, count, d, BLOCK))
    fields, scratch = np.empty((len(pairs), d, BLOCK)), _scratch(basis, _longest_row(gradient, points))
    for first in range(0, len(points), BLOCK):
        block = points[first : first + BLOCK]
        _gather(basis, block, own)
        _slopes(basis, gradient, block, scratch, slopes)
        _convection(own, slopes, pairs, fields)
        for p in range(len(block)):
            for c in range(d):
                for q in range(len(pairs)):
                    result[first + p, c, q] = fields[q, c, p]


@compiled
def _longest_row(stencil: _Stencil, points: Ints) -> int:
    longest = 1
    for point in points:
        longest = max(longest, stencil[0][point + 1] - stencil[0][point])
    return longest


@compiled
def _scratch(basis: Floats, slots: int) -> tuple[Floats, Floats, Floats]:
    """For each slot of a stencil: the basis there, the weights, and the fluxes."""
    d, count = basis.shape[1:]
    return np.zeros((slots, count, d, BLOCK)), np.zeros((slots, d, BLOCK)), np.zeros((slots, count, BLOCK))


@compiled
def _gather(fields: Floats, block: Ints, target: Floats) -> None:
    """From (points, d, m) to (m, d, BLOCK), padded with zeros."""
    if len(block) < BLOCK:
        target[:] = 0.0
    for p in range(len(block)):
        point = np.uint64(block[p])
        for c in range(fields.shape[1]):
            for m in range(fields.shape[2]):
                target[m, c, p] = fields[point, c, m]


@compiled
def _gather_stencil(basis: Floats, stencil: _Stencil, block: Ints, values: Floats, weights: Floats) -> int:
    """The basis and the weights at each slot of the block's rows. Returns how many slots are in use."""
    offsets, columns, entries = stencil
    slots = _longest_row(stencil, block)
    weights[:slots] = 0.0
    for p in range(len(block)):
        first = offsets[block[p]]
        for slot in range(offsets[block[p] + 1] - first):
            entry = np.uint64(first + slot)
            point = np.uint32(columns[entry])
            for c in range(basis.shape[1]):
                weights[slot, c, p] = entries[entry, c]
                for j in range(basis.shape[2]):
                    values[slot, j, c, p] = basis[point, c, j]
    return slots


@compiled
def _slopes(
    basis: Floats, gradient: _Stencil, block: Ints, scratch: tuple[Floats, Floats, Floats], slopes: Floats
) -> None:
    """slopes[k, j, c] = ∂B_jc/∂x_k."""
    values, weights, _ = scratch
    slots = _gather_stencil(basis, gradient, block, values, weights)
    d, count = basis.shape[1:]
    for k in range(d):
        for j in range(count):
            for c in range(d):
                for p in range(BLOCK):
                    slopes[k, j, c, p] = 0.0
                for slot in range(slots):
                    for p in range(BLOCK):
                        slopes[k, j, c, p] += weights[slot, k, p] * values[slot, j, c, p]


@compiled
def _convection(own: Floats, slopes: Floats, pairs: Ints, fields: Floats) -> None:
    """The coefficient of b_i b_j in -(u·∇)u, for each pair (i, j)."""
    for q in range(len(pairs)):
        i, j = pairs[q, 0], pairs[q, 1]
        share = 0.5 if i == j else 1.0
        for c in range(own.shape[1]):
            for p in range(BLOCK):
                fields[q, c, p] = 0.0
            for k in range(own.shape[1]):
                for p in range(BLOCK):
                    fields[q, c, p] -= share * (own[i, k, p] * slopes[k, j, c, p] + own[j, k, p] * slopes[k, i, c, p])


@compiled
def _transport_tests(
    basis: Floats,
    r: int,
    volumes: Floats,
    transposed: _Stencil,
    block: Ints,
    scratch: tuple[Floats, Floats, Floats],
    tests: Floats,
) -> None:
    """The transpose of f ↦ -(B_j·∇)f, applied to Vφ_i: -Σ_k G_kᵀ (V B_jk φ_i)."""
    values, weights, fluxes = scratch
    slots = _gather_stencil(basis, transposed, block, values, weights)
    d, count = basis.shape[1:]
    offsets, columns, _ = transposed
    for p in range(len(block)):
        for slot in range(offsets[block[p] + 1] - offsets[block[p]]):
            for k in range(d):
                weights[slot, k, p] *= volumes[columns[offsets[block[p]] + slot]]
    for slot in range(slots):
        for j in range(count):
            for p in range(BLOCK):
                fluxes[slot, j, p] = 0.0
            for k in range(d):
                for p in range(BLOCK):
                    fluxes[slot, j, p] += weights[slot, k, p] * values[slot, j, k, p]
    for i in range(r):
        for j in range(count):
            for c in range(d):
                for p in range(BLOCK):
                    tests[i * count + j, c, p] = 0.0
                for slot in range(slots):
                    for p in range(BLOCK):
                        tests[i * count + j, c, p] -= fluxes[slot, j, p] * values[slot, count - r + i, c, p]
