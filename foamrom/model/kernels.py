"""The compiled loops of a polynomial model. They take r from their arguments, so each compiles once.

They share a file because numba's cache does not notice a change in a function of another file.
`table` holds the coefficients of the monomials of b = (1, a), as `in_lanes` lays them out.
"""

from typing import Any

import numpy as np

from foamrom.arrays import Floats
from foamrom.compiler import compiled, inner_loop
from foamrom.lanes import WIDTH, add_scaled, aligned_zeros, cubic, load, store, zeros

# Dormand and Prince's 5(4) pair: the stages, the error weights, and the weights of the dense output.
STAGES = np.array([
    [1 / 5, 0, 0, 0, 0, 0],
    [3 / 40, 9 / 40, 0, 0, 0, 0],
    [44 / 45, -56 / 15, 32 / 9, 0, 0, 0],
    [19372 / 6561, -25360 / 2187, 64448 / 6561, -212 / 729, 0, 0],
    [9017 / 3168, -355 / 33, 46732 / 5247, 49 / 176, -5103 / 18656, 0],
    [35 / 384, 0, 500 / 1113, 125 / 192, -2187 / 6784, 11 / 84],
])  # fmt: skip
ERROR = np.array([71 / 57600, 0, -71 / 16695, 71 / 1920, -17253 / 339200, 22 / 525, -1 / 40])
DENSE = np.array([
    -12715105075 / 11282082432, 0, 87487479700 / 32700410799, -10690763975 / 1880347072,
    701980252875 / 199316789632, -1453857185 / 822651844, 69997945 / 29380423,
])  # fmt: skip

# The classical Runge-Kutta method: each stage starts from the one before.
RK4_NODES = np.array([0.0, 0.5, 0.5, 1.0])
RK4_WEIGHTS = np.array([1 / 6, 1 / 3, 1 / 3, 1 / 6])


@inner_loop
def _fill_monomials(a: Floats, m: Floats) -> None:
    """Those that start with a_i are a_i times a tail of the list one degree lower."""
    r = len(a)
    m[0] = 1.0
    for i in range(r):
        m[1 + i] = a[i]
    start, end = 1, r + 1
    filled = end
    for degree in range(2, 4):
        if filled == len(m):
            return
        for i in range(r):
            source, target = m[start:end], m[filled:]
            for q in range(end - start):
                target[q] = a[i] * source[q]
            filled += end - start
            start += 1 if degree == 2 else r - i
        start, end = end, filled


@compiled
def fill_monomial_table(states: Floats, table: Floats) -> None:
    for row in range(len(states)):
        _fill_monomials(states[row], table[row])


@compiled
def folded_slope(equations: np.ndarray, fine: np.ndarray, values: Floats, features: Floats, out: Floats) -> None:
    """For rows. Each of the `equations` takes the quadratic monomials, the `features`, then z times each `fine` one."""
    terms, count, size = np.empty(equations.shape[1], equations.dtype), fine.shape[1], 1 + values.shape[1]
    factors = np.empty(len(fine))
    for run in range(len(values)):
        _fill_monomials(values[run], terms[: count - features.shape[1]])
        for k in range(features.shape[1]):
            terms[count - features.shape[1] + k] = features[run, k]
        _times_vector(fine, terms, factors)
        for row in range(len(fine)):
            target = terms[count + row * size :]
            for k in range(size):
                target[k] = factors[row] * terms[k]
        _times_vector(equations, terms, out[run])


@inner_loop
def _times_vector(matrix: Floats, vector: Floats, out: Floats) -> None:
    """Four rows side by side keep more loads in flight. The last row fills up the last four."""
    last = len(matrix) - 1
    for row in range(0, len(matrix), 4):
        i, j, k = min(row + 1, last), min(row + 2, last), min(row + 3, last)
        a = b = c = d = np.float32(0)
        for q in range(matrix.shape[1]):
            x = vector[q]
            a, b, c, d = a + matrix[row, q] * x, b + matrix[i, q] * x, c + matrix[j, q] * x, d + matrix[k, q] * x
        out[row], out[i], out[j], out[k] = a, b, c, d


