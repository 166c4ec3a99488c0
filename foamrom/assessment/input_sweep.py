"""The mean and the swing of a model's outputs, with its inputs held at one setting after another; and the solver's."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Literal

import numpy as np

from foamrom.arrays import Floats
from foamrom.model.formulas import ONE, Formula
from foamrom.model.inputs import Input, Signals, run_values
from foamrom.model.rom import Model, run_freely
from foamrom.model.tuning import INPUT_SLACK, STATE_SLACK
from foamrom.progress import listener

# In periods: the inputs move to their settings in the first time, and the statistics are then taken over stretches.
# Each is twice as long as the last, so that a slow drift shows.
_RAMP = 2.0
_STRETCHES = (8, 16, 32, 64, 128, 256, 512)
# In a period. No whole number, so that no harmonic is always met in the same phase.
_SAMPLES = 8 * np.pi
# Blades pass many times in a turn, whose length changes with the speed.
_SAMPLES_IN_A_TURN = 64 * np.pi
# Two stretches agree within these shares: of what a quantity does in the training data, and of its own swing.
_OF_TRAINING, _OF_SWING = 0.002, 0.01
# A swing that grows by this factor is on its way to a cycle, however small it is, unless it is the integrator's noise.
_GROWING, _NOISE = 1.2, 3e-4
# So many runs go together. More would only take memory.
_MOST_RUNS = 32
# A run holds an input that moves by less than this share of its trained range.
_HELD = 2e-3
# In periods: the end of such a stretch counts if the stretch is as long as the first, and is no longer than the second.
_SHORTEST_HOLD, _LONGEST_END = 2.5, 4.5
_FEWEST_SNAPSHOTS = 8
# An output of the solver has settled if its mean moves by less than these shares, which are as above.
_SOLVER_OF_TRAINING, _SOLVER_OF_SWING = 0.02, 0.1


@dataclass(frozen=True)
class HeldPoint:
    verdict: Literal["settled", "unsettled", "blowing up"]
    #: Whether an input or the state lies outside the training data.
    is_extrapolated: bool
    periods: float
    #: By output, over the last stretch. The swing is the RMS value about the mean.
    means: dict[str, float] = field(default_factory=dict)
    swings: dict[str, float] = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class SolverRun:
    case: str
    nu: float
    times: Floats
    #: By name: inputs, outputs, and the quantities that these follow from. They are NaN where a snapshot lacks a field.
    curves: dict[str, Floats]


@dataclass(frozen=True)
class SolverPoint:
    case: str
    inputs: dict[str, float]
    #: Of the outputs that have settled.
    means: dict[str, float]
    swings: dict[str, float]


def _mean_and_swing(formula: Formula, curves: Mapping[str, Floats], window: Floats) -> tuple[float, float]:
    """A ratio's mean is that of the means, as the efficiency is of the mean powers."""
    curve = curves[formula.name]
    weights = window * formula.weights(curves)
    mean = float(weights @ curve / (weights.sum() or np.inf))
    return mean, float(np.sqrt(np.average((curve - mean) ** 2, weights=window)))


def _averaged(model: Model) -> list[Formula]:
    """An angle has no mean."""
    return [formula for formula in model.output_map.by_name.values() if not formula.is_angle]


