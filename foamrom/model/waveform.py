"""One input over time, from its values at knots."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from foamrom.arrays import Floats
from foamrom.compiler import compiled, inner_loop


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
        return self.with_rates(np.ravel(times), 1.0)[0].reshape(np.shape(times))

    def with_rates(self, times: Floats, delta: float) -> Floats:
        """The values and their rates, (2, M). The rates are central differences over twice `delta`.

        With kinks, they are the solver's own backward differences, since only those go with its pressure.
        """
        result = np.empty((2, len(times)))
        order = self.order if not self.is_smooth and self.step > 0 else 0
        _sample(*self._pieces, np.array(times, float), float(self.step if order else delta), order, result)
        return result

    @cached_property
    def _pieces(self) -> tuple[Floats, Floats, Floats]:
        """Where each cubic piece begins, its coefficients from the highest power down, and the limits for `_value`."""
        if self.is_smooth and len(self.times) >= 4:
            from scipy.interpolate import CubicSpline

            knots, values = self._knots()
            starts, cubics = knots[:-1], CubicSpline(knots, values).c.T
            # Reaching a little past both ends keeps the rates there whole.
            margin = 0.01 * min(knots[1] - knots[0], knots[-1] - knots[-2])
        else:
            knots = starts = self.times
            cubics = np.zeros((len(knots), 4))
            gaps = np.diff(knots)
            cubics[:-1, 2] = np.diff(self.values) / np.where(gaps > 0, gaps, np.inf)
            cubics[:, 3] = self.values
            margin = 0.0
        folding = [0.0, -np.inf, np.inf]
        if self.period:
            # A spline is folded where its knots go on at both sides, so that the seam is smooth.
            seam = self.times[-1] + (1.5 * self.period if self.is_smooth else 0.0)
            folding = [self.period, 2 * self.times[0] - self.times[1], seam]
        limits = [knots[0] - margin, knots[-1] + margin, *folding]
        return np.array(starts, float), np.array(cubics, float, order="C"), np.array(limits, float)

    def _knots(self) -> tuple[Floats, Floats]:
        """A cycle goes on for two more periods."""
        if not self.period:
            return self.times, self.values
        in_cycle = self.times > self.times[-1] - self.period + np.diff(self.times).min() / 4
        later = (self.times[in_cycle] + count * self.period for count in (1, 2))
        return np.concatenate([self.times, *later]), np.append(self.values, np.tile(self.values[in_cycle], 2))


@compiled
def _sample(starts: Floats, cubics: Floats, limits: Floats, times: Floats, gap: float, order: int, out: Floats) -> None:
    """A run asks for a few times at each step. The differences are backward ones of the `order`, or central for 0."""
    for m in range(len(times)):
        now = _value(starts, cubics, limits, times[m])
        before = _value(starts, cubics, limits, times[m] - gap)
        if order == 0:
            change = (_value(starts, cubics, limits, times[m] + gap) - before) / 2
        elif order == 1:
            change = now - before
        else:
            change = 1.5 * (now - before) - 0.5 * (before - _value(starts, cubics, limits, times[m] - 2 * gap))
        out[0, m] = now
        out[1, m] = change / gap


@inner_loop
def _value(starts: Floats, cubics: Floats, limits: Floats, time: float) -> float:
    first, last, period, earliest, seam = limits[0], limits[1], limits[2], limits[3], limits[4]
    if time > seam or time < earliest:
        time = seam - (seam - time) % period
    time = first if time < first else last if time > last else time
    piece, beyond = 0, len(starts)
    while beyond - piece > 1:
        middle = (piece + beyond) // 2
        if starts[middle] <= time:
            piece = middle
        else:
            beyond = middle
    x = time - starts[piece]
    return ((cubics[piece, 0] * x + cubics[piece, 1]) * x + cubics[piece, 2]) * x + cubics[piece, 3]
