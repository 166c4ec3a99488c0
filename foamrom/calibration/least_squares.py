"""Calibrating a factored model: da/dt = G(z) + T M(z) + L(z), by linear least squares on the data's own derivatives.

A ridge draws T towards τI and L towards zero. The mode count, τ and the ridge are chosen by free runs over
stretches that the fit did not see. So is the form: L is linear in the state, or else it has a few products and there
is no memory term. Those products stand for losses that the equation lacks, such as the friction of a turbulent duct.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np
from scipy.interpolate import make_interp_spline

from foamrom.arrays import Bools, Floats
from foamrom.basis.tuning import FINE_MODES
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
from foamrom.model.factored.batches import Closure, follow_runs
from foamrom.model.factored.factored_model import Coverage
from foamrom.model.factored.factors import FactoredOperators, Factors, corrected_monomials
from foamrom.model.factored.input_signals import run_values
from foamrom.model.monomials import monomial_indices
from foamrom.model.polynomial import Polynomial
from foamrom.model.trajectory import Trajectory
from foamrom.model.tuning import BLOW_UP_FROM_CYCLE
from foamrom.model.viscosities import trained_viscosities, viscosity
from foamrom.progress import listener
from foamrom.signals.breaks import find_gaps

#: The number of a run, and some of its snapshots.
_Stretch = tuple[int, slice]


@dataclass(frozen=True, eq=False)
class Calibrated:
    operators: FactoredOperators
    memory: dict[str, Floats]  # T by model name, (1, r, r)
    correction: Floats
    #: The RMS error of the stretches that were left out, with what the modes miss.
    validation_error: float


@dataclass(frozen=True, eq=False)
class Data:
    """Runs with the coefficients of all the basis's modes."""

    runs: Sequence[Trajectory]
    #: For each run and time, the squared size of the snapshot less the mean and the lifting.
    squares: Sequence[Floats]
    references: Floats  # Of the inputs.
    period: float


def calibrations(whole: Polynomial, data: Data, modes: int | None) -> Iterator[Calibrated]:
    """From the best to the worst, for whoever needs more than accuracy. `whole` is the basis's Galerkin operator."""
    most = min(whole.rows, MAX_MODES)
    counts = [modes] if modes else sorted({count for count in MODE_COUNTS if count < most} | {most})
    (left_out, rarest), errors = _stretches(data), dict[_Choice, _Errors]()
    # Below some 30 modes, the time is that of the steps and not of their arithmetic.
    work = {count: 30**2 + count**2 for count in counts}
    with listener().task("Choosing the modes and the calibration", sum(work.values())) as advance:
        for count in counts:
            errors |= _Regression(FactoredOperators.split(whole, count, FINE_MODES), data).validate(left_out, rarest)
            advance(work[count])
    remaining = {choice: error.overall for choice, error in errors.items() if choice.ridge < np.inf}
    is_driven_wake = len(data.references) > 0 and _plainest(remaining).modes > MOST_MODES_WITH_PRODUCTS
    leads_beyond = is_driven_wake or len(trained_viscosities(data.runs)) > 1
    fewest = _fewest_modes({choice: errors[choice] for choice in remaining}, leads_beyond)
    remaining = {choice: error for choice, error in remaining.items() if choice.modes >= fewest}
    while remaining:
        choice = _plainest(remaining)
        scalars = (one for one in errors if one.modes == choice.modes and one.ridge == np.inf and one.centre)
        regression = _Regression(FactoredOperators.split(whole, choice.modes, FINE_MODES), data)
        yield regression.calibrated(
            choice, min(scalars, key=lambda one: errors[one].overall).centre, errors[choice].left_out
        )
        # Whoever asks again needs a model that is held closer to the equations.
        remaining = {
            one: error for one, error in remaining.items() if one.ridge > choice.ridge or one.modes < choice.modes
        }


@dataclass(frozen=True)
class _Choice:
    modes: int
    centre: float
    ridge: float  # Infinite for the uniform memory length alone.
    has_products: bool = False


@dataclass(frozen=True)
class _Errors:
    left_out: float
    #: With the least typical stretch as well. It may be too unlike the rest to leave out, but must be met.
    overall: float
    rarest: float


