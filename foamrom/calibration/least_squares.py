"""Calibrating da/dt = G(z) + T M(z) + L(z) on pooled runs, by linear least squares on the data's own derivatives.

1. The runs are cut into stretches of a few periods, and some are left out.
2. For each mode count, T and L are regressed on the rest. A ridge draws T towards τI, and L towards zero. L is linear
   in the state; or else it has a few products and there is no memory term. Those products stand for losses that the
   equation lacks, such as the friction of a turbulent duct.
3. Each candidate runs freely over the stretches that were left out.
4. The plainest of those that do about as well as the best is regressed again, on all the data.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from foamrom.arrays import Bools, Floats
from foamrom.calibration.tuning import (
    EASED_RIDGE,
    LEFT_OUT_EVERY,
    MEMORY_CENTRES,
    MODE_COUNTS,
    MOST_LEFT_OUT,
    MOST_MODES_WITH_PRODUCTS,
    NEARLY_AS_GOOD,
    REPLAY_SLACK,
    REPLAYED,
    RIDGES,
    ROUGH_EDGE,
    STRETCH_PERIODS,
    UNTELLING_ERROR,
)
from foamrom.limits import MAX_MODES
from foamrom.model.experience import Coverage
from foamrom.model.inputs import run_values
from foamrom.model.operators import Closure, OpenEquation
from foamrom.model.polynomial import Polynomial
from foamrom.model.steppers import fastest_rate
from foamrom.model.trajectory import Trajectory
from foamrom.model.tuning import BLOW_UP_FROM_CYCLE
from foamrom.model.variables import VISCOSITY
from foamrom.model.viscosities import trained_viscosities, viscosity
from foamrom.progress import listener
from foamrom.signals.period import find_gaps


@dataclass(frozen=True, eq=False)
class PooledRuns:
    """With the coefficients of all the basis's modes."""

    runs: Sequence[Trajectory]
    #: For each run and time, the squared size of the snapshot less the mean and the lifting.
    squares: Sequence[Floats]
    references: Floats  # Of the inputs.
    period: float


@dataclass(frozen=True, eq=False)
class Calibrated:
    memory: dict[str, Floats]  # T by model name, (1, r, r)
    correction: Floats  # L, (r, corrected monomials)
    #: The RMS error of the stretches that were left out, with what the modes miss.
    validation_error: float


class Stretch(NamedTuple):
    run: int
    snapshots: slice


class Candidate(NamedTuple):
    modes: int
    centre: float  # The uniform memory length that T is drawn towards, over τ.
    ridge: float  # Infinite for that uniform length alone.
    has_products: bool = False


class Score(NamedTuple):
    """RMS errors of free runs."""

    left_out: float
    #: The least typical stretch is too unlike the rest to leave out, but must be met.
    rarest: float
    overall: float


def calibrations(galerkin_term: Polynomial, data: PooledRuns, modes: int | None) -> Iterator[Calibrated]:
    """From the best to the worst, for whoever needs more than accuracy. The `galerkin_term` is the whole basis's."""
    most = min(galerkin_term.rows, MAX_MODES)
    counts = [modes] if modes else sorted({count for count in MODE_COUNTS if count < most} | {most})
    left_out, rarest = choose_stretches(data)
    scores: dict[Candidate, Score] = {}
    # Below some 30 modes, the time is that of the steps and not of their arithmetic.
    work = {count: 30**2 + count**2 for count in counts}
    with listener().task("Choosing the modes and the calibration", sum(work.values())) as advance:
        for count in counts:
            scores |= Regression(galerkin_term, count, data).validate(left_out, rarest)
            advance(work[count])

    remaining = {candidate: score for candidate, score in scores.items() if candidate.ridge < np.inf}
    is_driven_wake = len(data.references) > 0 and plainest(remaining).modes > MOST_MODES_WITH_PRODUCTS
    fewest = _fewest_modes(remaining, leads_beyond=is_driven_wake or len(trained_viscosities(data.runs)) > 1)
    remaining = {candidate: score for candidate, score in remaining.items() if candidate.modes >= fewest}
    while remaining:
        chosen = plainest(remaining)
        uniform = (one for one in scores if one.modes == chosen.modes and one.ridge == np.inf and one.centre)
        scalar = min(uniform, key=lambda one: scores[one].overall).centre
        yield Regression(galerkin_term, chosen.modes, data).calibrated(chosen, scalar, scores[chosen].left_out)
        # Whoever asks again needs a model that is held closer to the equations.
        remaining = {one: scores[one] for one in remaining if one.ridge > chosen.ridge or one.modes < chosen.modes}


