"""The period of prescribed values, exactly enough to repeat them for hundreds of cycles.

Unlike a flow, they hold no noise and may have kinks. A record is `times` (M,) with `values` (M, k), and a mismatch is a
squared distance over the variance.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy.interpolate import make_interp_spline
from scipy.optimize import minimize_scalar

from foamrom.arrays import Bools, Floats
from foamrom.signals.period import variance, waves
from foamrom.signals.tuning import (
    CANDIDATES,
    GAP,
    LEAST_OVERLAP,
    MAX_HARMONICS,
    MIN_SNAPSHOTS,
    NEAR_RETURN,
    NEARLY_REPEATS,
    REPEATS,
)

# Of the even grid on which every lag is tried.
_GRID_POINTS = 3000
# So many multiples of a period are tried, for one that leads from snapshot to snapshot.
_MULTIPLES = 12
# A Fourier series is fitted to at most so many of the last snapshots.
_FITTED = 600
_TYPED_DIGITS = 3


@dataclass(frozen=True, eq=False)
class InputCycle:
    period: float
    #: The record. Where a Fourier series fits it, that has filled in the times between its later snapshots.
    times: Floats
    values: Floats
    #: How far the period may be off, as a share of it.
    doubt: float = 0.0
    #: The part of the mismatch between its cycles that interpolation does not explain.
    unexplained: float = 0.0


def find_input_cycle(times: Floats, values: Floats, is_table: bool) -> InputCycle | None:
    """The shortest cycle that the later half of the record keeps to. A table's rows are joined by straight lines."""
    if len(times) < (4 if is_table else MIN_SNAPSHOTS):
        return None
    record = _Record(times, values, is_table)
    cycles = []
    for guess in record.near_returns():
        cycle, mismatch = record.matched(guess)
        if not is_table:
            cycle = fourier_cycle(cycle, record.compared_from(guess) - guess, mismatch) or cycle
        if cycle.unexplained < REPEATS:
            return as_typed(cycle)
        cycles.append(cycle)
    return next((as_typed(cycle) for cycle in cycles if cycle.unexplained < NEARLY_REPEATS), None)


def as_typed(cycle: InputCycle) -> InputCycle:
    """Someone typed the period, or a rate per second, per minute or in radians: take a short one within the doubt."""
    for digits in range(1, _TYPED_DIGITS + 1):
        periods = [float(f"{cycle.period:.{digits}g}")]
        periods += [unit / float(f"{unit / cycle.period:.{digits}g}") for unit in (1, 60, 2 * np.pi)]
        nearest = min(periods, key=lambda period: abs(period - cycle.period))
        # Among many numbers, one lies that near by chance.
        if abs(nearest / cycle.period - 1) <= min(cycle.doubt + REPEATS, 0.02 / 10**digits):
            return replace(cycle, period=nearest, doubt=0.0)
    return cycle


def _doubt(times: Floats, values: Floats, mismatch: float, lag: float) -> float:
    """The shift in time that makes such a mismatch, as a share of the lag over which it was found."""
    speed = np.sum(np.diff(values, axis=0) ** 2, axis=1) @ (1 / np.diff(times)) / np.ptp(times)
    return float(np.sqrt(mismatch * variance(values) / speed) / lag)


