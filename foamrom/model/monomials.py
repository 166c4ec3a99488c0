"""The distinct products of the entries of b = (1, a), in which every model is linear.

They are ordered as by `itertools.combinations_with_replacement`. Since b₀ = 1, the monomials of one degree
are the first ones of the next: (1, a) leads the quadratic list, and that leads the cubic list.
"""

from functools import cache
from itertools import combinations_with_replacement, permutations
from math import comb, factorial
from typing import Any

import numpy as np

from foamrom.arrays import Floats, Ints
from foamrom.model.integration.kernels import fill_monomial_table


def monomial_count(modes: int, degree: int) -> int:
    return comb(modes + degree, degree)


@cache
def monomial_indices(modes: int, degree: int) -> Ints:
    """The factors of each monomial as indices into b, shape (n, degree). Read-only."""
    indices = np.array(list(combinations_with_replacement(range(modes + 1), degree)), dtype=np.int64)
    indices.flags.writeable = False
    return indices


def monomials(states: Floats, degree: int) -> Floats:
    """The monomials of b of degree 1, 2 or 3 for states a of shape (..., r), shape (..., n)."""
    if degree not in (1, 2, 3):
        raise ValueError(f"there are no monomials of degree {degree}")
    states = np.array(states, dtype=float, order="C")
    table = np.empty((*states.shape[:-1], monomial_count(states.shape[-1], degree)))
    fill_monomial_table(states.reshape(-1, states.shape[-1]), table.reshape(-1, table.shape[-1]))
    return table


def monomial_places(modes: int, degree: int, factors: Ints) -> Ints:
    """Where products stand among the monomials. `factors` (..., at most the degree) holds indices into b."""
    padded = np.concatenate([np.zeros((*factors.shape[:-1], degree - factors.shape[-1]), int), factors], axis=-1)
    digits = (modes + 1) ** np.arange(degree)[::-1]
    return np.searchsorted(monomial_indices(modes, degree) @ digits, np.sort(padded) @ digits)


def products_of(first: Ints, second: Ints) -> Ints:
    """Each row of factors (m, k) beside each row of (n, l): shape (m n, k + l)."""
    return np.hstack([np.repeat(first, len(second), axis=0), np.tile(second, (len(first), 1))])


@cache
def _times_each_mode(modes: int) -> Ints:
    """The place of a_j · m2_q among the cubic monomials, shape (r, n2)."""
    factors = products_of(np.arange(1, modes + 1)[:, None], monomial_indices(modes, 2))
    return monomial_places(modes, 3, factors).reshape(modes, -1)


def as_cubic(coefficients: Floats) -> Floats:
    """Coefficients (r, n2) or (r, n3) over the cubic monomials, shape (r, n3)."""
    modes, count = coefficients.shape
    return np.pad(coefficients, ((0, 0), (0, monomial_count(modes, 3) - count)))


def differentiate(coefficients: Floats) -> Floats:
    """D of shape (r², n2) such that D m2(b) is the Jacobian of `coefficients` m(b), row after row."""
    modes = len(coefficients)
    powers = 1 + (monomial_indices(modes, 2) == np.arange(1, modes + 1)[:, None, None]).sum(axis=-1)
    slopes = as_cubic(coefficients)[:, _times_each_mode(modes)] * powers
    return np.ascontiguousarray(slopes.reshape(modes * modes, -1))


def kronecker_form(coefficients: Floats, modes: int, degree: int) -> list[Floats]:
    """Coefficients (m, n) as the symmetric factors of 1, a, a ⊗ a, ...: shapes (m,), (m, r), (m, r²), ..."""
    rows = len(coefficients)
    full = np.zeros((rows,) + (modes + 1,) * degree)
    for factors in permutations(monomial_indices(modes, degree).T):
        full[:, *factors] += coefficients / factorial(degree)
    parts = []
    for power in range(degree + 1):
        factors_of_a: list[Any] = [slice(1, None)] * power + [0] * (degree - power)
        parts.append(comb(degree, power) * full[:, *factors_of_a].reshape(rows, -1))
    return [parts[0][:, 0], *parts[1:]]


def quadratic_values(states: Floats, columns: Floats) -> Floats:
    """monomials(states, 2) @ columns, without the whole table, and without the rows of `columns` that are zero."""
    used = np.flatnonzero(columns.any(axis=1))
    parts = np.array_split(states, 1 + len(states) * len(columns) // 2**20)
    return np.vstack([monomials(part, 2)[:, used] @ columns[used] for part in parts])
