"""The compiled loops of a polynomial model. They take r from their arguments, so each compiles once.

They share a file because numba's cache does not notice a change in a function of another file.
`coefficients` is (r, n2) or (r, n3), over the monomials of b = (1, a).
"""

import numpy as np

from foamrom.arrays import Floats, compiled

# Dormand and Prince's 5(4) pair: the stages, the error weights, and the weights of the dense output.
_STAGES = np.array([
    [1 / 5, 0, 0, 0, 0, 0],
    [3 / 40, 9 / 40, 0, 0, 0, 0],
    [44 / 45, -56 / 15, 32 / 9, 0, 0, 0],
    [19372 / 6561, -25360 / 2187, 64448 / 6561, -212 / 729, 0, 0],
    [9017 / 3168, -355 / 33, 46732 / 5247, 49 / 176, -5103 / 18656, 0],
    [35 / 384, 0, 500 / 1113, 125 / 192, -2187 / 6784, 11 / 84],
])  # fmt: skip
_ERROR = np.array([71 / 57600, 0, -71 / 16695, 71 / 1920, -17253 / 339200, 22 / 525, -1 / 40])
_DENSE = np.array([
    -12715105075 / 11282082432, 0, 87487479700 / 32700410799, -10690763975 / 1880347072,
    701980252875 / 199316789632, -1453857185 / 822651844, 69997945 / 29380423,
])  # fmt: skip

# The classical Runge-Kutta method: each stage starts from the one before.
RK4_NODES = np.array([0.0, 0.5, 0.5, 1.0])
RK4_WEIGHTS = np.array([1 / 6, 1 / 3, 1 / 3, 1 / 6])


@compiled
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
def _multiply(matrix: Floats, m: Floats, out: Floats) -> None:
    """out = matrix m, over as much of m as the matrix has columns. Four rows share each load of m."""
    rows, columns = matrix.shape
    for i in range(0, rows - 3, 4):
        s0 = s1 = s2 = s3 = 0.0
        for q in range(columns):
            s0 += matrix[i, q] * m[q]
            s1 += matrix[i + 1, q] * m[q]
            s2 += matrix[i + 2, q] * m[q]
            s3 += matrix[i + 3, q] * m[q]
        out[i], out[i + 1], out[i + 2], out[i + 3] = s0, s1, s2, s3
    for i in range(rows - rows % 4, rows):
        s0 = 0.0
        for q in range(columns):
            s0 += matrix[i, q] * m[q]
        out[i] = s0


@compiled
def _within(a: Floats, bound: float) -> bool:
    square = 0.0
    for value in a:
        square += value * value
    return square <= bound * bound  # False for NaN


@compiled
def dormand_prince(
    coefficients: Floats,
    a: Floats,
    t: float,
    h: float,
    times: Floats,
    out: Floats,
    row: int,
    rtol: float,
    atol: float,
    bound: float,
    steps: int,
) -> tuple[float, float, int, bool]:
    """Advance `a` in place by at most `steps` attempts, filling out[row:] at times[row:].

    Returns the time reached, the next step size, the next row, and whether |a| stayed within `bound`.
    """
    r = len(a)
    m, k, new = np.empty(coefficients.shape[1]), np.empty((7, r)), np.empty(r)
    _fill_monomials(a, m)
    _multiply(coefficients, m, k[0])
    growth = 5.0
    for _ in range(steps):
        for stage in range(6):
            for i in range(r):
                slope = 0.0
                for j in range(stage + 1):
                    slope += _STAGES[stage, j] * k[j, i]
                new[i] = a[i] + h * slope
            _fill_monomials(new, m)
            _multiply(coefficients, m, k[stage + 1])
        error = 0.0
        for i in range(r):
            slope = 0.0
            for j in range(7):
                slope += _ERROR[j] * k[j, i]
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
                    quartic += _DENSE[j] * k[j, i]
                quadratic = h * k[0, i] - change
                cubic = change - h * k[6, i] - quadratic
                out[row, i] = a[i] + x * (change + (1 - x) * (quadratic + x * (cubic + (1 - x) * h * quartic)))
            row += 1
        t += h
        for i in range(r):
            a[i], k[0, i] = new[i], k[6, i]
        h *= min(growth, 0.9 * error**-0.1)
        growth = 5.0
        if row == len(times):
            break
    return t, h, row, True


@compiled
def euler(
    coefficients: Floats,
    a: Floats,
    done: int,
    h: float,
    times: Floats,
    out: Floats,
    row: int,
    bound: float,
    steps: int,
) -> tuple[int, int, bool]:
    """As `dormand_prince`, with explicit Euler steps of which `done` lie behind, and linear interpolation."""
    m, slope = np.empty(coefficients.shape[1]), np.empty(len(a))
    for step in range(done, done + steps):
        if not _within(a, bound):
            return step, row, False
        _fill_monomials(a, m)
        _multiply(coefficients, m, slope)
        while row < len(times) and times[row] <= (step + 1) * h:
            for i in range(len(a)):
                out[row, i] = a[i] + (times[row] - step * h) * slope[i]
            row += 1
        if row == len(times):
            break
        for i in range(len(a)):
            a[i] += h * slope[i]
    return done + steps, row, True


@compiled
def runge_kutta_stages(coefficients: Floats, start: Floats, steps: Floats) -> Floats:
    """The states at the four stages of each classical Runge-Kutta step, shape (len(steps) + 1, 4, r).

    [n, 0] is the state after n steps.
    """
    r = len(start)
    stages = np.zeros((len(steps) + 1, 4, r))
    m, slope = np.empty(coefficients.shape[1]), np.zeros(r)
    for i in range(r):
        stages[0, 0, i] = start[i]
    for n, h in enumerate(steps):
        for i in range(r):
            stages[n + 1, 0, i] = stages[n, 0, i]
        for stage in range(4):
            for i in range(r):
                stages[n, stage, i] = stages[n, 0, i] + h * RK4_NODES[stage] * slope[i]
            _fill_monomials(stages[n, stage], m)
            _multiply(coefficients, m, slope)
            for i in range(r):
                stages[n + 1, 0, i] += h * RK4_WEIGHTS[stage] * slope[i]
    return stages
