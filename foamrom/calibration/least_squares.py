"""Calibrating a model of many modes on pooled runs: which count of modes, and which ridge of `regression.py`.

1. The runs are cut into stretches of a few periods, and some are left out.
2. Each candidate is regressed on the others, and runs freely over those that were left out.
3. The plainest of those that do about as well as the best is regressed again, on all the data. With many modes, its
   ridge then follows from what the regression leaves unexplained.
"""

from collections.abc import Callable, Iterator
from itertools import islice, pairwise
from typing import TypeVar

import numpy as np

from foamrom.basis.tuning import MODE_COUNTS, USUAL_STATES
from foamrom.calibration.regression import Calibrated, Candidate, PooledRuns, Regression, Score, Stretch
from foamrom.calibration.tuning import (
    BOUNDED_SLACK,
    BOUNDED_TRIES,
    GOOD_ENOUGH,
    LARGER_SLACK,
    LEFT_OUT_EVERY,
    MANY_MODES,
    MOST_LEFT_OUT,
    MOST_MODES_WITH_LOSSES,
    NEARLY_AS_GOOD,
    STRETCH_PERIODS,
    UNTELLING_LOSS,
)
from foamrom.model.experience import Coverage
from foamrom.model.polynomial import Polynomial
from foamrom.model.sliding import Handover
from foamrom.model.tuning import FINE_MODES, fine_modes
from foamrom.model.viscosities import trained_viscosities
from foamrom.progress import listener

_Model = TypeVar("_Model")


def calibrations(
    galerkin_term: Polynomial, data: PooledRuns, modes: int | None, handover: Handover | None = None
) -> Iterator[Calibrated]:
    """From the best to the worst, for whoever needs more than accuracy. The `galerkin_term` is the whole basis's."""
    left_out, rarest = choose_stretches(data)
    stretches = (*left_out, rarest)
    size = sum(data.missed(0, stretch) for stretch in stretches)
    counts = [modes] if modes else _mode_counts(galerkin_term.rows)
    counts = [count for count in counts if count > galerkin_term.variables.angle_states.stop]
    leads_beyond = len(data.references) > 0 or len(trained_viscosities(data.runs)) > 1
    # So does a flow that does not repeat, which never comes back to a state of its runs.
    leads_beyond |= all(run.regime == "irregular" for run in data.runs)
    scores: dict[Candidate, Score] = {}
    with listener().task("Choosing the modes and the calibration", sum(counts)) as advance:
        for count in counts:
            # Fewer modes cannot win once they miss more than the best one errs.
            if not scores or sum(data.missed(count, one) for one in stretches) <= size * _enough(scores) ** 2:
                scores |= Regression(galerkin_term, count, data, handover).validate(left_out, rarest)
            advance(count)
    if (chosen := plainest(scores, leads_beyond)).modes >= MANY_MODES:
        # Each stretch has weak modes of its own, so leaving it out can tell only which ridge is too strong.
        bearable = LARGER_SLACK * scores[chosen].overall
        strongest = max(one.ridge for one in scores if one.modes == chosen.modes and scores[one].overall <= bearable)
        regression = Regression(galerkin_term, chosen.modes, data, handover)
        ridge = regression.ridge_for_noise(strongest)
        yield regression.calibrated(chosen._replace(ridge=ridge), scores[chosen].left_out)
        scores = {one: scores[one] for one in scores if one.ridge > ridge}
    is_first = True
    while scores:
        chosen = plainest(scores, leads_beyond)
        yield Regression(galerkin_term, chosen.modes, data, handover).calibrated(chosen, scores[chosen].left_out)
        scores = _more_cautious(scores, chosen, insists=not is_first)
        is_first = False


def _more_cautious(scores: dict[Candidate, Score], failed: Candidate, insists: bool) -> dict[Candidate, Score]:
    """Those that are held closer to the equations, or damped. Damping is surer but dearer, so it first competes."""
    closer = {one: scores[one] for one in scores if one.ridge > failed.ridge}
    damped = {one: scores[one] for one in scores if one.ridge >= failed.ridge and one.damping}
    if failed.damping or not damped:
        return closer
    return damped if insists else {one: scores[one] for one in scores if one in closer or one in damped}


