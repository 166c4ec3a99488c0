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
from foamrom.model.kernels import fill_monomial_table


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


@cache
def _times_each_mode(modes: int) -> Ints:
    """The place of a_j · m2_q among the cubic monomials, shape (r, n2)."""
    place = np.zeros((modes + 1,) * 3, dtype=np.int64)
    place[tuple(monomial_indices(modes, 3).T)] = np.arange(monomial_count(modes, 3))
    pairs = monomial_indices(modes, 2).T
    factors = np.broadcast_arrays(np.arange(1, modes + 1)[:, None], pairs[0], pairs[1])
    return place[tuple(np.sort(factors, axis=0))]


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
