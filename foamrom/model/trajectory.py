"""A run in reduced form, which a model is fitted to and judged by, and its cycle as a smooth curve."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal, get_args

import numpy as np
from numpy.typing import NDArray

from foamrom.arrays import Floats
from foamrom.model.tuning import ORBIT_HARMONICS
from foamrom.model.variables import Parameters
from foamrom.model.waveform import Waveform

Regime = Literal["periodic", "growing", "settling", "irregular", "driven"]
PHASES = np.linspace(0, 2 * np.pi, 48, endpoint=False)


def fluctuation_energy(states: Floats, weights: Floats | None = None) -> float:
    """The time mean of |a − ā|²/2, for states (M, r) that are evenly spaced in time or come with weights."""
    deviation = states - np.average(states, axis=0, weights=weights)
    return float(np.average((deviation**2).sum(axis=1), weights=weights) / 2)


@dataclass(frozen=True, eq=False)
class Trajectory:
    """The POD coefficients of one run over time. Only a periodic run has a period."""

    parameters: Parameters
    times: Floats  # (M,), increasing, not necessarily even
    states: Floats  # (M, r)
    period: float | None
    regime: Regime
    inputs: Floats | None = None  # (M, m), in the order of `Variables.inputs`
    #: The inputs between and beyond the times. A run that lacks them has splines through `inputs`.
    waveforms: tuple[Waveform, ...] = ()
    #: In a run of a passive scalar: the flow's states, (M, n).
    carriers: Floats | None = None

    def __post_init__(self) -> None:
        if self.states.ndim != 2 or self.times.shape != self.states.shape[:1] or len(self.times) < 2:
            raise ValueError(f"a run needs a state at each of two or more times, not {self.states.shape}")
        if not (np.isfinite(self.states).all() and (np.diff(self.times) > 0).all()):
            raise ValueError("a run needs finite states and increasing times")
        if self.inputs is not None and self.inputs.shape[:-1] != self.times.shape:
            raise ValueError(f"a run needs its inputs at each time, not {self.inputs.shape}")
        if self.regime not in get_args(Regime) or (self.regime == "periodic") != (self.period is not None):
            raise ValueError(f"a run cannot be {self.regime} with the period {self.period}")

    def part(self, window: slice) -> "Trajectory":
        inputs = None if self.inputs is None else self.inputs[window]
        carriers = None if self.carriers is None else self.carriers[window]
        return replace(self, times=self.times[window], states=self.states[window], inputs=inputs, carriers=carriers)

    @property
    def duration(self) -> float:
        return float(self.times[-1] - self.times[0])

    @property
    def open_ended(self) -> bool:
        """Whether the flow goes on to states unlike those seen."""
        return self.regime in ("growing", "irregular", "driven")

    @property
    def energy(self) -> float:
        """The fluctuation energy: over one cycle if the run is periodic, else over the window."""
        if self.period is None:
            edges = np.concatenate([self.times[:1], self.times, self.times[-1:]])
            return fluctuation_energy(self.states, edges[2:] - edges[:-2])
        phases = (self.times - self.times[0]) % self.period
        order = np.argsort(phases)
        gaps = np.diff(phases[order], append=self.period)
        return fluctuation_energy(self.states[order], gaps + np.roll(gaps, 1))

    @property
    def amplitude(self) -> float:
        """The root mean square of |a − ā|."""
        return float(np.sqrt(2 * self.energy))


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
        phases = PHASES[((states[:, None] - self._samples) ** 2).sum(axis=2).argmin(axis=1)]
        for _ in range(4):
            offset = states - self.at(phases)
            tangent = self.at(phases, 1)
            speed = (tangent**2).sum(axis=1)
            # At the centre of the curve all phases are equally near.
            curvature = np.maximum(speed - (offset * self.at(phases, 2)).sum(axis=1), 0.1 * speed)
            phases = phases + np.clip((offset * tangent).sum(axis=1) / curvature, -PHASES[1], PHASES[1])
        return phases, tangent / curvature[:, None]

    @cached_property
    def _samples(self) -> Floats:
        return self.at(PHASES)
