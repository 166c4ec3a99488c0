"""The compiled loop of the assembly: convection and its transpose, at a block of points that fits in the cache.

The fields of a point lie side by side, so the lanes run over them.
"""

import numpy as np

from foamrom.arrays import Floats, Ints
from foamrom.compiler import compiled, inner_loop
from foamrom.discretisation.stencil import StencilArrays
from foamrom.lanes import WIDTH, add_scaled, load_first, store, store_first, zeros


@compiled
def convection_block(
    basis: Floats,
    volumes: Floats,
    gradient: StencilArrays,
    transposed: StencilArrays,
    places: Ints,
    points: Ints,
    runs: Ints,
    fields: Floats,
    r: int,
    tests: Floats,
    room: Floats,
) -> None:
    """Fill the first columns of `fields` and `tests`, both (points, d, m). A ghost has no fields.

    The fields are the F_q of the pairs (j, k), given as `runs` of j, the first k, and a length. The tests are the A_ij
    of the last `r` fields of the basis, by j and within that by i. `room` has a row for each entry of a stencil's
    row, and d² more, each of at least a basis's length in whole lanes.
    """
    for p in range(len(points)):
        is_owned = points[p] < len(volumes)
        if is_owned:
            _slopes(basis, gradient, points[p], room)
            _convection(basis, points[p], room, runs, fields, p)
        if r:
            _transposed(basis, volumes, transposed, places, points[p], is_owned, room, r, tests, p)


@inner_loop
def _slopes(basis: Floats, gradient: StencilArrays, point: int, room: Floats) -> None:
    """room[k d + c, j] = ∂B_jc/∂x_k."""
    offsets, columns, weights = gradient
    _, d, count = basis.shape
    for c in range(d):
        for j in range(0, count, WIDTH):
            # Fewer than three dimensions take their last one again.
            x, y, z, second, third = zeros(), zeros(), zeros(), np.uint64(min(1, d - 1)), np.uint64(d - 1)
            for entry in range(np.uint64(offsets[point]), np.uint64(offsets[point + 1])):
                values = load_first(basis, (columns[entry] * d + c) * count + j, count - j)
                x = add_scaled(x, weights[entry, 0], values)
                y = add_scaled(y, weights[entry, second], values)
                z = add_scaled(z, weights[entry, third], values)
            store(room, c * room.shape[1] + j, x)
            store(room, (min(1, d - 1) * d + c) * room.shape[1] + j, y)
            store(room, ((d - 1) * d + c) * room.shape[1] + j, z)


@inner_loop
def _convection(basis: Floats, point: int, slopes: Floats, runs: Ints, fields: Floats, p: int) -> None:
    """The coefficient of z_j z_k in -(u·∇)u. That of z_j² comes out doubled."""
    _, d, count = basis.shape
    for c in range(d):
        at = (p * d + c) * fields.shape[2]
        for run in range(len(runs)):
            j, first, length = np.uint64(runs[run, 0]), runs[run, 1], runs[run, 2]
            for k in range(0, length, WIDTH):
                carried, carrying = zeros(), zeros()
                for a in range(d):
                    slope = load_first(slopes, (a * d + c) * slopes.shape[1] + first + k, length - k)
                    carried = add_scaled(carried, -basis[np.uint64(point), a, j], slope)
                    value = load_first(basis, (point * d + a) * count + first + k, length - k)
                    carrying = add_scaled(carrying, slopes[np.uint64(a * d + c), j], value)
                store_first(fields, at + k, add_scaled(carried, -1.0, carrying), length - k)
            at += length


@inner_loop
def _transposed(
    basis: Floats,
    volumes: Floats,
    transposed: StencilArrays,
    places: Ints,
    point: int,
    is_owned: bool,
    room: Floats,
    r: int,
    tests: Floats,
    p: int,
) -> None:
    """The transposes of f ↦ -(B_j·∇)f and of f ↦ -(f·∇)B_j, on Vφ_i: -Σ_k G_kᵀ (V B_jk φ_i) - V φ_i·∇B_j."""
    offsets, columns, weights = transposed
    _, d, count = basis.shape
    first, slots, width = offsets[point], offsets[point + 1] - offsets[point], room.shape[1]
    for slot in range(slots):
        entry = np.uint64(first + slot)
        for j in range(0, count, WIDTH):
            flux = zeros()
            for k in range(d):
                values = load_first(basis, (columns[entry] * d + k) * count + j, count - j)
                flux = add_scaled(flux, -volumes[np.uint32(columns[entry])] * weights[places[entry], k], values)
            store(room, (d * d + slot) * width + j, flux)
    volume = volumes[point] if is_owned else 0.0
    for c in range(d):
        for i in range(0, r, WIDTH):
            # Three j share each load of the modes.
            for j in range(0, count, 3):
                j0, j1, j2 = np.uint64(j), np.uint64(min(j + 1, count - 1)), np.uint64(min(j + 2, count - 1))
                t0, t1, t2 = zeros(), zeros(), zeros()
                for slot in range(slots):
                    row = np.uint64(d * d + slot)
                    modes = load_first(basis, (columns[np.uint64(first + slot)] * d + c + 1) * count - r + i, r - i)
                    t0, t1 = add_scaled(t0, room[row, j0], modes), add_scaled(t1, room[row, j1], modes)
                    t2 = add_scaled(t2, room[row, j2], modes)
                for m in range(d * is_owned):
                    row = np.uint64(c * d + m)
                    modes = add_scaled(zeros(), -volume, load_first(basis, (point * d + m + 1) * count - r + i, r - i))
                    t0, t1 = add_scaled(t0, room[row, j0], modes), add_scaled(t1, room[row, j1], modes)
                    t2 = add_scaled(t2, room[row, j2], modes)
                at = (p * d + c) * tests.shape[2] + i
                store_first(tests, at + r * j, t0, r - i)
                store_first(tests, at + r * min(j + 1, count - 1), t1, r - i)
                store_first(tests, at + r * min(j + 2, count - 1), t2, r - i)