def most_stable(candidates: Iterator[Calibrated], judged: Callable[[Calibrated], tuple[_Model, int]]) -> _Model:
    """The first that is stable, or else the least unstable. `judged` gives a model and its fault, which is 0 or more.

    A stable model is of no use if it is far less accurate than one that is told to be unstable.
    """
    tried: list[tuple[_Model, int]] = []
    worst_error = np.inf
    for candidate in islice(candidates, BOUNDED_TRIES):
        if not tried:
            worst_error = BOUNDED_SLACK * candidate.validation_error
        elif candidate.validation_error > worst_error:
            break
        tried.append(judged(candidate))
        if not tried[-1][1]:
            break
    return min(tried, key=lambda pair: pair[1])[0]


def _mode_counts(available: int) -> list[int]:
    """Falling. Beyond the usual count, the last modes were made to be fine ones."""
    if available > USUAL_STATES + FINE_MODES:
        return [count for count in MODE_COUNTS[::-1] if count + fine_modes(count) <= available]
    most = min(available, USUAL_STATES)
    return [most, *(count for count in MODE_COUNTS[::-1] if count < most)]


def choose_stretches(data: PooledRuns) -> tuple[list[Stretch], Stretch]:
    """Those to leave out, and the least typical one, which stays in.

    The next least typical is among those left out: on a cycle that other stretches repeat, every model does well.
    Beside driven runs, a start-up has no say: it can be far larger than they are, and unlike all that inputs lead to.
    """
    has_driven = sum(run.regime == "driven" for run in data.runs) > 1
    length = min(STRETCH_PERIODS * data.period, sum(run.duration for run in data.runs) / LEFT_OUT_EVERY)
    stretches = []
    for number, run in enumerate(data.runs):
        if has_driven and run.regime == "settling":
            continue
        parts = np.clip(round(run.duration / length), 1, max(len(run.times) // 4, 1))
        cuts = np.linspace(0, len(run.times), parts + 1).astype(int).tolist()
        stretches += [Stretch(number, slice(*ends)) for ends in pairwise(cuts)]
    coverage = Coverage.of(data.runs)
    rare = sorted(stretches, key=lambda one: -coverage.distances(data.runs[one.run].states[one.snapshots]).mean())[:2]
    usual = [stretch for stretch in stretches if stretch not in rare]
    count = min(round(len(usual) / LEFT_OUT_EVERY), MOST_LEFT_OUT - 1)
    # The golden ratio keeps them from falling on the same part of every run.
    places = {int(len(usual) * (k + (0.6 + 0.618 * k) % 1) / count) for k in range(count if count > 1 else 0)}
    return [rare[-1], *(usual[place] for place in sorted(places))], rare[0]


def _enough(scores: dict[Candidate, Score]) -> float:
    return max(NEARLY_AS_GOOD * min(score.overall for score in scores.values()), GOOD_ENOUGH)


def plainest(scores: dict[Candidate, Score], leads_beyond: bool = False) -> Candidate:
    """Of those that the data cannot tell from the best: the fewest modes, and then the closest to the equations.

    Where only the equation `leads_beyond` the runs, to a new signal or viscosity, and neither few modes nor any
    model is good enough, it needs all the modes that do well.
    """
    best = min(score.overall for score in scores.values())
    modes = min(candidate.modes for candidate, score in scores.items() if score.overall <= _enough(scores))
    if leads_beyond and best > GOOD_ENOUGH and modes > MOST_MODES_WITH_LOSSES:
        modes = max(candidate.modes for candidate, score in scores.items() if score.overall <= LARGER_SLACK * best)
    errors = {candidate: score.overall for candidate, score in scores.items() if candidate.modes == modes}
    enough = max(UNTELLING_LOSS * min(errors.values()), GOOD_ENOUGH)
    alike = (candidate for candidate, error in errors.items() if error <= enough)
    return max(alike, key=lambda candidate: (candidate.ridge, -errors[candidate]))
