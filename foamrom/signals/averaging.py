"""Averages over a record whose times may be uneven: what each time weighs in either half, and Welch's spectra."""

import numpy as np

from foamrom.arrays import Floats
from foamrom.signals.period import find_gaps
from foamrom.signals.windows import phase_weights

# A time at the edge of a gap stands for at most so many usual steps of it.
_REACH = 1.5
# Over so many periods, Hann's window leaves under a thousandth of a wave.
_FADED_PERIODS = 8


def half_weights(times: Floats, period: float | None = None) -> Floats:
    """For the earlier and the later half, (2, M). Together they sum to 1.

    With a period, each half is whole periods and the later ends with the record. Where there are no two such halves,
    the earlier has no weight.
    """
    step = float(np.median(np.diff(times)))
    end = times[-1] + step / 2
    duration = float(np.ptp(times)) + step
    middle = end - duration / 2
    if period and (count := int((duration + step / 2) / period)):
        if find_gaps(times):
            return np.array([np.zeros(len(times)), phase_weights(times - times[0], period) / len(times)])
        duration = count * period
        middle = end - (count - count // 2) * period
    halves = np.array([_weights_between(times, end - duration, middle), _weights_between(times, middle, end)])
    return halves / halves.sum()


def run_weights(times: Floats, period: float | None = None) -> Floats:
    """For a run whose period is only about that one. Fading in and out keeps a part of a cycle from being left over."""
    if not period or np.ptp(times) < _FADED_PERIODS * period:
        return half_weights(times, period).sum(axis=0)
    weights = _weights_between(times, times[0], times[-1]) * np.sin(np.pi * (times - times[0]) / np.ptp(times)) ** 2
    return weights / weights.sum()


def _weights_between(times: Floats, start: float, end: float) -> Floats:
    """Each time stands for the stretch that is nearest to it."""
    steps = np.diff(times)
    usual = np.median(steps)
    reaches = np.concatenate([[usual / 2], np.minimum(steps / 2, _REACH * usual), [usual / 2]])
    return np.clip(times + reaches[1:], start, end) - np.clip(times - reaches[:-1], start, end)


def power_density(times: Floats, values: Floats, step: float, block: int) -> Floats | None:
    """Of the `values` that are not NaN, about their mean, at the frequencies k / (block step). It is one-sided.

    The blocks have so many samples at this step, and are weighted and overlap as those of SPOD. None if none fits.
    """
    from scipy.interpolate import CubicSpline
    from scipy.signal import welch

    times = times[np.isfinite(values)]
    values = values[np.isfinite(values)]
    if len(times) < 2 or (count := 1 + int(np.ptp(times) / step + 0.5)) < block:
        return None
    even = times[0] + step * np.arange(count)
    after = np.searchsorted(times, even).clip(1, len(times) - 1)
    is_known = np.minimum(even - times[after - 1], times[after] - even) <= _REACH * step
    samples = CubicSpline(times, values)(even)
    samples = np.where(is_known, samples - samples[is_known].mean(), 0.0)
    return welch(samples, 1 / step, np.hamming(block), detrend=False)[1] / is_known.mean()
