"""Exact derivatives of a run of fixed Runge-Kutta steps, for Newton's method and for the memory fit."""

import numpy as np

from foamrom.arrays import Floats
from foamrom.model.integration.kernels import RK4_NODES, RK4_WEIGHTS
from foamrom.model.monomials import monomials


def jacobians(slopes: Floats, states: Floats) -> Floats:
    """∂f/∂a at states (..., r), shape (..., r, r), with `slopes` from `monomials.differentiate`."""
    r = states.shape[-1]
    return (monomials(states.reshape(-1, r), 2) @ slopes.T).reshape(*states.shape, r)


def spectral_radius(slopes: Floats, states: Floats) -> float:
    """The fastest rate of the model at any of the states."""
    return float(np.abs(np.linalg.eigvals(jacobians(slopes, states))).max())


def step_derivatives(slopes: Floats, stages: Floats, steps: Floats) -> tuple[Floats, Floats]:
    """How the end of each step depends on its start, (n, r, r), and on f at its stages, (n, 4, r, r).

    `stages` comes from `kernels.runge_kutta_stages`. This is the adjoint of one step, for all steps at once.
    """
    jacobian = jacobians(slopes, stages[:-1])
    identity, h = np.eye(stages.shape[-1]), steps[:, None, None]
    by_slope = np.empty_like(jacobian)
    by_start, from_later = identity, np.zeros_like(identity)
    for stage in (3, 2, 1, 0):
        by_slope[:, stage] = h * (RK4_WEIGHTS[stage] * identity + from_later)
        by_state = by_slope[:, stage] @ jacobian[:, stage]
        by_start = by_start + by_state
        from_later = RK4_NODES[stage] * by_state
    return by_start, by_slope
