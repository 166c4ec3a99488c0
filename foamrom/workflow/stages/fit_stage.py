"""Memory lengths, and each model's errors and verdict."""

import itertools
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, cast

import numpy as np

from foamrom.assessment.evaluation import evaluate, evaluate_factored
from foamrom.assessment.long_run import assess_long_run
from foamrom.assessment.stability import Stability
from foamrom.basis.training import Training
from foamrom.calibration.least_squares import Data, calibrations
from foamrom.calibration.memory_length import fit_memory
from foamrom.calibration.tuning import BOUNDED_TRIES
from foamrom.limits import MAX_MODES
from foamrom.model.factored.factored_model import FactoredModel
from foamrom.model.family import Calibration
from foamrom.model.operators import Operators
from foamrom.model.trajectory import Trajectory
from foamrom.parallel.failure import on_root
from foamrom.progress import listener
from foamrom.workflow.postprocessing.trust import trust_warnings
from foamrom.workflow.preparation.case_equation import projects_pressure
from foamrom.workflow.preparation.cases import read_viscosities
from foamrom.workflow.results import ASSEMBLE, POD, Assembled, Fit, Outcome
from foamrom.workflow.settings.layers import Settings
from foamrom.workflow.summary import model_entry
from foamrom.workflow.workspace import Workspace


def depends_on(work: Workspace) -> Any:
    return read_viscosities(work.open_cases(), work.comm)


def run(work: Workspace) -> Outcome[Fit]:
    paths, viscosities = [item.case.path for item in work.open_cases()], depends_on(work)
    return on_root(work.comm, lambda: _fit(work.result(POD), work.result(ASSEMBLE), paths, viscosities, work.settings))


def _fit(
    training: Training, assembled: Assembled, paths: list[Path], viscosities: list[float], settings: Settings
) -> Outcome[Fit]:
    runs = tuple(series.run({"nu": nu}) for series, nu in zip(training.series, viscosities, strict=True))
    summary: dict[str, Any] = {"nu": viscosities[0], "form": "factored" if training.is_factored else "cubic"}
    if assembled.memory_term:
        fit = Fit(runs, fit_memory(Operators(assembled.galerkin_term, assembled.memory_term), runs), {})
        evaluations = evaluate(fit.family(assembled), training)
    else:
        fit, long_run, summary["validationError"] = _calibrate(training, assembled, runs, settings)
        evaluations = evaluate_factored(fit.family(assembled), training.truncated(fit.modes), long_run)
        squares = training.singular_values**2
        summary |= {"modes": fit.modes, "truncationError": float(squares[fit.modes :].sum() / squares.sum())}
        listener().say(
            f"{fit.modes} modes, with {summary['validationError']:.1%} RMS error on stretches left out of the fit."
        )
    cases, warnings = [], list[str]()
    for path, data, models in zip(paths, runs, evaluations, strict=True):
        entries = {name: model_entry(evaluation) for name, evaluation in models.items()}
        cases.append(
            {"case": str(path), **data.parameters, "regime": data.regime, "period": data.period, "models": entries}
        )
        where = f" on {path.name}" if training.is_factored else f" at the viscosity of {path.name}"
        projected = projects_pressure(training, settings)
        warnings += trust_warnings(models, data, where * (len(runs) > 1), projected, training.is_factored)
    summary |= {"models": cases[0]["models"], "with": cases[1:], "warnings": list(dict.fromkeys(warnings))}
    return Outcome(replace(fit, evaluations=evaluations[0]), summary)


def _calibrate(
    training: Training, assembled: Assembled, runs: Sequence[Trajectory], settings: Settings
) -> tuple[Fit, Stability, float]:
    """The most accurate model that stays bounded, with its long run and its validation error."""
    own, period = training.own, cast(float, training.time_scale)
    squares = [series.reference.squares[series.windows.fit] for series in training.series]
    data = Data(runs, squares, training.references, period)
    recorded = own.seconds[own.used], (np.empty((len(own.times), 0)) if own.inputs is None else own.inputs)[own.used]
    modes = settings.modes
    if settings.truncation:
        missed = 1 - np.cumsum(training.singular_values**2) / np.sum(training.singular_values**2)
        modes = min(1 + int(np.count_nonzero(missed > settings.truncation)), training.modes, MAX_MODES)
    tried = []
    for found in itertools.islice(calibrations(assembled.galerkin_term, data, modes), BOUNDED_TRIES):
        kept = tuple(replace(run, states=run.states[:, : found.operators.modes]) for run in runs)
        fit = Fit(kept, found.memory, {}, Calibration(found.correction, training.inputs, period, *recorded))
        long_run = assess_long_run(cast(FactoredModel, fit.family(assembled).model()), kept)
        tried.append((fit, long_run, found.validation_error))
        if long_run.verdict != "blowing up":
            # A bounded model is of no use if it is far less accurate than one that is told to blow up.
            return tried[-1] if found.validation_error < 2 * tried[0][2] else tried[0]
    return tried[0]
