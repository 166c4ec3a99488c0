"""Time integration that always ends: with the states asked for, or with the time of a blow-up.

`integrate` serves every model and the general APG. `runge_kutta` takes fixed steps, for whoever shares them among many
runs or needs the inputs only at known times.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from foamrom.arrays import Floats, Ints
from foamrom.errors import FoamromError
from foamrom.model import kernels
from foamrom.model.kernels import DENSE, ERROR, STAGES
from foamrom.model.tuning import STABLE_STEP, STEPS_PER_PERIOD
from foamrom.progress import Advance

# The compiled loops return this often, so that Ctrl-C works and a crawl is noticed.
_STEPS_PER_CALL = 5000
_MOST_EULER_STEPS = 1e10
# A run whose step falls below this share of the first has turned so stiff that it would never arrive.
_LEAST_STEP = 1e-6
_NODES = STAGES.sum(axis=1)[:, None]


class BlowUpError(FoamromError):
    """The solution left all bounds at `time`. `states` holds the rows asked for, NaN from then on."""

    def __init__(self, time: float, states: Floats) -> None:
        super().__init__(time, states)
        self.time = time
        self.states = states

    def __str__(self) -> str:
        return f"the model blows up at t = {self.time:.6g}: use another model or an earlier end time"


@dataclass(frozen=True, eq=False)
class FreeRun:
    """A model left to itself."""

    states: Floats  # NaN after a blow-up
    blow_up_time: float | None


def until_blow_up(run: Callable[[], Floats]) -> FreeRun:
    try:
        return FreeRun(run(), None)
    except BlowUpError as error:
        return FreeRun(error.states, error.time)


@dataclass(frozen=True)
class Stepping:
    """Dormand and Prince's adaptive steps to the tolerances, or explicit Euler with a step."""

    rtol: float = 0.0
    atol: float = 0.0
    step: float | None = None


def _no_inputs(times: Floats, runs: Ints) -> Floats:
    return np.empty((*times.shape, 0))


@dataclass(frozen=True, eq=False)
class System:
    #: da/dt for rows of z without its 1.
    slope: Callable[[Floats], Floats]
    #: The inputs' part of z, at times of the shape (n, runs), for the runs with these numbers.
    given: Callable[[Floats, Ints], Floats] = _no_inputs
    longest_step: float = np.inf
    #: A small polynomial without inputs, from `kernels.in_lanes`. Python would take far longer than its arithmetic,
    #: so its steps are taken by a compiled loop, which starts from the shortest time in which the state changes much.
    table: Floats | None = None
    time_scale: float = 1.0


def integrate(
    system: System,
    times: Floats,
    starts: Floats,
    start_time: float,
    bounds: Floats,
    stepping: Stepping,
    advance: Advance = lambda amount: None,
) -> Floats:
    """From each of the `starts`: shape (runs, times, r). Each run takes the steps that it would take alone."""
    # Time counts from the start, so that a late start costs no digits.
    elapsed = np.maximum(times - start_time, 0.0)
    result = np.full((len(starts), len(times), starts.shape[1]), np.nan)
    result[:, : elapsed.searchsorted(0.0, side="right")] = starts[:, None]
    if not elapsed.any():
        return result
    if stepping.step and elapsed[-1] > _MOST_EULER_STEPS * stepping.step:
        count = elapsed[-1] / stepping.step
        raise FoamromError(f"step = {stepping.step:g} would take {count:.1e} steps: choose a larger one")
    if system.table is None:
        lost = _step_rows(system, stepping, start_time, elapsed, starts, bounds, result, advance)
    else:
        runs = zip(starts, bounds, result, strict=True)
        ends = (_step_compiled(system, stepping, elapsed, start.copy(), bound, out) for start, bound, out in runs)
        lost = [end for end in ends if end is not None]
    if lost:
        raise BlowUpError(start_time + min(lost), result)
    return result


