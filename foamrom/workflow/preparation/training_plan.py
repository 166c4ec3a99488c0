"""Which form of model the cases call for, and which of their snapshots it learns from."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from foamrom.arrays import Floats
from foamrom.basis.training import MANY_MODES, Decisions
from foamrom.basis.tuning import MANY_RUNS_HOLD_OUT
from foamrom.errors import FoamromError
from foamrom.limits import MAX_CUBIC_MODES
from foamrom.progress import listener
from foamrom.signals.period import swing_time
from foamrom.signals.windows import Windows, choose_windows, coordinates, run_windows
from foamrom.workflow.preparation.cases import TrainingCase, about_case
from foamrom.workflow.settings.layers import Settings


@dataclass(frozen=True, eq=False)
class TrainingPlan:
    windows: list[Windows]
    shares: Floats  # Each snapshot's weight in the basis.
    decisions: Decisions
    time_scale: float | None = None  # As in `Training`.


def plan_training(
    cases: Sequence[TrainingCase], records: Sequence[tuple[Floats, Floats]], mean_square: float, settings: Settings
) -> TrainingPlan:
    """`records` holds each case's Gram matrix and inputs.

    Cycles that differ in their viscosity alone get the small model, and so does a lone flow that is not driven.
    """
    times = [np.array([time.value for time in item.times]) for item in cases]
    has_inputs = records[0][1].shape[1] > 0
    own: list[Windows | FoamromError] = []
    for seconds, (gram, inputs) in zip(times, records, strict=True):
        try:
            if len(cases) > 1 and _is_driven(inputs, records):
                raise FoamromError("its boundary values vary")
            own.append(choose_windows(seconds, gram, settings.hold_out, mean_square))
        except FoamromError as error:
            own.append(error)
    periodic = all(isinstance(windows, Windows) and windows.period for windows in own)
    if len(cases) == 1:
        is_small = periodic or not has_inputs
    else:
        is_small = periodic and not has_inputs and len({f"{item.nu:.6g}" for item in cases}) == len(cases)
    if is_small and settings.start_up != "keep" and (settings.modes or 0) <= MAX_CUBIC_MODES:
        plan = _of_small_model(cases, own)
    else:
        plan = _of_many_runs(cases, times, records, own, settings)
    for number, windows in enumerate(plan.windows):
        for note in windows.notes:
            listener().say(about_case(cases, number, note))
    return plan


def _is_driven(inputs: Floats, records: Sequence[tuple[Floats, Floats]]) -> bool:
    ranges = np.ptp(np.vstack([values for _, values in records]), axis=0)
    return bool((np.ptp(inputs, axis=0) > 0.01 * ranges).any())


def _of_small_model(cases: Sequence[TrainingCase], own: list[Windows | FoamromError]) -> TrainingPlan:
    chosen, shares = [], []
    for item, windows in zip(cases, own, strict=True):
        if isinstance(windows, FoamromError):
            raise FoamromError(f"{item.case.path}: {windows}") from windows
        chosen.append(windows)
        shares.append(np.zeros(len(item.times)))
        # Every case weighs the same, however many snapshots it has.
        shares[-1][windows.basis] = windows.weights * len(chosen[0].weights) / len(windows.weights)
    return TrainingPlan(chosen, np.concatenate(shares), Decisions())


def _of_many_runs(
    cases: Sequence[TrainingCase],
    times: list[Floats],
    records: Sequence[tuple[Floats, Floats]],
    own: list[Windows | FoamromError],
    settings: Settings,
) -> TrainingPlan:
    """Every stretch of time weighs the same."""
    chosen, shares = [], []
    hold_out = settings.hold_out if settings.hold_out_is_given else MANY_RUNS_HOLD_OUT
    periods = [windows.period for windows in own if isinstance(windows, Windows) and windows.period]
    swings = (swing_time(seconds, coordinates(gram)) for seconds, (gram, _) in zip(times, records, strict=True))
    time_scale = float(np.median(periods) if periods else min(swings))
    for item, seconds, (gram, inputs), alone in zip(cases, times, records, own, strict=True):
        try:
            known = alone if isinstance(alone, Windows) else None
            windows = run_windows(
                seconds, gram, hold_out, known, _is_driven(inputs, records), settings.start_up, time_scale
            )
        except FoamromError as error:
            raise FoamromError(f"{item.case.path}: {error}") from error
        chosen.append(windows)
        shares.append(np.zeros(len(seconds)))
        shares[-1][windows.basis] = windows.weights * np.median(np.diff(seconds[windows.basis]))
    whole = np.concatenate(shares)
    return TrainingPlan(chosen, whole / whole[whole > 0].mean(), MANY_MODES, time_scale)
