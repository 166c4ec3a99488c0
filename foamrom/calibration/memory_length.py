"""Fitting the memory length T = τ W of each model: none, the paper's estimate, a scalar and a matrix.

The matrix goes from a cautious start to a close fit, and is then made as stable as it has to be.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from foamrom.arrays import Floats
from foamrom.assessment.long_run import Verdict, assess, free_run
from foamrom.assessment.sweep import cycle_point
from foamrom.calibration.minimise import Prior, minimise
from foamrom.calibration.misfit import RunGoals, ShootingMisfit, recoveries, targets, tracks
from foamrom.calibration.tuning import (
    APPROACH,
    AS_GOOD,
    FITTED_ENERGY_TOLERANCE,
    INTERPOLATED_SHARE,
    ITERATIONS,
    LEAST_GAIN,
    LOST,
    PRIOR_FLOOR,
    PRIOR_SHARE,
    RECOVERY,
    SCALAR_EXPONENTS,
    SCALAR_REFINEMENTS,
    STARTS,
    STRENGTHS,
    TRIAL_SHARE,
)
from foamrom.model.model_file import ModelFamily
from foamrom.model.operators import Operators, ReducedOperators
from foamrom.model.polynomial import Outputs
from foamrom.model.rom import Model
from foamrom.model.steppers import fastest_rate
from foamrom.model.trajectory import Trajectory
from foamrom.model.viscosities import memory_weights, runs_between, trained_viscosities, viscosity
from foamrom.progress import Advance, listener


@dataclass(frozen=True, eq=False)
class FitProblem:
    operators: Operators
    runs: tuple[Trajectory, ...]

    @cached_property
    def tau(self) -> float:
        """1/ρ, with ρ the spectral radius of the Galerkin Jacobian at the first snapshot: the paper's (34)."""
        first = self.runs[0]
        rate = self.operators.galerkin_rate(first.parameters, first.states[0])
        return 1 / rate if rate else first.duration

    @cached_property
    def balanced_weight(self) -> float:
        """The w at which the memory term acts as fast as the Galerkin part."""
        rate = max(self.operators.memory_rate(run.parameters, _few(run)) for run in self.runs)
        return 1 / max(self.tau**2 * rate, 1 / 30)

    @cached_property
    def interpolated(self) -> tuple[Trajectory, ...]:
        """An interpolated cycle halfway between each two neighbouring viscosities."""
        return tuple(runs_between(self.runs, [0.5]))

    def uniform(self, weight: float) -> Floats:
        """w I in the shape of the fitted matrix: once, or at both ends of a range of viscosities."""
        count = min(len(trained_viscosities(self.runs)), 2)
        return np.tile(weight * np.eye(self.operators.modes), (count, 1, 1))

    def model(self, weights: Floats, run: Trajectory) -> Model:
        outputs = Outputs.none(self.operators.variables)
        return ModelFamily(self.operators, {"": self.tau * weights}, self.runs, outputs, "").model_of(run)

    def error(self, weights: Floats, skipped: float = 0.0) -> float:
        """The squared error of free runs relative to the fluctuation, without the `skipped` first share."""
        errors = []
        for run in self.runs:
            times, states = targets(run)
            misses = free_run(self.model(weights, run), replace(run, times=times, states=states), 1e-6) - states
            squares = (misses[int(skipped * len(times)) :] ** 2).sum(axis=1)
            errors.append(np.fmin(squares / run.amplitude**2, LOST).mean())
        return float(np.mean(errors))

    def misfit(self, weights: Floats, pieces: int, periods: int = 0, cost: float = 0.0) -> ShootingMisfit:
        """Track each run in `pieces` and, at a `cost`, recover within `periods`, with steps that suit W."""
        parts = []
        for run in (*self.runs, *self.interpolated):
            share = (1.0 if run in self.runs else INTERPOLATED_SHARE) / len(self.runs)
            step = self._step(weights, run)
            part = RunGoals(
                self.operators.shooting(run.parameters, self.tau),
                memory_weights(len(weights), self.runs, viscosity(run)),
                tracks(run, pieces, step, share),
            )
            if cost:
                # Recovery ignores the phase, so its steps may be longer.
                added = recoveries(run, part.dynamics(weights), 1.5 * step, periods, cost / len(self.runs))
                part = replace(part, goals=[*part.goals, *added])
            parts.append(part)
        return ShootingMisfit(parts)

    def _step(self, weights: Floats, run: Trajectory) -> float:
        """Short enough to follow the waves, and well inside Runge-Kutta's stability limit of 2.8/ρ."""
        rate = fastest_rate(self.model(weights, run).jacobian(_few(run)))
        accurate = min(0.4 * self.tau, (run.period or run.duration) / 48)
        return accurate / float(np.clip(accurate * rate, 1, 30))


