"""What the errors along test runs say: where a model is weakest, and whether more runs still help."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.ndimage import gaussian_filter1d

from foamrom.arrays import Floats

# An error shows about so many periods after its cause.
_DELAY = 0.25
# A third of a range is weak if its squared error is so many times the mean, over at least this share of the time.
_CONTRAST = 1.3
_LEAST_SHARE = 0.08
# More runs no longer help once so many times the data leave this share of the error. Less would be within what one
# test differs from the next.
_MORE_DATA = 4.0
_ERROR_LEFT = 0.85
#: A fit is dear, so the data grow at least by this factor. The next keeps them from overshooting the need.
LEAST_GROWTH = 1.5
_MOST_GROWTH = 3.0


@dataclass(frozen=True, eq=False)
class ErrorCurve:
    #: In periods, and about evenly spaced.
    times: Floats
    #: The squared error, over the run's mean squared fluctuation. It is not finite after a blow-up.
    squares: Floats
    #: (M, k): each input, as a share of its range.
    levels: Floats


@dataclass(frozen=True)
class WeakPart:
    input: int
    #: As shares of the input's range, or of its band.
    shares: tuple[float, float]


def weakest_levels(curves: Sequence[ErrorCurve]) -> WeakPart | None:
    return _weakest(curves, np.vstack([curve.levels for curve in curves]))


def weakest_frequencies(curves: Sequence[ErrorCurve], bands: Sequence[tuple[float, float]]) -> WeakPart | None:
    low, high = np.reshape(bands, (-1, 2)).T
    return _weakest(curves, (np.vstack([_frequencies(curve, high) for curve in curves]) - low) / (high - low))


def _frequencies(curve: ErrorCurve, highest: Floats) -> Floats:
    """That of the sine which is as large and as quick as each input is around each time."""
    step = float(np.median(np.diff(curve.times)))
    found = np.empty_like(curve.levels)
    for k, levels in enumerate(curve.levels.T):
        squares = np.array([np.gradient(levels, curve.times), levels - 0.5]) ** 2
        speed, size = np.sqrt(gaussian_filter1d(squares, 1 / highest[k] / step))
        found[:, k] = speed / np.maximum(size, 1e-9) / (2 * np.pi)
    return found


def _weakest(curves: Sequence[ErrorCurve], shares: Floats) -> WeakPart | None:
    """The half of some input's `shares` about the third that stands out most."""
    squares = np.concatenate([np.interp(one.times + _DELAY, one.times, np.fmin(one.squares, 1.0)) for one in curves])
    weakest = None
    worst = _CONTRAST * squares.mean()
    for k, thirds in enumerate(np.clip(np.floor(3 * shares), 0, 2).T):
        for third in range(3):
            if np.mean(thirds == third) >= _LEAST_SHARE and (mean := squares[thirds == third].mean()) > worst:
                weakest = WeakPart(k, (third / 4, third / 4 + 0.5))
                worst = mean
    return weakest


def growth(error: float, wanted: float) -> float:
    """The factor on the data for the next fit. An error falls about as their root."""
    return float(np.clip((error / wanted) ** 2, LEAST_GROWTH, _MOST_GROWTH))


def has_stalled(amounts: Sequence[float], errors: Sequence[float]) -> bool:
    """From the amount of data and the error of each fit so far."""
    earlier = [number for number, amount in enumerate(amounts) if _MORE_DATA * amount <= amounts[-1]]
    return bool(earlier) and min(errors[earlier[-1] + 1 :]) >= _ERROR_LEFT * errors[earlier[-1]]
