"""From reduced states back to fields."""

import numpy as np

from foamrom.arrays import Floats, compiled

_CHUNK = 512


def expand(fields: Floats, factors: Floats) -> Floats:
    """Σ_k factors[t, k] fields[..., k] for each t: shape (times, rows, components)."""
    return (factors @ fields.reshape(-1, fields.shape[-1]).T).reshape(len(factors), *fields.shape[:-1])


@compiled
def largest_misses(basis: Floats, factors: Floats, snapshot: Floats) -> Floats:
    """For each row b of `factors`, the largest |Σ b_j B_j - u| over the snapshot's cells."""
    largest = np.zeros(len(factors))
    for first in range(0, len(snapshot), _CHUNK):
        cells = min(_CHUNK, len(snapshot) - first)
        values = np.dot(factors, basis[first : first + cells].reshape(3 * cells, -1).T)
        for k in range(len(factors)):
            worst = largest[k]
            for cell in range(cells):
                square = 0.0
                for c in range(3):
                    square += (values[k, 3 * cell + c] - snapshot[first + cell, c]) ** 2
                worst = max(worst, square)
            largest[k] = worst
    return np.sqrt(largest)
