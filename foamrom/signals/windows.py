"""Which snapshots make the basis, which fit the memory, and which are held out."""

from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np
from scipy.linalg import eigh

from foamrom.arrays import Floats, Ints
from foamrom.errors import FoamromError
from foamrom.model.trajectory import Regime
from foamrom.signals.period import FourierCycle, find_gaps, variance
from foamrom.signals.regime import (
    WRITE_MORE_OFTEN,
    Repetition,
    find_cycle_stretch,
    find_jumps,
    find_repetition,
    name_trend,
    undersampled_error,
)
from foamrom.signals.tuning import (
    BEGUN,
    CLOSING_STEPS,
    CONVERGED,
    COORDINATE_ITERATIONS,
    COORDINATES,
    FEW_PER_PERIOD,
    FEWEST_FOR_RATES,
    FULL_SPECTRUM_UP_TO,
    GAP,
    MIN_SNAPSHOTS,
    STEADY,
)

_MOST_NAMED = 3
_ONE_PERIOD = (
    "The snapshots hold just one period, so none is held out and there is no held-out error."
    " Record two periods or more to get one."
)
_TRENDS = {
    "growing": "The flow has not reached its final amplitude. Solve for longer to get a limit cycle.",
    "settling": "The flow is settling towards a steady state.",
    "irregular": "The flow does not repeat.",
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
    """The regime and the stretch to use follow from the whole record. The end of that stretch is held out.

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
    states = np.pad(coordinates(gram[first:, first:]), ((first, 0), (0, 0)))
    if variance(states[first:]) <= STEADY * mean_square:
        raise _steady_error(times[first:])
    gaps = [first + index for index in find_gaps(times[first:])]
    jumps = [first + index for index in find_jumps(times[first:], states[first:])]
    longest = max((slice(a, b) for a, b in pairwise([first, *jumps, total])), key=lambda at: at.stop - at.start)
    moving = _is_moving(times[longest], states[longest], mean_square)
    repeat = find_cycle_stretch(times[first:], states[first:], [index - first for index in jumps]) if moving else None
    if repeat:
        used = slice(first + repeat.on_cycle.start, first + repeat.on_cycle.stop)
        windows = _periodic(times, gram, repeat, used, hold_out, gaps)
    else:
        windows = _not_periodic(times, states, longest, hold_out, moving)

    start, stop = windows.fit.start, windows.held_out.stop
    why = "as start-up" if repeat and start not in (*jumps, *gaps) else "before a break"
    left_out = [f"Left out {why}: {describe(times[:start])}."] if start else []
    left_out += [f"Left out after a break: {describe(times[stop:])}."] if stop < total else []
    odd = [f"The record has a gap from t = {times[k - 1]:.8g} to {times[k]:.8g}." for k in gaps[:_MOST_NAMED]]
    if len(gaps) > _MOST_NAMED:
        odd.append(f"It has {len(gaps) - _MOST_NAMED} more gaps.")
    odd += [
        f"The flow jumps between t = {times[k - 1]:.8g} and {times[k]:.8g}, as if one side were left from another "
        f"run. The {describe(times[start:stop])} are used: give -time to choose others."
        for k in jumps[:_MOST_NAMED]
    ]
    held_out = [f"Held out: {describe(times[windows.held_out])}."] if len(times[windows.held_out]) else []
    notes = (windows.notes[0], *left_out, *windows.notes[1:], *held_out)
    return replace(windows, notes=notes, warnings=(*odd, *windows.warnings))


def _not_periodic(times: Floats, states: Floats, used: slice, hold_out: float, moving: bool) -> Windows:
    regime: Regime = "settling"
    if moving:
        regime = name_trend(times[used], states[used], find_repetition(times[used], states[used]))
    fit = slice(used.start, used.start + max(training_count(used.stop - used.start, hold_out), 2))
    warnings = [f"{_TRENDS[regime]} No period is imposed: trust the model only as far as it was tested."]
    if moving and roughness(states[used]) > 0.3:
        warnings.append(f"The flow changes much from one snapshot to the next. {WRITE_MORE_OFTEN}")
    steps = np.diff(times[fit])
    weights = _time_weights(steps, before=steps[0], after=steps[-1])
    note = f"Not periodic ({regime}): basis and fit use {describe(times[fit])}."
    return Windows(regime, None, fit, fit, slice(fit.stop, used.stop), weights, (note,), tuple(warnings))


def _periodic(
    times: Floats, gram: Floats, repeat: Repetition, used: slice, hold_out: float, gaps: list[int]
) -> Windows:
    start = used.start
    cycle = repeat.cycle
    warnings = []
    step = float(np.median(np.diff(times[used])))
    fit = slice(start, start + training_count(used.stop - start, hold_out))
    if fit.stop - start < MIN_SNAPSHOTS or times[fit.stop - 1] - times[start] + CLOSING_STEPS * step < cycle.period:
        fit = used
    elif fit != used:
        cycle = _own_cycle(times[fit], gram[fit, fit], cycle)
    period = cycle.period
    elapsed = times[fit] - times[start]
    if any(start < gap < fit.stop for gap in gaps):
        basis = fit
        weights = phase_weights(elapsed, period)
        extent = "all phases"
    else:
        periods = max(1, int((elapsed[-1] + CLOSING_STEPS * step) / period))
        size = int(np.searchsorted(elapsed, periods * period - step / 2))
        closing = periods * period - elapsed[size - 1]
        basis = slice(start, start + size)
        weights = _time_weights(np.diff(elapsed[:size]), before=closing, after=closing)
        extent = f"{periods} whole periods" if periods > 1 else "1 whole period"
        step = periods * period / size
    notes = (
        f"Periodic, with a period of {period:.6g} and {period / step:.1f} snapshots in each.",
        f"Basis: {extent}, {describe(times[basis])}.",
        f"Fit: {describe(times[fit])}.",
    )
    if period / step < FEW_PER_PERIOD:
        warnings.append(
            f"Only {period / step:.1f} snapshots a period: too few to resolve the higher harmonics. {WRITE_MORE_OFTEN}"
        )
    # In a coarse record, what looks like noise may be harmonics that the series could not hold.
    unexplained = repeat.cycle.mismatch - (repeat.cycle.noise if period / step < 20 else 0)
    if repeat.still_to_go**2 > max(CONVERGED, repeat.cycle.noise):
        warnings.append(
            f"The flow has nearly reached its cycle: its amplitude still changes by {repeat.changes[0]:+.2%} a period, "
            f"with about {abs(repeat.still_to_go):.1%} to go. The model keeps to the cycle of the snapshots."
        )
    elif unexplained > 10 * CONVERGED:
        warnings.append(
            f"The snapshots repeat only to an RMS error of {np.sqrt(repeat.cycle.mismatch):.1%}."
            " A model will be off by nearly as much, unless it follows the change from one period to the next."
        )
    if fit == used and hold_out:
        warnings.append(_ONE_PERIOD)
    return Windows("periodic", period, basis, fit, slice(fit.stop, used.stop), weights, notes, tuple(warnings))


def _own_cycle(times: Floats, gram: Floats, of_record: FourierCycle) -> FourierCycle:
    """The cycle of the training snapshots alone, where they show it: the period is an input of the fit."""
    with suppress(FoamromError):
        trained = find_repetition(times, coordinates(gram))
        if trained and trained.converged and abs(trained.cycle.period / of_record.period - 1) < 0.01:
            return trained.cycle
    return of_record


def phase_weights(elapsed: Floats, period: float) -> Floats:
    """The trapezoidal rule around the cycle."""
    order = np.argsort(elapsed % period)
    steps = np.diff(elapsed[order] % period, append=period)
    weights = np.empty(len(order))
    # Snapshots that share a phase would leave some of them out altogether.
    weights[order] = steps + np.roll(steps, 1) + 1e-3 * period / len(order)
    return weights / weights.mean()


def _squared_distances(gram: Floats, left: int | Ints, right: Ints) -> Floats:
    """Between snapshots."""
    return gram[left, left] + gram[right, right] - 2 * gram[left, right]


def _initial_outliers(times: Floats, gram: Floats) -> int:
    """How many leading snapshots stand apart from the next ones, in time or in state."""
    steps = np.diff(times)
    jumps = _squared_distances(gram, np.arange(len(steps)), np.arange(1, len(times)))
    first = 0
    for index in range(min(5, len(times) - MIN_SNAPSHOTS)):
        following = slice(index + 1, index + 6)
        # A fast decay has no outliers: each of its steps is as much larger than the next.
        decay = max(jumps[index + 1] / (jumps[index + 2] or np.inf), 1.0)
        if steps[index] > 8 * steps[following].max() or jumps[index] > 9 * decay * jumps[following].max():
            first = index + 1
    return first


def coordinates(gram: Floats) -> Floats:
    """The snapshots about their mean in their leading POD modes: (M, k)."""
    count = len(gram)
    means = gram.mean(axis=0)
    centred = gram - means
    centred -= (means - means.mean())[:, None]
    if count < FULL_SPECTRUM_UP_TO:
        values, vectors = eigh(centred, subset_by_index=(max(count - COORDINATES, 0), count - 1))
    else:
        values, vectors = leading_eigenpairs(centred, COORDINATES, COORDINATE_ITERATIONS)
    is_sizeable = values >= 1e-13 * abs(values[-1])
    return vectors[:, is_sizeable] * np.sqrt(values[is_sizeable])


def leading_eigenpairs(matrix: Floats, count: int, iterations: int) -> tuple[Floats, Floats]:
    """Of a large Gram matrix, rising. Subspace iteration costs M² in place of M³, and leaves the last ones rough."""
    span = np.random.default_rng(0).standard_normal((len(matrix), count))
    for _ in range(iterations):
        span = np.linalg.qr(matrix @ span)[0]
    values, turn = np.linalg.eigh(span.T @ matrix @ span)
    return values, span @ turn


def roughness(states: Floats) -> float:
    """The squared step between late snapshots over their variance: 2 − 2 cos(2π/n) for n a period."""
    late = states[len(states) // 2 :]
    return float(np.mean(np.sum(np.diff(late, axis=0) ** 2, axis=1)) / variance(late))


def _is_moving(times: Floats, states: Floats, mean_square: float) -> bool:
    """Whether the later snapshots still change. Refuses those that change too fast to be followed."""
    late = variance(states[len(states) // 2 :])
    if late <= STEADY * mean_square:
        return False
    if roughness(states) < 1.6:
        return True
    if late > 1e-6 * mean_square:
        raise undersampled_error()
    # What is left is rounding or the solver's tolerance.
    if variance(states) < 10 * late:
        raise _steady_error(times)
    return False


def _time_weights(steps: Floats, before: float, after: float) -> Floats:
    """The trapezoidal rule, given the steps outside the two ends. Rounded time names count as even."""
    if np.ptp(steps) < 0.025 * steps.mean():
        return np.ones(len(steps) + 1)
    widths = np.append(before, steps) + np.append(steps, after)
    return widths / widths.mean()


def _steady_error(times: Floats) -> FoamromError:
    return FoamromError(
        f"The flow is steady: the velocity does not change over the {describe(times)}."
        " A reduced order model needs an unsteady flow; give it times in which the flow changes."
    )


def describe(times: Floats) -> str:
    if len(times) == 1:
        return f"the snapshot at t = {times[0]:.8g}"
    return f"{len(times)} snapshots from t = {times[0]:.8g} to {times[-1]:.8g}"


def run_windows(
    times: Floats,
    gram: Floats,
    hold_out: float,
    alone: Windows | None,
    driven: bool,
    start_up: str | None,
    time_scale: float,
) -> Windows:
    """For one of many runs, which is learnt whole unless its way onto a cycle is to be dropped.

    `alone` are the windows that it would have by itself, if it could stand alone.
    """
    if training_count(len(times), hold_out) < MIN_SNAPSHOTS:
        raise FoamromError(
            f"Too few snapshots: {len(times)}, where a run needs {MIN_SNAPSHOTS} beside the held-out ones."
        )
    start = 0 if driven else _initial_outliers(times, gram)
    stop = len(times)
    warnings = []
    regime: Regime = "driven" if driven else "settling"
    if alone and driven and alone.period and not _is_torn(gram, alone):
        start = alone.fit.start if start_up == "drop" else start
    elif alone and (alone.period or not driven):
        warnings = [text for text in alone.warnings if text.startswith(("The record", "The flow jumps"))]
        is_broken = any("before a break" in note for note in alone.notes)
        start = alone.fit.start if is_broken or (start_up == "drop" and alone.period) else start
        stop = alone.held_out.stop
    if alone and not driven:
        regime = "growing" if alone.period and start < alone.fit.start else alone.regime
    left_out = []
    if regime == "growing" and alone and alone.period and not start_up:
        if quiet := _until_swinging(times[start:stop], gram[start:stop, start:stop], alone.period):
            left_out.append(f"Left out, as the flow has not begun to swing: {describe(times[start : start + quiet])}.")
        start += quiet
    close = _closely_written(times[start:stop], time_scale)
    seldom = np.delete(times[start:stop], close)
    left_out += [f"Left out, as written too seldom to learn from: {describe(seldom)}."] if len(seldom) else []
    start, stop = start + close.start, start + close.stop
    period = alone.period if alone and regime == "periodic" else None
    learnt = slice(start, start + training_count(stop - start, hold_out))
    return learning_from(times, learnt, stop, regime, period, left_out, warnings)


def _is_torn(gram: Floats, cycle: Windows) -> bool:
    """Whether a driven cycle ends in a step far longer than its own. A kink of an input only looks like a jump."""
    steps = _squared_distances(gram, np.arange(len(gram) - 1), np.arange(1, len(gram)))
    first = cycle.fit.start
    last = cycle.held_out.stop - 1
    ends = steps[[k for k in (first - 1, last) if 0 < k < len(steps)]]
    return bool((ends > 4 * steps[first:last].max()).any())


def learning_from(
    times: Floats, fit: slice, stop: int, regime: Regime, period: float | None, notes: list[str], warnings: list[str]
) -> Windows:
    steps = np.diff(times[fit])
    weights = _time_weights(np.minimum(steps, 3 * np.median(steps)), before=steps[0], after=steps[-1])
    note = f"{regime.capitalize()}: learning from {describe(times[fit])}, and holding out {stop - fit.stop}."
    return Windows(regime, period, fit, fit, slice(fit.stop, stop), weights, (*notes, note), tuple(warnings))


def cycle_windows(windows: Windows, times: Floats, cycle: float, may_move: bool) -> Windows:
    """Those of a run whose inputs repeat after `cycle`.

    If its held-out part `may_move`, that is a whole cycle where the run can spare one, and leaves a whole one to learn.
    """
    start = windows.fit.start
    stop = windows.held_out.stop
    fit = windows.fit
    warnings = list(windows.warnings)
    step = float(np.median(np.diff(times[start:stop])))
    if cycle / step < FEWEST_FOR_RATES - 0.5:
        warnings.append(f"Only {cycle / step:.1f} snapshots a period: too few to learn from. {WRITE_MORE_OFTEN}")
    last_cycle = int(np.searchsorted(times, times[stop - 1] - cycle + step / 2))
    if may_move and times[stop - 1] - times[start] + CLOSING_STEPS * step > 3 * cycle:
        fit = slice(start, max(min(fit.stop, last_cycle), start + MIN_SNAPSHOTS))
    elif may_move and times[fit.stop - 1] - times[start] + CLOSING_STEPS * step < cycle:
        fit = slice(start, stop)
        warnings.append(_ONE_PERIOD)
    return learning_from(times, fit, stop, windows.regime, windows.period, list(windows.notes[:-1]), warnings)


def _until_swinging(times: Floats, gram: Floats, period: float) -> int:
    """How many snapshots come before the oscillation has begun. When it does is a matter of rounding errors."""
    now = np.flatnonzero((times >= times[0] + period / 2) & (times <= times[-1] - period / 2))
    before, after = (np.abs(times[:, None] - (times[now] + side * period / 2)).argmin(axis=0) for side in (-1, 1))
    # |u(t - T/2) - 2 u(t) + u(t + T/2)|², in which a slow drift cancels.
    sides = _squared_distances(gram, now, before) + _squared_distances(gram, now, after)
    squares = 2 * sides - _squared_distances(gram, before, after)
    quiet = now[squares < BEGUN**2 * squares[-1:].sum()]
    return int(quiet[-1]) + 1 if len(quiet) else 0


def _closely_written(times: Floats, time_scale: float) -> slice:
    """Where writeInterval was changed, the longest stretch whose snapshots show their own time derivatives."""
    steps = np.diff(times)
    is_long = steps > max(time_scale / FEWEST_FOR_RATES, GAP * np.quantile(steps, 0.1))
    # A lone long step is a gap, which the calibration steps over.
    cuts = np.flatnonzero(is_long & (np.append(is_long[1:], False) | np.append(False, is_long[:-1]))) + 1
    first, last = max(pairwise([0, *cuts.tolist(), len(times)]), key=lambda ends: ends[1] - ends[0])
    return slice(first, last) if last - first >= 2 * MIN_SNAPSHOTS else slice(0, len(times))
