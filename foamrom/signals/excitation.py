"""Signals that make a flow visit the states that later inputs will lead it to. Time counts in the flow's periods."""

import numpy as np

from foamrom.arrays import Floats
from foamrom.signals.tuning import LEVELS, WAVES


def training_signal(kind: int, times: Floats, band: tuple[float, float], seed: int) -> Floats:
    """From -1 to 1, smooth, and 0 at the start. The kinds take turns: a mix of waves, a sweep, and held levels.

    A mix alone never holds a level or a frequency long enough for the wake to lock on to it.
    """
    random = np.random.default_rng(seed)
    length = float(times[-1])
    frequencies = np.linspace(*band, WAVES + 1)[:-1] + random.uniform(0, np.ptp(band) / WAVES, WAVES)
    mix = np.sin(2 * np.pi * (np.outer(times, frequencies) + random.random(WAVES))).sum(axis=1) / np.sqrt(WAVES / 2)
    if kind % 3 == 0:
        signal = 0.6 * mix
    elif kind % 3 == 1:
        ends = band[::-1] if seed % 2 else band
        signal = 0.85 * np.sin(2 * np.pi * times * (ends[0] + (ends[1] - ends[0]) * times / (2 * length))) + 0.15 * mix
    else:
        starts = np.arange(len(LEVELS)) * length / len(LEVELS)
        changes = np.diff(random.choice([-1, 1]) * np.array(LEVELS), prepend=0.0)
        signal = _onset((times[:, None] - starts) * band[1]) @ changes + 0.12 * mix
    # This bends the peaks over smoothly, and leaves smaller values almost as they are.
    return _onset(times * band[1]) * signal / (1 + signal**8) ** (1 / 8)


def _onset(shares: Floats) -> Floats:
    return np.sin(np.pi / 2 * np.clip(shares, 0, 1)) ** 2
