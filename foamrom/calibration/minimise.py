"""Least squares over positive definite matrices, by Levenberg-Marquardt steps inside a barrier.

The unknown W has the shape (k, r, r). Each of its k matrices keeps xᵀWx > 0, and none is forced symmetric.
"""

from dataclasses import dataclass

import numpy as np

from foamrom.arrays import Floats
from foamrom.calibration.misfit import ShootingMisfit
from foamrom.calibration.tuning import BARRIER_ITERATIONS, CORRECTIONS, RETRIES


@dataclass(frozen=True)
class Prior:
    """The mean over the diagonal of X − I − log S + (X − I)ᵀ(X − I)/2, for X = W/w and S = (X + Xᵀ)/2.

    It is convex, least at W = w I, and infinite at the edge of the positive definite matrices. So it
    decides what the data leave open, and it is the barrier as well.
    """

    centre: float  # w
    strength: float

    def value(self, weights: Floats) -> float:
        x = weights / self.centre
        spectrum = np.linalg.eigvalsh(x + x.mT) / 2
        if spectrum.min() <= 0:
            return np.inf
        total = (spectrum - 1 - np.log(spectrum)).sum() + ((x - np.eye(x.shape[1])) ** 2).sum() / 2
        return self.strength * float(total) / spectrum.size

    def gradient(self, weights: Floats) -> Floats:
        x = weights / self.centre
        return self._factor(x) * (x - np.linalg.inv((x + x.mT) / 2)).ravel()

    def hessian(self, weights: Floats) -> Floats:
        x = weights / self.centre
        size = x[0].size
        hessian = np.eye(x.size)
        for index, inverse in enumerate(np.linalg.inv((x + x.mT) / 2)):
            block = slice(index * size, (index + 1) * size)
            product = np.einsum("ik,jl->ijkl", inverse, inverse)
            hessian[block, block] += (product + product.mT).reshape(size, size) / 2
        hessian *= self._factor(x) / self.centre
        return hessian

    def _factor(self, x: Floats) -> float:
        return self.strength / (self.centre * x.shape[0] * x.shape[1])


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
    from scipy.linalg import cho_factor, cho_solve

    weights = start
    for _ in range(BARRIER_ITERATIONS):
        try:
            factor = cho_factor(curvature + prior.hessian(weights), overwrite_a=True)
        except ValueError:  # Rounding or overflow has spoilt the matrix; more damping may mend it.
            break
        slope = gradient + prior.gradient(weights)
        step = -cho_solve(factor, slope, check_finite=False)
        if not -slope @ step > 1e-3 * scale:
            break
        bend = curvature @ step
        change = step.reshape(weights.shape)
        best, least = 0.0, prior.value(weights)
        for length in 0.5 ** np.arange(20):
            value = length * (gradient + length / 2 * bend) @ step + prior.value(weights + length * change)
            if value < least:
                best, least = length, value
            elif best:
                break
        weights = weights + best * change
        gradient = gradient + best * bend
    return weights
