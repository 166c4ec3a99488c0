"""The methods of `steppers.py` for a da/dt that is costly, and takes the states of many runs at once, as rows."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from foamrom.arrays import Floats, Ints
from foamrom.model.integration.kernels import DENSE, ERROR, STAGES
from foamrom.model.integration.steppers import BlowUpError, Stepping, require_few_steps
from foamrom.progress import Advance

_NODES = STAGES.sum(axis=1)[:, None]
# A run whose step falls below this share of the first has turned so stiff that it would never arrive.
_LEAST_STEP = 1e-6


def _no_inputs(times: Floats, runs: Ints) -> Floats:
    return np.empty((*times.shape, 0))


@dataclass(frozen=True, eq=False)
class System:
    #: da/dt for rows of z without its 1.
    slope: Callable[[Floats], Floats]
    #: The inputs' part of z, at times of the shape (n, runs), for the runs with these numbers.
    given: Callable[[Floats, Ints], Floats] = _no_inputs
    longest_step: float = np.inf


def runge_kutta_step(slope: Callable[[int, Floats], Floats], states: Floats, step: Floats | float) -> Floats:
    """The classical method. `slope` is told how many half steps have passed."""
    first = slope(0, states)
    second = slope(1, states + step / 2 * first)
    third = slope(1, states + step / 2 * second)
    return states + step / 6 * (first + 2 * (second + third) + slope(2, states + step * third))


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
    elapsed, (count, r) = np.maximum(times - start_time, 0.0), starts.shape
    result, known = np.full((count, len(times), r), np.nan), int(elapsed.searchsorted(0.0, side="right"))
    result[:, :known] = starts[:, None]
    if known == len(times):
        return result
    require_few_steps(elapsed, stepping.step or np.inf)
    runs, now, states, lost = np.arange(count), np.zeros(count), starts, list[float]()

    def given(moments: Floats) -> Floats:
        return system.given(start_time + moments, runs)

    slopes = system.slope(np.hstack([given(now[None])[0], states]))
    steps = np.full(count, stepping.step or _first_step(states, slopes, stepping, elapsed[-1], system.longest_step))
    least, attempt = _LEAST_STEP * steps[0], _euler if stepping.step else _dormand_prince
    with np.errstate(all="ignore"):
        while len(runs):
            # Nothing is known of the inputs after the last time.
            steps = np.minimum(steps, elapsed[-1] - now) if not stepping.step else steps
            curve, new_slopes, errors = attempt(system.slope, given, now, steps[:, None], states, slopes, stepping)
            new, taken = curve[0] + curve[1], errors <= 1
            failed = np.where(taken, ~(np.sum(new**2, axis=1) <= bounds[runs] ** 2), steps < least)
            taken &= ~failed
            after = np.where(taken, np.where(steps == elapsed[-1] - now, elapsed[-1], now + steps), now)
            for k, rows in enumerate(map(slice, *elapsed.searchsorted([now, after], side="right").tolist())):
                if rows.stop > rows.start:
                    result[runs[k], rows] = _shapes((elapsed[rows] - now[k]) / steps[k])[:, : len(curve)] @ curve[:, k]
            advance(float(np.sum(after - now)))
            states, slopes = np.where(taken[:, None], new, states), np.where(taken[:, None], new_slopes, slopes)
            if not stepping.step:
                steps = np.minimum(steps * np.fmax(np.minimum(0.9 * errors**-0.2, 5.0), 0.2), system.longest_step)
            now, going = after, ~failed & (after < elapsed[-1])
            if not going.all():
                lost += now[failed].tolist()
                runs, now, steps, states, slopes = (part[going] for part in (runs, now, steps, states, slopes))
    if lost:
        raise BlowUpError(start_time + min(lost), result)
    return result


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
    slope: _Function, given: _Function, now: Floats, h: Floats, states: Floats, slopes: Floats, _: Stepping
) -> _Attempt:
    ahead = slope(np.hstack([given(now + h.T)[0], states + h * slopes]))
    return np.array([states, h * slopes]), ahead, np.zeros(len(now))


def _dormand_prince(
    slope: _Function, given: _Function, now: Floats, h: Floats, states: Floats, slopes: Floats, stepping: Stepping
) -> _Attempt:
    inputs, k = given(now + _NODES * h.T), np.zeros((7, *states.shape))
    k[0], flat = slopes, k.reshape(7, -1)
    for stage, weights in enumerate(STAGES):
        change = h * (weights @ flat[:6]).reshape(states.shape)
        k[stage + 1] = slope(np.concatenate([inputs[stage], states + change], axis=1))
    scales = stepping.atol + stepping.rtol * np.maximum(np.abs(states), np.abs(states + change))
    errors = np.sqrt(np.mean((h * (ERROR @ flat).reshape(states.shape) / scales) ** 2, axis=1))
    quadratic, quartic = h * slopes - change, h * (DENSE @ flat).reshape(states.shape)
    return np.array([states, change, quadratic, change - h * k[6] - quadratic, quartic]), k[6], errors
