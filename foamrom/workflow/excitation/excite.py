"""`foamrom excite`: which training runs a case gets."""

import os
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from foamrom.discretisation.mesh.local_mesh import cell_count
from foamrom.errors import FoamromError, UsageError, explained
from foamrom.model.variables import VISCOSITY
from foamrom.openfoam.case.directory import case_folder
from foamrom.openfoam.running.batch import is_solved, solve_cases
from foamrom.openfoam.running.cloning import require_own_run
from foamrom.openfoam.running.drives import Drive, choose_drive
from foamrom.parallel.threads import single_threaded_blas
from foamrom.progress import listener
from foamrom.signals.excitation import training_signal
from foamrom.signals.tuning import ACTUATOR_BAND, DISTURBED_STARTS, INFLOW_BAND, MIN_SNAPSHOTS, TRAINING_PERIODS
from foamrom.workflow.excitation.runs import (
    RunPlan,
    check_signal,
    prepare_run,
    require_drivable,
    table_place,
    write_interval,
)
from foamrom.workflow.excitation.runs_folder import EXCITE_RECORD, RunsFolder, claimed_folder
from foamrom.workflow.excitation.start import Start, find_start
from foamrom.workflow.settings import checks

_GOLDEN = 0.618034


def excite(
    case: str | os.PathLike[str],
    to: str | os.PathLike[str],
    patch: str | Sequence[str] = (),
    amplitude: float | Sequence[float] = (),
    nu: str | Sequence[float] | None = None,
    direction: Sequence[float] | str | None = None,
    periods: float | None = None,
    period: float | None = None,
    seed: int | None = None,
) -> list[str]:
    """Make training runs from the case's last time in the folder `to`, and solve them. Returns their paths.

    Each `patch` is driven by up to its `amplitude` either way. With `nu`, "a:b", the runs step between those two
    viscosities. With neither, they start from disturbed states. Another `seed` gives other signals, to test a model
    with. Called again, it carries on.
    """
    request = _checked(patch, amplitude, nu, direction, periods, period)
    if seed is not None:
        request["seed"] = checks.checked("seed", checks.count(10**6), seed)
    source = case_folder(case)
    folder = Path(os.path.abspath(to))
    with explained(), single_threaded_blas(), claimed_folder(folder, source, EXCITE_RECORD) as runs:
        start = find_start(source, folder, request["period"])
        drives = [find_drive(start, name, request["direction"]) for name in request["patch"]]
        length = request["periods"] or TRAINING_PERIODS
        plans = _plans(start, drives, request["amplitude"], request[VISCOSITY], length, request.get("seed", 0))
        for plan in plans:
            require_own_run(folder / plan.name)
        runs.remember(start, request | {"time": start.time.name, "cells": cell_count(start.reader.mesh)})
        start = runs.verified(start)
        for drive, size in zip(drives, request["amplitude"], strict=True):
            listener().say(
                f"Patch {drive.patch}: its {drive.what} varies from {drive.centre - size:g} to {drive.centre + size:g}."
            )
        tell_cost(start, len(plans), sum(plan.end - plan.start for plan in plans))
        _solve_runs(start, plans, folder)
        for plan in plans:
            _check_signals(start, plan, runs)
    return [str(folder / plan.name) for plan in plans]


def find_drive(start: Start, patch: str, direction: Sequence[float] | None) -> Drive:
    try:
        drive = choose_drive(start.patch_state(patch), start.stream(), direction)
    except ValueError as error:
        raise FoamromError(f"{start.case.path}: patch {patch} cannot be driven, as {error}.") from None
    require_drivable(start, drive)
    return drive


