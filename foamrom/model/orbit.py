"""The cycle of a periodic training run as a smooth curve."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from foamrom.arrays import Floats
from foamrom.model.trajectory import Trajectory
from foamrom.model.tuning import ORBIT_HARMONICS

PHASES = np.linspace(0, 2 * np.pi, 48, endpoint=False)


@dataclass(frozen=True, eq=False)
class Orbit:
    """The closed curve c(θ) = Re Σ_k harmonics[k] exp(ikθ)."""

    harmonics: NDArray[np.complex128]  # (ORBIT_HARMONICS + 1, r)

    @classmethod
    def through(cls, run: Trajectory, period: float) -> "Orbit":
        orders = np.arange(ORBIT_HARMONICS + 1)
        waves = np.exp(2j * np.pi * np.outer(run.times - run.times[0], orders) / period)
        design = np.hstack([waves.real, -waves.imag]) / np.sqrt(len(waves))
        # Where few phases leave the harmonics open, take the smoothest curve.
        roughness = np.diag(1e-9 * (1.0 + np.tile(orders, 2)) ** 6)
        parts = np.linalg.solve(design.T @ design + roughness, design.T @ run.states / np.sqrt(len(waves)))
        return cls(parts[: len(orders)] + 1j * parts[len(orders) :])

    def at(self, phases: Floats, derivative: int = 0) -> Floats:
        orders = 1j * np.arange(len(self.harmonics))
        return ((np.exp(np.outer(phases, orders)) * orders**derivative) @ self.harmonics).real

    def nearest(self, states: Floats) -> tuple[Floats, Floats]:
        """The phases (M,) nearest to states (M, r), and their derivatives by those states (M, r)."""
        phases = PHASES[((states[:, None] - self.at(PHASES)) ** 2).sum(axis=2).argmin(axis=1)]
        for _ in range(4):
            offset, tangent = states - self.at(phases), self.at(phases, 1)
            speed = (tangent**2).sum(axis=1)
            # At the centre of the curve all phases are equally near.
            curvature = np.maximum(speed - (offset * self.at(phases, 2)).sum(axis=1), 0.1 * speed)
            phases = phases + np.clip((offset * tangent).sum(axis=1) / curvature, -PHASES[1], PHASES[1])
        return phases, tangent / curvature[:, None]
