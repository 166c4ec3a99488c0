"""Least squares over positive definite matrices, by Levenberg-Marquardt steps inside a barrier.

The unknown W has the shape (k, r, r). Each of its k matrices keeps xᵀWx > 0, and none is forced symmetric.
"""

from dataclasses import dataclass

import numpy as np

from foamrom.arrays import Floats
from foamrom.calibration.misfit import ShootingMisfit
from foamrom.calibration.tuning import BARRIER_ITERATIONS, CORRECTIONS, RETRIES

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
        return self.values(weights[None])[0]

    def values(self, several: Floats) -> list[float]:
        """For a stack of W."""
        x = several / self.centre
        spectra = np.linalg.eigvalsh(x + x.mT).reshape(len(x), -1) / 2
        logarithms = np.log(spectra, out=np.full_like(spectra, -np.inf), where=spectra > 0)
        squares = ((x - np.eye(x.shape[-1])) ** 2).reshape(len(x), -1)
        totals = (spectra - 1 - logarithms).sum(axis=1) + squares.sum(axis=1) / 2
        return (self.strength * totals / spectra.shape[1]).tolist()

    def gradient(self, weights: Floats) -> Floats:
        x = weights / self.centre
        return self._factor(x) * (x - np.linalg.inv((x + x.mT) / 2)).ravel()

    def hessian(self, weights: Floats) -> Floats:
        x = weights / self.centre
        size = x[0].size
        hessian = np.eye(x.size)
        for index, inverse in enumerate(np.linalg.inv((x + x.mT) / 2)):
            block = slice(index * size, (index + 1) * size)
            product = inverse[:, None, :, None] * inverse[:, None, :]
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
    from scipy.linalg.lapack import dposv  # The checks of cho_solve take longer than a small solve.

    weights = start
    for _ in range(BARRIER_ITERATIONS):
        hessian = curvature + prior.hessian(weights)
        slope = gradient + prior.gradient(weights)
        _, step, is_indefinite = dposv(hessian, -slope)
        # Rounding or overflow may have spoilt the matrix; more damping may mend it.
        if is_indefinite or not np.isfinite(hessian).all() or not -slope @ step > 1e-3 * scale:
            break
        bend = curvature @ step
        change = step.reshape(weights.shape)
        least, *priors = prior.values(weights + np.multiply.outer([0.0, *_LENGTHS], change))
        best = 0.0
        for length, of_prior in zip(_LENGTHS, priors, strict=True):
            if of_prior == np.inf:
                continue
            value = length * (gradient + length / 2 * bend) @ step + of_prior
            if value < least:
                best, least = length, value
            elif best:
                break
        if not best:
            break
        weights = weights + best * change
        gradient = gradient + best * bend
    return weights
