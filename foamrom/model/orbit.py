"""The cycle of a periodic training run as a smooth curve, and the cycles between two such runs."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from foamrom.arrays import Floats
from foamrom.model.training import TrainingRun, fluctuation_energy

PHASES = np.linspace(0, 2 * np.pi, 48, endpoint=False)
# Two cycles that correlate less than this are different flows, and nothing is assumed between them.
_LEAST_CORRELATION = 0.3
_HARMONICS = 10


@dataclass(frozen=True, eq=False)
class Orbit:
    """The closed curve c(θ) = Re Σ_k harmonics[k] exp(ikθ)."""

    harmonics: NDArray[np.complex128]  # (_HARMONICS + 1, r)

    @classmethod
    def through(cls, run: TrainingRun, period: float) -> "Orbit":
        orders = np.arange(_HARMONICS + 1)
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


def neighbours(runs: Sequence[TrainingRun], nu: float) -> tuple[TrainingRun, TrainingRun, float] | None:
    """The runs on either side of ν, the nearer one first, and the share of the other, linear in log ν."""
    below, above = [run for run in runs if run.nu < nu], [run for run in runs if run.nu > nu]
    if not below or not above or len(below) + len(above) < len(runs):
        return None
    low, high = max(below, key=lambda run: run.nu), min(above, key=lambda run: run.nu)
    share = float(np.log(nu / low.nu) / np.log(high.nu / low.nu))
    return (low, high, share) if share < 0.5 + 1e-9 else (high, low, 1 - share)


def run_between(runs: Sequence[TrainingRun], nu: float) -> TrainingRun | None:
    """One period of the cycle to expect at ν, at `PHASES`, if the runs on either side have similar cycles.

    Their shapes are blended in phase. Frequency and energy are interpolated on their own, because a blend
    of two waves of different length is weaker than either.
    """
    found = neighbours(runs, nu)
    if found is None:
        return None
    near, far, share = found
    if near.period is None or far.period is None:
        return None
    first, second = Orbit.through(near, near.period), Orbit.through(far, far.period)
    shifts = np.linspace(0, 2 * np.pi, 720, endpoint=False)
    products = (first.harmonics.conj() * second.harmonics).sum(axis=1)
    products[0] = 0
    overlaps = Orbit(products[:, None]).at(shifts)[:, 0] / 2
    if overlaps.max() < _LEAST_CORRELATION * near.amplitude * far.amplitude:
        return None
    blend = (1 - share) * first.at(PHASES) + share * second.at(PHASES + shifts[overlaps.argmax()])
    mean, energy = blend.mean(axis=0), (1 - share) * near.energy + share * far.energy
    states = mean + (blend - mean) * np.sqrt(energy / fluctuation_energy(blend))
    period = 1 / ((1 - share) / near.period + share / far.period)
    return TrainingRun(nu, near.times[0] + period * PHASES / (2 * np.pi), states, period, "periodic")
