"""The record of a machine that turns at a steady speed. If its flow repeats at all, it does so after one turn."""

import numpy as np
from scipy.interpolate import make_interp_spline

from foamrom.arrays import Floats
from foamrom.model.trajectory import Regime
from foamrom.signals.period import variance
from foamrom.signals.regime import name_trend
from foamrom.signals.tuning import FEWEST_TURNS, MIN_SNAPSHOTS, REPEATING_TURN, SETTLED_TURN, START_UP_TURN
from foamrom.signals.windows import Windows, coordinates, describe, learning_from, roughness


def turn_windows(windows: Windows, seconds: Floats, gram: Floats, turn: float, keeps_start_up: bool) -> Windows:
    """From those of one of many runs. The share that is held out stays.

    The cells that pass each other at an interface make a noise that never repeats, so no clean cycle is asked for.
    """
    used = slice(windows.fit.start, windows.held_out.stop)
    times = seconds[used]
    states = coordinates(gram[used, used])
    changes = _changes_by_turn(times, states, turn)
    notes = list(windows.notes[:-1])
    warnings = list(windows.warnings)
    first = 0
    if len(changes) and not keeps_start_up:
        is_early = changes > max(START_UP_TURN * changes[-1], SETTLED_TURN)
        turns = min(int(np.flatnonzero(is_early).max(initial=-1)) + 1, int(np.ptp(times) / turn - FEWEST_TURNS))
        first = int(times.searchsorted(times[0] + turns * turn))
    if first:
        notes.append(f"Left out as start-up: {describe(times[:first])}.")
    regime: Regime = "periodic"
    if not len(changes):
        regime = name_trend(times, states, None)
        warnings.append("The record is shorter than two turns, and so cannot show whether the flow repeats.")
    elif changes[-1] > REPEATING_TURN:
        is_arriving = len(changes) > 1 and bool(np.all(np.diff(changes[-4:]) < -0.05 * changes[-1]))
        regime = "growing" if is_arriving else "irregular"
        cause = "it is still starting up: solve for longer" if is_arriving else "it does not repeat, as in a stall"
        warnings.append(
            f"The flow changes by {changes[-1]:.0%} of its fluctuation (RMS) from one turn to the next, so {cause}."
        )
    if roughness(states[first:]) > 1.0:
        warnings.append(
            "The blades move too far from one snapshot to the next for a model to learn how the flow follows them. "
            "Lower writeInterval in system/controlDict, to get 12 or more snapshots for each blade that passes."
        )
    if regime == "periodic" and keeps_start_up and changes.max() > REPEATING_TURN:
        regime = "growing"
    held_out = round((used.stop - windows.fit.stop) * (1 - first / len(times)))
    fit = slice(used.start + first, used.stop - held_out)
    return learning_from(seconds, fit, used.stop, regime, turn if regime == "periodic" else None, notes, warnings)


def _changes_by_turn(times: Floats, states: Floats, turn: float) -> Floats:
    """From each turn to the next, as an RMS share of the last one's fluctuation."""
    count = int(np.ptp(times) / turn + 0.1)
    is_last = times > times[-1] - turn
    if count < 2 or np.count_nonzero(is_last) < MIN_SNAPSHOTS // 2:
        return np.empty(0)
    later = times >= times[0] + turn
    fine, coarse = (make_interp_spline(times, states, k=order)(times[later] - turn) for order in (5, 3))
    # Between few snapshots, the difference is partly that of the curve through them.
    squares = np.sum((states[later] - fine) ** 2, axis=1) - 4 * np.sum((fine - coarse) ** 2, axis=1)
    means = [part.mean() for part in np.array_split(squares, count - 1)]
    return np.sqrt(np.maximum(means, 0.0) / (variance(states[is_last]) or np.inf))
