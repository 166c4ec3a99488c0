"""A model's run beside a solved one."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from foamrom.arrays import Floats


@dataclass(frozen=True, eq=False)
class CheckedRun:
    case: str
    model: str
    nu: float
    #: RMS errors by field and force coefficient. None after a blow-up, and for what does not fluctuate.
    errors: dict[str, float | None]
    blow_up_time: float | None
    warnings: list[str]
    times: Floats
    #: Curves by name. The last two have the same names.
    inputs: dict[str, Floats]
    predicted: dict[str, Floats]
    solver: dict[str, Floats]


class RunningError:
    """The RMS error of a field or a number, from one time after the other."""

    def __init__(self) -> None:
        self._count, self._squares = 0, np.zeros(2)
        self._first: Any = None
        self._total: Any = 0.0

    def add(self, predicted: Floats, true: Floats) -> None:
        """Both are scaled by the roots of their volumes. Counting from the first keeps the digits."""
        self._first = true if self._first is None else self._first
        change = true - self._first
        self._squares += [np.sum((predicted - true) ** 2), np.sum(change**2)]
        self._total, self._count = self._total + change, self._count + 1

    def sums(self) -> Floats:
        """The squares of the error, of the fluctuation, and of the first value. Parts of a field add up."""
        if not self._count:
            return np.zeros(3)
        spread = self._squares[1] - np.sum(self._total**2) / self._count
        return np.array([self._squares[0], spread, self._count * np.sum(self._first**2)])


def rms_from(sums: Floats) -> float | None:
    return float(np.sqrt(sums[0] / sums[1])) if np.isfinite(sums[0]) and sums[1] > 1e-16 * sums[2] + 1e-30 else None
