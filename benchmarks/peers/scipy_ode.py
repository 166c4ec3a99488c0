"""The reduced model in the paper's Kronecker form, integrated and fitted with SciPy."""

import time
from collections.abc import Callable, Sequence
from contextlib import suppress

import numpy as np
from scipy.integrate import solve_ivp
from scipy.optimize import least_squares, minimize_scalar

from foamrom.arrays import Floats


def outer(first: Floats, second: Floats) -> Floats:
    """The Kronecker product of two vectors, several times faster than by np.kron."""
    return (first[:, None] * second).ravel()


def integrate(
    tensors: Sequence[Floats],
    state: Floats,
    times: Floats,
    rtol: float,
    atol: float,
    product: Callable[[Floats, Floats], Floats] = outer,
) -> Floats:
    """By Dormand-Prince. After a blow-up there are fewer states than times."""
    constant, linear, quadratic, cubic = tensors

    def rhs(_: float, a: Floats) -> Floats:
        square = product(a, a)
        return constant + linear @ a + quadratic @ square + cubic @ product(a, square)

    return solve_ivp(rhs, times[[0, -1]], state, t_eval=times, rtol=rtol, atol=atol).y.T


def fit_matrix(
    galerkin: Sequence[Floats], memory: Sequence[Floats], times: Floats, states: Floats, budget: float
) -> tuple[list[tuple[float, float]], bool]:
    """Fit W in da/dt = galerkin + W memory: first a multiple of the identity, then all entries, unconstrained.

    Returns the seconds passed and the relative squared error at each solve, and whether it converged in time.
    """
    r, size, history, start = states.shape[1], np.linalg.norm(states), [], time.perf_counter()

    def residual(weight: Floats) -> Floats:
        if time.perf_counter() - start > budget:
            raise TimeoutError
        tensors = [g + weight.reshape(r, r) @ m for g, m in zip(galerkin, memory, strict=True)]
        found = integrate(tensors, states[0], times, 1e-6, 1e-8 * np.linalg.norm(states[0]))
        misses = (np.pad(found, ((0, len(times) - len(found)), (0, 0))) - states).ravel() / size
        history.append((time.perf_counter() - start, float(misses @ misses)))
        return misses

    def scalar_cost(power: float) -> float:
        return float(np.linalg.norm(residual(10**power * np.eye(r))))

    with suppress(TimeoutError), np.errstate(all="ignore"):
        power = minimize_scalar(scalar_cost, bounds=(-2, 1.3), options={"xatol": 0.02}).x
        least_squares(residual, 10**power * np.eye(r).ravel(), ftol=1e-3)
        return history, True
    return history, False
