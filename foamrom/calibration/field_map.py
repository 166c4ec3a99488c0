"""Pressure and other fields as quadratic functions of the reduced state."""

from dataclasses import dataclass

import numpy as np

from foamrom.arrays import Floats
from foamrom.calibration.tuning import FIELD_RIDGE, MOST_MAP_FIELDS
from foamrom.model.monomials import monomial_indices, monomials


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
    terms = monomials(states, 2) * scales
    mean = terms.mean(axis=0)
    left, strengths, right = np.linalg.svd(terms - mean, full_matrices=False)
    ridge = FIELD_RIDGE * strengths[0]
    count = min(MOST_MAP_FIELDS, int(np.count_nonzero(strengths > ridge / 10)))
    inverse = right[:count].T * strengths[:count] / (strengths[:count] ** 2 + ridge**2)
    features = np.zeros((len(mean), count + 1))
    features[:, 1:] = scales[:, None] * inverse
    features[0] = np.concatenate([[1.0], -mean @ inverse])
    left = left[:, :count] - left[:, :count].mean(axis=0)
    return FieldMap(features, np.column_stack([np.full(len(states), 1 / len(states)), left]))
