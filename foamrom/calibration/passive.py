"""Calibrating a passive scalar's equation, on the flow that the snapshots show and the fitted model's modes hold."""

from dataclasses import dataclass, replace

import numpy as np

from foamrom.arrays import Floats
from foamrom.basis.training import Training
from foamrom.calibration.least_squares import calibrations, most_stable
from foamrom.calibration.regression import Calibrated, PooledRuns, time_derivatives
from foamrom.calibration.tuning import FIELD_RIDGE, PASSIVE_GROWTH, PASSIVE_PERIODS, WASHED_OUT
from foamrom.model.operators import Closure, OpenEquation, PassiveEquation
from foamrom.model.polynomial import Polynomial, monomial_places, products_of
from foamrom.model.trajectory import Trajectory
from foamrom.model.variables import Block
from foamrom.signals.period import swing_time


@dataclass(frozen=True, eq=False)
class PassiveFit:
    block: Block
    closure: Closure
    #: What the solver's steps add to the carriers, from 1, the inputs and the carriers: (carriers, those).
    advance: Floats
    period: float  # The flow's, or what stands in for it.
    validation_error: float
    #: Whether a disturbance of the scalar grows. It is linear, and so would go on growing.
    is_unstable: bool = False


def fit_passive(equation: PassiveEquation, training: Training, flow_runs: tuple[Trajectory, ...]) -> PassiveFit:
    """The `flow_runs` have the fitted model's states."""
    block = equation.galerkin_term.variables.blocks[0]
    runs = []
    squares = []
    for series, of_flow in zip(training.series, flow_runs, strict=True):
        reference = series.views[block.name].reference[series.windows.fit]
        runs.append(replace(series.run(of_flow.parameters), states=reference.states, carriers=of_flow.states))
        squares.append(reference.squares)
    period = training.time_scale or runs[0].period or swing_time(runs[0].times, runs[0].states)
    advance = equation.lead * _rates(runs, training.references)
    data = PooledRuns(runs, squares, training.references, period)
    term = carried_by(equation.galerkin_term, advance)

    def judged(one: Calibrated) -> tuple[PassiveFit, bool]:
        is_unstable = not growth(term, one.closure, data) < PASSIVE_GROWTH
        own = replace(block, modes=len(one.correction))
        return PassiveFit(own, one.closure, advance, period, one.validation_error, is_unstable), is_unstable

    return most_stable(calibrations(term, data, None), judged)


def growth(term: Polynomial, closure: Closure, data: PooledRuns) -> float:
    """Of a disturbance that is carried over the longest run's end again and again, in the later half of the laps."""
    modes = len(closure.correction)
    run = max(data.runs, key=lambda one: one.duration)
    first = int(run.times.searchsorted(run.times[-1] - PASSIVE_PERIODS / 4 * data.period))
    run = replace(run, states=run.states[:, :modes]).part(slice(min(first, len(run.times) - 2), None))
    size = max(float(np.linalg.norm(one.states, axis=1).max()) for one in data.runs)
    equation = OpenEquation(term, modes, run.parameters)
    disturbance = np.random.default_rng(0).normal(size=modes)
    factors = []
    for _ in range(max(round(PASSIVE_PERIODS * data.period / run.duration), 2)):
        disturbed = replace(run, states=run.states + size * disturbance / np.linalg.norm(disturbance))
        plain, moved = equation.follow([closure], [run, disturbed], data.references, data.period, 100 * size)
        disturbance = moved[0, -1] - plain[0, -1]
        factors.append(np.linalg.norm(disturbance) / size)
        if not 0 < factors[-1] < np.inf:
            return float(factors[-1])
        if np.prod(factors) < WASHED_OUT:
            return float(np.prod(factors))
    return float(np.prod(factors[len(factors) // 2 :]))


def _rates(runs: list[Trajectory], references: Floats) -> Floats:
    """The carriers' time derivatives, as far as they are linear in 1, the inputs and the carriers.

    The scalar meets the flow of a part of a time step earlier or later. This keeps its equation a polynomial.
    """
    features = []
    rates = []
    for run in runs:
        assert run.carriers is not None
        of_run, is_usable = time_derivatives(replace(run, states=run.carriers))
        inputs = [] if run.inputs is None else [run.inputs - references]
        features.append(np.column_stack([np.ones(len(run.times)), *inputs, run.carriers])[is_usable])
        rates.append(of_run[is_usable])
    design = np.vstack(features)
    sizes = np.linalg.norm(design, axis=0) + 1e-300
    return np.linalg.lstsq(design / sizes, np.vstack(rates), rcond=FIELD_RIDGE)[0].T / sizes


def carried_by(whole: Polynomial, advance: Floats) -> Polynomial:
    """With only as many carriers as `advance` has rows, and each moved on by it."""
    assert whole.variables.carrier
    variables = replace(whole.variables, carrier=replace(whole.variables.carrier, modes=len(advance)))
    term = whole.over(variables)
    of_flow = variables.of_block(whole.variables.carrier.name)[:, None]
    own = variables.of_basis[:, None]
    pairs = monomial_places(variables.count, 2, products_of(of_flow, own)).reshape(len(of_flow), len(own))
    added = advance.T @ term.tables[..., pairs[-len(advance) :]]
    tables = term.tables.copy()
    for places, columns in zip(pairs, np.moveaxis(added, 2, 0), strict=True):
        tables[..., places] += columns
    return replace(term, tables=tables)
