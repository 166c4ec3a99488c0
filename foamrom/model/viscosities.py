"""What is assumed at a viscosity that no run has: that cycles and memory lengths change smoothly with log ν."""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from foamrom.arrays import Floats
from foamrom.model.trajectory import PHASES, Orbit, Trajectory, fluctuation_energy
from foamrom.model.tuning import LEAST_CORRELATION, TYPED_VISCOSITY
from foamrom.model.variables import VISCOSITY


def viscosity(run: Trajectory) -> float:
    return run.parameters[VISCOSITY]


def trained_viscosities(runs: Sequence[Trajectory]) -> list[float]:
    """Rising, and each once."""
    return sorted({viscosity(run) for run in runs})


def nearest_run(runs: Sequence[Trajectory], nu: float) -> Trajectory:
    return min(runs, key=lambda run: abs(np.log(viscosity(run) / nu)))


def extrapolations(runs: Sequence[Trajectory], viscosities: Sequence[float]) -> list[str]:
    """A sentence if any of the viscosities lies outside the trained range."""
    low, high = min(map(viscosity, runs)), max(map(viscosity, runs))
    outside = [nu for nu in viscosities if not low * (1 - TYPED_VISCOSITY) <= nu <= high * (1 + TYPED_VISCOSITY)]
    if not outside:
        return []
    asked = f"nu = {outside[0]:g}" + (f" (and {len(outside) - 1} more)" if outside[1:] else "")
    trained = f"{low:g} to {high:g}" if low < high else f"{low:g} only"
    return [
        f"{asked} is outside the trained range ({trained}), so the prediction may be far off. "
        "Add a case near it with -with."
    ]


def memory_weights(count: int, runs: Sequence[Trajectory], nu: float) -> Floats:
    """The weights of `count` memory lengths at ν, shape (count,).

    They are linear in log ν between the two ends of the trained range, and constant outside it. None is
    negative, so a blend of positive definite matrices is positive definite.
    """
    if count == 1:
        return np.ones(1)
    logs = np.log([viscosity(run) for run in runs])
    upper = np.interp(np.log(nu), [logs.min(), logs.max()], [0.0, 1.0])
    return np.array([1 - upper, upper])


def neighbours(runs: Sequence[Trajectory], nu: float) -> tuple[Trajectory, Trajectory, float] | None:
    """The runs on either side of ν, the nearer one first, and the share of the other, linear in log ν."""
    below, above = [run for run in runs if viscosity(run) < nu], [run for run in runs if viscosity(run) > nu]
    if not below or not above or len(below) + len(above) < len(runs):
        return None
    low, high = max(below, key=viscosity), min(above, key=viscosity)
    share = float(np.log(nu / viscosity(low)) / np.log(viscosity(high) / viscosity(low)))
    return (low, high, share) if share < 0.5 + 1e-9 else (high, low, 1 - share)


def run_between(runs: Sequence[Trajectory], nu: float) -> Trajectory | None:
    """One period of the cycle to expect at ν, at `PHASES`, if the runs on either side have similar cycles.

    Their shapes are blended in phase. Frequency and energy are interpolated on their own, because a blend
    of two waves of different length is weaker than either.
    """
    sides = neighbours(runs, nu)
    if sides is None:
        return None
    near, far, share = sides
    if near.period is None or far.period is None:
        return None
    first, second = Orbit.through(near, near.period), Orbit.through(far, far.period)
    shifts = np.linspace(0, 2 * np.pi, 720, endpoint=False)
    products = (first.harmonics.conj() * second.harmonics).sum(axis=1)
    products[0] = 0
    overlaps = Orbit(products[:, None]).at(shifts)[:, 0] / 2
    if overlaps.max() < LEAST_CORRELATION * near.amplitude * far.amplitude:
        return None
    blend = (1 - share) * first.at(PHASES) + share * second.at(PHASES + shifts[overlaps.argmax()])
    mean = blend.mean(axis=0)
    energy = (1 - share) * near.energy + share * far.energy
    states = mean + (blend - mean) * np.sqrt(energy / fluctuation_energy(blend))
    period = 1 / ((1 - share) / near.period + share / far.period)
    return Trajectory({VISCOSITY: nu}, near.times[0] + period * PHASES / (2 * np.pi), states, period, "periodic")


def runs_between(runs: Sequence[Trajectory], shares: Sequence[float]) -> list[Trajectory]:
    """The expected cycles at these shares of each gap between the runs' viscosities, in log ν."""
    gaps = pairwise(trained_viscosities(runs))
    cycles = (run_between(runs, low * (high / low) ** share) for low, high in gaps for share in shares)
    return [run for run in cycles if run]
