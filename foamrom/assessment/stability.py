"""The verdict on a model: does it stay with its data in the long run?"""

from dataclasses import dataclass, field
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from foamrom.arrays import Floats
from foamrom.assessment.fate import Fate, follow
from foamrom.assessment.limit_cycle import LimitCycle, find_cycle
from foamrom.assessment.tuning import (
    DISTANCE_TOLERANCE,
    ENERGY_TOLERANCE,
    HORIZON_TOLERANCE,
    PERIOD_TOLERANCE,
    RANDOM_DISTURBANCE,
    RANDOM_STARTS,
    SCALED_STARTS,
    WINDOWS,
)
from foamrom.model.rom import Model, run_freely
from foamrom.model.trajectory import Trajectory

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


def assess(model: Model, run: Trajectory, unseen: bool = True) -> Stability:
    """The fit judges its candidates without the `unseen` disturbances, so that they stay so."""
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
    own = follow(model, run.states[0], period, known=nearby)
    cycle = own.cycle or nearby

    def result(verdict: Verdict, detail: str) -> Stability:
        ratio = None if own.energy is None else own.energy / run.energy
        if cycle is None:
            return Stability(verdict, detail, energy_ratio=ratio)
        return Stability(
            verdict, detail, cycle.period, cycle.multipliers, ratio, orbit=cycle.states if own.cycle else None
        )

    if own.cycle is None or not _matches(own.cycle, run, period):
        verdict, what = _failure(own, run, period)
        return result(verdict, f"It {what}.")
    for label, state in starts:
        disturbed = follow(model, state, period, known=own.cycle)
        if disturbed.cycle is None or not _matches(disturbed.cycle, run, period):
            verdict, what = _failure(disturbed, run, period)
            return result(verdict, f"It holds the data's cycle, but from {label} it {what}.")
    return result(
        "attracting",
        f"From {len(starts)} disturbed states it returns to a cycle with "
        f"{own.cycle.energy / run.energy:.1%} of the data's energy "
        f"(largest Floquet multiplier {abs(own.cycle.multipliers[0]):.2g}).",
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
    verdict: Verdict = "decaying" if ratio < 0.5 else "drifting"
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
