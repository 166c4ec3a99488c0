"""Forecasts from data alone. Each peer is tried over a grid of its settings, and gives every one of its models."""

from collections.abc import Callable, Iterator
from functools import partial
from itertools import product

import numpy as np
import opinf
from pydmd import DMD

from foamrom.arrays import Floats

#: From rows of states to those one snapshot later.
Step = Callable[[Floats], Floats]
_LINEAR_MODES = (8, 16, 32, 64, 96, 128, 192)
_QUADRATIC_MODES = (8, 16, 24, 32, 48)


def inferred(states: Floats, step: float) -> Iterator[tuple[int, Step]]:
    """opinf's linear and quadratic models, of states (M, r) of order one that lie `step` periods apart."""
    weights = (1e-3, 1e-2, 1e-1, 1.0, 10.0)
    grid = [(r, "cA", weight, 0.0) for r, weight in product(_LINEAR_MODES, weights[:4])]
    grid += [(r, "cAH", *pair) for r in _QUADRATIC_MODES for pair in product(weights[1:3], weights[1:])]
    rates = opinf.ddt.ddt_uniform(states.T, step, 6)
    for r, form, linear, quadratic in (settings for settings in grid if settings[0] <= states.shape[1]):
        ridge = np.repeat([linear, quadratic], [1 + r, r * (r + 1) // 2 * ("H" in form)])
        model = opinf.models.ContinuousModel(form, solver=opinf.lstsq.TikhonovSolver(ridge, method="normal"))
        yield r, partial(_runge_kutta, model.fit(states[3:-3, :r].T, rates[:r, 3:-3]), step)


def _runge_kutta(model: opinf.models.ContinuousModel, step: float, states: Floats) -> Floats:
    slopes = [np.zeros_like(states)]
    for share in (0, 0.5, 0.5, 1):
        columns = (states + share * step * slopes[-1]).T
        slopes.append(sum(operator.apply(columns) for operator in model.operators).T)
    return np.clip(states + step / 6 * np.tensordot([0, 1, 2, 2, 1], slopes, 1), -100, 100)


def decomposed(states: Floats, step: float) -> Iterator[tuple[int, Step]]:
    """PyDMD's DMD, plain and forward-backward."""
    for r, is_both_ways in product((r for r in _LINEAR_MODES if r <= states.shape[1]), (False, True)):
        dmd = DMD(svd_rank=-1, exact=True, forward_backward=is_both_ways).fit(states[:, :r].T)
        matrix = (dmd.modes * dmd.eigs @ np.linalg.pinv(dmd.modes)).real
        yield r, lambda rows, matrix=matrix: rows @ matrix.T


PEERS = {"opinf": inferred, "DMD": decomposed}
