"""Least squares over positive definite matrices, by Levenberg-Marquardt steps inside a barrier.

The unknown W has the shape (k, r, r). Each of its k matrices keeps xᵀWx > 0, and none is forced symmetric.
"""

from dataclasses import dataclass

import numpy as np

from foamrom.arrays import Floats
from foamrom.calibration.misfit import ShootingMisfit
from foamrom.calibration.tuning import BARRIER_ITERATIONS, CORRECTIONS, RETRIES
from foamrom.compiler import compiled

# The shares of a Newton step that are tried.
_LENGTHS = (0.5 ** np.arange(20)).tolist()


@dataclass(frozen=True)
class Prior:
    """The mean over the diagonal of X − I − log S + (X − I)ᵀ(X − I)/2, for X = W/w and S = (X + Xᵀ)/2.

    It is convex, least at W = w I, and infinite at the edge of the positive definite matrices. So it
    decides what the data leave open, and it is the barrier as well.
    """

    centre: float  # w
    strength: float

    def value(self, weights: Floats) -> float:
        return self.strength * _barrier(weights / self.centre)

    def derivatives(self, weights: Floats) -> tuple[Floats, Floats]:
        """The gradient and the Hessian, by the flattened W."""
        x = weights / self.centre
        inverses = np.asarray(np.linalg.inv((x + x.mT) / 2), float)
        factor = self.strength / (self.centre * x.shape[0] * x.shape[1])
        return factor * (x - inverses).ravel(), _barrier_hessian(inverses, factor / self.centre)


@compiled
def _barrier(x: Floats) -> float:
    """The prior of unit strength. Eliminating S gives pivots that are all positive if S is, with the product det S."""
    count, r = x.shape[0], x.shape[1]
    rest = np.empty((r, r))
    total = 0.0
    for block in range(count):
        for i in range(r):
            total += x[block, i, i] - 1
            for j in range(r):
                total += (x[block, i, j] - (i == j)) ** 2 / 2
                rest[i, j] = (x[block, i, j] + x[block, j, i]) / 2
        for i in range(r):
            if not rest[i, i] > 0:
                return np.inf
            total -= np.log(rest[i, i])
            for j in range(i + 1, r):
                for k in range(j, r):
                    rest[j, k] -= rest[i, j] * rest[i, k] / rest[i, i]
    return total / (count * r)


@compiled
def _barrier_hessian(inverses: Floats, factor: float) -> Floats:
    """From the inverses of the S."""
    r = inverses.shape[1]
    hessian = np.zeros((inverses.size, inverses.size))
    for row in range(inverses.size):
        block, i, j = row // (r * r), row // r % r, row % r
        for k in range(r):
            for m in range(r):
                bend = inverses[block, i, k] * inverses[block, j, m] + inverses[block, i, m] * inverses[block, j, k]
                hessian[row, (block * r + k) * r + m] = factor * bend / 2
        hessian[row, row] += factor
    return hessian


@dataclass(frozen=True, eq=False)
class _Point:
    weights: Floats
    residual: Floats
    cost: float


def minimise(misfit: ShootingMisfit, prior: Prior, weights: Floats, iterations: int, tolerance: float) -> Floats:
    """Lower |residual|² + prior from `weights`, until a step gains less than `tolerance` of that sum."""

    def evaluate(weights: Floats) -> _Point:
        residual = misfit.residual(weights)
        cost = prior.value(weights) + float(residual @ residual)
        return _Point(weights, residual, cost if np.isfinite(cost) else np.inf)

    def advance(start: _Point, jacobian: Floats, curvature: Floats, damping: float) -> _Point:
        """The best of a damped step and its corrections, or `start` if none is better."""
        curvature = curvature + damping * np.eye(weights.size)
        best = last = start
        for _ in range(1 + CORRECTIONS):
            gradient = 2 * last.residual @ jacobian + damping * (last.weights - start.weights).ravel()
            trial = evaluate(_least_of_quadratic(gradient, curvature, prior, last.weights, tolerance * start.cost))
            best = min(best, trial, key=lambda point: point.cost)
            if trial.cost == np.inf or (last is not start and trial.cost > last.cost - tolerance * start.cost):
                break
            last = trial
        return best

    with np.errstate(over="ignore", invalid="ignore"):
        point = evaluate(weights)
        damping = 1.0
        unit = prior.strength / (prior.centre**2 * weights.shape[0] * weights.shape[1])
        for _ in range(iterations if np.isfinite(point.cost) else 0):
            jacobian = misfit.jacobian(point.weights)
            before = point
            curvature = 2 * (jacobian.T @ jacobian)
            for _ in range(RETRIES):
                point = advance(before, jacobian, curvature, damping * unit)
                if point is not before:
                    break
                damping = 5 * max(damping, 0.2)
            if before.cost - point.cost < tolerance * point.cost:
                break
            damping /= 3
    return point.weights


def _least_of_quadratic(gradient: Floats, curvature: Floats, prior: Prior, start: Floats, scale: float) -> Floats:
    """Minimise gᵀs + sᵀHs/2 + prior(start + s) by Newton's method, to well within `scale`.

    The prior is not replaced by a quadratic, because steps along the edge of its domain would be tiny.
    """
    from scipy.linalg.lapack import dposv  # The checks of cho_solve take longer than a small solve.

    weights = start
    for _ in range(BARRIER_ITERATIONS):
        slope, hessian = prior.derivatives(weights)
        slope += gradient
        hessian += curvature
        _, step, is_indefinite = dposv(hessian, -slope)
        # Rounding or overflow may have spoilt the matrix; more damping may mend it.
        if is_indefinite or not np.isfinite(hessian).all() or not -slope @ step > 1e-3 * scale:
            break
        bend = curvature @ step
        change = step.reshape(weights.shape)
        linear, quadratic = float(gradient @ step), float(bend @ step) / 2
        least = prior.value(weights)
        best = 0.0
        for length in _LENGTHS:
            value = length * (linear + length * quadratic) + prior.value(weights + length * change)
            if value < least:
                best, least = length, value
            elif best:
                break
        if not best:
            break
        weights = weights + best * change
        gradient = gradient + best * bend
    return weights
