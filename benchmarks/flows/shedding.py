"""Print the period, forces and amplitude drift of solved cases, from OpenFOAM's forceCoeffs alone.

Usage: python benchmarks/flows/shedding.py CASE...
"""

import sys
from pathlib import Path

import numpy as np
from scipy.interpolate import CubicSpline

PERIODS = 6


def coefficients(case):
    """Time, drag and lift (n, 3) over all runs of the case. A later run replaces an earlier one."""
    rows = np.empty((0, 3))
    for path in sorted(case.glob("postProcessing/forceCoeffs/*/*.dat"), key=lambda p: (float(p.parent.name), p)):
        lines = path.read_text().splitlines()
        names = [line for line in lines if line.startswith("#")][-1][1:].split()
        new = np.loadtxt(lines[:-1], usecols=[names.index(name) for name in ("Time", "Cd", "Cl")])
        rows = np.vstack([rows[rows[:, 0] < new[0, 0]], new])
    return rows


def describe(case):
    time, drag, lift = coefficients(case).T
    curve = CubicSpline(time, lift - lift[len(lift) * 3 // 4 :].mean())
    zeros = curve.roots(extrapolate=False)
    rises = zeros[curve(zeros, 1) > 0][-PERIODS - 1 :]
    amplitudes = np.ptp(curve(np.linspace(rises[:-1], rises[1:], 2000)), axis=0) / 2
    drift = 100 * np.diff(amplitudes) / amplitudes[-1]
    mean_drag = CubicSpline(time, drag).integrate(rises[0], rises[-1]) / (rises[-1] - rises[0])
    print(
        f"{case}: period {(rises[-1] - rises[-4]) / 3:.7g}, mean drag {mean_drag:.4f},"
        f" lift amplitude {amplitudes[-1]:.4f}, its change in % a period: {np.round(drift, 4).tolist()}"
    )


if __name__ == "__main__":
    for argument in sys.argv[1:]:
        describe(Path(argument))
