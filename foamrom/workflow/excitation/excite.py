"""`foamrom excite`: from a request to solved training runs."""

import os
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np

from foamrom.discretisation.mesh.local_mesh import cell_count
from foamrom.errors import UsageError, explained
from foamrom.model.variables import VISCOSITY
from foamrom.openfoam.case.directory import case_folder
from foamrom.openfoam.running.cloning import require_own_run
from foamrom.parallel.threads import single_threaded_blas
from foamrom.progress import listener
from foamrom.workflow.excitation.accuracy import reach_accuracy
from foamrom.workflow.excitation.design import (
    SWINGING_PERIODS,
    design_runs,
    tell_ranges,
    tell_responses,
    with_time_steps,
)
from foamrom.workflow.excitation.driven import Wish, driven_inputs
from foamrom.workflow.excitation.runs_folder import EXCITE_RECORD, claimed_folder
from foamrom.workflow.excitation.scalars import scalar_drive
from foamrom.workflow.excitation.start import Start, find_start
from foamrom.workflow.excitation.zones import require_moved_mesh
from foamrom.workflow.preparation.findings import InputFindings
from foamrom.workflow.settings import checks

_Range = str | Sequence[float]
# In the request of a folder that was begun with an accuracy.
_AIMED = "aimed"
# In that of one that was begun with regard to the case's scalars.
_WITH_SCALARS = "scalars"
_SHARE = checks.within(lambda value: 0 < value < 1, "a share such as 0.03, for 3%")


def excite(
    case: str | os.PathLike[str],
    to: str | os.PathLike[str],
    patch: str | Sequence[str] = (),
    amplitude: float | Sequence[float | None] = (),
    nu: _Range | None = None,
    direction: Sequence[float] | str | None = None,
    periods: float | None = None,
    period: float | None = None,
    seed: int | None = None,
    input: str | Sequence[str] = (),
    range: _Range | Sequence[_Range | None] = (),
    accuracy: float | None = None,
) -> list[str]:
    """Make training runs from the case's last time in the folder `to`, and solve them. Returns their paths.

    An `input` is a patch, PATCH_FIELD for a scalar's value, gradient or flux there, or the name of a scalar's source
    or of a rotating zone. Where zones rotate, a steady speed or inflow that is given no size varies by 15% either way.
    Each `patch`, and then each `input`, is driven by up to its `amplitude` either way, or over its `range`: "a:b" or a
    pair. In a list of these, None stands for an input that has the other, or that keeps the range it has covered.
    With `nu`, the runs step between those two viscosities. With none of them, the inputs that vary in the case are
    driven, or else the runs start from disturbed states. Another `seed` gives other signals, to test a model with.

    With an `accuracy`, runs are added until the velocity and the scalars are predicted to that RMS error under a new
    signal. If `periods` are spent first, or more runs no longer help, it warns. Called again, it carries on.
    """
    request = _checked_inputs([*_listed(patch), *_listed(input)], amplitude, range) | {
        VISCOSITY: checks.checked(VISCOSITY, checks.two_viscosities, nu),
        "direction": checks.checked("direction", checks.direction, direction),
        "periods": checks.checked("periods", checks.positive, periods),
        "period": checks.checked("period", checks.positive, period),
    }
    if seed is not None:
        request["seed"] = checks.checked("seed", checks.count(10**6), seed)
    goal = checks.checked("accuracy", _SHARE, accuracy)
    source = case_folder(case)
    folder = Path(os.path.abspath(to))
    with explained(), single_threaded_blas(), claimed_folder(folder, source, EXCITE_RECORD) as runs:
        start = find_start(source, folder, request["period"])
        require_moved_mesh(start)
        wishes = list(map(Wish, request["patch"], request["amplitude"], request["range"]))
        stored = runs.stored_request()
        budget = request["periods"]
        if goal:  # Neither it nor its budget binds the folder.
            request["periods"] = stored.get("periods")
            request |= {_AIMED: True} if _AIMED in stored or not stored else {}
        if stored and _WITH_SCALARS not in stored and not any(scalar_drive(start, wish.name) for wish in wishes):
            start = _without_scalars(start)
        elif start.transport.scalars:
            request[_WITH_SCALARS] = True
        is_older = bool(stored) and "range" not in stored and all(request["amplitude"])
        if is_older:
            start = _as_if_steady(start)
            del request["range"]
        inputs = driven_inputs(start, wishes, request["direction"]) if wishes or not request[VISCOSITY] else []
        design = design_runs(start, inputs, request[VISCOSITY], request.get("seed", 0), request["period"])
        if is_older:  # Those releases gave every flow as much as a wake.
            design = replace(design, usual_periods=SWINGING_PERIODS)
        recipes = [] if _AIMED in request else design.standard_runs(request["periods"] or design.usual_periods)
        for recipe in recipes:
            require_own_run(folder / recipe.name)
        runs.remember(start, request | {"time": start.time.name, "cells": cell_count(start.reader.mesh)})
        design = replace(design, start=runs.verified(design.start))
        tell_ranges(design)
        tell_responses(design, recipes)
        design = design if is_older else with_time_steps(design)
        if goal:
            recipes = reach_accuracy(design, runs, goal, budget, recipes)
        else:
            runs.solve(design.start, list(map(design.plan, recipes)))
    return [str(folder / recipe.name) for recipe in recipes]


def _without_scalars(start: Start) -> Start:
    """Earlier releases knew none, and runs that they began must keep their signals and their length."""
    transport = replace(start.transport, scalars=(), buoyancy=None)
    findings = replace(start.findings, signals=[signal for signal in start.findings.signals if not signal.quantity])
    return replace(start, item=replace(start.item, transport=transport), findings=findings)


def _as_if_steady(start: Start) -> Start:
    if start.findings.signals:
        listener().warn(
            "An earlier release began these runs, and took no account of the inputs that vary in the case. They carry "
            "on as they are, but a new -to gets signals that suit it better."
        )
    return replace(start, findings=InputFindings())


def _listed(names: str | Sequence[str]) -> list[str]:
    return [names] if isinstance(names, str) else list(names)


def _checked_inputs(names: list[str], amplitude: Any, ends: Any) -> dict[str, Any]:
    amplitudes = np.ravel(np.array(amplitude, object)).tolist() if amplitude is not None else []
    ranges = [ends] if isinstance(ends, str) or np.isscalar(ends) else list(() if ends is None else ends)
    if ranges and all(isinstance(end, Real) for end in ranges):
        ranges = [ranges]
    amplitudes = [checks.checked("amplitude", checks.positive, value) for value in amplitudes] or [None] * len(names)
    ranges = [checks.checked("range", _two_ends, value) for value in ranges] or [None] * len(names)
    if len(set(names)) < len(names):
        raise UsageError("Give each -input or -patch once.")
    if not len(names) == len(amplitudes) == len(ranges) or any(map(all, zip(amplitudes, ranges, strict=True))):
        raise UsageError("Give each -input or -patch with one -amplitude or one -range, or with neither.")
    return {"patch": names, "amplitude": amplitudes, "range": ranges}


def _two_ends(value: Any) -> list[float]:
    with suppress(ValueError, TypeError):
        low, high = sorted(map(checks.number, value.split(":") if isinstance(value, str) else value))
        if low < high:
            return [low, high]
    raise ValueError("a:b, for two different values")
