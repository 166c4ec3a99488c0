"""Models with inputs from data alone. Each is tried over a grid of its settings, and gives every forecast."""

from collections.abc import Callable, Iterator, Sequence
from itertools import product

import numpy as np
import opinf
from pydmd import DMDc
from scipy.interpolate import CubicSpline

from foamrom.arrays import Floats

#: Times in periods, states (M, r) of order one, and inputs (M, k) of order one.
Run = tuple[Floats, Floats, Floats]
#: The states at a run's times, from its first state and its inputs. NaN after a blow-up.
Forecast = Callable[[Run], Floats]
#: Of the linear models.
_MODES = (16, 32, 64, 96)


def inferred(runs: Sequence[Run], modes: Sequence[int] = _MODES) -> Iterator[tuple[int, Forecast]]:
    """opinf's linear and quadratic models, with their mode counts. The inputs' rates are inputs too."""
    weights = (1e-3, 1e-2, 1e-1, 1.0, 10.0)
    grid = [(r, "cAB", weight, 0.0) for r, weight in product(modes, weights)]
    grid += [(r, "cAHBN", *pair) for r in (8, 16, 24, 32) for pair in product(weights[1:4], weights[2:])]
    for r, form, linear, quadratic in grid:
        states = np.vstack([a[3:-3, :r] for _, a, _ in runs]).T
        rates = np.hstack([opinf.ddt.ddt_uniform(a[:, :r].T, t[1] - t[0], 6)[:, 3:-3] for t, a, _ in runs])
        inputs = np.vstack([with_rates(t, g)(t)[3:-3] for t, _, g in runs]).T
        sizes = {"c": 1, "A": r, "H": r * (r + 1) // 2, "B": len(inputs), "N": r * len(inputs)}
        ridge = np.concatenate([np.full(sizes[letter], quadratic if letter in "HN" else linear) for letter in form])
        model = opinf.models.ContinuousModel(form, solver=opinf.lstsq.TikhonovSolver(ridge, method="normal"))
        yield r, _stepped(model.fit(states, rates, inputs), r)


def with_rates(times: Floats, inputs: Floats) -> Callable[[Floats], Floats]:
    curve = CubicSpline(times, inputs)
    return lambda at: np.concatenate([curve(at), curve(at, 1) / (2 * np.pi)], axis=-1)


def _stepped(model: opinf.models.ContinuousModel, r: int) -> Forecast:
    """By Runge-Kutta steps, since solve_ivp creeps for minutes into each blow-up."""

    def forecast(run: Run) -> Floats:
        times, states = run[0], np.full((len(run[0]), r), np.nan)
        states[0], step = run[1][0, :r], times[1] - times[0]
        given = with_rates(times, run[2])(times[:, None] + step * np.array([0, 0.5, 0.5, 1]))
        for n, state in enumerate(states[:-1]):
            slopes = [np.zeros(r)]
            for share, inputs in zip((0, 0.5, 0.5, 1), given[n], strict=True):
                slopes.append(model.rhs(0, state + share * step * slopes[-1], lambda _, inputs=inputs: inputs))
            states[n + 1] = state + step / 6 * np.array([0, 1, 2, 2, 1]) @ slopes
            if np.abs(states[n + 1]).max() > 100:
                break
        return states

    return forecast


def with_control(runs: Sequence[Run], modes: Sequence[int] = _MODES) -> Iterator[tuple[int, Forecast]]:
    """PyDMD's DMDc, on the runs end to end at one time step, with a constant among the inputs.

    It takes one sequence, so each join between two runs gets an input of its own, which absorbs the jump.
    """
    step = runs[-1][0][1] - runs[-1][0][0]

    def resampled(run: Run) -> tuple[Floats, Floats, Floats]:
        times = np.arange(run[0][0], run[0][-1] + step, step)
        given = np.column_stack([np.ones(len(times)), with_rates(run[0], run[2])(times)])
        return times, CubicSpline(run[0], run[1])(times), given

    _, states, given = zip(*map(resampled, runs), strict=True)
    joins = np.arange(sum(map(len, states)))[:, None] == np.cumsum(list(map(len, states)))[:-1] - 1
    for r, share in product((8, *modes), (1.0, 0.75)):
        inputs = np.hstack([np.vstack(given), joins])
        dmd = DMDc(svd_rank=-1, svd_rank_omega=int(share * r) + inputs.shape[1])
        dmd.fit(np.vstack(states)[:, :r].T, inputs[:-1].T)
        matrix = dmd.basis @ dmd.operator.as_numpy_array @ dmd.basis.T

        def forecast(run: Run, r: int = r, matrix: Floats = matrix, control: Floats = dmd.B) -> Floats:
            (times, _, given), found = resampled(run), [run[1][0, :r]]
            for inputs in given[:-1]:
                found.append(np.clip(matrix @ found[-1] + control[:, : len(inputs)] @ inputs, -100, 100))
            return CubicSpline(times, found)(run[0])

        yield r, forecast
