"""Memory lengths, the maps to other fields, and each model's errors and verdict."""

from dataclasses import replace
from typing import Any

from foamrom.model.family import ModelFamily
from foamrom.model.operators import Operators
from foamrom.model.outputs import Outputs
from foamrom.model.storage import save_family
from foamrom.parallel.failure import on_root
from foamrom.pipeline.evaluation import evaluate
from foamrom.pipeline.field_maps import fit_maps
from foamrom.pipeline.inputs import fingerprint
from foamrom.pipeline.options import DEFAULT_MODEL
from foamrom.pipeline.outputs import force_entries
from foamrom.pipeline.stored import read_arrays
from foamrom.pipeline.trust import trust_warnings
from foamrom.pipeline.workspace import Workspace
from foamrom.reduction.fit import fit_memory
from foamrom.reduction.fit_outputs import bridge_outputs

NEEDS = ("pod", "assemble")


def depends_on(work: Workspace) -> Any:
    names = sorted({"p", "nut", *(work.settings.fields or ())})
    return fingerprint(work.inputs, names, work.comm), work.viscosities, force_entries(work)


def compute(work: Workspace) -> dict[str, Any]:
    outputs, summary = fit_maps(work)
    viscosities = work.viscosities
    return summary | on_root(work.comm, lambda: _fit(work, outputs, viscosities))


def _fit(work: Workspace, outputs: Outputs, viscosities: list[float]) -> dict[str, Any]:
    training = work.training
    operators = Operators(**read_arrays(work.work("assemble") / "operators.npz"))
    runs = tuple(series.run(nu) for series, nu in zip(training.series, viscosities, strict=True))
    family = ModelFamily(operators, fit_memory(operators, runs), runs, bridge_outputs(outputs, runs), DEFAULT_MODEL)
    cases: list[dict[str, Any]] = [
        {
            "case": str(item.case.path),
            "nu": nu,
            "regime": series.windows.regime,
            "period": series.windows.period,
            "models": {name: evaluate(family.model(name, nu), training, series) for name in family.memory},
        }
        for item, series, nu in zip(work.inputs, training.series, viscosities, strict=True)
    ]
    verdicts = {name: result["verdict"] for name, result in cases[0]["models"].items()}
    save_family(replace(family, verdicts=verdicts), work.path("fit", "model.npz"))
    return {
        "nu": viscosities[0],
        "models": cases[0]["models"],
        "with": cases[1:],
        "warnings": trust_warnings(cases, work.settings),
    }
