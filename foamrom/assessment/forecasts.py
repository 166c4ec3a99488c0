"""What a model can promise of a flow that does not repeat: forecasts for a while, and after that its statistics.

Such a flow magnifies any error, so one free run over the whole record says nothing of the model.
"""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from foamrom.arrays import Floats
from foamrom.assessment.long_run import Stability
from foamrom.assessment.measures import by_itself
from foamrom.assessment.statistics import StateMoments, state_differences
from foamrom.assessment.tuning import (
    FORECAST_PERIODS,
    FORECAST_STARTS,
    LOST_FORECAST,
    RECORD_PARTS,
    SAMPLING_SLACK,
    WANTED_ENERGY,
    WANTED_MEAN,
)
from foamrom.basis.training import Reference, Series, Training
from foamrom.model.free_runs import along_pieces, plain_runs
from foamrom.model.rom import Model
from foamrom.model.tuning import TRIAL_RTOL


@dataclass(frozen=True)
class Forecasts:
    """From many of the held-out snapshots. An error is that of the field, over the record's RMS fluctuation."""

    starts: int
    #: The time since the start, and the RMS error then.
    leads: list[float]
    errors: list[float]
    #: The flow's period, or what stands in for it; and the error after that time, if the snapshots last so long.
    period: float
    error_after_period: float | None
    #: When the error reaches `LOST_FORECAST`. None if the last of the `leads` comes first.
    horizon: float | None


@dataclass(frozen=True)
class Climate:
    """By how much a long run's statistics differ from the record's, and how well the record tells its own.

    The mean counts in RMS fluctuations. The latter two are what the record's halves are likely to differ by.
    """

    mean_error: float
    energy_error: float
    mean_sampling: float
    energy_sampling: float

    @property
    def misfit(self) -> float:
        """The larger of the errors, each over what is wanted or else over what the record can tell."""
        of_mean = self.mean_error / max(self.mean_sampling, WANTED_MEAN)
        return max(of_mean, self.energy_error / max(self.energy_sampling, WANTED_ENERGY))

    @property
    def shortfall(self) -> float:
        """How many times as long the record should be. A sampling error falls with the root of that."""
        return max(self.mean_sampling / WANTED_MEAN, self.energy_sampling / WANTED_ENERGY) ** 2


def does_not_repeat(training: Training) -> bool:
    """Whether the model is one of a flow that wanders by itself."""
    return training.decisions.has_spare_modes and all(one.windows.regime == "irregular" for one in training.series)


def forecasts(model: Model, training: Training) -> Forecasts | None:
    """Of the case that holds the result. None if too few of its snapshots are held out."""
    series = training.own
    held_out = series.windows.held_out
    times = series.seconds
    if held_out.stop - held_out.start < 4:
        return None
    step = float(np.median(np.diff(times[held_out])))
    count = min(2 * (held_out.stop - held_out.start) // 3, round(FORECAST_PERIODS * model.swing_time / step))
    firsts = np.unique(np.linspace(held_out.start, held_out.stop - 1 - count, FORECAST_STARTS).round().astype(int))
    spans = [slice(first, first + count + 1) for first in firsts.tolist()]
    record = series.run({}, slice(0, held_out.stop))
    runs = along_pieces([(record, span) for span in spans], partial(plain_runs, model, rtol=TRIAL_RTOL))
    leads = step * np.arange(count + 1)
    squares = [
        np.interp(leads, times[span] - times[span.start], _squares(training, series, span, states))
        for span, states in zip(spans, runs, strict=True)
    ]
    whole = _leading(training, series)[series.used]
    # A run that has blown up counts as far off as the model's bound.
    errors = np.sqrt(np.mean(np.fmin(np.array(squares) * len(whole.squares) / whole.spread(), 100.0), axis=0))
    lost = np.flatnonzero(errors > LOST_FORECAST)
    horizon = None
    if len(lost):
        last = slice(max(lost[0] - 1, 0), lost[0] + 1)
        horizon = float(np.interp(LOST_FORECAST, errors[last], leads[last]))
    period = model.swing_time
    after_period = float(np.interp(period, leads, errors)) if leads[-1] >= period else None
    return Forecasts(len(firsts), leads.tolist(), errors.tolist(), period, after_period, horizon)


def _leading(training: Training, series: Series) -> Reference:
    view = series.views.get(training.leading_block)
    return view.reference if view else series.reference


def _squares(training: Training, series: Series, span: slice, states: Floats) -> Floats:
    part = replace(series, windows=replace(series.windows, basis=span, held_out=span))
    alone, predicted = by_itself(training, part, states, training.leading_block)
    return alone.reference[span].total_squares(predicted)


def climate(long_run: Stability, training: Training) -> Climate | None:
    """Of the flow's `training`, with the model's modes. None if the long run has blown up.

    What those miss of the snapshots that they were made from counts to the run's energy.
    """
    if long_run.mean is None or long_run.energy is None:
        return None
    series = training.own
    learnt = series.reference[series.windows.fit]
    ours = StateMoments(long_run.mean, 2 * long_run.energy + float(learnt.total_squares(learnt.states).mean()))
    record = series.reference[series.used]
    theirs = StateMoments.of_snapshots(record, np.ones(len(record.squares)))
    errors = state_differences(ours, theirs, theirs)

    def sampling(values: Floats) -> float:
        parts = np.array([part.mean(axis=0) for part in np.array_split(values, RECORD_PARTS)])
        return 2 * float(np.sqrt(np.sum(parts.var(axis=0, ddof=1)) / RECORD_PARTS))

    of_mean = sampling(record.states) / theirs.energy**0.5
    return Climate(errors.mean, errors.energy, of_mean, sampling(record.squares_about(theirs.mean)) / theirs.energy)


def held_to_statistics(long_run: Stability, training: Training) -> Stability:
    """The verdict on a model of a flow that does not repeat."""
    if long_run.verdict != "attracting" or not (found := climate(long_run, training)):
        return long_run
    detail = (
        f"{long_run.detail} The flow does not repeat, so a long run is judged by its statistics. Its energy is off by "
        f"{found.energy_error:.1%}, and its mean by {found.mean_error:.1%} of the fluctuation."
    )
    return replace(long_run, verdict="attracting" if found.misfit <= SAMPLING_SLACK else "drifting", detail=detail)
