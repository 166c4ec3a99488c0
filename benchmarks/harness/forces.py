"""Period and forces of a solved case from OpenFOAM's forceCoeffs alone: the truth that models are held to."""

from dataclasses import dataclass
from functools import cache
from pathlib import Path

import numpy as np
from flows.shedding import coefficients
from scipy.interpolate import CubicSpline

_PERIODS = 3


@dataclass(frozen=True)
class Shedding:
    period: float
    mean_drag: float
    lift_amplitude: float


@cache
def shedding(case: Path) -> Shedding:
    """Over the last whole periods."""
    time, drag, lift = coefficients(case).T
    curve = CubicSpline(time, lift - lift[len(lift) * 3 // 4 :].mean())
    zeros = curve.roots(extrapolate=False)
    start, end = zeros[curve(zeros, 1) > 0][[-_PERIODS - 1, -1]]
    return Shedding(
        float(end - start) / _PERIODS,
        float(CubicSpline(time, drag).integrate(start, end) / (end - start)),
        float(np.ptp(curve(np.linspace(start, end, 5000))) / 2),
    )