def choose_stretches(data: PooledRuns) -> tuple[list[Stretch], Stretch]:
    """Those to leave out, and the least typical one, which stays in.

    The next least typical is among those left out: on a cycle that other stretches repeat, every model does well.
    """
    length = min(STRETCH_PERIODS * data.period, sum(run.duration for run in data.runs) / LEFT_OUT_EVERY)
    stretches = []
    for number, run in enumerate(data.runs):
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


def _fewest_modes(scores: dict[Candidate, Score], leads_beyond: bool) -> int:
    """Few modes can do well on what is left out by damping all that they do not know. The rarest stretch shows it.

    Where only the equation leads beyond the runs, to a new signal or viscosity, it needs all the modes that do well.
    """
    errors = {candidate: score.overall if leads_beyond else score.rarest for candidate, score in scores.items()}
    enough = max(REPLAYED, REPLAY_SLACK * min(errors.values()))
    counts = [candidate.modes for candidate, error in errors.items() if error <= enough]
    return max(counts) if leads_beyond else min(counts)


def plainest(scores: dict[Candidate, Score]) -> Candidate:
    """Of those that the data cannot tell from the best: the fewest modes, and then the closest to the equations."""
    best = min(score.overall for score in scores.values())
    modes = min(candidate.modes for candidate, score in scores.items() if score.overall <= NEARLY_AS_GOOD * best)
    errors = {candidate: score.overall for candidate, score in scores.items() if candidate.modes == modes}
    alike = (candidate for candidate, error in errors.items() if error <= min(errors.values()) + UNTELLING_ERROR)
    return max(alike, key=lambda candidate: (candidate.ridge, -errors[candidate]))


def time_derivatives(run: Trajectory) -> tuple[Floats, Bools]:
    """da/dt at the run's times from a spline, and where that is good enough to fit: away from its ends and gaps."""
    from scipy.interpolate import make_interp_spline

    derivatives = np.zeros_like(run.states)
    is_usable = np.zeros(len(run.times), bool)
    for first, last in pairwise([0, *find_gaps(run.times), len(run.times)]):
        if last - first > 2 * ROUGH_EDGE + 1:
            spline = make_interp_spline(run.times[first:last], run.states[first:last], 7 if last - first > 7 else 3)
            derivatives[first:last] = spline(run.times[first:last], 1)
            is_usable[first + ROUGH_EDGE : last - ROUGH_EDGE] = True
    return derivatives, is_usable


