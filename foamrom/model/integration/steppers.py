"""Time integration of a polynomial model that always ends: with the states asked for, or with the time of a blow-up."""

from dataclasses import dataclass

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
    """A polynomial model from `state` at `start_time`."""

    table: Floats  # from `kernels.in_lanes`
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
            problem.table,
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
    require_few_steps(elapsed, step)
    done = row = 0
    while row < len(times):
        done, row, bounded = kernels.euler(
            problem.table, state, done, step, elapsed, states, row, problem.bound, _STEPS_PER_CALL
        )
        if not bounded:
            raise BlowUpError(problem.start_time + done * step, states)
    return states


def require_few_steps(elapsed: Floats, step: float) -> None:
    if len(elapsed) and elapsed[-1] > _MOST_EULER_STEPS * step:
        raise FoamromError(f"step = {step:g} would take {elapsed[-1] / step:.1e} steps: choose a larger one")


def _begin(problem: Problem, times: Floats) -> tuple[Floats, Floats, Floats]:
    """Time counts from the start, so that a late start costs no digits."""
    elapsed = np.maximum(times - problem.start_time, 0.0)
    states = np.full((len(times), len(problem.state)), np.nan)
    states[: elapsed.searchsorted(0.0, side="right")] = problem.state
    return elapsed, problem.state.copy(), states
