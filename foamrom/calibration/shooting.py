"""Runs of a model with their exact derivatives by the memory length."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from foamrom.arrays import Floats, Ints
from foamrom.model.integration.kernels import in_lanes, runge_kutta_stages
from foamrom.model.integration.tangent import step_derivatives
from foamrom.model.monomials import as_cubic, differentiate, monomials

# Steps times cubic monomials that are tabulated at once.
_BLOCK = 200_000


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
        self._table = in_lanes(self.coefficients)

    @cached_property
    def slopes(self) -> Floats:
        return differentiate(self.coefficients)

    def states(self, shot: Shot) -> Floats:
        """Shape (M, r)."""
        return runge_kutta_stages(self._table, shot.start, shot.steps)[shot.stops, 0]

    def sensitivities(self, shot: Shot) -> tuple[Floats, Floats]:
        """The states (M, r), and ∂a/∂W (M, r, r²): the derivative of the steps themselves, so exact."""
        r = len(shot.start)
        stages = runge_kutta_stages(self._table, shot.start, shot.steps)
        by_start, by_slope = step_derivatives(self.slopes, stages, shot.steps)
        blocks = np.array_split(stages[:-1].reshape(-1, r), 1 + len(stages) * self.memory.shape[1] // _BLOCK)
        terms = np.vstack([monomials(block, 3) @ self.memory.T for block in blocks])
        result = np.empty((len(shot.stops), r, r * r))
        total, first, identity = np.zeros((r, r * r)), 0, np.eye(r)
        for index, stop in enumerate(shot.stops):
            # to_stop[n] carries a change after n of these steps on to the stop.
            to_stop = np.empty((stop - first + 1, r, r))
            to_stop[-1] = identity
            for n in reversed(range(stop - first)):
                np.dot(to_stop[n + 1], by_start[first + n], out=to_stop[n])
            forced = (to_stop[1:, None] @ by_slope[first:stop]).reshape(-1, r * r).T @ terms[4 * first : 4 * stop]
            total = result[index] = to_stop[0] @ total + forced.reshape(r, r * r)
            first = stop
        return stages[shot.stops, 0], result