class Regression:
    """For one mode count: the targets da/dt - G, and the features M and the corrected monomials, at all snapshots."""

    def __init__(self, galerkin_term: Polynomial, modes: int, data: PooledRuns) -> None:
        self.data = data
        self.modes = modes
        self.runs = [replace(run, states=run.states[:, :modes]) for run in data.runs]
        viscosities = trained_viscosities(data.runs)
        self.equations = {nu: OpenEquation(galerkin_term, modes, {VISCOSITY: nu}) for nu in viscosities}
        features, targets = [], []
        #: A snapshot counts for the time that it stands for, since runs differ in how often they were written.
        self.spans = []
        for run in self.runs:
            values = run_values(run, data.references)
            parts = map(self.equations[viscosity(run)].terms, np.array_split(values, 1 + len(values) // 256))
            galerkin, multiplied = map(np.vstack, zip(*parts, strict=True))
            derivatives, is_usable = time_derivatives(run)
            features.append(multiplied)
            targets.append(derivatives - galerkin)
            self.spans.append(np.gradient(run.times) * is_usable)
        self.features = np.vstack(features)
        self.targets = np.vstack(targets)
        self._equation = self.equations[viscosity(self.runs[0])]
        start = self.features[0, modes + 1 :][: self._equation.variables.count]
        #: The paper's memory length: the Galerkin model's shortest time scale.
        self.tau = 1 / (fastest_rate(self._equation.jacobians(start)) or 1 / data.period)

    def closures(self, candidates: Sequence[Candidate], left_out: Sequence[Stretch] = ()) -> list[Closure]:
        """One eigendecomposition of the normal equations serves every ridge and every centre."""
        r = self.modes
        spans = [span.copy() for span in self.spans]
        for stretch in left_out:
            spans[stretch.run][stretch.snapshots] = 0.0
        weights = np.concatenate(spans)
        weights /= weights.sum() or 1.0
        closures = {}
        for has_products in {candidate.has_products for candidate in candidates}:
            scales = self._scales(has_products)
            weighted = (self.features * scales).T * weights
            eigenvalues, eigenvectors = np.linalg.eigh(weighted @ (self.features * scales))
            of_targets = eigenvectors.T @ (weighted @ self.targets)
            of_uniform_memory = eigenvectors.T @ (weighted @ (self.features[:, :r] * self.tau))
            for one in (one for one in candidates if one.has_products == has_products):
                damped = (of_targets - one.centre * of_uniform_memory) / (eigenvalues[:, None] + one.ridge)
                solution = scales[:, None] * (eigenvectors @ damped)
                closures[one] = Closure(solution[:r].T + one.centre * self.tau * np.eye(r), solution[r:].T)
        return [closures[candidate] for candidate in candidates]

    def _scales(self, has_products: bool) -> Floats:
        """One over each feature's size, and 0 for those that the form lacks."""
        sizes = np.sqrt(np.mean(self.features**2, axis=0))
        scales = np.divide(1.0, sizes, out=np.zeros_like(sizes), where=sizes > 0)
        of_memory, of_monomials = np.split(scales, [self.modes])
        variables = self._equation.variables
        # An input that is steady in each run has no rate. The monomials begin with 1 and z.
        inputs, rates = (sizes[self.modes + 1 :][at] for at in (variables.input_places, variables.rate_places))
        of_monomials[1:][variables.rate_places] *= rates * self.data.period > 1e-3 * inputs
        first, second = self._equation.corrected_factors.T
        if has_products:
            of_memory[:] = 0.0
            of_monomials *= (first == 0) | (second <= variables.state_places.start + 2)
        else:
            of_monomials *= first <= len(variables.inputs)
        return scales

    def validate(self, left_out: Sequence[Stretch], rarest: Stretch) -> dict[Candidate, Score]:
        r = self.modes
        candidates = [Candidate(r, centre, ridge) for centre in MEMORY_CENTRES for ridge in (*RIDGES, np.inf)]
        candidates += [Candidate(r, 0.0, ridge, True) for ridge in RIDGES if r <= MOST_MODES_WITH_PRODUCTS]
        closures = self.closures(candidates, left_out)
        stretches = [self.runs[one.run].part(one.snapshots) for one in (*left_out, rarest)]
        sizes = np.array([self.data.squares[one.run][one.snapshots].sum() for one in (*left_out, rarest)])
        bound = BLOW_UP_FROM_CYCLE * max(float(np.linalg.norm(run.states, axis=1).max()) for run in self.runs)
        squares = np.zeros((len(stretches), len(candidates)))
        for nu in {viscosity(stretch) for stretch in stretches}:
            alike = {k: stretch for k, stretch in enumerate(stretches) if viscosity(stretch) == nu}
            runs = self.equations[nu].follow(closures, [*alike.values()], self.data.references, self.data.period, bound)
            for (k, stretch), states in zip(alike.items(), runs, strict=True):
                misses = np.sum((states - stretch.states[:, None]) ** 2, axis=2)
                beyond_the_modes = max(sizes[k] - np.sum(stretch.states**2), 0.0)
                squares[k] = np.fmin(misses, bound**2).sum(axis=0) + beyond_the_modes
        parts = slice(-1), slice(-1, None), slice(None)
        errors = (np.sqrt(squares[part].sum(axis=0) / sizes[part].sum()).tolist() for part in parts)
        return dict(zip(candidates, map(Score, *errors), strict=True))

    def calibrated(self, chosen: Candidate, scalar: float, error: float) -> Calibrated:
        if len(self.data.references) and chosen.modes > MOST_MODES_WITH_PRODUCTS:
            chosen = chosen._replace(ridge=chosen.ridge * EASED_RIDGE)
        (closure,) = self.closures([chosen])
        unit = self.tau * np.eye(self.modes)[None]
        memory = {"galerkin": 0 * unit, "eapg": unit, "eapg-scalar": scalar * unit}
        return Calibrated(memory | {"eapg-matrix": closure.memory_length[None]}, closure.correction, error)