def _step_compiled(
    system: System, stepping: Stepping, elapsed: Floats, state: Floats, bound: float, out: Floats
) -> float | None:
    """Fills `out` for one run. Returns when it blew up, if it did."""
    assert system.table is not None
    now = 0.0
    row = 0
    step = stepping.step or system.time_scale * stepping.rtol**0.2
    # Far from the data a cubic model can stay finite but turn so stiff that it would never arrive.
    least_advance = 0.01 * _STEPS_PER_CALL * min(step, 0.1 * system.time_scale)
    while row < len(elapsed):
        before = now
        common = system.table, state, now, step, elapsed, out, row, bound, _STEPS_PER_CALL
        if stepping.step:
            now, row, is_bounded = kernels.euler(*common)
        else:
            now, step, row, is_bounded = kernels.dormand_prince(*common, stepping.rtol, stepping.atol)
        if row < len(elapsed) and (not is_bounded or now - before < least_advance):
            return now
    return None


def _step_rows(
    system: System,
    stepping: Stepping,
    start_time: float,
    elapsed: Floats,
    states: Floats,
    bounds: Floats,
    result: Floats,
    advance: Advance,
) -> list[float]:
    """Fills `result` for all runs together, which share each call of the slope. Returns the times of the blow-ups."""
    runs = np.arange(len(states))
    now = np.zeros(len(states))
    end = elapsed[-1]
    lost: list[float] = []

    def inputs_at(moments: Floats) -> Floats:
        return system.given(start_time + moments, runs)

    slopes = system.slope(np.hstack([inputs_at(now[None])[0], states]))
    steps = np.full(len(runs), stepping.step or _first_step(states, slopes, stepping, end, system.longest_step))
    least_step = _LEAST_STEP * steps[0]
    attempt = _euler if stepping.step else _dormand_prince
    with np.errstate(all="ignore"):
        while len(runs):
            if not stepping.step:  # Nothing is known of the inputs after the last time.
                steps = np.minimum(steps, end - now)
            curve, new_slopes, errors = attempt(system.slope, inputs_at, now, steps[:, None], states, slopes, stepping)
            new = curve[0] + curve[1]
            failed = np.where(errors <= 1, ~(np.sum(new**2, axis=1) <= bounds[runs] ** 2), steps < least_step)
            taken = (errors <= 1) & ~failed
            after = np.where(taken, np.where(steps == end - now, end, now + steps), now)
            first, last = elapsed.searchsorted([now, after], side="right")
            # The times that the steps have passed, each with its run.
            if len(k := np.repeat(np.arange(len(runs)), last - first)):
                rows = np.arange(len(k)) + (last - np.cumsum(last - first))[k]
                shapes = _shapes((elapsed[rows] - now[k]) / steps[k])[:, None, : len(curve)]
                result[runs[k], rows] = (shapes @ curve[:, k].swapaxes(0, 1))[:, 0]
            advance(float(np.sum(after - now)))
            now = after
            states = np.where(taken[:, None], new, states)
            slopes = np.where(taken[:, None], new_slopes, slopes)
            if not stepping.step:
                steps = np.minimum(steps * np.fmax(np.minimum(0.9 * errors**-0.2, 5.0), 0.2), system.longest_step)
            going = ~failed & (now < end)
            if not going.all():
                lost += now[failed].tolist()
                runs, now, steps, states, slopes = (part[going] for part in (runs, now, steps, states, slopes))
    return lost


def _first_step(states: Floats, slopes: Floats, stepping: Stepping, span: float, longest: float) -> float:
    if longest < np.inf:
        return longest / 4
    rate = float(np.linalg.norm(slopes) / (np.linalg.norm(states) or 1.0))
    return stepping.rtol**0.2 / max(rate, 1 / span)


def _shapes(x: Floats) -> Floats:
    """Of the dense output, over the share x of a step."""
    bump = x * (1 - x)
    return np.array([x**0, x, bump, x * bump, bump * bump]).T


