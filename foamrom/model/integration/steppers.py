"""Time integration that always ends: with the states asked for, or with the time of a blow-up."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import cast

import numpy as np

from foamrom.arrays import Floats
from foamrom.errors import FoamromError
from foamrom.model.integration import kernels

# The compiled loops return this often, so that Ctrl-C works and a crawl is noticed.
_STEPS_PER_CALL = 5000
_MOST_EULER_STEPS = 1e10


class BlowUpError(FoamromError):
    """The solution left all bounds at `time`. `states` holds the rows asked for, NaN from then on."""

    def __init__(self, time: float, states: Floats) -> None:
        super().__init__(time, states)
        self.time = time
        self.states = states

    def __str__(self) -> str:
        return f"the model blows up at t = {self.time:.6g}: use another model or an earlier end time"


@dataclass(frozen=True)
class Stepping:
    """Adaptive to the tolerances, or explicit Euler with a step."""

    rtol: float = 0.0
    atol: float = 0.0
    step: float | None = None


@dataclass(frozen=True, eq=False)
class Problem:
    """da/dt = coefficients m(b) from `state` at `start_time`."""

    coefficients: Floats
    state: Floats
    start_time: float
    time_scale: float  # the shortest in which the state changes much
    bound: float  # of |a|, beyond which the run has blown up


def dormand_prince(problem: Problem, times: Floats, rtol: float, atol: float) -> Floats:
    """The states at ascending `times`, by adaptive steps that do not depend on those times."""
    elapsed, state, states = _begin(problem, times)
    t, row = 0.0, 0
    step = problem.time_scale * rtol**0.2
    # Far from the data a cubic model can stay finite but turn so stiff that it would never arrive.
    least_advance = 0.01 * _STEPS_PER_CALL * min(step, 0.1 * problem.time_scale)
    while row < len(times):
        before = t
        t, step, row, bounded = kernels.dormand_prince(
            problem.coefficients,
            state,
            t,
            step,
            elapsed,
            states,
            row,
            rtol,
            atol,
            problem.bound,
            _STEPS_PER_CALL,
        )
        if row < len(times) and (not bounded or t - before < least_advance):
            raise BlowUpError(problem.start_time + t, states)
    return states


def euler(problem: Problem, times: Floats, step: float) -> Floats:
    """The states at ascending `times`, by explicit Euler steps of one size."""
    elapsed, state, states = _begin(problem, times)
    if len(times) and elapsed[-1] > _MOST_EULER_STEPS * step:
        raise FoamromError(f"step = {step:g} would take {elapsed[-1] / step:.1e} steps: choose a larger one")
    done = row = 0
    while row < len(times):
        done, row, bounded = kernels.euler(
            problem.coefficients, state, done, step, elapsed, states, row, problem.bound, _STEPS_PER_CALL
        )
        if not bounded:
            raise BlowUpError(problem.start_time + done * step, states)
    return states


def _begin(problem: Problem, times: Floats) -> tuple[Floats, Floats, Floats]:
    """Time counts from the start, so that a late start costs no digits."""
    elapsed = np.maximum(times - problem.start_time, 0.0)
    states = np.full((len(times), len(problem.state)), np.nan)
    states[: elapsed.searchsorted(0.0, side="right")] = problem.state
    return elapsed, problem.state.copy(), states


def integrate(
    slope: Callable[[float, Floats], Floats],
    times: Floats,
    state: Floats,
    start: float,
    bound: float,
    stepping: Stepping,
    longest_step: float = np.inf,
    advance: Callable[[float], None] = lambda amount: None,
) -> Floats:
    """The same two methods for any da/dt = slope(t, a) that costs more than a call from Python."""
    from scipy.integrate import RK45

    states = np.full((len(times), len(state)), np.nan)
    row = int(np.searchsorted(times, start, side="right"))
    states[:row], now = state, start
    if row == len(times):
        return states
    if stepping.step and times[-1] - start > _MOST_EULER_STEPS * stepping.step:
        raise FoamromError(f"step = {stepping.step:g} would take too many steps: choose a larger one")
    solver = None if stepping.step else RK45(slope, start, state, times[-1], longest_step, stepping.rtol, stepping.atol)
    while row < len(times):
        before = now
        if solver is None:
            now, rate = now + cast(float, stepping.step), slope(now, state)
            earlier, state = state, state + (now - before) * rate
        elif solver.step() is None:
            now, state = solver.t, solver.y
        if now == before or not np.linalg.norm(state) <= bound:
            raise BlowUpError(before, states)
        reached = slice(row, row := int(np.searchsorted(times, now, side="right")))
        if reached.stop > reached.start:
            within = times[reached]
            states[reached] = solver.dense_output()(within).T if solver else earlier + np.outer(within - before, rate)
        advance(now - before)
    return states
