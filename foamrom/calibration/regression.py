"""The least squares for the closure of da/dt = G(z) + J(z) b(z) + L(z), with one count of modes.

The fine modes' coefficients are regressed on their own right-hand side F and on z, which gives b(z) = Θ F(z) + K(z).
Then L is regressed on what remains of the data's time derivatives. A ridge draws both to zero.

K and L are linear in the state, unless the data ask for `has_losses`, and Θ is positive. So the closure drains
the energy that convection hands to the fine modes, and adds none that grows faster than the energy itself.
"""

from collections.abc import Sequence
from copy import copy
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from foamrom.arrays import Bools, Floats
from foamrom.calibration.tuning import (
    DAMPINGS,
    FAINT_MODE,
    FEWER_RIDGES,
    FRAIL,
    HANDICAP,
    INPUTS_FIRST,
    LEAST_DAMPING,
    LONGEST_MEMORY,
    MANY_MODES,
    MOST_MODES_WITH_LOSSES,
    NOISE_MARGIN,
    RIDGES,
    ROUGH_EDGE,
    SETTLED_RIDGE,
    SHORTEST_MEMORY,
)
from foamrom.model.inputs import run_values
from foamrom.model.operators import Closure, OpenEquation
from foamrom.model.polynomial import Polynomial
from foamrom.model.sliding import Handover
from foamrom.model.steppers import fastest_rate
from foamrom.model.trajectory import Trajectory
from foamrom.model.tuning import BLOW_UP_FROM_CYCLE, DEFAULT_MODEL
from foamrom.model.variables import VISCOSITY
from foamrom.model.viscosities import trained_viscosities, viscosity
from foamrom.signals.period import find_gaps