def _fewest_modes(errors: dict[_Choice, _Errors], leads_beyond: bool) -> int:
    """Few modes can do well on what is left out by damping all that they do not know. The rarest stretch shows it.

    Where only the equation leads beyond the runs, to a new signal or viscosity, it needs all the modes that do well.
    """
    if leads_beyond:
        enough = max(REPLAYED, REPLAY_SLACK * min(error.overall for error in errors.values()))
        return max(choice.modes for choice, error in errors.items() if error.overall <= enough)
    enough = max(REPLAYED, REPLAY_SLACK * min(error.rarest for error in errors.values()))
    return min(choice.modes for choice, error in errors.items() if error.rarest <= enough)


def _plainest(errors: dict[_Choice, float]) -> _Choice:
    """Of those that the data cannot tell from the best: the fewest modes, and then the closest to the equations."""
    modes = min(choice.modes for choice, error in errors.items() if error <= NEARLY_AS_GOOD * min(errors.values()))
    own = {choice: error for choice, error in errors.items() if choice.modes == modes}
    alike = (choice for choice, error in own.items() if error <= min(own.values()) + UNTELLING_ERROR)
    return max(alike, key=lambda choice: (choice.ridge, -own[choice]))


def _all_stretches(data: Data) -> list[_Stretch]:
    length = min(STRETCH_PERIODS * data.period, sum(run.duration for run in data.runs) / LEFT_OUT_EVERY)
    found = []
    for number, run in enumerate(data.runs):
        parts = np.clip(round(run.duration / length), 1, max(len(run.times) // 4, 1))
        cuts = np.linspace(0, len(run.times), parts + 1).astype(int).tolist()
        found += [(number, slice(*ends)) for ends in pairwise(cuts)]
    return found


def _stretches(data: Data) -> tuple[list[_Stretch], _Stretch]:
    """Those to leave out, and the least typical one, which stays in.

    The next least typical is among those left out: on a cycle that other stretches repeat, every model does well.
    """
    found, coverage = _all_stretches(data), Coverage.of(data.runs)
    rare = sorted(found, key=lambda stretch: -coverage.distances(data.runs[stretch[0]].states[stretch[1]]).mean())
    others = [stretch for stretch in found if stretch not in rare[:2]]
    count = min(round(len(others) / LEFT_OUT_EVERY), MOST_LEFT_OUT - 1)
    # The golden ratio keeps them from falling on the same part of every run.
    places = {int(len(others) * (k + (0.6 + 0.618 * k) % 1) / count) for k in range(count if count > 1 else 0)}
    return [rare[:2][-1], *(others[place] for place in sorted(places))], rare[0]


class _Regression:
    def __init__(self, operators: FactoredOperators, data: Data) -> None:
        self.operators, self.data, r = operators, data, operators.modes
        self.runs = [replace(run, states=run.states[:, :r]) for run in data.runs]
        self.factors = {nu: Factors(operators, {"nu": nu}, np.float32) for nu in trained_viscosities(data.runs)}
        self.features, self.targets, self.usable = zip(*map(self._samples, self.runs), strict=True)
        start = self.features[0][0, r + 1 : r + 1 + operators.variables.count]
        jacobian = self.factors[viscosity(self.runs[0])].slopes(start)[0][:, -r:]
        self.tau = 1 / (float(np.abs(np.linalg.eigvals(jacobian)).max()) or 1 / data.period)

    def _samples(self, run: Trajectory) -> tuple[Floats, Floats, Bools]:
        """M with the corrected monomials, and da/dt - G at the run's times, and which of those can be trusted."""
        values = run_values(run, self.data.references)
        parts = [self.factors[viscosity(run)].terms(block) for block in np.array_split(values, 1 + len(values) // 256)]
        galerkin, memory, corrected = map(np.vstack, zip(*parts, strict=True))
        rates, usable = np.zeros_like(run.states), np.zeros(len(values), bool)
        for first, last in pairwise([0, *find_gaps(run.times), len(values)]):
            if last - first > 2 * ROUGH_EDGE + 1:
                times = run.times[first:last]
                rates[first:last] = make_interp_spline(times, run.states[first:last], 7 if last - first > 7 else 3)(
                    times, 1
                )
                usable[first + ROUGH_EDGE : last - ROUGH_EDGE] = True
        return np.hstack([memory, corrected]), rates - galerkin, usable

    def closures(self, choices: Sequence[_Choice], left_out: Sequence[_Stretch] = ()) -> list[Closure]:
        # A snapshot counts for the time that it stands for, since runs differ in how often they were written.
        r, spans = (
            self.operators.modes,
            [np.gradient(run.times) * mask for run, mask in zip(self.runs, self.usable, strict=True)],
        )
        for number, stretch in left_out:
            spans[number][stretch] = 0.0
        features, targets, shares = np.vstack(self.features), np.vstack(self.targets), np.concatenate(spans)
        shares /= shares.sum() or 1.0
        found = {}
        for has_products in {choice.has_products for choice in choices}:
            scales = self._scales(features, has_products)
            weighted = (features * scales).T * shares
            strengths, directions = np.linalg.eigh(weighted @ (features * scales))
            plain, by_centre = (directions.T @ (weighted @ part) for part in (targets, features[:, :r] * self.tau))
            for choice in (choice for choice in choices if choice.has_products == has_products):
                along = (plain - choice.centre * by_centre) / (strengths[:, None] + choice.ridge)
                weights = scales[:, None] * (directions @ along)
                found[choice] = Closure(weights[:r].T + choice.centre * self.tau * np.eye(r), weights[r:].T)
        return [found[choice] for choice in choices]

    def _scales(self, features: Floats, has_products: bool) -> Floats:
        """One over each feature's size, and 0 for those that the form lacks."""
        r, k = self.operators.modes, len(self.data.references)
        sizes = np.sqrt(np.mean(features**2, axis=0))
        scales = np.divide(1.0, sizes, out=np.zeros_like(sizes), where=sizes > 0)
        inputs, rates = slice(r + 1, r + 1 + k), slice(r + 1 + k, r + 1 + 2 * k)
        # An input that is steady in each run has no rate.
        scales[rates] *= sizes[rates] * self.data.period > 1e-3 * sizes[inputs]
        variables = self.operators.variables
        first, second = monomial_indices(variables.count, 2)[corrected_monomials(variables)].T
        if has_products:
            scales[:r] = 0.0
            scales[r:] *= (first == 0) | (second <= 2 * k + 2)
        else:
            scales[r:] *= first <= k
        return scales

    def validate(self, left_out: Sequence[_Stretch], rarest: _Stretch) -> dict[_Choice, _Errors]:
        r, data, tried = self.operators.modes, self.data, [*left_out, rarest]
        choices = [_Choice(r, centre, ridge) for centre in MEMORY_CENTRES for ridge in (*RIDGES, np.inf)]
        choices += [_Choice(r, 0.0, ridge, True) for ridge in RIDGES if r <= MOST_MODES_WITH_PRODUCTS]
        closures = self.closures(choices, left_out)
        bound = BLOW_UP_FROM_CYCLE * max(float(np.linalg.norm(run.states, axis=1).max()) for run in self.runs)
        squares, sizes = np.zeros((len(tried), len(choices))), np.array([data.squares[k][at].sum() for k, at in tried])
        for nu, factors in self.factors.items():
            own = {
                k: self.runs[number].part(at)
                for k, (number, at) in enumerate(tried)
                if viscosity(self.runs[number]) == nu
            }
            found = (
                follow_runs(factors, closures, list(own.values()), data.references, data.period, bound) if own else []
            )
            for (k, stretch), states in zip(own.items(), found, strict=True):
                misses = np.sum((states - stretch.states[:, None]) ** 2, axis=2)
                squares[k] = np.fmin(misses, bound**2).sum(axis=0) + max(sizes[k] - np.sum(stretch.states**2), 0.0)
        parts = slice(-1), slice(None), slice(-1, None)
        errors = (np.sqrt(squares[part].sum(axis=0) / sizes[part].sum()).tolist() for part in parts)
        return dict(zip(choices, map(_Errors, *errors), strict=True))

    def calibrated(self, choice: _Choice, scalar: float, error: float) -> Calibrated:
        is_eased = len(self.data.references) and choice.modes > MOST_MODES_WITH_PRODUCTS
        (closure,) = self.closures([replace(choice, ridge=choice.ridge * EASED_RIDGE) if is_eased else choice])
        unit = self.tau * np.eye(choice.modes)[None]
        memory = {
            "galerkin": 0 * unit,
            "eapg": unit,
            "eapg-scalar": scalar * unit,
            "eapg-matrix": closure.memory_length[None],
        }
        return Calibrated(self.operators, memory, closure.correction, error)
