"""Teaching a closure on the states that its own runs stray to.

The snapshots of a flow with two or three frequencies lie on a thin surface, and say nothing of the closure beside it.
There a weak ridge lets a disturbance grow, and a strong one spoils the frequencies. So the model runs over the record
in pieces, and the states that it reaches join the regression with the targets of the true ones. That holds the closure
still in just those directions in which the model would leave. Each round finds further ones, and allows a weaker ridge.
"""

from collections.abc import Iterator
from itertools import pairwise

import numpy as np

from foamrom.arrays import Floats
from foamrom.basis.tuning import MODE_COUNTS
from foamrom.calibration.least_squares import choose_stretches
from foamrom.calibration.regression import Calibrated, Candidate, PooledRuns, Regression, Stretch
from foamrom.calibration.tuning import (
    FARTHEST_STRAY,
    MOST_REHEARSED_MODES,
    REHEARSAL_RIDGES,
    REHEARSED_MISS,
    REHEARSED_PERIODS,
    STRAYED_SHARE,
)
from foamrom.model.operators import Closure
from foamrom.model.polynomial import Polynomial
from foamrom.model.sliding import Handover
from foamrom.progress import listener


def rehearsed(
    galerkin_term: Polynomial, data: PooledRuns, modes: int | None, handover: Handover | None, rival: Calibrated
) -> Calibrated | None:
    """A model that follows the whole of each run. None where there is none, or the `rival` does nearly as well."""
    whole = [Stretch(number, slice(0, len(run.times))) for number, run in enumerate(data.runs)]
    modes = modes or max(count for count in (1, *MODE_COUNTS) if count <= min(galerkin_term.rows, MOST_REHEARSED_MODES))
    size = sum(data.missed(0, one) for one in whole)
    missed = np.sqrt(sum(data.missed(modes, one) for one in whole) / size)
    if not galerkin_term.variables.angle_states.stop < modes <= MOST_REHEARSED_MODES or missed > REHEARSED_MISS:
        return None
    of_rival = Regression(galerkin_term, len(rival.correction), data, handover)
    if (to_beat := _error(of_rival, rival.closure, whole)) < REHEARSED_MISS:
        return None
    plain = Regression(galerkin_term, modes, data, handover)
    tried = []
    with listener().task("Rehearsing the record", len(REHEARSAL_RIDGES)) as advance:
        for regression, candidate, closure in _rounds(plain):
            tried.append((_error(plain, closure, whole), regression, candidate))
            advance(1)
    error, regression, candidate = min(tried, key=lambda one: one[0])
    if error > min(FARTHEST_STRAY, to_beat / 2):
        return None
    left_out, _ = choose_stretches(data)
    (trial,) = regression.closures([candidate], left_out)
    followed = [piece for stretch in left_out for piece in data.followed(stretch)]
    # On a short record, so weak a ridge can learn the way by heart.
    if (validation_error := _error(plain, trial, followed)) > max(rival.validation_error, FARTHEST_STRAY):
        return None
    return regression.calibrated(candidate, validation_error)


def _error(regression: Regression, closure: Closure, stretches: list[Stretch]) -> float:
    size = sum(regression.data.missed(0, one) for one in stretches)
    return float(np.sqrt(regression.missed_squares([closure], stretches).sum() / size))


def _rounds(regression: Regression) -> Iterator[tuple[Regression, Candidate, Closure]]:
    farthest = FARTHEST_STRAY * np.sqrt(np.vstack([run.states for run in regression.runs]).var(axis=0).sum())
    for number, ridge in enumerate(REHEARSAL_RIDGES):
        candidate = Candidate(regression.modes, ridge)
        (closure,) = regression.closures([candidate])
        yield regression, candidate, closure
        # The golden ratio gives each round other starts.
        pieces = list(_pieces(regression.data, 0.618 * number % 1))
        strayed: list[tuple[Stretch, Floats]] = []
        for (run, snapshots), (states,) in zip(pieces, regression.follow([closure], pieces), strict=True):
            is_near = np.linalg.norm(states - regression.runs[run].states[snapshots], axis=1) < farthest
            count = int(np.cumprod(is_near).sum())
            strayed.append((Stretch(run, slice(snapshots.start, snapshots.start + count)), states[:count]))
        regression = regression.with_strayed(strayed, STRAYED_SHARE)


def _pieces(data: PooledRuns, phase: float) -> Iterator[Stretch]:
    for number, run in enumerate(data.runs):
        length = min(REHEARSED_PERIODS * data.period, run.duration / 2)
        cuts = run.times.searchsorted(run.times[0] + length * (phase + np.arange(run.duration / length)))
        for first, last in pairwise([0, *cuts.tolist(), len(run.times)]):
            if last - first > 1:
                yield Stretch(number, slice(first, last))
