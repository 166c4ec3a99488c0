"""Lifting: the boundary values that vary go into fields of their own, so that the modes vanish where U is prescribed.

The snapshots are regressed on (1, g), which gives the mean and a lifting field for each input. The modes are the
POD of what remains. Their part is then taken out of the lifting fields: the states need not jump when an input does,
and the inputs' rates drop out of the equations.
"""

import numpy as np

from foamrom.arrays import Floats
from foamrom.basis.pod import Combination, mode_signs, spectrum
from foamrom.basis.tuning import ROUNDING_NOISE
from foamrom.errors import FoamromError


def decompose_lifted(gram: Floats, shares: Floats, inputs: Floats, modes: int) -> Combination:
    """As `decompose`, with at most so many `modes`. `inputs` (M, k) count from their mean."""
    used = np.flatnonzero(shares)
    roots, given = np.sqrt(shares[used]), np.column_stack([np.ones(len(used)), inputs[used]])
    scales = np.maximum(np.abs(given).max(axis=0), 1e-300)
    regression = (np.linalg.pinv(roots[:, None] * given / scales) * roots).T / scales
    own = gram[np.ix_(used, used)]
    remainder = own - given @ (regression.T @ own)
    remainder -= (remainder @ regression) @ given.T
    squares, vectors = spectrum(roots[:, None] * remainder * roots, modes)
    count = min(modes, int(np.count_nonzero(squares > ROUNDING_NOISE * float(shares[used] @ np.diag(own)))))
    if not count:
        raise FoamromError("The snapshots follow the boundary values at once, and leave nothing for a mode to hold.")
    factors = roots[:, None] * vectors[:, :count] / np.sqrt(squares[:count])
    factors -= regression @ (given.T @ factors)
    regression[:, 1:] -= factors @ (factors.T @ own @ regression[:, 1:])
    # The modes now hold that part of the inputs' energy too, so they are put in order again.
    states = own @ factors - given @ (regression.T @ own @ factors)
    _, strengths, turn = np.linalg.svd(roots[:, None] * states, full_matrices=False)
    squares[:count] = strengths**2
    weights = np.zeros((len(shares), given.shape[1] + count))
    weights[used] = np.column_stack([regression, factors @ turn.T * mode_signs(states @ turn.T)])
    return Combination(weights, np.sqrt(squares), given.shape[1])