@dataclass(frozen=True, eq=False)
class _Statistics:
    """Of each output, and of the state as a whole."""

    means: Floats
    swings: Floats
    centre: Floats
    spread: float

    @classmethod
    def of(cls, model: Model, values: Floats, weights: Floats) -> "_Statistics":
        """`values` are rows of z without its 1."""
        formulas = _averaged(model)
        curves = model.output_map.quantities(values, model.parameters)
        curves |= {formula.name: formula.value(curves) + np.zeros(len(values)) for formula in formulas}
        means, swings = np.reshape([_mean_and_swing(formula, curves, weights) for formula in formulas], (-1, 2)).T
        states = values[:, model.variables.state_places]
        centre = np.average(states, 0, weights)
        spread = np.sqrt(np.average(np.sum((states - centre) ** 2, axis=1), 0, weights))
        return cls(means, swings, centre, float(spread))

    @classmethod
    def of_training(cls, model: Model) -> "_Statistics":
        values = np.vstack([run_values(run, model.references) for run in model.training])
        values = values[:: 1 + len(values) // 2000]
        return cls.of(model, values, np.ones(len(values)))

    def agrees_with(self, earlier: "_Statistics", trained: "_Statistics") -> bool:
        slack = _OF_TRAINING * trained.swings + _OF_SWING * self.swings + 1e-9 * np.abs(self.means)
        changes = np.maximum(np.abs(self.means - earlier.means), np.abs(self.swings - earlier.swings))
        # An output may hardly feel what goes on, or pass through a turning point.
        moved = max(float(np.linalg.norm(self.centre - earlier.centre)), abs(self.spread - earlier.spread))
        is_growing = self.spread > max(_GROWING * earlier.spread, _NOISE * trained.spread)
        is_still = moved <= _OF_TRAINING * trained.spread + _OF_SWING * self.spread
        return bool(np.all(changes <= slack)) and is_still and not is_growing


def held_points(model: Model, settings: Floats) -> list[HeldPoint]:
    """For each row of `settings`, which has a value for each input. All start from the model's initial state."""
    trained = _Statistics.of_training(model)
    points: list[HeldPoint] = []
    with listener().task("Sweeping", len(settings)) as advance:
        for first in range(0, len(settings), _MOST_RUNS):
            points += _settle(model, settings[first : first + _MOST_RUNS], trained)
            advance(len(points) - first)
    return points


def _settle(model: Model, settings: Floats, trained: _Statistics) -> list[HeldPoint]:
    period = model.swing_time
    samples = _SAMPLES_IN_A_TURN if model.variables.shafts else _SAMPLES
    ramp = model.start_time + np.array([0, _RAMP * period])
    signals = [Signals.through(ramp, np.array([model.initial_inputs, row]), smooth=False) for row in settings]
    states = run_freely(model, ramp[1:], inputs=signals).states[:, 0]
    points = [HeldPoint("blowing up", _is_untrained(model, row), _RAMP) for row in settings]
    going = [number for number, state in enumerate(states) if np.isfinite(state).all()]
    earlier: dict[int, _Statistics] = {}
    names = [formula.name for formula in _averaged(model)]
    periods = _RAMP
    for length in _STRETCHES:
        if not going:
            break
        times = model.start_time + period * np.linspace(periods, periods + length, round(samples * length))
        periods += length
        inputs = [signals[number] for number in going]
        runs = run_freely(model, times, states[going], inputs=inputs, start_time=float(times[0])).states
        states[going] = runs[:, -1]
        for number, run in zip(going, runs, strict=True):
            is_untrained = _is_untrained(model, settings[number])
            if not np.isfinite(run).all():
                points[number] = HeldPoint("blowing up", is_untrained, periods)
                continue
            given = np.tile(signals[number].given(times[-1:], model.references), (len(run), 1))
            # Under this window a mean converges fast, whatever the period is.
            found = _Statistics.of(model, np.hstack([given, run]), np.hanning(len(run)) ** 2)
            is_settled = number in earlier and found.agrees_with(earlier[number], trained)
            earlier[number] = found
            points[number] = HeldPoint(
                "settled" if is_settled else "unsettled",
                is_untrained or bool(model.experience.coverage.distances(run).max() > STATE_SLACK),
                periods,
                dict(zip(names, found.means.tolist(), strict=True)),
                dict(zip(names, found.swings.tolist(), strict=True)),
            )
        going = [number for number in going if points[number].verdict == "unsettled"]
    return points


def _is_untrained(model: Model, setting: Floats) -> bool:
    return any(
        abs(value - (item.low + item.high) / 2) > (0.5 + INPUT_SLACK) * (item.high - item.low)
        for item, value in zip(model.inputs, setting, strict=True)
    )


def held_ends(times: Floats, values: Floats, inputs: Sequence[Input], period: float) -> Iterator[slice]:
    """Of each long stretch over which all columns of `values` are held. The flow settles in the part before it."""
    slack = _HELD * np.array([item.high - item.low for item in inputs])
    stop = len(times)
    while stop:
        has_moved = (np.abs(values[:stop] - values[stop - 1]) > slack).any(axis=1)
        first = int(np.flatnonzero(has_moved).max(initial=-1)) + 1
        periods = (times[stop - 1] - times[first]) / period
        start = int(times.searchsorted(times[stop - 1] - period * min(0.8 * periods, _LONGEST_END)))
        if periods >= _SHORTEST_HOLD and stop - start >= _FEWEST_SNAPSHOTS:
            yield slice(start, stop)
        stop = first


def solver_points(model: Model, runs: Iterable[SolverRun]) -> list[SolverPoint]:
    """From runs that are `held_ends`. The means are over the last two thirds, and are held against the first two."""
    trained = _Statistics.of_training(model)
    points = []
    for run in runs:
        place = 1.5 * (run.times - run.times[0]) / np.ptp(run.times)
        windows = [np.sin(np.pi * np.clip(place - start, 0, 1)) ** 2 * np.gradient(run.times) for start in (0, 0.5)]
        inputs = {name: float(run.curves[name][-1]) for name in model.variables.inputs}
        point = SolverPoint(run.case, inputs, {}, {})
        curves = {ONE: np.ones(len(place))} | run.curves
        for formula, trained_swing in zip(_averaged(model), trained.swings, strict=True):
            if formula.name in curves:
                (earlier, _), (mean, swing) = (_mean_and_swing(formula, curves, window) for window in windows)
                slack = _SOLVER_OF_TRAINING * trained_swing + _SOLVER_OF_SWING * swing + 1e-9 * abs(mean)
                if abs(mean - earlier) <= slack:
                    point.means[formula.name] = mean
                    point.swings[formula.name] = swing
        points.append(point)
    return points
