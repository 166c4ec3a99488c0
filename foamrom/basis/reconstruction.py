"""From reduced states back to fields."""

import numpy as np

from foamrom.arrays import Floats, compiled

_CHUNK = 512


def expand(fields: Floats, factors: Floats) -> Floats:
    """Σ_k factors[t, k] fields[..., k] for each t: shape (times, rows, components)."""
    return (factors @ fields.reshape(-1, fields.shape[-1]).T).reshape(len(factors), *fields.shape[:-1])


@compiled
def field_misses(basis: Floats, factors: Floats, snapshot: Floats, volumes: Floats) -> Floats:
    """For each row b of `factors`, |Σ b_j B_j - u|²: its largest value in any cell, and its integral."""
    found = np.zeros((len(factors), 2))
    for first in range(0, len(snapshot), _CHUNK):
        cells = min(_CHUNK, len(snapshot) - first)
        values = np.dot(factors, basis[first : first + cells].reshape(3 * cells, -1).T)
        for k in range(len(factors)):
            worst, total = found[k, 0], 0.0
            for cell in range(cells):
                square = 0.0
                for c in range(3):
                    square += (values[k, 3 * cell + c] - snapshot[first + cell, c]) ** 2
                worst, total = max(worst, square), total + volumes[first + cell] * square
            found[k, 0], found[k, 1] = worst, found[k, 1] + total
    return found
