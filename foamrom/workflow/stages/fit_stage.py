"""Memory lengths, and each model's errors and verdict."""

from pathlib import Path
from typing import Any

from foamrom.assessment.evaluation import evaluate
from foamrom.basis.training import Training
from foamrom.calibration.memory_length import fit_memory
from foamrom.model.family import ModelFamily
from foamrom.model.operators import Operators
from foamrom.model.outputs import Outputs
from foamrom.parallel.failure import on_root
from foamrom.workflow.postprocessing.trust import trust_warnings
from foamrom.workflow.preparation.cases import read_viscosities
from foamrom.workflow.results import ASSEMBLE, POD, Fit, Outcome
from foamrom.workflow.settings.layers import Settings
from foamrom.workflow.settings.options import DEFAULT_MODEL
from foamrom.workflow.summary import model_entry
from foamrom.workflow.workspace import Workspace


def depends_on(work: Workspace) -> Any:
    return read_viscosities(work.open_cases(), work.comm)


def run(work: Workspace) -> Outcome[Fit]:
    paths, viscosities = [item.case.path for item in work.open_cases()], depends_on(work)
    return on_root(work.comm, lambda: _fit(work.result(POD), work.result(ASSEMBLE), paths, viscosities, work.settings))


def _fit(
    training: Training, operators: Operators, paths: list[Path], viscosities: list[float], settings: Settings
) -> Outcome[Fit]:
    runs = tuple(series.run({"nu": nu}) for series, nu in zip(training.series, viscosities, strict=True))
    memory = fit_memory(operators, runs)
    evaluations = evaluate(
        ModelFamily(operators, memory, runs, Outputs.none(operators.variables), DEFAULT_MODEL), training
    )
    cases, warnings = [], []
    for path, data, models in zip(paths, runs, evaluations, strict=True):
        entries = {name: model_entry(evaluation) for name, evaluation in models.items()}
        cases.append(
            {"case": str(path), **data.parameters, "regime": data.regime, "period": data.period, "models": entries}
        )
        warnings += trust_warnings(models, data, f" at the viscosity of {path.name}" * (len(runs) > 1), settings)
    summary = {"nu": viscosities[0], "models": cases[0]["models"], "with": cases[1:], "warnings": warnings}
    return Outcome(Fit(runs, memory, evaluations[0]), summary)