def _solve_runs(start: Start, plans: Sequence[RunPlan], folder: Path) -> None:
    """Prepares and solves what is still to do, in as many rounds as the runs that follow each other need."""
    waiting = [
        plan for plan in plans if not ((folder / plan.name).exists() and is_solved(folder / plan.name, plan.end))
    ]
    with listener().task("Solving", sum(plan.end - plan.start for plan in waiting)) as advance:
        while ready := [plan for plan in waiting if plan.after not in [other.name for other in waiting]]:
            for plan in (plan for plan in ready if not (folder / plan.name).exists()):
                prepare_run(start, plan, folder / plan.name)
            solve_cases({folder / plan.name: plan.end for plan in ready}, start.solver, advance)
            waiting = [plan for plan in waiting if plan not in ready]


def _check_signals(start: Start, plan: RunPlan, runs: RunsFolder) -> None:
    run = runs.path / plan.name
    for drive, values in plan.drives:
        times = np.linspace(plan.start, plan.end, len(values))
        # Earlier releases drove some patches in another unit or sense, which is no fault of those runs.
        if not runs.is_older(run) or (run / table_place(drive)).read_text() == drive.table(times, values):
            check_signal(start, run, drive, times, values)


def tell_cost(start: Start, runs: int, duration: float) -> None:
    steps = duration / start.step
    minutes = max(steps * start.seconds_per_step() / 60, 1)
    size = sum(start.case.field_file(0, start.time, name).stat().st_size for name in start.case.field_names(start.time))
    gigabytes = size * start.case.subdomains * duration / write_interval(start) / 1e9
    listener().say(
        f"{runs} run(s) of {start.solver} from t = {start.time.name}, over {duration / start.period:.0f} times the "
        f"{start.period_name} of {start.period:.4g} s: {steps:,.0f} steps, about "
        f"{minutes:,.0f} min on {start.case.subdomains} core(s), and {gigabytes:.2g} GB."
    )


def _plans(
    start: Start, drives: list[Drive], amplitudes: list[float], nu: list[float] | None, periods: float, seed: int
) -> list[RunPlan]:
    if not drives and not nu and start.period_name != "period":
        raise FoamromError(
            f"{start.case.path}: the flow does not swing, so there is nothing to disturb. Give a -patch."
        )
    count = 4 if nu else 3 * len(drives) or len(DISTURBED_STARTS)
    interval = write_interval(start)
    length = interval * max(round(periods * start.period / count / interval), MIN_SNAPSHOTS)
    phases = np.linspace(0, length, int(np.clip(round(length / start.step), 100, 20_000)) + 1) / start.period
    plans: list[RunPlan] = []
    for number in range(count):
        signals = []
        for k, (drive, size) in enumerate(zip(drives, amplitudes, strict=True)):
            band = INFLOW_BAND if drive.is_inflow else ACTUATOR_BAND
            shares = training_signal(number + k, phases, band, 1001 * seed + 10 * number + k)
            signals.append((drive, drive.centre + size * shares))
        plan = RunPlan(f"run{number + 1}", start.time.value, start.time.value + length, drives=signals)
        if nu:
            # Two chains: a then b, and b then a.
            plan = replace(plan, nu=nu[(number + number // 2) % 2])
            if number >= 2:
                plan = replace(plan, after=plans[number - 2].name, start=plan.end, end=plan.end + length)
        elif not drives:
            plan = replace(plan, disturbance=(DISTURBED_STARTS[number], (number + count * seed) * _GOLDEN % 1))
        plans.append(plan)
    return plans


def _checked(patch: Any, amplitude: Any, nu: Any, direction: Any, periods: Any, period: Any) -> dict[str, Any]:
    patches = [patch] if isinstance(patch, str) else list(patch)
    amplitudes = [checks.checked("amplitude", checks.positive, value) for value in np.ravel(amplitude).tolist()]
    if len(patches) != len(amplitudes) or len(set(patches)) < len(patches):
        raise UsageError("Give each -patch once, and with its -amplitude.")
    return {
        "patch": patches,
        "amplitude": amplitudes,
        VISCOSITY: checks.checked(VISCOSITY, checks.two_viscosities, nu),
        "direction": checks.checked("direction", checks.direction, direction),
        "periods": checks.checked("periods", checks.positive, periods),
        "period": checks.checked("period", checks.positive, period),
    }