@dataclass(frozen=True, eq=False)
class PooledRuns:
    """With the coefficients of all the basis's modes."""

    runs: Sequence[Trajectory]
    #: For each run and time, the squared size of the snapshot less the mean and the lifting.
    squares: Sequence[Floats]
    references: Floats  # Of the inputs.
    period: float
    #: The equation has only a parabola for such a law, so its products are known to be rough.
    has_viscosity_law: bool = False

    def followed(self, stretch: "Stretch") -> list["Stretch"]:
        """The parts of it that a free run is to follow. A flow that does not repeat is lost after a few periods."""
        run = self.runs[stretch.run]
        if any(one.regime != "irregular" for one in self.runs):
            return [stretch]
        numbers = np.arange(len(run.times))[stretch.snapshots]
        count = np.clip(round(np.ptp(run.times[numbers]) / self.period), 1, len(numbers) // 4 or 1)
        return [Stretch(stretch.run, slice(part[0], part[-1] + 1)) for part in np.array_split(numbers, count)]

    def missed(self, modes: int, stretch: "Stretch") -> float:
        """The squares that so many modes miss there."""
        held = np.sum(self.runs[stretch.run].states[stretch.snapshots, :modes] ** 2)
        return max(float(self.squares[stretch.run][stretch.snapshots].sum() - held), 0.0)


@dataclass(frozen=True, eq=False)
class Calibrated:
    memory: dict[str, Floats]  # T by model name, (1, r, r)
    correction: Floats  # L, (r, corrected monomials)
    fine_map: Floats  # b(z) over the default model's T.
    #: The RMS error of the stretches that were left out, with what the modes miss.
    validation_error: float

    @property
    def closure(self) -> Closure:
        """The default model's."""
        return Closure(self.fine_map * self.memory[DEFAULT_MODEL][0, 0, 0], self.correction)


class Stretch(NamedTuple):
    run: int
    snapshots: slice


class Candidate(NamedTuple):
    modes: int
    ridge: float
    #: The ridge draws L towards a uniform damping: so many times one that makes the equation wash out any disturbance.
    damping: float = 0.0
    #: L also has the products of the first two modes, for losses that the equation lacks, such as turbulent friction.
    has_losses: bool = False


class Score(NamedTuple):
    """RMS errors of free runs."""

    left_out: float
    #: With the least typical stretch, which is too unlike the rest to leave out, but must be met.
    overall: float


def _handicapped(scores: dict[Candidate, Score], needs_losses: bool) -> dict[Candidate, Score]:
    """A model must do clearly better if it may make energy without need, or if less ridge wrecks it."""
    handicapped = {}
    for weaker, one in pairwise([next(iter(scores)), *scores]):
        is_frail = weaker.ridge < one.ridge and scores[weaker].overall > FRAIL * scores[one].overall
        factor = HANDICAP ** (is_frail + (one.has_losses and not needs_losses))
        handicapped[one] = scores[one]._replace(overall=factor * scores[one].overall)
    return handicapped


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
    """For one mode count, at all snapshots: the targets b and da/dt - G, and the features F and corrected monomials."""

    def __init__(
        self, galerkin_term: Polynomial, modes: int, data: PooledRuns, handover: Handover | None = None
    ) -> None:
        self.data = data
        self.modes = modes
        self.runs = [replace(run, states=run.states[:, :modes]) for run in data.runs]
        viscosities = trained_viscosities(data.runs)
        self.equations = {nu: OpenEquation(galerkin_term, modes, {VISCOSITY: nu}, handover) for nu in viscosities}
        #: Some rows of z without its 1 at a time, with their equation.
        self._batches: list[tuple[OpenEquation, Floats]] = []
        derivatives = []
        self._values = []
        #: A snapshot counts for the time that it stands for, since runs differ in how often they were written.
        self.spans = []
        for run in self.runs:
            values = run_values(run, data.references)
            if run.inputs is not None and run.inputs.size:
                # A state that follows an input must meet a rate that is differenced as its own is.
                values[:, galerkin_term.variables.rate_places] = time_derivatives(replace(run, states=run.inputs))[0]
            self._values.append(values)
            self._batches += self._in_batches(viscosity(run), values)
            of_run, is_usable = time_derivatives(run)
            derivatives.append(of_run)
            self.spans.append(np.gradient(run.times) * is_usable)
        galerkin, features = zip(*(equation.terms(batch) for equation, batch in self._batches), strict=True)
        self.features = np.vstack(features).astype(float)
        self.targets = np.vstack(derivatives) - np.vstack(galerkin)
        self._squared_rates = np.sum(np.vstack(derivatives) ** 2, axis=1)
        #: For each row, its snapshot among those of all runs, and what it counts for beside that one.
        self._snapshots, self._shares = np.arange(len(self.targets)), np.ones(len(self.targets))
        self._equation, values = self._batches[0]
        self.fine = self.features.shape[1] - len(self._equation.corrected_factors)
        self.fine_states = np.vstack([run.states[:, modes : modes + self.fine] for run in data.runs])
        #: The paper's memory length: the Galerkin model's shortest time scale.
        self.tau = 1 / (fastest_rate(self._equation.galerkin_jacobian(values[0])) or 1 / data.period)

    def _in_batches(self, nu: float, values: Floats) -> list[tuple[OpenEquation, Floats]]:
        return [(self.equations[nu], batch) for batch in np.array_split(values, 1 + len(values) // 256)]

    def with_strayed(self, strayed: Sequence[tuple[Stretch, Floats]], share: float) -> "Regression":
        """With further rows: at these other states, the closure is to give what the stretches' snapshots ask of it."""
        firsts = np.cumsum([0, *map(len, self._values)])
        batches = []
        snapshots: list[int] = []
        for stretch, states in strayed:
            values = self._values[stretch.run][stretch.snapshots].copy()
            values[:, self._equation.variables.state_places] = states
            batches += self._in_batches(viscosity(self.runs[stretch.run]), values)
            snapshots += range(*firsts[stretch.run : stretch.run + 2])[stretch.snapshots]
        wider = copy(self)
        wider._batches = self._batches + batches
        wider._snapshots = np.append(self._snapshots, snapshots)
        wider._shares = np.append(self._shares, np.full(len(snapshots), share))
        wider.features = np.vstack([self.features, *(equation.terms(batch)[1] for equation, batch in batches)])
        wider.targets, wider.fine_states, wider._squared_rates = (
            part[wider._snapshots] for part in (self.targets, self.fine_states, self._squared_rates)
        )
        return wider

    def follow(self, closures: Sequence[Closure], stretches: Sequence[Stretch]) -> list[Floats]:
        """The free runs over each stretch, (closures, M, r)."""
        runs = [self.runs[one.run].part(one.snapshots) for one in stretches]
        found: dict[int, Floats] = {}
        for nu in {viscosity(run) for run in runs}:
            alike = {k: run for k, run in enumerate(runs) if viscosity(run) == nu}
            about = self.data.references, self.data.period, self._bound
            found |= zip(alike, self.equations[nu].follow(closures, [*alike.values()], *about), strict=True)
        return [found[k] for k in range(len(runs))]

    def missed_squares(self, closures: Sequence[Closure], stretches: Sequence[Stretch]) -> Floats:
        """Of the free runs, with what the modes miss: (stretches, closures)."""
        squares = []
        for stretch, states in zip(stretches, self.follow(closures, stretches), strict=True):
            misses = np.sum((states - self.runs[stretch.run].states[stretch.snapshots]) ** 2, axis=2)
            squares.append(np.fmin(misses, self._bound**2).sum(axis=1) + self.data.missed(self.modes, stretch))
        return np.array(squares)

    @cached_property
    def _bound(self) -> float:
        return BLOW_UP_FROM_CYCLE * max(float(np.linalg.norm(run.states, axis=1).max()) for run in self.runs)

    def closures(self, candidates: Sequence[Candidate], left_out: Sequence[Stretch] = ()) -> list[Closure]:
        s = self.fine
        weights = self._weights(left_out)
        scales = self._scales()
        on_all = _Ridges(self.features, scales, weights)
        on_monomials = _Ridges(self.features[:, s:], scales[s:], weights)
        has_losses = any(candidate.has_losses for candidate in candidates)
        with_losses = _Ridges(self.features[:, s:], self._scales(True)[s:], weights) if has_losses else on_monomials
        ridges = sorted({candidate.ridge for candidate in candidates})
        fine_maps = []
        for ridge in ridges:
            memory = _draining(on_all.solve(self.fine_states, ridge)[:, :s] / self.tau) * self.tau
            rest = on_monomials.solve(self.fine_states - self.features[:, :s] @ memory.T, ridge)
            fine_maps.append(np.hstack([memory, rest]))
        remainders = self.targets - self._coupled(self.features @ np.array(fine_maps).mT)
        closures = []
        for candidate in candidates:
            k = ridges.index(candidate.ridge)
            prior = np.zeros((self.modes, self.features.shape[1] - s))
            if candidate.damping:
                states = 1 + np.arange(self._equation.variables.count)[self._equation.variables.state_places]
                prior[range(self.modes), states] = -candidate.damping * self._washing_out
            regression = with_losses if candidate.has_losses else on_monomials
            correction = prior + regression.solve(remainders[k] - self.features[:, s:] @ prior.T, candidate.ridge)
            correction[self._equation.variables.angle_states] = 0.0
            closures.append(Closure(fine_maps[k], correction))
        return closures

    @cached_property
    def _washing_out(self) -> float:
        """A rate that beats the fastest growth of a disturbance's energy in the Galerkin model, at some snapshots."""
        batches = self._batches[:: 1 + len(self._batches) // 4]
        jacobians = np.array([equation.galerkin_jacobian(row) for equation, rows in batches for row in rows[::50]])
        return (
            max(float(np.linalg.eigvalsh(jacobians + jacobians.mT).max()) / 2, 0.0) + LEAST_DAMPING / self.data.period
        )

    def _weights(self, left_out: Sequence[Stretch] = ()) -> Floats:
        spans = [span.copy() for span in self.spans]
        for stretch in left_out:
            spans[stretch.run][stretch.snapshots] = 0.0
        weights = np.concatenate(spans)[self._snapshots] * self._shares
        return weights / (weights.sum() or 1.0)

    def _coupled(self, fine: Floats) -> Floats:
        """J(z) b at all snapshots, for b of the shape (..., M, s)."""
        parts = np.split(fine, np.cumsum([len(batch) for _, batch in self._batches])[:-1], axis=-2)
        coupled = (equation.coupled(batch, part) for (equation, batch), part in zip(self._batches, parts, strict=True))
        return np.concatenate(list(coupled), axis=-2)

    def _scales(self, has_losses: bool = False) -> Floats:
        """One over each feature's size, and 0 for those that are not to be used."""
        sizes = np.sqrt(np.mean(self.features**2, axis=0))
        of_fine, of_monomials = np.split(sizes, [self.fine])
        variables = self._equation.variables
        of_variables = np.append(1.0, of_monomials[1 : 1 + variables.count])
        first, second = self._equation.corrected_factors.T
        of_traces = of_monomials[(first == 0) & (second > variables.count)]
        of_states = of_variables[1:][variables.state_places]
        for part in (of_fine, of_variables[1:][variables.carrier_places], of_states, of_traces):
            part[:] = np.hypot(part, FAINT_MODE * part.max(initial=0.0))
        of_states[variables.angle_states] = 0.0
        # An input that is steady in each run has no rate.
        inputs, rates = (of_variables[1:][at] for at in (variables.input_places, variables.rate_places))
        rates *= rates * self.data.period > 1e-3 * inputs
        of_variables = np.append(of_variables, of_traces)
        of_monomials[:] = of_variables[first] * of_variables[second] * (has_losses | (first <= len(variables.inputs)))
        of_monomials[self._equation.is_given] /= INPUTS_FIRST
        return np.divide(1.0, sizes, out=np.zeros_like(sizes), where=sizes > 0)

    def validate(self, left_out: Sequence[Stretch], rarest: Stretch) -> dict[Candidate, Score]:
        is_passive = self._equation.variables.carrier is not None
        ridges = RIDGES if self.modes < MANY_MODES else FEWER_RIDGES
        dampings = DAMPINGS if self.modes < MANY_MODES else DAMPINGS[:1]
        candidates = [Candidate(self.modes, ridge, damping) for damping in dampings for ridge in ridges]
        # A passive scalar's equation is linear in it.
        if (self.modes <= MOST_MODES_WITH_LOSSES or self.data.has_viscosity_law) and not is_passive:
            candidates += [Candidate(self.modes, ridge, has_losses=True) for ridge in ridges]
        closures = self.closures(candidates, left_out)
        tried = [piece for stretch in left_out for piece in self.data.followed(stretch)]
        stretches = (*tried, *self.data.followed(rarest))
        sizes = np.array([self.data.missed(0, one) for one in stretches])
        squares = self.missed_squares(closures, stretches)
        parts = slice(len(tried)), slice(None)
        errors = (np.sqrt(squares[part].sum(axis=0) / sizes[part].sum()).tolist() for part in parts)
        return _handicapped(dict(zip(candidates, map(Score, *errors), strict=True)), self.data.has_viscosity_law)

    def ridge_for_noise(self, strongest: float) -> float:
        """The one that hides from the closure what is too faint beside the noise, which is what stays unexplained.

        A ridge leaves something unexplained itself. So it falls from the `strongest` for as long as that allows.
        """
        ridge = strongest
        while True:
            wanted = float(np.clip((NOISE_MARGIN * self._unexplained(ridge)) ** 2, RIDGES[0], ridge))
            if wanted >= SETTLED_RIDGE * ridge:
                return wanted
            ridge = wanted

    def _unexplained(self, ridge: float) -> float:
        """The RMS share of da/dt that the calibrated equation misses."""
        (closure,) = self.closures([Candidate(self.modes, ridge)])
        closed = (
            self._coupled(self.features @ closure.fine_map.T) + self.features[:, self.fine :] @ closure.correction.T
        )
        weights = self._weights()
        missed = weights @ np.sum((self.targets - closed) ** 2, axis=1)
        return float(np.sqrt(missed / (weights @ self._squared_rates or 1.0)))

    def calibrated(self, chosen: Candidate, error: float) -> Calibrated:
        (closure,) = self.closures([chosen])
        unit = np.eye(self.modes)[None]
        # The default model's T is Θ's mean, or the paper's if that is longer. Its fine map has the rest.
        length = max(float(np.trace(closure.fine_map)) / (self.fine or 1), self.tau)
        lengths = {"galerkin": 0.0, "eapg": self.tau, "eapg-scalar": self._best_length(), "eapg-matrix": length}
        memory = {name: value * unit for name, value in lengths.items()}
        return Calibrated(memory, closure.correction, closure.fine_map / length, error)

    def _best_length(self) -> float:
        """The one number that best turns F into b."""
        fine = self.features[:, : self.fine]
        weights = self._weights()
        weighted = (fine - weights @ fine) * weights[:, None]
        length = np.vdot(weighted, self.fine_states) / (np.vdot(weighted, fine) or np.inf)
        return float(np.clip(length, 0.0, LONGEST_MEMORY * self.tau))


class _Ridges:
    """Regressions on weighted rows of features. One eigendecomposition serves every ridge and every target."""

    def __init__(self, features: Floats, scales: Floats, weights: Floats) -> None:
        scaled = features * scales
        self._strengths, directions = np.linalg.eigh((scaled.T * weights) @ scaled)
        self._along = (scaled @ directions).T * weights
        self._back = scales[:, None] * directions

    def solve(self, targets: Floats, ridge: float) -> Floats:
        """A row for each column of the targets."""
        return (self._back @ (self._along @ targets / (self._strengths[:, None] + ridge))).T


def _draining(memory: Floats) -> Floats:
    """The nearest matrix that remembers in every direction, and in none for too long. In units of τ."""
    left, lengths, right = np.linalg.svd(memory)
    bounded = left * np.minimum(lengths, LONGEST_MEMORY) @ right
    lengths, directions = np.linalg.eigh((bounded + bounded.T) / 2)
    return bounded - directions * np.minimum(lengths - SHORTEST_MEMORY, 0.0) @ directions.T
