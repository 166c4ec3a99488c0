"""The matrix memory length: from a cautious start to a close fit, and then as stable as it has to be."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

from foamrom.arrays import Floats
from foamrom.assessment.long_run import assess
from foamrom.calibration.minimise import Prior, minimise
from foamrom.calibration.problem import FitProblem
from foamrom.calibration.tuning import (
    APPROACH,
    AS_GOOD,
    FITTED_ENERGY_TOLERANCE,
    ITERATIONS,
    LEAST_GAIN,
    PRIOR_FLOOR,
    PRIOR_SHARE,
    RECOVERY,
    STARTS,
    STRENGTHS,
    TRIAL_SHARE,
)
from foamrom.model.trajectory import Trajectory
from foamrom.progress import Advance


@dataclass(frozen=True, eq=False)
class _Candidate:
    weights: Floats
    error: float
    faults: int  # 0 if every verdict is as good as it can be
    energy_error: float  # of the cycle, at the worst run

    @property
    def rank(self) -> tuple[int, float]:
        """Stability comes first. A wrong energy lasts for ever, so it weighs more than its own square."""
        return self.faults, self.error + 4 * self.energy_error**2


def fit_matrix(problem: FitProblem, scalar: float, advance: Advance) -> Floats:
    """W of shape (k, r, r). The fitted `scalar` takes part too, so the result never ranks below it."""
    found, remaining = [_judge(problem, problem.uniform(scalar))], 1.0
    descend = _descend_with_trial if all(run.open_ended for run in problem.runs) else _descend
    for start in STARTS:
        centre = start * problem.balanced_weight
        path = []
        for stage in descend(problem, centre):
            path.append(stage)
            advance(remaining / 5)
            remaining *= 4 / 5
        found += _stabilise(problem, path)
        best = min(found, key=lambda candidate: candidate.rank)
        if not best.faults and best is not found[0]:
            break
    advance(remaining)
    return best.weights


def _descend(problem: FitProblem, centre: float) -> Iterator[tuple[Floats, Prior]]:
    """Ever closer fits, as the pieces grow into one free run and the prior weakens."""
    weights = problem.uniform(centre)
    for pieces, strength in APPROACH:
        prior = Prior(centre, strength)
        weights = minimise(problem.misfit(weights, pieces), prior, weights, ITERATIONS // 2, 10 * LEAST_GAIN)
        yield weights, prior
    periods, cost = RECOVERY[0]
    error, strength = problem.error(weights), 3 * strength
    while True:
        prior = Prior(centre, strength)
        weights = minimise(problem.misfit(weights, 1, periods, cost * error), prior, weights, ITERATIONS, LEAST_GAIN)
        yield weights, prior
        error = problem.error(weights)
        strength = max(prior.strength / 10, PRIOR_SHARE * error, PRIOR_FLOOR)
        if strength > prior.strength / 1.5:
            return


def _descend_with_trial(problem: FitProblem, centre: float) -> Iterator[tuple[Floats, Prior]]:
    """Only as close as pays off beyond the data: an open-ended flow is easily overfitted."""

    def fits(problem: FitProblem, strengths: Sequence[float]) -> Iterator[tuple[Floats, Prior]]:
        weights = problem.uniform(centre)
        for strength in strengths:
            prior = Prior(centre, strength)
            weights = minimise(problem.misfit(weights, 1), prior, weights, ITERATIONS // 2, 3 * LEAST_GAIN)
            yield weights, prior

    def early(run: Trajectory) -> Trajectory:
        return run.part(slice(max(2, int(TRIAL_SHARE * len(run.times)))))

    trial = replace(problem, runs=tuple(map(early, problem.runs)))
    errors = [problem.error(weights, TRIAL_SHARE) for weights, _ in fits(trial, STRENGTHS)]
    last = next(index for index, error in enumerate(errors) if error <= AS_GOOD * min(errors))
    return fits(problem, STRENGTHS[: last + 1])


def _stabilise(problem: FitProblem, path: list[tuple[Floats, Prior]]) -> list[_Candidate]:
    """The closest fit; then the same with more weight on recovery; then looser fits, until one is stable."""
    weights, prior = path[-1]
    found = [_judge(problem, weights)]
    for periods, cost in RECOVERY[1:] if any(run.period for run in problem.runs) else ():
        if not found[-1].faults and found[-1].energy_error < FITTED_ENERGY_TOLERANCE:
            break
        misfit = problem.misfit(weights, 1, periods, cost * found[0].error)
        weights = minimise(misfit, prior, weights, ITERATIONS, LEAST_GAIN)
        found.append(_judge(problem, weights))
    for weights, _ in path[-2::-1]:
        if any(not candidate.faults for candidate in found):
            break
        found.append(_judge(problem, weights))
    return found


def _judge(problem: FitProblem, weights: Floats) -> _Candidate:
    faults, energy_error = 0, 0.0
    for run in (*problem.runs, *problem.interpolated):
        stability = assess(problem.model(weights, run), run, unseen=False)
        # Where the data do not show how the flow ends, only a blow-up is known to be wrong.
        faults += (stability.verdict != "attracting" and not run.open_ended) + (stability.verdict == "blowing up")
        if run in problem.runs and stability.verdict == "attracting" and stability.energy_ratio:
            energy_error = max(energy_error, abs(stability.energy_ratio - 1))
    return _Candidate(weights, problem.error(weights), faults, energy_error)
