"""Whether a trajectory has reached a limit cycle and since when, or else what it is doing."""

from dataclasses import dataclass

import numpy as np

from foamrom.arrays import Floats
from foamrom.errors import FoamromError
from foamrom.model.trajectory import Regime
from foamrom.signals.period import FourierCycle, closes, fit_cycle, return_times
from foamrom.signals.tuning import CANDIDATES, CONVERGED, NOISY, WANDERING

WRITE_MORE_OFTEN = "Lower writeInterval in system/controlDict, to get 20 or more snapshots a period."


@dataclass(frozen=True)
class Repetition:
    """The cycle at the end of a trajectory."""

    cycle: FourierCycle
    converged: bool
    start: int  # the first snapshot on the cycle
    changes: Floats  # of the amplitude, relative, from each of the last periods to the next; latest first


def undersampled_error() -> FoamromError:
    return FoamromError(f"Too few snapshots a period to tell the motion between them. {WRITE_MORE_OFTEN}")


def find_repetition(times: Floats, states: Floats) -> Repetition | None:
    """None if the trajectory does not even roughly repeat."""
    cycles = []
    # After a period doubling, half the period is a near return as well: only a clean one is the period.
    for guess in return_times(times, states)[:CANDIDATES]:
        cycles.append(_fit_last(times, states, guess, periods=2))
        if repeats := _is_clean(times, states, cycles[-1]):
            cycle = cycles[-1]
            break
        # A multiple of this period would fit, but only because it holds more snapshots.
        if np.sum(times > times[-1] - guess) <= 8 and cycles[-1].mismatch < 2 * cycles[-1].noise:
            raise undersampled_error()
    else:
        if not cycles:
            return None
        cycle = cycles[0]
        repeats = _wanders(times, states, cycle)

    mismatches, excess = cycle.compare(states)
    changes = _amplitude_changes(times, excess, cycle.period)
    if not repeats or _still_to_go(changes) ** 2 > max(CONVERGED, cycle.noise):
        return Repetition(cycle, False, 0, changes)

    start = _first_converged(times, mismatches, cycle)
    # The later half is clear of the transient's tail, and long enough to average out noise.
    periods = (times[-1] - times[start]) / cycle.period
    if periods > 4:
        cycle = _fit_last(times, states, cycle.period, periods / 2)
    return Repetition(cycle, True, start, changes)


def name_trend(times: Floats, states: Floats, found: Repetition | None) -> Regime:
    """The regime of a trajectory that is on no limit cycle."""
    speeds = np.linalg.norm(np.diff(states, axis=0), axis=1) / np.diff(times)
    _, second, third, fourth = (part.mean() for part in np.array_split(speeds, 4))
    if second > third > fourth and fourth < 0.7 * second:
        return "settling"
    if second < third < fourth and fourth > 1.5 * second:
        return "growing"
    if found and found.cycle.mismatch < 0.05 and _is_one_way(found.changes):
        # A decay to rest does not slow down, as the approach to a smaller cycle does.
        decaying = found.changes[0] < 0 and _slowdown(found.changes) > 0.85
        return "settling" if decaying else "growing"
    return "irregular"


def _fit_last(times: Floats, states: Floats, guess: float, periods: float) -> FourierCycle:
    last = times >= times[-1] - periods * guess
    return fit_cycle(times[last], states[last], guess)


def _is_clean(times: Floats, states: Floats, cycle: FourierCycle) -> bool:
    """Whether the trajectory differs from the cycle by nothing but noise."""
    if cycle.mismatch > min(max(CONVERGED, 2 * cycle.noise), NOISY):
        return False
    return times[-1] - times[0] > 1.9 * cycle.period or closes(times, states, cycle.period)


def _wanders(times: Floats, states: Floats, cycle: FourierCycle) -> bool:
    """Whether the mismatch is small and lasting, rather than the tail of a transient."""
    if cycle.mismatch > WANDERING or times[-1] - times[0] < 4 * cycle.period:
        return False
    earlier = times <= times[-1] - 2 * cycle.period
    return _fit_last(times[earlier], states[earlier], cycle.period, periods=2).mismatch < 2 * cycle.mismatch


def _amplitude_changes(times: Floats, excess: Floats, period: float) -> Floats:
    ages = ((times[-1] - times) / period).astype(int)
    whole = min(int((times[-1] - times[0]) / period + 0.1), 5)
    return -np.diff([excess[ages == age].mean() for age in range(whole) if np.any(ages == age)])


def _is_one_way(changes: Floats) -> bool:
    return len(changes) > 0 and bool(np.all(changes > 0) or np.all(changes < 0))


def _slowdown(changes: Floats) -> float:
    """The factor by which the change shrinks in a period. One change alone is taken to halve."""
    return min(float(changes[0] / changes[1]), 0.95) if len(changes) > 1 else 0.5


def _still_to_go(changes: Floats) -> float:
    """How far the amplitude of the last period is from its limit: the sum of a geometric series."""
    if not _is_one_way(changes[:3]):
        return 0.0
    ratio = _slowdown(changes)
    return float(changes[0]) * ratio / (1 - ratio)


def _first_converged(times: Floats, mismatches: Floats, cycle: FourierCycle) -> int:
    """The snapshot after the last one off the cycle, and after the last gap in the record."""
    in_last_period = int(np.sum(times > times[-1] - cycle.period))
    # Averaging over the next half period keeps one noisy snapshot from ending the window.
    width = max(in_last_period // 2, 1)
    smoothed = np.convolve(mismatches, np.ones(width) / width, mode="valid")
    off_cycle = np.flatnonzero(smoothed > max(CONVERGED, 6 * cycle.mismatch))
    gaps = np.flatnonzero(np.diff(times) > cycle.period * max(0.25, 2.5 / in_last_period))
    start = max(off_cycle.max(initial=-1), gaps.max(initial=-1)) + 1
    return int(min(start, len(times) - in_last_period))
