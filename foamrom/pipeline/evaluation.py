"""A model's errors and verdict, as summary.json holds them."""

from typing import Any

import numpy as np

from foamrom.arrays import Floats
from foamrom.model.integration import BlowUpError
from foamrom.model.polynomial import Model
from foamrom.model.stability import assess
from foamrom.pipeline.training import Series, Training
from foamrom.reduction.measures import reconstruction_error, rms_error


def free_states(model: Model, series: Series) -> tuple[Floats, float | None]:
    """One run over the series' used times, with NaN after a blow-up; and the time of that."""
    try:
        return model.predict(series.seconds[series.used]), None
    except BlowUpError as error:
        return error.states, error.time


def errors(training: Training, series: Series, predicted: Floats) -> dict[str, float | None]:
    """`predicted` covers the series' used times. An error is None where the run blew up."""
    windows = series.windows
    basis, held_out = series.reference[windows.basis], series.reference[windows.held_out]
    own, later = predicted[: len(windows.weights)], predicted[len(predicted) - len(held_out.squares) :]
    own_mean = np.average(basis.states, axis=0, weights=windows.weights)
    energy = windows.weights @ basis.squares_about(own_mean)
    values: dict[str, Any] = {
        "romError": windows.weights @ basis.rom_squares(own) / energy,
        "totalError": windows.weights @ basis.total_squares(own) / energy,
        "reconstructionError": reconstruction_error(basis, own, training.dimensions * training.points, training.speed),
        "rmsError": rms_error(basis, own, training.volume, training.speed),
        "heldOutError": np.nan,
    }
    if len(later):
        values["heldOutError"] = held_out.rom_squares(later).sum() / held_out.squares_about(own_mean).sum()
    return {name: float(value) if np.isfinite(value) else None for name, value in values.items()}


def evaluate(model: Model, training: Training, series: Series) -> dict[str, Any]:
    states, blow_up = free_states(model, series)
    stability = assess(model, series.run(model.nu))
    verdict, detail = stability.verdict, stability.detail
    if blow_up is not None and verdict != "blowing up":
        verdict, detail = "blowing up", f"It blows up at t = {blow_up:.6g}."
    return errors(training, series, states) | {
        "verdict": verdict,
        "detail": detail,
        "blowUpTime": blow_up,
        "period": stability.period,
        "energyRatio": stability.energy_ratio,
        "floquetMultipliers": [[value.real, value.imag] for value in stability.multipliers.tolist()],
        "horizon": stability.horizon,
    }
