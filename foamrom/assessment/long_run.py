"""The verdict on a model: does it stay with its data in the long run?"""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from foamrom.arrays import Floats
from foamrom.assessment.fate import LAP, Fate, LimitCycle, fate_of, find_cycle, follow, laps, measured_fate
from foamrom.assessment.tuning import (
    AT_REST,
    DECAYED,
    DISTANCE_TOLERANCE,
    ENERGY_TOLERANCE,
    HELD_PERIODS,
    HORIZON_TOLERANCE,
    LONG_RUN,
    LONG_RUN_DISTURBANCE,
    LONG_RUNS,
    PERIOD_TOLERANCE,
    RANDOM_DISTURBANCE,
    RANDOM_STARTS,
    SAMPLES,
    SCALED_STARTS,
    WINDOWS,
)
from foamrom.model.inputs import Signals
from foamrom.model.rom import Model, run_freely
from foamrom.model.trajectory import Trajectory, fluctuation_energy
from foamrom.model.tuning import INPUT_SLACK, STATE_SLACK, TRIAL_RTOL
from foamrom.progress import listener

Verdict = Literal["attracting", "drifting", "decaying", "blowing up"]


@dataclass(frozen=True, eq=False)
class Stability:
    verdict: Verdict
    detail: str
    period: float | None = None  # of the model's cycle
    # Its Floquet multipliers, largest first, without the trivial 1: all inside the unit circle if stable.
    multipliers: NDArray[np.complex128] = field(default_factory=lambda: np.zeros(0, dtype=complex))
    energy_ratio: float | None = None  # the model's fluctuation energy in the long run over the data's
    horizon: float | None = None  # for data with no period: how long the error stays below 10%
    orbit: Floats | None = None  # the stable cycle that a run from the data ends on, (n, r)
    # Of a calibrated model's long runs, after their first lap: the mean state, and the fluctuation energy.
    mean: Floats | None = None
    energy: float | None = None


def assess(model: Model, run: Trajectory, unseen: bool = True) -> Stability:
    """A model is held to what it learned from: the range of pooled runs, or else the `run`'s own cycle or way.

    The fit judges its candidates without the `unseen` disturbances, so that they stay so.
    """
    if model.experience.calibration:
        return assess_long_run(model, model.experience.runs)
    if run.period is None:
        return _assess_transient(model, run)
    starts = [(f"{factor} times the initial state", factor * run.states[0]) for factor in SCALED_STARTS]
    starts += [("a random disturbance", state) for state in _disturbed_states(run)] if unseen else []
    return _assess_periodic(model, run, run.period, starts)


def _disturbed_states(run: Trajectory) -> Floats:
    """States of the data, each moved in a random direction in which every mode takes part by its own size."""
    random = np.random.default_rng(0)
    moves = random.normal(size=(RANDOM_STARTS, run.states.shape[1])) * run.states.std(axis=0)
    moves *= RANDOM_DISTURBANCE * run.amplitude / np.linalg.norm(moves, axis=1, keepdims=True)
    return run.states[random.integers(len(run.states), size=RANDOM_STARTS)] + moves


def free_run(model: Model, run: Trajectory, rtol: float = 1e-8) -> Floats:
    """The model's states at the run's times, from its first state; NaN after a blow-up."""
    return run_freely(model, model.start_time + (run.times - run.times[0]), run.states[0], rtol=rtol).states


def _assess_periodic(model: Model, run: Trajectory, period: float, starts: list[tuple[str, Floats]]) -> Stability:
    nearby = find_cycle(model, run.states[0], period)
    undisturbed = follow(model, run.states[0], period, known=nearby)
    cycle = undisturbed.cycle or nearby

    def result(verdict: Verdict, detail: str) -> Stability:
        ratio = None if undisturbed.energy is None else undisturbed.energy / run.energy
        if cycle is None:
            return Stability(verdict, detail, energy_ratio=ratio)
        return Stability(
            verdict, detail, cycle.period, cycle.multipliers, ratio, orbit=cycle.states if undisturbed.cycle else None
        )

    if undisturbed.cycle is None or not _matches(undisturbed.cycle, run, period):
        verdict, what = _failure(undisturbed, run, period)
        return result(verdict, f"It {what}.")
    for label, state in starts:
        disturbed = follow(model, state, period, known=undisturbed.cycle)
        if disturbed.cycle is None or not _matches(disturbed.cycle, run, period):
            verdict, what = _failure(disturbed, run, period)
            return result(verdict, f"It holds the data's cycle, but from {label} it {what}.")
    return result(
        "attracting",
        f"From {len(starts)} disturbed states it returns to a cycle with "
        f"{undisturbed.cycle.energy / run.energy:.1%} of the data's energy "
        f"(largest Floquet multiplier {abs(undisturbed.cycle.multipliers[0]):.2g}).",
    )