def in_lanes(coefficients: Floats) -> Floats:
    """From (r, n2) or (r, n3) to (groups, monomials, WIDTH): each group holds so many equations."""
    table = aligned_zeros(-(-len(coefficients) // WIDTH), coefficients.shape[1], WIDTH)
    for group, lanes in enumerate(table):
        rows = coefficients[WIDTH * group : WIDTH * (group + 1)]
        lanes[:, : len(rows)] = rows.T
    return table


@inner_loop
def _slope(table: Floats, a: Floats, r: int, m: Floats, out: Floats, at: Any) -> None:
    """da/dt into `out`, from its flat index `at` on. `m` is room for the quadratic monomials.

    The cubic ones are never formed: a_i multiplies the sum over its tail of the quadratic ones.
    """
    # Most periodic flows get 6 or 8 modes.
    if r in (6, 8) and table.shape[1] > (r + 1) * (r + 2) // 2:
        store(out, at, cubic(table, a, 6) if r == 6 else cubic(table, a, 8))
        return
    m[0], count = 1.0, 1 + r
    for i in range(r):
        m[np.uint64(1 + i)] = a[i]
        for j in range(i, r):
            m[np.uint64(count)] = a[i] * a[np.uint64(j)]
            count += 1
    for group in range(len(table)):
        total, place, first = zeros(), group * table.shape[1] * WIDTH, 0
        for i in range(1 if count == table.shape[1] else 1 + r):
            # Two sums, so that neither waits for the other.
            even, odd, q = zeros(), zeros(), first
            while q + 1 < count:
                even = add_scaled(even, m[np.uint64(q)], load(table, place))
                odd = add_scaled(odd, m[np.uint64(q + 1)], load(table, place + WIDTH))
                q, place = q + 2, place + 2 * WIDTH
            if q < count:
                even, place = add_scaled(even, m[np.uint64(q)], load(table, place)), place + WIDTH
            total = add_scaled(total, m[i], add_scaled(even, 1.0, odd))
            first += 1 + r - i
        store(out, at + group * WIDTH, total)


@inner_loop
def _within(a: Floats, bound: float) -> bool:
    square = 0.0
    for value in a:
        square += value * value
    return square <= bound * bound  # False for NaN


@compiled
def dormand_prince(
    table: Floats,
    a: Floats,
    t: float,
    h: float,
    times: Floats,
    out: Floats,
    row: int,
    bound: float,
    steps: int,
    rtol: float,
    atol: float,
) -> tuple[float, float, int, bool]:
    """Advance `a` in place by at most `steps` attempts, filling out[row:] at times[row:].

    Returns the time reached, the next step size, the next row, and whether |a| stayed within `bound`.
    """
    r = len(a)
    width = WIDTH * len(table)
    m, k, now, new = np.empty(table.shape[1]), np.zeros((7, width)), np.zeros(width), np.zeros(width)
    for i in range(r):
        now[i] = a[i]
    _slope(table, now, r, m, k, np.int64(0))
    growth = 5.0
    for _ in range(steps):
        for stage in range(6):
            for i in range(0, width, WIDTH):
                sums = load(now, i)
                for j in range(stage + 1):
                    sums = add_scaled(sums, h * STAGES[stage, j], load(k, j * width + i))
                store(new, i, sums)
            _slope(table, new, r, m, k, (stage + 1) * width)
        error = 0.0
        for i in range(r):
            slope = 0.0
            for j in range(7):
                slope += ERROR[j] * k[j, i]
            error += (h * slope / (atol + rtol * max(abs(a[i]), abs(new[i])))) ** 2 / r
        if not error <= 1.0:
            h *= max(0.2, 0.9 * error**-0.1) if np.isfinite(error) else 0.2
            growth = 1.0
            continue
        if not _within(new, bound):
            return t, h, row, False
        while row < len(times) and times[row] <= t + h:
            x = (times[row] - t) / h
            for i in range(r):
                change, quartic = new[i] - a[i], 0.0
                for j in range(7):
                    quartic += DENSE[j] * k[j, i]
                quadratic = h * k[0, i] - change
                third = change - h * k[6, i] - quadratic
                out[row, i] = a[i] + x * (change + (1 - x) * (quadratic + x * (third + (1 - x) * h * quartic)))
            row += 1
        t += h
        for i in range(r):
            a[i], now[i], k[0, i] = new[i], new[i], k[6, i]
        h *= min(growth, 0.9 * error**-0.1)
        growth = 5.0
        if row == len(times):
            break
    return t, h, row, True


@compiled
def euler(
    table: Floats, a: Floats, t: float, h: float, times: Floats, out: Floats, row: int, bound: float, steps: int
) -> tuple[float, int, bool]:
    """As `dormand_prince`, with explicit Euler steps and linear interpolation."""
    m = np.empty(table.shape[1])
    slope = np.empty((1, WIDTH * len(table)))
    done = round(t / h)
    for step in range(done, done + steps):
        if not _within(a, bound):
            return step * h, row, False
        _slope(table, a, len(a), m, slope, np.int64(0))
        while row < len(times) and times[row] <= (step + 1) * h:
            for i in range(len(a)):
                out[row, i] = a[i] + (times[row] - step * h) * slope[0, i]
            row += 1
        if row == len(times):
            break
        for i in range(len(a)):
            a[i] += h * slope[0, i]
    return (done + steps) * h, row, True


@compiled
def runge_kutta_stages(table: Floats, start: Floats, steps: Floats) -> Floats:
    """The states at the four stages of each classical Runge-Kutta step, shape (len(steps) + 1, 4, r).

    [n, 0] is the state after n steps.
    """
    r = len(start)
    stages = np.zeros((len(steps) + 1, 4, r))
    m, slope = np.empty(table.shape[1]), np.zeros((1, WIDTH * len(table)))
    for i in range(r):
        stages[0, 0, i] = start[i]
    for n, h in enumerate(steps):
        for i in range(r):
            stages[n + 1, 0, i] = stages[n, 0, i]
        for stage in range(4):
            for i in range(r):
                stages[n, stage, i] = stages[n, 0, i] + h * RK4_NODES[stage] * slope[0, i]
            _slope(table, stages[n, stage], r, m, slope, np.int64(0))
            for i in range(r):
                stages[n + 1, 0, i] += h * RK4_WEIGHTS[stage] * slope[0, i]
    return stages
