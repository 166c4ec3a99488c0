"""Which snapshots make the basis, which fit the memory, and which are held out."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import eigh

from foamrom.arrays import Floats, Ints
from foamrom.errors import FoamromError
from foamrom.model.trajectory import Regime
from foamrom.signals.period import variance
from foamrom.signals.regime import WRITE_MORE_OFTEN, Repetition, find_repetition, name_trend, undersampled_error
from foamrom.signals.tuning import CLOSING_STEPS, CONVERGED, COORDINATES, FEW_PER_PERIOD, MIN_SNAPSHOTS, STEADY

_TRENDS = {
    "growing": "The flow has not reached its final amplitude. Solve for longer to get a limit cycle.",
    "settling": "The flow is settling towards a steady state.",
    "irregular": "The flow does not repeat within the training snapshots.",
}


@dataclass(frozen=True)
class Windows:
    regime: Regime
    period: float | None
    basis: slice
    fit: slice
    held_out: slice
    weights: Floats  # quadrature weights of the basis snapshots, with mean 1
    notes: tuple[str, ...]
    warnings: tuple[str, ...]


def training_count(count: int, hold_out: float) -> int:
    """How many of `count` snapshots come before the held-out ones."""
    if not 0 <= hold_out < 1:
        raise FoamromError(f"holdOut is {hold_out}, but must be at least 0 and less than 1.")
    return count - max(round(count * hold_out), int(hold_out > 0))


def choose_windows(times: Floats, gram: Floats, hold_out: float, mean_square: float) -> Windows:
    """Choose from the training snapshots alone, unless all snapshots together make just one period.

    `times` (M,) increase. `gram` (M, M) holds the inner products of the snapshots minus any one common
    field, and `mean_square` is the squared norm of a whole snapshot.
    """
    total = len(times)
    count = training_count(total, hold_out)
    if count < MIN_SNAPSHOTS:
        raise FoamromError(
            f"Too few snapshots: {total} in all and {max(count, 0)} for training, where a model needs at"
            f" least {MIN_SNAPSHOTS}. Run the solver for longer, write more often, or lower holdOut."
        )
    first = _initial_outliers(times[:count], gram)
    states = _coordinates(gram[first:count, first:count])
    if variance(states) <= STEADY * mean_square:
        raise _steady_error(times[first:count])

    moving = _is_moving(times[first:count], states, mean_square)
    found = find_repetition(times[first:count], states) if moving else None
    if found and found.converged:
        return _periodic(times, found, first, count)
    if moving and (single := _single_period(times, gram, first, count)):
        return single

    regime = name_trend(times[first:count], states, found) if moving else "settling"
    notes = [f"Not periodic ({regime}): basis and fit use {_describe(times[first:count])}."]
    if first:
        notes.append(f"Left out {_describe(times[:first])}: far from the snapshots that follow.")
    warnings = [f"{_TRENDS[regime]} No period is imposed: trust the model only as far as it was tested."]
    if moving and _roughness(states) > 0.3:
        warnings.append(f"The flow changes much from one snapshot to the next. {WRITE_MORE_OFTEN}")
    used = slice(first, count)
    steps = np.diff(times[used])
    weights = _weights(steps, before=steps[0], after=steps[-1])
    notes += _held_out_note(times[count:])
    return Windows(regime, None, used, used, slice(count, total), weights, tuple(notes), tuple(warnings))


def _periodic(times: Floats, found: Repetition, first: int, count: int) -> Windows:
    period, start = found.cycle.period, first + found.start
    elapsed = times[start:count] - times[start]
    step = float(np.median(np.diff(elapsed)))
    periods = max(1, int((elapsed[-1] + CLOSING_STEPS * step) / period))
    size = int(np.searchsorted(elapsed, periods * period - step / 2))
    closing = periods * period - elapsed[size - 1]
    weights = _weights(np.diff(elapsed[:size]), before=closing, after=closing)
    basis, fit = slice(start, start + size), slice(start, count)

    notes = [f"Periodic, with a period of {period:.6g} and {size / periods:.1f} snapshots in each."]
    if start:
        notes.append(f"Left out as start-up: {_describe(times[:start])}.")
    notes.append(f"Basis: {periods} whole period{'s' * (periods > 1)}, {_describe(times[basis])}.")
    notes.append(f"Fit: {_describe(times[fit])}.")
    notes += _held_out_note(times[count:])
    warnings = []
    if size / periods < FEW_PER_PERIOD:
        warnings.append(
            f"Only {size / periods:.1f} snapshots a period: too few to resolve the higher harmonics. {WRITE_MORE_OFTEN}"
        )
    # In a coarse record, what looks like noise may be harmonics that the series could not hold.
    unexplained = found.cycle.mismatch - (found.cycle.noise if size / periods < 20 else 0)
    if unexplained > 10 * CONVERGED:
        warnings.append(
            f"The snapshots repeat only to a squared error of {100 * found.cycle.mismatch:.2g}%."
            " A periodic model cannot follow them more closely than that."
        )
    held_out = slice(count, len(times))
    return Windows("periodic", period, basis, fit, held_out, weights, tuple(notes), tuple(warnings))


def _single_period(times: Floats, gram: Floats, first: int, count: int) -> Windows | None:
    """Windows over all snapshots, if the training part falls short of the one period that they hold."""
    total = len(times)
    if count == total:
        return None
    longest_step = _distances(gram, np.arange(first, total - 1), np.arange(first + 1, total)).max()
    if _distances(gram, first, np.arange(count, total)).min() > 4 * longest_step:
        return None
    found = find_repetition(times[first:], _coordinates(gram[first:, first:]))
    if not found or not found.converged or found.cycle.period < times[count - 1] - times[first]:
        return None
    windows = _periodic(times, found, first, total)
    warning = (
        "The snapshots hold just one period, so none is held out and there is no held-out error."
        " Record two periods or more to get one."
    )
    return replace(windows, warnings=(*windows.warnings, warning))


def _distances(gram: Floats, left: int | Ints, right: Ints) -> Floats:
    """Squared, between snapshots."""
    return gram[left, left] + gram[right, right] - 2 * gram[left, right]


def _initial_outliers(times: Floats, gram: Floats) -> int:
    """How many leading snapshots stand apart from the next ones, in time or in state."""
    steps = np.diff(times)
    jumps = _distances(gram, np.arange(len(steps)), np.arange(1, len(times)))
    first = 0
    for index in range(min(5, len(times) - MIN_SNAPSHOTS)):
        following = slice(index + 1, index + 6)
        if steps[index] > 8 * steps[following].max() or jumps[index] > 9 * jumps[following].max():
            first = index + 1
    return first


def _coordinates(gram: Floats) -> Floats:
    """The snapshots about their mean in their leading POD modes: (M, k)."""
    count = len(gram)
    means = gram.mean(axis=0)
    centred = gram - means - means[:, None] + means.mean()
    values, vectors = eigh(centred, subset_by_index=(max(count - COORDINATES, 0), count - 1))
    kept = values >= 1e-13 * abs(values[-1])
    return vectors[:, kept] * np.sqrt(values[kept])


def _roughness(states: Floats) -> float:
    """The squared step between late snapshots over their variance: 2 − 2 cos(2π/n) for n a period."""
    late = states[len(states) // 2 :]
    return float(np.mean(np.sum(np.diff(late, axis=0) ** 2, axis=1)) / variance(late))


def _is_moving(times: Floats, states: Floats, mean_square: float) -> bool:
    """Whether the later snapshots still change. Refuses those that change too fast to be followed."""
    late = variance(states[len(states) // 2 :])
    if late <= STEADY * mean_square:
        return False
    if _roughness(states) < 1.6:
        return True
    if late > 1e-6 * mean_square:
        raise undersampled_error()
    # What is left is rounding or the solver's tolerance.
    if variance(states) < 10 * late:
        raise _steady_error(times)
    return False


def _weights(steps: Floats, before: float, after: float) -> Floats:
    """The trapezoidal rule, given the steps outside the two ends. Rounded time names count as even."""
    if np.ptp(steps) < 0.025 * steps.mean():
        return np.ones(len(steps) + 1)
    widths = np.append(before, steps) + np.append(steps, after)
    return widths / widths.mean()


def _steady_error(times: Floats) -> FoamromError:
    return FoamromError(
        f"The flow is steady: the velocity does not change over the {_describe(times)}."
        " A reduced order model needs an unsteady flow; give it times in which the flow changes."
    )


def _held_out_note(times: Floats) -> list[str]:
    return [f"Held out: {_describe(times)}."] if len(times) else []


def _describe(times: Floats) -> str:
    if len(times) == 1:
        return f"the snapshot at t = {times[0]:.8g}"
    return f"{len(times)} snapshots from t = {times[0]:.8g} to {times[-1]:.8g}"
