"""Timing short calls, and making sure that contenders computed the same thing."""

import time
from collections.abc import Callable
from typing import TypeVar

import numpy as np
from numpy.typing import ArrayLike

from foamrom.arrays import Floats

_Result = TypeVar("_Result")


def fastest(call: Callable[[], _Result], repeats: int = 3) -> tuple[float, _Result]:
    """The least wall time, and the last result."""
    seconds = []
    for _ in range(repeats):
        start = time.perf_counter()
        result = call()
        seconds.append(time.perf_counter() - start)
    return min(seconds), result


def require_agreement(what: str, found: ArrayLike, reference: ArrayLike, tolerance: float) -> float:
    """The largest difference over the largest reference value. Times of unequal results mean nothing."""
    if np.shape(found) != np.shape(reference):
        raise RuntimeError(f"{what}: the shapes {np.shape(found)} and {np.shape(reference)} differ")
    difference = float(np.abs(np.subtract(found, reference)).max() / np.abs(reference).max())
    if not difference <= tolerance:
        raise RuntimeError(f"{what}: the results differ by {difference:.2g}, more than {tolerance:g}")
    return difference


def rms_error(found: Floats, true: Floats) -> float:
    """Over the fluctuation of the truth. The first axis is time."""
    return float(np.linalg.norm(found - true) / np.linalg.norm(true - true.mean(axis=0)))
