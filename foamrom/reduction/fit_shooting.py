"""Runs of a model with their exact derivatives by the memory length."""

from dataclasses import dataclass

import numpy as np

from foamrom.arrays import Floats, Ints
from foamrom.model.kernels import runge_kutta_stages
from foamrom.model.monomials import as_cubic, differentiate, monomials
from foamrom.model.tangent import step_derivatives


@dataclass(frozen=True, eq=False)
class Shot:
    """A run of fixed Runge-Kutta steps from `start`, read after each of `stops` steps."""

    start: Floats  # (r,)
    steps: Floats  # (n,)
    stops: Ints  # (M,), ascending, the last one n

    @classmethod
    def through(cls, start: Floats, times: Floats, longest_step: float) -> "Shot":
        """From `start` at times[0], with a stop at each later time."""
        gaps = np.diff(times)
        counts = 1 + (gaps / longest_step).astype(int)
        return cls(np.array(start), np.repeat(gaps / counts, counts), np.cumsum(counts))


class Dynamics:
    """da/dt = G m2(b) + W M m3(b) for one weight matrix W."""

    def __init__(self, galerkin: Floats, memory: Floats, weight: Floats) -> None:
        self.memory = memory
        self.coefficients = as_cubic(galerkin) + weight @ memory
        self._slopes: Floats | None = None

    def states(self, shot: Shot) -> Floats:
        """Shape (M, r)."""
        return runge_kutta_stages(self.coefficients, shot.start, shot.steps)[shot.stops, 0]

    def sensitivities(self, shot: Shot) -> tuple[Floats, Floats]:
        """The states (M, r), and ∂a/∂W (M, r, r²): the derivative of the steps themselves, so exact."""
        if self._slopes is None:
            self._slopes = differentiate(self.coefficients)
        r = len(shot.start)
        stages = runge_kutta_stages(self.coefficients, shot.start, shot.steps)
        by_start, by_slope = step_derivatives(self._slopes, stages, shot.steps)
        terms = monomials(stages[:-1].reshape(-1, r), 3) @ self.memory.T
        result = np.empty((len(shot.stops), r, r * r))
        total, first = np.zeros((r, r * r)), 0
        for index, stop in enumerate(shot.stops):
            carry = np.eye(r)
            for n in range(stop - 1, first - 1, -1):
                by_slope[n] = carry @ by_slope[n]
                carry = carry @ by_start[n]
            forced = by_slope[first:stop].reshape(-1, r * r).T @ terms[4 * first : 4 * stop]
            total = result[index] = carry @ total + forced.reshape(r, r * r)
            first = stop
        return stages[shot.stops, 0], result
