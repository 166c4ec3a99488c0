"""Which snapshots of one of many runs are learnt from."""

from itertools import pairwise

import numpy as np

from foamrom.arrays import Floats
from foamrom.errors import FoamromError
from foamrom.model.trajectory import Regime
from foamrom.signals.tuning import BEGUN, FEWEST_FOR_RATES, GAP, MIN_SNAPSHOTS
from foamrom.signals.windows import Windows, describe, initial_outliers, squared_distances, time_weights, training_count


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
    start, stop, warnings = 0 if driven else initial_outliers(times, gram), len(times), []
    regime: Regime = "driven" if driven else "settling"
    if alone and not driven:
        warnings = [text for text in alone.warnings if text.startswith(("The record", "The flow jumps"))]
        is_broken = any("before a break" in note for note in alone.notes)
        start = alone.fit.start if is_broken or (start_up == "drop" and alone.period) else start
        stop = alone.held_out.stop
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
    fit = slice(start, start + training_count(stop - start, hold_out))
    steps = np.diff(times[fit])
    weights = time_weights(np.minimum(steps, 3 * np.median(steps)), before=steps[0], after=steps[-1])
    period = alone.period if alone and regime == "periodic" else None
    note = f"{regime.capitalize()}: learning from {describe(times[fit])}, and holding out {stop - fit.stop}."
    return Windows(regime, period, fit, fit, slice(fit.stop, stop), weights, (*left_out, note), tuple(warnings))


def _until_swinging(times: Floats, gram: Floats, period: float) -> int:
    """How many snapshots come before the oscillation has begun. When it does is a matter of rounding errors."""
    now = np.flatnonzero((times >= times[0] + period / 2) & (times <= times[-1] - period / 2))
    before, after = (np.abs(times[:, None] - (times[now] + side * period / 2)).argmin(axis=0) for side in (-1, 1))
    # |u(t - T/2) - 2 u(t) + u(t + T/2)|², in which a slow drift cancels.
    sides = squared_distances(gram, now, before) + squared_distances(gram, now, after)
    squares = 2 * sides - squared_distances(gram, before, after)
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
