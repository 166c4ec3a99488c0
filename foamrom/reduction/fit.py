"""The memory length of each model."""

from collections.abc import Sequence

import numpy as np

from foamrom.arrays import Floats
from foamrom.model.monomials import differentiate
from foamrom.model.operators import Operators
from foamrom.model.tangent import spectral_radius
from foamrom.model.training import TrainingRun
from foamrom.reduction.fit_shooting import Dynamics, Shot


def fit_memory(operators: Operators, runs: Sequence[TrainingRun]) -> dict[str, Floats]:
    """T of shape (k, r, r) by model name; see `model.family.memory_weights` for k."""
    r = operators.modes
    tau = 1 / spectral_radius(differentiate(operators.galerkin_at(runs[0].nu)), runs[0].states[0])
    parts = [(operators.galerkin_at(run.nu), tau * operators.memory_at(run.nu), run) for run in runs]
    shots = [Shot.through(run.states[0], run.times, 0.3 * tau) for run in runs]

    def residual(weight: Floats) -> Floats:
        found = [
            Dynamics(g, m, weight).states(shot) - run.states[1:]
            for (g, m, run), shot in zip(parts, shots, strict=True)
        ]
        return np.concatenate(found).ravel()

    def cost(weight: Floats) -> float:
        with np.errstate(all="ignore"):
            return float(np.nan_to_num((residual(weight) ** 2).sum(), nan=np.inf))

    scalar = weight = min((w * np.eye(r) for w in np.geomspace(1e-3, 30, 46)), key=cost)
    damping = 1e-3
    for _ in range(30):
        if not cost(weight) < 1e100:
            break
        jacobian = np.concatenate(
            [Dynamics(g, m, weight).sensitivities(shot) for (g, m, _), shot in zip(parts, shots, strict=True)]
        ).reshape(-1, r * r)
        normal = jacobian.T @ jacobian
        shift = damping * normal.trace() / r**2 * np.eye(r * r)
        trial = weight - np.linalg.solve(normal + shift, jacobian.T @ residual(weight)).reshape(r, r)
        if cost(trial) < cost(weight) and np.linalg.eigvalsh(trial + trial.T)[0] > 0:
            weight, damping = trial, damping / 4
        else:
            damping *= 5
    weights = {"galerkin": 0 * scalar, "eapg": np.eye(r), "eapg-scalar": scalar, "eapg-matrix": weight}
    return {name: tau * value[None] for name, value in weights.items()}
