"""Operator Inference with opinf."""

from collections.abc import Sequence
from itertools import product

import numpy as np
import opinf
from opinf import operators

from foamrom.arrays import Floats

_WEIGHTS = np.logspace(-5, 1, 7)
_TEST_PERIODS = 10


def given_model(tensors: Sequence[Floats]) -> opinf.models.ContinuousModel:
    """With the operators C, L, Q, K."""
    kinds = (
        operators.ConstantOperator,
        operators.LinearOperator,
        operators.QuadraticOperator,
        operators.CubicOperator,
    )
    return opinf.models.ContinuousModel([kind(entries) for kind, entries in zip(kinds, tensors, strict=True)])


def inferred_model(phases: Floats, states: Floats, starts: Sequence[float]) -> opinf.models.ContinuousModel:
    """A quadratic model of states (M, r) of order one, at even times that are counted in periods.

    opinf's own search picks one weight for the constant and linear operators and one for the quadratic: the
    least training error among models that stay bounded past the data, and from `starts` times the first state.
    """
    r = states.shape[1]
    sizes, horizon = [1 + r, r * (r + 1) // 2], np.linspace(0, _TEST_PERIODS, 20 * _TEST_PERIODS)
    rom = opinf.ROM(
        ddt_estimator=opinf.ddt.UniformFiniteDifferencer(phases, "ord6"),
        model=opinf.models.ContinuousModel("cAH", solver=opinf.lstsq.TikhonovSolver()),
    )
    tests = [opinf.utils.ContinuousRegTest(start * states[0], horizon, bound=5.0) for start in starts]
    rom.fit_regselect_continuous(
        list(product(_WEIGHTS, repeat=2)),
        phases,
        states.T,
        regularizer_factory=lambda weights: np.repeat(weights, sizes),
        test_time_length=_TEST_PERIODS,
        test_cases=tests or None,
        # With these tests, the search after the grid creeps along the edge of stability for minutes.
        gridsearch_only=bool(tests),
        rtol=1e-6,
        atol=1e-8,
    )
    return rom.model
