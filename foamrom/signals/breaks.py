"""Where a record is not one unbroken run: gaps in its times, and jumps in its states.

Each is given by the index of the first snapshot after it.
"""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from foamrom.arrays import Floats
from foamrom.signals.period import variance
from foamrom.signals.tuning import GAP, JUMP, LEAST_JUMP, NEIGHBOURS

# Snapshots that the next one is extrapolated from.
_POINTS = 4


def find_gaps(times: Floats) -> list[int]:
    steps = np.diff(times)
    around = sliding_window_view(np.pad(steps, NEIGHBOURS), 2 * NEIGHBOURS + 1)
    # The third largest, since the step itself and one more gap nearby may be among them.
    usual = np.sort(around, axis=1)[:, -3]
    return (np.flatnonzero(steps > GAP * usual) + 1).tolist()


def find_jumps(times: Floats, states: Floats) -> list[int]:
    """As where a second run overwrote a part of the first.

    No smooth curve leads across a large one, from either side. A small one shows only against the way in which the
    record's other snapshots follow from each other.
    """
    forward, backward = _misses(times, states), np.roll(_misses(-times[::-1], states[::-1])[::-1], 1)
    by_rule, gaps, jumps = _misses_of_linear_rule(times, states), find_gaps(times), list[int]()
    for index in range(_POINTS + 1, len(times)):
        if any(abs(index - gap) < _POINTS for gap in gaps):
            continue
        before, after = slice(max(index - NEIGHBOURS, 0), index), slice(index + 1, index + 1 + NEIGHBOURS)
        least = LEAST_JUMP * variance(states[max(index - 3 * NEIGHBOURS, 0) : index + 3 * NEIGHBOURS])
        for miss, around in (
            (np.fmin(forward[index], backward[index]), (forward[before], backward[after])),
            (by_rule[index], (by_rule[before], by_rule[after])),
        ):
            usual = [np.nanmedian(part) for part in around if np.isfinite(part).any()]
            # Near the end of the record there is no other side, and a jump spoils the next few extrapolations too.
            if usual and miss > max(JUMP * max(usual), least) and (not jumps or index - jumps[-1] >= _POINTS):
                jumps.append(index)
    return jumps


def _misses_of_linear_rule(times: Floats, states: Floats) -> Floats:
    """The squared distance of each snapshot from A times the one before, with A fitted to all other even steps."""
    steps, misses = np.diff(times), np.full(len(times), np.nan)
    even = np.flatnonzero(np.abs(steps / np.median(steps) - 1) < 0.01)
    if len(even) < 4 * NEIGHBOURS:
        return misses
    directions = np.linalg.svd(states[even] - states[even].mean(axis=0), full_matrices=False)
    kept = directions.U[:, : len(even) // 3][:, directions.S[: len(even) // 3] > 1e-4 * directions.S[0]]
    design, targets = np.column_stack([np.ones(len(even)), kept]), states[even + 1]
    trusted = np.ones(len(even), bool)
    # A jump bends the rule at its phase in every period, so the second fit does without the worst steps.
    for _ in range(2):
        inverse = np.linalg.pinv(design[trusted].T @ design[trusted])
        leverage = np.einsum("mi,ij,mj->m", design, inverse, design)
        left_out = np.sum((targets - design @ (inverse @ design[trusted].T @ targets[trusted])) ** 2, axis=1)
        left_out[trusted] /= np.maximum(1 - leverage[trusted], 1e-3) ** 2
        trusted = left_out < np.sort(left_out)[-2]
    # A state unlike all others, as at the very start, is no test of the rule.
    misses[even + 1] = np.where(leverage < 0.9, left_out, np.nan)
    return misses


def _misses(times: Floats, states: Floats) -> Floats:
    """The squared distance of each snapshot from the cubic through the four before it; NaN for the first four."""
    known, wanted = sliding_window_view(times[:-1], _POINTS), times[_POINTS:]
    misses = states[_POINTS:].copy()
    for k in range(_POINTS):
        others = np.delete(known, k, axis=1)
        weights = np.prod((wanted[:, None] - others) / (known[:, [k]] - others), axis=1)
        misses -= weights[:, None] * states[k : k + len(wanted)]
    return np.concatenate([np.full(_POINTS, np.nan), np.sum(misses**2, axis=1)])
