"""Pressure and other fields as quadratic functions of the reduced state."""

from dataclasses import dataclass

import numpy as np

from foamrom.arrays import Floats
from foamrom.calibration.tuning import FIELD_RIDGE, MANY_MODES_FIELD_RIDGE, MOST_MAP_FIELDS, QUADRATIC_MODES
from foamrom.model.monomials import monomial_indices, monomials, quadratic_values
from foamrom.model.tuning import WEAK_MODE
from foamrom.model.variables import Variables


@dataclass(frozen=True, eq=False)
class FieldMap:
    """field(a) = Σ_k (monomials(a) @ features)_k Σ_m weights[m, k] snapshot_m. One map serves every field."""

    features: Floats  # (monomials of degree 2, k)
    weights: Floats  # (M, k)


def fit_field_map(states: Floats) -> FieldMap:
    """Ridge regression on the states (M, r) of the snapshots."""
    # One scale for all modes: a weak mode's monomials stay small, and so count for little.
    size = np.sqrt(np.mean(np.sum(states**2, axis=1)))
    scales = size ** -np.count_nonzero(monomial_indices(states.shape[1], 2), axis=1).astype(float)
    return _regression(monomials(states, 2), scales, FIELD_RIDGE, MOST_MAP_FIELDS)


def fit_map_of_many_modes(values: Floats, variables: Variables, forms: Floats | None = None) -> FieldMap:
    """The same on rows of z without its 1. All products would be too many for the data.

    Beside the linear monomials it has the quadratic `forms` (monomials, m), or else the leading modes' products.
    """
    inputs, pairs = len(variables.inputs), monomial_indices(variables.count, 2)
    modes = min(QUADRATIC_MODES, int(np.sqrt(len(values) / 2))) if forms is None else 0
    leading = variables.of_basis[1 : 1 + inputs + modes]
    chosen = np.flatnonzero((pairs[:, 0] == 0) | np.isin(pairs, leading).all(axis=1))
    candidates = np.zeros((len(pairs), len(chosen)))
    candidates[chosen, np.arange(len(chosen))] = 1.0
    if forms is not None:
        candidates = np.hstack([candidates, forms])
    terms = quadratic_values(values, candidates)
    spread = terms.std(axis=0)
    scales = np.divide(1.0, spread, out=np.zeros_like(spread), where=spread > 1e-9 * np.abs(terms).max(axis=0))
    # Weak modes and forms are predicted worst, and so are not scaled up all the way.
    for alike in (slice(1 + 2 * inputs, 1 + variables.count), slice(len(chosen), None)):
        scales[alike] = 1 / np.hypot(spread[alike], WEAK_MODE * spread[alike].max(initial=0.0) or np.inf)
    found = _regression(terms, scales, MANY_MODES_FIELD_RIDGE, len(scales))
    return FieldMap(candidates @ found.features, found.weights)


def _regression(monomial_table: Floats, scales: Floats, share: float, most: int) -> FieldMap:
    """The ridge is a `share` of the strongest direction. The first monomial is 1."""
    terms = monomial_table * scales
    mean = terms.mean(axis=0)
    left, strengths, right = np.linalg.svd(terms - mean, full_matrices=False)
    ridge = share * strengths[0]
    count = min(most, int(np.count_nonzero(strengths > ridge / 10)))
    inverse = right[:count].T * strengths[:count] / (strengths[:count] ** 2 + ridge**2)
    features = np.zeros((len(mean), count + 1))
    features[:, 1:] = scales[:, None] * inverse
    features[0] = np.concatenate([[1.0], -mean @ inverse])
    left = left[:, :count] - left[:, :count].mean(axis=0)
    return FieldMap(features, np.column_stack([np.full(len(terms), 1 / len(terms)), left]))