def _matches(cycle: LimitCycle, run: Trajectory, period: float) -> bool:
    return (
        abs(cycle.energy / run.energy - 1) < ENERGY_TOLERANCE
        and abs(cycle.period / period - 1) < PERIOD_TOLERANCE
        and cycle.distance(run.states[:: 1 + len(run.states) // 50]) < DISTANCE_TOLERANCE
    )


def _failure(fate: Fate, run: Trajectory, period: float) -> tuple[Verdict, str]:
    periods = f"{fate.duration / period:.{0 if fate.duration > 10 * period else 1}f} periods"
    if fate.energy is None:
        return "blowing up", f"blows up after {periods}"
    if fate.point is not None:
        return "decaying", f"dies down to a steady state within {periods}"
    ratio = fate.energy / run.energy
    verdict: Verdict = "decaying" if ratio < DECAYED else "drifting"
    if fate.cycle is None:
        return verdict, f"is on no stable cycle after {periods}, with {ratio:.0%} of the data's energy"
    return verdict, (
        f"moves to another cycle, with {ratio:.0%} of the data's energy "
        f"and {fate.cycle.period / period:.1%} of its period"
    )


def _assess_transient(model: Model, run: Trajectory) -> Stability:
    close = np.linalg.norm(free_run(model, run) - run.states, axis=1) < HORIZON_TOLERANCE * run.amplitude
    horizon = float(run.times[np.cumprod(close).sum() - 1] - run.times[0])
    extent = f"the whole fit window ({horizon:.3g} s)" if close.all() else f"{horizon:.3g} s"
    verdict, what = _transient_end(model, run)
    detail = f"It follows the data within {HORIZON_TOLERANCE:.0%} for {extent}, and {what}."
    return Stability(verdict, detail, horizon=horizon)


def _transient_end(model: Model, run: Trajectory) -> tuple[Verdict, str]:
    fate = follow(model, run.states[0], run.duration / 4, 4 * WINDOWS)
    if fate.energy is None:
        return "blowing up", f"blows up after {fate.duration:.3g} s"
    if fate.point is None:
        if run.regime == "settling":
            return "drifting", "keeps moving, although the data settle"
        return "drifting", "stays bounded after that, but the data cannot confirm where it goes"
    if run.regime != "settling":
        return "decaying", "dies down to a steady state, although the data do not"
    goal, doubt = _destination(run)
    miss = float(np.linalg.norm(fate.point - goal))
    if miss < HORIZON_TOLERANCE * run.amplitude + doubt:
        return "attracting", "settles on a steady state near where the data are heading"
    return (
        "drifting",
        f"settles {miss / run.amplitude:.0%} of the data's amplitude from where they are heading",
    )


def _destination(run: Trajectory) -> tuple[Floats, float]:
    """Where a settling run ends if it keeps slowing down at its last rate, and the doubt about that."""
    times = run.times[-1] - run.duration * np.array([0.3, 0.15, 0.0])
    states = np.array([np.interp(times, run.times, values) for values in run.states.T]).T
    earlier, later = np.diff(states, axis=0)
    ratio = np.clip(later @ earlier / (earlier @ earlier or 1.0), 0.0, 0.9)
    remaining = later * ratio / (1 - ratio)
    return states[-1] + remaining, 0.5 * float(np.linalg.norm(remaining))


def assess_long_run(model: Model, runs: Sequence[Trajectory]) -> Stability:
    """A thousand periods in all, under the training's signals, forwards and backwards, and their extremes held."""
    under = " under inputs within their range" if model.inputs else ""
    farthest = 0.0
    late = []
    signals = _long_signals(model, runs)
    sizes = np.vstack([run.states for run in runs]).std(axis=0)
    moves = LONG_RUN_DISTURBANCE * sizes * np.random.default_rng(0).normal(size=(LONG_RUNS, model.modes))
    moves[0] = 0.0
    with listener().task("Following the model for a thousand periods", LONG_RUN) as advance:
        for times, states in laps(model, model.initial_state + moves, signals, LONG_RUN // LONG_RUNS, TRIAL_RTOL):
            lost = np.flatnonzero(np.isnan(states).any(axis=(0, 2)))
            if len(lost):
                periods = times[lost[0]] / model.swing_time
                return Stability("blowing up", f"It blows up after {periods:.0f} periods{under}.")
            # The disturbed runs have the first lap to come back.
            judged = states if times[0] else states[:1]
            farthest = max(farthest, float(model.experience.coverage.distances(judged).max()))
            late += [states[:, :: SAMPLES // 8].reshape(-1, model.modes)] if times[0] else []
            advance(LAP * LONG_RUNS)
    fate = measured_fate(model, times, states[0])
    bounded = f"It stays bounded for {LONG_RUN:,} periods in {LONG_RUNS} runs{under}"
    if lasting := _lasting_energy(model, runs[0]):
        # Inputs that vary would keep even a dead model moving.
        energy = (fate_of(model) if model.inputs else fate).energy
        # Without a period, the data tell only that the flow does not come to rest.
        if energy is not None and (ratio := energy / lasting) < (DECAYED if runs[0].period else AT_REST**2):
            detail = f"{bounded}, but left to itself it dies down to {ratio:.0%} of the data's energy."
            return Stability("decaying", detail, energy_ratio=ratio)
    if farthest > 2 * STATE_SLACK:
        return Stability("drifting", f"{bounded}, but goes {farthest:.1f} times as far out as the training data.")
    detail = f"{bounded}, and stays with the training data."
    if model.inputs or not fate.cycle or not runs[0].period:
        visited = np.vstack(late)
        return Stability("attracting", detail, mean=visited.mean(axis=0), energy=fluctuation_energy(visited))
    ratio = fate.cycle.energy / runs[0].energy
    return Stability("attracting", detail, fate.cycle.period, energy_ratio=ratio, orbit=fate.cycle.states)


def _lasting_energy(model: Model, run: Trajectory) -> float:
    """That of the swing which the run keeps up by itself at its end. It is 0 if the run settles or is driven."""
    slack = [INPUT_SLACK * (item.high - item.low) for item in model.inputs]
    if run.regime in ("settling", "driven") or (run.inputs is not None and any(np.ptp(run.inputs, axis=0) > slack)):
        return 0.0
    energy = run.energy if run.period else fluctuation_energy(run.states[run.times >= run.times[-1] - model.swing_time])
    return energy if np.sqrt(2 * energy) > AT_REST * model.state_size else 0.0


def _long_signals(model: Model, runs: Sequence[Trajectory]) -> list[Signals]:
    """For each long run. They are the parts of one long signal. A model that knows only one cycle gets that."""
    records = [(np.diff(run.times), run.inputs) for run in runs if run.inputs is not None]
    varying = [number for number, item in enumerate(model.inputs) if item.high > item.low]
    if all(map(model.experience.knows_one_cycle, varying)):
        return [model.signals(None, np.empty(0))] * LONG_RUNS
    period = model.swing_time
    pieces = []
    for gaps, recorded in records:
        pieces += [(gaps, recorded), (gaps[::-1], recorded[::-1])]
    for ends in ([item.low for item in model.inputs], [item.high for item in model.inputs]):
        pieces.append((np.full(8 * HELD_PERIODS, period / 8), np.tile(ends, (8 * HELD_PERIODS + 1, 1))))
    # From one piece to the next, the inputs take a period, or longer if they never changed so fast in training.
    fastest = np.max([np.abs(np.diff(recorded, axis=0).T / gaps).max(axis=1) for gaps, recorded in records], axis=0)
    fastest[fastest == 0] = np.inf
    ramp = np.sin(np.linspace(0, np.pi / 2, 17)[1:, None]) ** 2
    endless = itertools.cycle(pieces)
    times = [np.array([model.start_time])]
    values = [model.initial_inputs[None]]

    def append(gaps: Floats, piece: Floats) -> None:
        change = piece[0] - values[-1][-1]
        length = np.clip(np.pi / 2 * np.max(np.abs(change) / fastest), period, HELD_PERIODS * period)
        times.append(times[-1][-1] + np.cumsum(np.append(np.full(len(ramp), length / len(ramp)), gaps)))
        values.append(np.vstack([values[-1][-1] + ramp * change, piece[1:]]))

    starts = []
    for _ in range(LONG_RUNS):
        starts.append(times[-1][-1])
        while times[-1][-1] < starts[-1] + period * LONG_RUN / LONG_RUNS:
            append(*next(endless))
        append(np.empty(0), model.initial_inputs[None])
    whole = Signals.through(np.concatenate(times), np.vstack(values))
    return [replace(whole, lead=start - model.start_time) for start in starts]