def _few(run: Trajectory) -> Floats:
    return run.states[:: 1 + len(run.states) // 13]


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
    candidates = [_judge(problem, problem.uniform(scalar))]
    remaining = 1.0
    descend = _descend_with_trial if all(run.open_ended for run in problem.runs) else _descend
    for start in STARTS:
        centre = start * problem.balanced_weight
        path = []
        for stage in descend(problem, centre):
            path.append(stage)
            advance(remaining / 5)
            remaining *= 4 / 5
        candidates += _stabilise(problem, path)
        best = min(candidates, key=lambda candidate: candidate.rank)
        if not best.faults and best is not candidates[0]:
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
    error = problem.error(weights)
    strength *= 3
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
    candidates = [_judge(problem, weights)]
    for periods, cost in RECOVERY[1:] if any(run.period for run in problem.runs) else ():
        if not candidates[-1].faults and candidates[-1].energy_error < FITTED_ENERGY_TOLERANCE:
            break
        misfit = problem.misfit(weights, 1, periods, cost * candidates[0].error)
        weights = minimise(misfit, prior, weights, ITERATIONS, LEAST_GAIN)
        candidates.append(_judge(problem, weights))
    for weights, _ in path[-2::-1]:
        if any(not candidate.faults for candidate in candidates):
            break
        candidates.append(_judge(problem, weights))
    return candidates


def _judge(problem: FitProblem, weights: Floats) -> _Candidate:
    faults = 0
    energy_error = 0.0
    for run in (*problem.runs, *problem.interpolated):
        stability = assess(problem.model(weights, run), run, unseen=False)
        # Where the data do not show how the flow ends, only a blow-up is known to be wrong.
        faults += (stability.verdict != "attracting" and not run.open_ended) + (stability.verdict == "blowing up")
        if run in problem.runs and stability.verdict == "attracting" and stability.energy_ratio:
            energy_error = max(energy_error, abs(stability.energy_ratio - 1))
    return _Candidate(weights, problem.error(weights), faults, energy_error)


def fit_memory(operators: ReducedOperators, runs: Sequence[Trajectory]) -> dict[str, Floats]:
    """T = τ W by model name, the paper's (34) to (37), each of shape (k, r, r).

    k is 1, except for the matrix over several viscosities: see `memory_weights`.
    """
    assert isinstance(operators, Operators), "only the whole memory term has derivatives by T"
    problem = FitProblem(operators, tuple(runs))
    identity = np.eye(operators.modes)[None]
    with listener().task("Fitting the memory length", 1.0) as advance, np.errstate(all="ignore"):
        scalar = _fit_scalar(problem)
        advance(0.1)
        matrix = fit_matrix(problem, scalar, lambda share: advance(0.9 * share))
    weights = {"galerkin": 0 * identity, "eapg": identity, "eapg-scalar": scalar * identity, "eapg-matrix": matrix}
    return {name: problem.tau * weight for name, weight in weights.items()}


def _fit_scalar(problem: FitProblem) -> float:
    """The error has several minima in w and is flat where the model blows up, so search a grid."""
    identity = np.eye(problem.operators.modes)[None]
    errors: dict[float, float] = {}
    exponents = SCALAR_EXPONENTS
    spacing = SCALAR_EXPONENTS[1] - SCALAR_EXPONENTS[0]
    for _ in range(1 + SCALAR_REFINEMENTS):
        errors |= {exponent: problem.error(10**exponent * identity) for exponent in exponents}
        best = min(errors, key=errors.__getitem__)
        spacing /= 4
        exponents = best + spacing * np.array([-3, -2, -1, 1, 2, 3])
    return float(10**best)


@dataclass(frozen=True)
class LeftOut:
    """The errors, as fractions, at a run that the memory fit did not see. None where there is no value.

    The basis still holds that run's snapshots, so a new viscosity will do somewhat worse.
    """

    nu: float
    period_error: float | None  # signed, of the model's cycle
    energy_error: float | None  # signed, of the model's cycle
    rom_error: float | None  # of one free run over the fit window, relative to its fluctuation
    verdict: Verdict
    extrapolated: bool  # the other runs all lie on one side of it


def leave_one_out(family: ModelFamily, name: str | None = None) -> list[LeftOut]:
    """Fit T again without each run in turn, and predict that run. Empty for fewer than three cycles."""
    if len(family.runs) < 3 or family.calibration:
        return []
    results = []
    for run in family.runs:
        nu = viscosity(run)
        others = tuple(other for other in family.runs if other is not run)
        reduced = replace(family, memory=fit_memory(family.operators, others), runs=others)
        point = cycle_point(reduced, name, nu)
        misses = free_run(reduced.model_of(run, name), run) - run.states
        error = float((misses**2).sum() / ((run.states - run.states.mean(axis=0)) ** 2).sum())
        results.append(
            LeftOut(
                nu=nu,
                period_error=1 / (point.frequency * run.period) - 1 if point.frequency and run.period else None,
                energy_error=point.energy / run.energy - 1 if point.energy and run.period else None,
                rom_error=error if np.isfinite(error) else None,
                verdict=point.verdict,
                extrapolated=not min(map(viscosity, others)) <= nu <= max(map(viscosity, others)),
            )
        )
    return results