_Function = Callable[[Floats], Floats]
#: The factors of `_shapes`, the slopes at the step's end, and the errors over the tolerance.
_Attempt = tuple[Floats, Floats, Floats]


def _euler(
    slope: _Function, inputs_at: _Function, now: Floats, h: Floats, states: Floats, slopes: Floats, _: Stepping
) -> _Attempt:
    ahead = slope(np.hstack([inputs_at(now + h.T)[0], states + h * slopes]))
    return np.array([states, h * slopes]), ahead, np.zeros(len(now))


def _dormand_prince(
    slope: _Function, inputs_at: _Function, now: Floats, h: Floats, states: Floats, slopes: Floats, stepping: Stepping
) -> _Attempt:
    inputs = inputs_at(now + _NODES * h.T)
    k = np.zeros((7, *states.shape))
    k[0] = slopes
    flat = k.reshape(7, -1)
    for stage, weights in enumerate(STAGES):
        change = h * (weights @ flat[:6]).reshape(states.shape)
        k[stage + 1] = slope(np.concatenate([inputs[stage], states + change], axis=1))
    scales = stepping.atol + stepping.rtol * np.maximum(np.abs(states), np.abs(states + change))
    errors = np.sqrt(np.mean((h * (ERROR @ flat).reshape(states.shape) / scales) ** 2, axis=1))
    quadratic = h * slopes - change
    quartic = h * (DENSE @ flat).reshape(states.shape)
    return np.array([states, change, quadratic, change - h * k[6] - quadratic, quartic]), k[6], errors


def runge_kutta_step(slope: Callable[[int, Floats], Floats], states: Floats, step: Floats | float, n: int) -> Floats:
    """The classical method's step after n others. `slope` is told how many half steps have passed."""
    first = slope(2 * n, states)
    second = slope(2 * n + 1, states + step / 2 * first)
    third = slope(2 * n + 1, states + step / 2 * second)
    return states + step / 6 * (first + 2 * (second + third) + slope(2 * n + 2, states + step * third))


def runge_kutta(
    slope: Callable[[int, Floats], Floats],
    starts: Floats,
    step: Floats | float,
    count: int,
    bound: float = np.inf,
    bounded: slice = slice(None),
) -> Floats:
    """The `starts` (..., n) and the states after each step, (count + 1, ..., n).

    A run is NaN once its `bounded` entries pass the bound.
    """
    result = np.full((count + 1, *starts.shape), np.nan)
    result[0] = starts
    with np.errstate(all="ignore"):
        for n, states in enumerate(result[:-1]):
            new = runge_kutta_step(slope, states, step, n)
            alive = np.vecdot(new[..., bounded], new[..., bounded]) < bound**2
            if not alive.any():
                break
            np.copyto(result[n + 1], new, where=alive[..., None])
    return result


def fastest_rate(jacobians: Floats) -> float:
    """The largest spectral radius among matrices (..., r, r)."""
    return float(np.abs(np.linalg.eigvals(jacobians)).max())


def stable_step(jacobians: Floats, period: float) -> float:
    """A Runge-Kutta step that follows the waves, and is inside the method's stability limit."""
    return period / float(np.clip(fastest_rate(jacobians) * period / STABLE_STEP, *STEPS_PER_PERIOD))


def between_steps(states: Floats, places: Floats) -> Floats:
    """The quintic through the six nearest steps. Unlike a spline's, its NaN stay where they are."""
    points = min(6, len(states))
    first = np.clip(places.astype(int) - points // 2 + 1, 0, len(states) - points)
    column = (-1, *[1] * (states.ndim - 1))
    result = np.zeros((len(places), *states.shape[1:]))
    for k in range(points):
        weights = np.prod([(places - first - other) / (k - other) for other in range(points) if other != k], axis=0)
        result += weights.reshape(column) * states[first + k]
    return np.where((places == 0).reshape(column), states[0], result)
