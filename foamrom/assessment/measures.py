"""The error measures of the paper's section 5, and that under a new signal, from reduced quantities alone."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from foamrom.arrays import Floats
from foamrom.assessment.tuning import AT_REST
from foamrom.basis.training import Reference, Series, Training


@dataclass(frozen=True)
class Errors:
    """Of one free run. Each is None where the run blew up, or where there is nothing to compare with."""

    rom_error: float | None  # E_ROM
    total_error: float | None  # E_Total
    reconstruction_error: float | None  # E_REC
    rms_error: float | None  # The root mean square of |u - ũ| / u_ref over volume and time.
    held_out_error: float | None  # E_ROM over the held-out snapshots.
    #: The RMS error of the field, with what the modes miss: on the held-out snapshots, and on those of the basis.
    held_out_rms_error: float | None
    training_rms_error: float | None


def field_rms_error(reference: Reference, predicted: Floats, least_spread: float = 0.0) -> float:
    """The root of the squared error over volume and times, over that of the fluctuation about those times' mean."""
    spread = max(reference.spread(), least_spread)
    return float(np.sqrt(reference.total_squares(predicted).sum() / spread)) if spread else np.nan


def least_spread(training: Training, series: Series) -> float:
    """A driven run may end at rest, where any error is large beside the fluctuation. Then the whole run's counts."""
    whole, held_out = series.reference[series.used], series.reference[series.windows.held_out]
    if not training.decisions.pools_runs or not len(held_out.squares):
        return 0.0
    usual = whole.spread() * len(held_out.squares) / len(whole.squares)
    return usual if held_out.spread() < AT_REST**2 * usual else 0.0


def errors(training: Training, series: Series, predicted: Floats) -> Errors:
    """`predicted` covers the series' used times."""
    windows = series.windows
    basis, held_out = series.reference[windows.basis], series.reference[windows.held_out]
    own, later = predicted[: len(windows.weights)], predicted[len(predicted) - len(held_out.squares) :]
    own_mean = np.average(basis.states, axis=0, weights=windows.weights)
    energy = windows.weights @ basis.squares_about(own_mean)
    values = (
        windows.weights @ basis.rom_squares(own) / energy,
        windows.weights @ basis.total_squares(own) / energy,
        _plain_distance(basis, own) / (training.dimensions * training.points * training.speed),
        np.sqrt(np.mean(basis.total_squares(own)) / training.volume) / training.speed,
        held_out.rom_squares(later).sum() / held_out.squares_about(own_mean).sum() if len(later) else np.nan,
        field_rms_error(held_out, later, least_spread(training, series)),
        field_rms_error(basis, own),
    )
    return Errors(*(float(value) if np.isfinite(value) else None for value in values))


def new_signal_error(driven: Sequence[tuple[Series, Floats]]) -> float | None:
    """An estimate of what a check will find, from the free runs of driven series. None after a blow-up.

    The held-out ends are new to basis and fit, but too short for much drift, which the whole runs add.
    """
    squares = spread = 0.0
    for series, predicted in driven:
        whole = series.reference[series.used]
        at_the_end = whole.total_squares(predicted)[series.windows.held_out.start - series.used.start :]
        squares += len(predicted) * at_the_end.mean() + whole.rom_squares(predicted).sum()
        spread += whole.spread()
    return float(np.sqrt(squares / spread)) if np.isfinite(squares) and spread else None


def _plain_distance(reference: Reference, predicted: Floats) -> float:
    """The mean of |u - ũ| over the snapshots, in the norm that carries no volumes."""
    squares = reference.plain_squares + np.sum(
        predicted * (predicted @ reference.plain_overlaps - 2 * reference.plain_states), axis=1
    )
    return float(np.mean(np.sqrt(np.maximum(squares, 0.0))))
