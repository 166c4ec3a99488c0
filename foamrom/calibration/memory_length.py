"""The memory length of each model: none, the paper's estimate, a fitted scalar and a fitted matrix."""

from collections.abc import Sequence

import numpy as np

from foamrom.arrays import Floats
from foamrom.calibration.matrix import fit_matrix
from foamrom.calibration.problem import FitProblem
from foamrom.calibration.tuning import SCALAR_EXPONENTS, SCALAR_REFINEMENTS
from foamrom.model.operators import Operators, ReducedOperators
from foamrom.model.trajectory import Trajectory
from foamrom.progress import listener


def fit_memory(operators: ReducedOperators, runs: Sequence[Trajectory]) -> dict[str, Floats]:
    """T = τ W by model name, the paper's (34) to (37), each of shape (k, r, r).

    k is 1, except for the matrix over several viscosities: see `memory_weights`.
    """
    assert isinstance(operators, Operators), "only the whole memory term has derivatives by T"
    problem = FitProblem(operators, tuple(runs))
    identity = np.eye(operators.modes)[None]
    with listener().task("Fitting the memory length", 1.0) as advance, np.errstate(all="ignore"):
        scalar = _fit_scalar(problem)
        advance(0.1)
        matrix = fit_matrix(problem, scalar, lambda share: advance(0.9 * share))
    weights = {"galerkin": 0 * identity, "eapg": identity, "eapg-scalar": scalar * identity, "eapg-matrix": matrix}
    return {name: problem.tau * weight for name, weight in weights.items()}


def _fit_scalar(problem: FitProblem) -> float:
    """The error has several minima in w and is flat where the model blows up, so search a grid."""
    identity = np.eye(problem.operators.modes)[None]
    errors: dict[float, float] = {}
    exponents, spacing = SCALAR_EXPONENTS, SCALAR_EXPONENTS[1] - SCALAR_EXPONENTS[0]
    for _ in range(1 + SCALAR_REFINEMENTS):
        errors |= {exponent: problem.error(10**exponent * identity) for exponent in exponents}
        best, spacing = min(errors, key=errors.__getitem__), spacing / 4
        exponents = best + spacing * np.array([-3, -2, -1, 1, 2, 3])
    return float(10**best)
