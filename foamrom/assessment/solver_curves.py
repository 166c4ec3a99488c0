"""A model's outputs beside the solver's own."""

from collections.abc import Mapping

import numpy as np

from foamrom.arrays import Floats
from foamrom.assessment.checked_run import RunningError, rms_from
from foamrom.assessment.tuning import FORCE_MISMATCH, NEGLIGIBLE_FORCE


def curve_error(predicted: Floats, true: Floats) -> float | None:
    """The RMS error over the fluctuation, at the times at which the true value is known."""
    error = RunningError()
    for pair in zip(predicted[np.isfinite(true)], true[np.isfinite(true)], strict=True):
        error.add(*pair)
    return rms_from(error.sums())


def thinned(table: Mapping[str, Floats], start: float, rows: int) -> dict[str, Floats]:
    """From the time `start` on, with at most so many rows."""
    later = np.flatnonzero(table["Time"] >= start) if table else np.empty(0, int)
    return {name: values[later[:: 1 + len(later) // rows]] for name, values in table.items() if len(later)}


def solver_mismatch(times: Floats, ours: Mapping[str, Floats], table: Mapping[str, Floats]) -> list[str]:
    """A warning if the coefficients that the model gives for the snapshots are not those in the solver's table."""
    if not table or not (covered := (times >= table["Time"][0]) & (times <= table["Time"][-1])).any():
        return []
    # A table that is written seldom cannot be interpolated.
    after = np.clip(np.searchsorted(table["Time"], times), 1, max(len(table["Time"]) - 1, 1))
    nearest = np.abs(table["Time"][np.minimum([after - 1, after], len(table["Time"]) - 1)] - times).min(axis=0)
    covered &= nearest < 0.3 * np.median(np.diff(times))
    theirs = {name: np.interp(times[covered], table["Time"], table[name]) for name in ("Cd", "Cl", "Cm")}
    sizes = {name: np.linalg.norm(values) for name, values in theirs.items()}
    misses = {name: np.linalg.norm(ours[name][covered] - values) for name, values in theirs.items()}
    floor = NEGLIGIBLE_FORCE * max(sizes.values())
    differing = [
        f"{name} by {miss / sizes[name]:.0%}" if sizes[name] else name
        for name, miss in misses.items()
        if miss > FORCE_MISMATCH * max(sizes[name], floor)
    ]
    if not differing:
        return []
    return [
        f"At the snapshots, the force coefficients differ from the solver's own table: {', '.join(differing)} (RMS). "
        "Compare the settings in the heads of the two tables, or give more -modes."
    ]
