"""What a projected equation misses of the snapshots, as a ridge regression on the variables and on convection.

The modes that a model lacks are driven by the convection N(u) of those that it has. So what they add to the pressure,
or to a force, is close to an integral of N(u) with some test function. That is a quadratic form in z, and has far fewer
unknowns than the products of the modes. The best test function is a combination of the snapshots' own N(u), so the
regression needs only their inner products.
"""

from dataclasses import dataclass

import numpy as np

from foamrom.arrays import Floats, Ints
from foamrom.calibration.field_map import chosen_monomials, term_scales
from foamrom.model.polynomial import monomial_count, monomial_indices
from foamrom.model.variables import Variables

#: What a variable of its usual size counts for, beside the whole fluctuation of N(u).
_VARIABLE_WEIGHT = 0.1
#: Over the mean square of that fluctuation, strongest first. The first leaves the equation as it is.
_RIDGES = 10.0 ** np.r_[6, -1:-11:-1]
#: The snapshots are cut into so many stretches, and each is left out in turn.
_STRETCHES = 16
#: A weaker ridge must do better by more than this factor: it magnifies the errors of a predicted state.
_NEARLY_AS_GOOD = 1.1
#: Nor is an error below this share of the fluctuation a reason for one.
_UNTELLING_ERROR = 1e-3
#: Of the error, on most stretches.
_CLEARLY_BETTER = 0.7


@dataclass(frozen=True, eq=False)
class Correction:
    """For k targets: the chosen monomials times their `coefficients`, plus (Σ_m N(u_m) weights[m], N(u))."""

    monomials: Ints  # Places among the quadratic ones. The first is 1.
    coefficients: Floats  # (monomials, k)
    weights: Floats  # (M, k). Each column sums to 0.
    #: The squared error on each stretch of the snapshots, when the regression does not see it.
    left_out: Floats

    def clearly_beats(self, misses: Floats) -> bool:
        """Another way to predict the targets, with these `misses` (M, k) at the same snapshots."""
        others = np.array([np.sum(part**2) for part in np.array_split(misses, len(self.left_out))])
        return bool(np.mean(self.left_out < _CLEARLY_BETTER**2 * others) > 0.5)


class CorrectionFit:
    """For snapshots in the order of their runs and times. `values` are their z without its 1.

    `gram` holds the inner products of their N(u) - N_0, with any one field N_0, whose own part the caller takes off.
    """

    def __init__(self, values: Floats, variables: Variables, gram: Floats) -> None:
        count = len(values)
        pairs = monomial_indices(variables.count, 2)
        # A wall layer lags behind its input, which shows in the products of inputs and rates.
        self._monomials = np.flatnonzero((pairs[:, 0] == 0) | (pairs[:, 1] <= variables.state_places.start))
        terms = chosen_monomials(values, self._monomials[1:])
        self._means = terms.mean(axis=0)
        self._scales = _VARIABLE_WEIGHT * term_scales(terms, variables)
        self._terms = (terms - self._means) * self._scales
        self._mean_products = gram.mean(axis=0)
        kernel = gram - self._mean_products
        kernel -= kernel.mean(axis=1, keepdims=True)
        self._convection_scale = count / (np.trace(kernel) or np.inf)
        kernel = self._convection_scale * kernel + self._terms @ self._terms.T
        # The constant costs nothing. So it is made the strongest direction, and dropped.
        strengths, directions = np.linalg.eigh(kernel + (1 + 2 * np.trace(kernel)) / count)
        self._strengths = np.maximum(strengths[:-1], 0.0) / count
        self._directions = directions[:, :-1]
        self._stretches = np.array_split(np.arange(count), min(_STRETCHES, count))

    def correction(self, true: Floats, projected: Floats, is_one_field: bool) -> Correction:
        """From `projected` to `true`, (M, k). The coefficients of one field share a ridge, and others do not."""
        misses = true - projected
        along = self._directions.T @ misses
        squares = np.array([self._left_out_squares(along, ridge) for ridge in _RIDGES])
        unfitted = (_RIDGES[:, None] / (self._strengths + _RIDGES[:, None])) ** 2 @ along**2
        unfitted += _UNTELLING_ERROR**2 * len(true) * true.var(axis=0)
        if is_one_field:
            squares = squares.sum(axis=2, keepdims=True)
            unfitted = unfitted.sum(axis=1, keepdims=True)
        # A stretch that is unlike all others, such as a start, cannot be foretold from them, and must not decide alone.
        # So the mean is geometric. But it must be met.
        errors = np.sqrt(len(self._stretches) * np.exp(np.log(squares + 1e-300).mean(axis=1)) + unfitted)
        chosen = np.argmax(errors <= _NEARLY_AS_GOOD * errors.min(axis=0), axis=0)
        ridges = _RIDGES[chosen]
        duals = self._directions @ (along / (self._strengths[:, None] + ridges)) / len(misses)
        coefficients = self._scales[:, None] * (self._terms.T @ duals)
        weights = self._convection_scale * duals
        constant = misses.mean(axis=0) - self._means @ coefficients - self._mean_products @ weights
        left_out = squares[chosen, :, np.arange(len(chosen))].sum(axis=0)
        return Correction(self._monomials, np.vstack([constant, coefficients]), weights, left_out)

    def _left_out_squares(self, along: Floats, ridge: float) -> Floats:
        """(stretches, k): the squared errors on each, of the regression on all others. That needs no new solve."""
        damped = self._directions / (self._strengths + ridge)
        duals = damped @ along
        errors = (np.linalg.solve(damped[rows] @ self._directions[rows].T, duals[rows]) for rows in self._stretches)
        return np.array([np.sum(error**2, axis=0) for error in errors])


def output_correction(values: Floats, variables: Variables, true: Floats, projected: Floats) -> Floats:
    """From `projected` to `true` outputs, (k, M), at rows of z without its 1. It is a table (k, quadratic monomials).

    It has no part in N(u). An output that gains nothing on the left-out stretches stays as it is.
    """
    fit = CorrectionFit(values, variables, np.zeros((len(values), len(values))))
    correction = fit.correction(true.T, projected.T, is_one_field=False)
    table = np.zeros((len(true), monomial_count(variables.count, 2)))
    table[:, correction.monomials] = correction.coefficients.T
    return table