class _Record:
    def __init__(self, times: Floats, values: Floats, is_table: bool) -> None:
        self.times = times
        self.values = values
        self.is_table = is_table
        self.curve = make_interp_spline(times, values, k=1 if is_table else 3)
        #: How far another interpolation differs tells how good this one is.
        self.other_curve = make_interp_spline(times, values, k=3 if is_table else 5)
        steps = np.diff(times)
        self.usual_step = float(np.median(steps))
        self.is_gap = (steps > GAP * self.usual_step) & (not is_table)
        self.start = times[np.argmin(self.is_gap)]
        self.grid = np.linspace(self.start, times[-1], _GRID_POINTS)

    def is_known(self, wanted: Floats) -> Bools:
        intervals = np.clip(np.searchsorted(self.times, wanted) - 1, 0, len(self.is_gap) - 1)
        return ~self.is_gap[intervals] & (wanted >= self.start)

    def compared_from(self, lag: float) -> float:
        """Values from this time on are compared with those a lag earlier: the last cycle, or the later half."""
        end = self.times[-1]
        return float(max(self.start + lag, min(end - lag, (self.start + end) / 2 + lag)))

    def near_returns(self) -> list[float]:
        """The lags after which the values nearly repeat: the shortest few, and the best."""
        spacing = self.grid[1] - self.grid[0]
        values = self.curve(self.grid)
        is_known = self.is_known(self.grid)
        # Values that rest match after any lag.
        least_variance = 1e-3 * variance(values[is_known])
        shortest = max(int(2.5 * (0 if self.is_table else self.usual_step) / spacing), 2)
        values -= values[is_known].mean(axis=0)
        # One product with these gives the count and the variance at a lag.
        powers = np.column_stack([np.ones(_GRID_POINTS), np.sum(values**2, axis=1), values])
        mismatches = np.full(_GRID_POINTS, np.inf)
        for lag in range(shortest, int(_GRID_POINTS / (1 + LEAST_OVERLAP))):
            first = max(lag, min(_GRID_POINTS - lag, _GRID_POINTS // 2 + lag))
            weights = (is_known[first:] & is_known[first - lag : -lag]).astype(float)
            count, squares, *sums = (weights @ powers[first:]).tolist()
            if count > 1 and (size := squares / count - (math.hypot(*sums) / count) ** 2) > least_variance:
                mismatches[lag] = np.sum(weights @ (values[first:] - values[first - lag : -lag]) ** 2) / count / size
        before, inner, after = mismatches[:-2], mismatches[1:-1], mismatches[2:]
        is_minimum = (inner < before) & (inner <= after) & np.isfinite(before + after)
        lags = 1 + np.flatnonzero(is_minimum & (inner < NEAR_RETURN))
        best = lags[np.argsort(mismatches[lags])[:1]]
        return (spacing * np.union1d(lags[:CANDIDATES], best)).tolist()

    def matched(self, guess: float) -> tuple[InputCycle, float]:
        """The cycle whose period is the best lag near the guess, with its whole mismatch."""
        reach = 2 * (self.grid[1] - self.grid[0]) + (0 if self.is_table else self.usual_step / 4)
        first = self.compared_from(guess)
        period, mismatch, uncertainty = self._best_lag(guess, reach, first)
        # A longer lag tells the period more closely, and exactly if it is a whole number of steps.
        cycles = int((self.times[-1] - first) / period + 0.5)
        estimates = [(mismatch, period)]
        for count in {*range(2, min(cycles, _MULTIPLES) + 1), max(cycles, 1)} - {1}:
            lag, miss, _ = self._best_lag(count * period, reach, first + (count - 1) * period)
            estimates.append((miss / count**2, lag / count))
        least, period = min(estimates)
        doubt = _doubt(self.times, self.values, least, period)
        return InputCycle(period, self.times, self.values, doubt, max(mismatch - uncertainty, 0.0)), mismatch

    def _best_lag(self, guess: float, reach: float, first: float) -> tuple[float, float, float]:
        """With its mismatch, and the most of that which interpolation may account for."""
        points = np.union1d(self.grid, self.times) if self.is_table else self.times
        points = points[points >= first]
        points = points[self.is_known(points - guess - reach) & self.is_known(points - guess + reach)]
        late = self.curve(points)
        if len(points) < 3 or not (size := len(points) * variance(late)):
            return guess, np.inf, 0.0
        lag = _least(lambda lag: np.sum((late - self.curve(points - lag)) ** 2), guess, reach)
        earlier = self.curve(points - lag)
        # Two splines miss a kink alike, and so differ by only a fifth of their error.
        uncertainty = (2 if self.is_table else 25) * np.sum((earlier - self.other_curve(points - lag)) ** 2)
        return lag, float(np.sum((late - earlier) ** 2) / size), min(float(uncertainty / size), NEARLY_REPEATS)


def fourier_cycle(guess: InputCycle, start: float, rival: float) -> InputCycle | None:
    """That of a series through the snapshots from `start` on, if its mismatch is far below the `rival` one.

    Snapshots that fall on other phases in each cycle resolve more harmonics together than those of one cycle do.
    """
    times = guess.times
    values = guess.values
    first = max(int(np.searchsorted(times, start)), len(times) - _FITTED)
    elapsed = times[first:] - times[-1]
    late = values[first:]
    if len(late) < MIN_SNAPSHOTS or not REPEATS**2 < rival < np.inf:
        return None

    def fitted(harmonics: int, period: float) -> tuple[float, Floats]:
        design = waves(elapsed, period, harmonics)
        coefficients = np.asarray(np.linalg.lstsq(design, late)[0], float)
        return float(np.sum((late - design @ coefficients) ** 2)), coefficients

    def misfit(harmonics: int, period: float) -> float:
        return fitted(harmonics, period)[0]

    period = guess.period
    harmonics = _telling_harmonics(elapsed, late, period)
    for _ in range(2):
        period = _least(partial(misfit, harmonics), guess.period, min(guess.doubt, 0.02) * guess.period)
        harmonics = _telling_harmonics(elapsed, late, period)
    squares, coefficients = fitted(harmonics, period)
    mismatch = squares * len(late) / (len(late) - len(coefficients)) ** 2 / variance(late)
    if not mismatch < min(0.1 * rival, NEARLY_REPEATS):
        return None
    count = int(max(24 * harmonics, 64) * -elapsed[0] / period) + 2
    dense = np.linspace(elapsed[0], 0, count)
    filled = np.vstack([values[:first], waves(dense, period, harmonics) @ coefficients])
    doubt = _doubt(times, values, mismatch, -elapsed[0] / 2)
    return InputCycle(period, np.append(times[:first], times[-1] + dense), filled, doubt)


def _telling_harmonics(elapsed: Floats, values: Floats, period: float) -> int:
    """The number that predicts a left-out snapshot best, of those that the snapshots' phases can tell apart."""
    most = max(min(len(elapsed) // 3, MAX_HARMONICS), 1)
    by_harmonic = np.append(0, 1 + np.arange(2 * most).reshape(2, most).T)
    directions, sizes = np.linalg.qr(waves(elapsed, period, most)[:, by_harmonic])
    is_distinct = np.abs(np.diag(sizes)) > 0.1 * np.sqrt(len(elapsed))
    scores = []
    for count in range(3, max(int(np.cumprod(is_distinct).sum()), 3) + 1, 2):
        rest = values - directions[:, :count] @ (directions[:, :count].T @ values)
        scores.append(np.sum(rest**2) / (len(elapsed) - count) ** 2)
    return 1 + int(np.argmin(scores))


def _least(function: Callable[[float], float], guess: float, reach: float) -> float:
    """Where the function is least, within reach of the guess."""
    for _ in range(2):  # The search is only as fine as a share of its own step.
        search = minimize_scalar(
            lambda change, centre=guess: function(centre + change),
            bounds=(-reach, reach),
            method="bounded",
            options={"xatol": 1e-6 * reach},
        )
        guess += float(search.x)
        reach *= 1e-5
    return guess
