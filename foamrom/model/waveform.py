"""One input over time, from its values at knots."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from foamrom.arrays import Floats


@dataclass(frozen=True, eq=False)
class Waveform:
    """Outside its knots it repeats its cycle if it has a period, and else keeps its first and last value."""

    times: Floats
    values: Floats
    #: A spline through snapshots. Otherwise straight lines, as OpenFOAM reads a table.
    is_smooth: bool = True
    period: float | None = None
    #: The solver's time step, or 0 if that is not known, and the order of its time derivative.
    step: float = 0.0
    order: int = 2

    def __call__(self, times: Floats) -> Floats:
        if self.period:
            # A spline is folded where its knots go on at both sides, so that the seam is smooth.
            seam = self.times[-1] + (1.5 * self.period if self.is_smooth else 0.0)
            is_outside = (times > seam) | (times < 2 * self.times[0] - self.times[1])
            times = np.where(is_outside, seam - (seam - times) % self.period, times)
        if not self.is_smooth or len(self.times) < 4:
            return np.interp(times, self.times, self.values)
        # Reaching a little past both ends keeps the rates there whole.
        knots = self._spline.x
        margin = 0.01 * min(knots[1] - knots[0], knots[-1] - knots[-2])
        return self._spline(np.clip(times, knots[0] - margin, knots[-1] + margin))

    @property
    def has_kinks(self) -> bool:
        """If so, only `solver_rates` gives the rates that go with the solver's pressure."""
        return not self.is_smooth and self.step > 0

    def solver_rates(self, times: Floats) -> Floats:
        """The backward differences that the solver takes. At a kink they are the slope before it."""
        now, before, earlier = (self(times - count * self.step) for count in range(3))
        if self.order == 1:
            return (now - before) / self.step
        return (1.5 * now - 2 * before + 0.5 * earlier) / self.step

    @cached_property
    def _spline(self) -> Any:
        from scipy.interpolate import CubicSpline

        return CubicSpline(*self._knots())

    def _knots(self) -> tuple[Floats, Floats]:
        """A cycle goes on for two more periods."""
        if not self.period:
            return self.times, self.values
        in_cycle = self.times > self.times[-1] - self.period + np.diff(self.times).min() / 4
        later = (self.times[in_cycle] + count * self.period for count in (1, 2))
        return np.concatenate([self.times, *later]), np.append(self.values, np.tile(self.values[in_cycle], 2))
