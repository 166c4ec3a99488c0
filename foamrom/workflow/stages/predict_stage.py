"""Integrating the chosen model, and tables of its coefficients, forces and probes."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from foamrom.arrays import Floats
from foamrom.assessment.measures import errors
from foamrom.assessment.sweep import cycle_point
from foamrom.basis.training import Training
from foamrom.equations.general_apg import GeneralApg
from foamrom.errors import FoamromError
from foamrom.limits import MAX_PREDICTED_TIMES
from foamrom.model.family import ModelFamily
from foamrom.model.rom import FreeRun, Model, blow_up_bound, run_freely
from foamrom.model.viscosities import extrapolations
from foamrom.parallel.failure import on_root
from foamrom.views.data_tables import write_table
from foamrom.workflow.postprocessing.forces import FORCE_NAMES
from foamrom.workflow.postprocessing.schedule import time_names
from foamrom.workflow.results import FIT, OUTPUTS, POD, PREDICT, Fit, Outcome, OutputMaps, Prediction
from foamrom.workflow.settings.layers import Settings
from foamrom.workflow.settings.options import DEFAULT_MODEL
from foamrom.workflow.stages.assemble_stage import equation_of
from foamrom.workflow.summary import model_entry
from foamrom.workflow.workspace import Workspace


def depends_on(work: Workspace) -> Any:
    return None


def run(work: Workspace) -> Outcome[Prediction]:
    settings, training, family = work.settings, work.result(POD), work.family()
    names = time_names(training.own.times[training.own.used], settings, MAX_PREDICTED_TIMES)
    times = np.array(names, float)
    # The general APG is the default model, evaluated the slow way.
    model = family.unchecked_model(
        DEFAULT_MODEL if settings.model == "apg" else settings.model, settings.nu or family.nu
    )
    at_case_nu = bool(np.isclose(model.nu, family.nu, rtol=1e-9, atol=0))
    summary: dict[str, Any] = {}
    if settings.model != "apg":
        free = on_root(work.comm, lambda: _integrate(model, times, settings.euler_step))
    elif settings.euler_step:
        raise FoamromError("The model apg is integrated by Dormand-Prince alone. Drop -eulerStep.")
    else:
        general = GeneralApg(*equation_of(work), model.operators.variables, model.parameters, model.memory_length)
        free = general.run(times, model.initial_state, blow_up_bound(model, model.initial_state))
        if at_case_nu:
            summary["models"] = {"apg": _general_entry(free, training, work.result(FIT))}

    warnings = extrapolations(family.runs, [model.nu])
    if free.blow_up_time is not None:
        warnings.append(
            f"The model {settings.model} blows up at t = {free.blow_up_time:.6g}, where the prediction ends."
        )
    else:
        warnings += on_root(work.comm, lambda: _instability(family, model, at_case_nu))
    reached = int(np.count_nonzero(np.isfinite(free.states).all(axis=1)))
    prediction = Prediction(names[:reached], free.states[:reached], model.nu, at_case_nu)
    on_root(work.comm, lambda: _write_tables(work.products(PREDICT), prediction, model, work.result(OUTPUTS), settings))
    about = {"model": settings.model, "nu": model.nu, "atCaseNu": at_case_nu, "blowUpTime": free.blow_up_time}
    summary |= {"prediction": about | {"times": times[[0, reached - 1]].tolist()}, "warnings": warnings}
    return Outcome(prediction, summary)


def _integrate(model: Model, times: Floats, euler_step: float | None) -> FreeRun:
    """At another viscosity the model starts from another case's state, but on this case's clock."""
    method = "euler" if euler_step else "dormand-prince"
    return run_freely(replace(model, start_time=float(times[0])), times, method=method, step=euler_step)


def _general_entry(free: FreeRun, training: Training, fit: Fit) -> dict[str, Any]:
    """Its own errors, with the verdict on the same equation."""
    used = len(training.own.times[training.own.used])
    padded = np.vstack([free.states, np.full((used, training.modes), np.nan)])[:used]
    return model_entry(replace(fit.evaluations[DEFAULT_MODEL], errors=errors(training, training.own, padded)))


def _instability(family: ModelFamily, model: Model, at_case_nu: bool) -> list[str]:
    """The fit stage has already spoken for the default model at the case's viscosity."""
    verdict = family.verdicts[model.name] if at_case_nu else cycle_point(family, model.name, model.nu).verdict
    if verdict == "attracting" or (at_case_nu and model.name == DEFAULT_MODEL):
        return []
    return [f"The model {model.name} is {verdict} at nu = {model.nu:g}, so it is not stable for long runs."]


def _write_tables(folder: Path, prediction: Prediction, model: Model, maps: OutputMaps, settings: Settings) -> None:
    about = {"model": settings.model, "nu": model.nu}
    probes = model.outputs(prediction.states)
    forces = {name: probes.pop(name) for name in FORCE_NAMES if name in probes}
    places = {f"probe{k}": point for k, point in enumerate(settings.probes or ())}
    frame = maps.forces.entries() if maps.forces else {}
    tables: dict[str, tuple[str, dict[str, Any], dict[str, Any]]] = {
        "coefficients.dat": ("Modal coefficients", {}, {f"a{k + 1}": row for k, row in enumerate(prediction.states.T)}),
        "forceCoeffs.dat": ("Force coefficients, and force and moment over density", frame, forces),
        "probes.dat": ("Probes", places, probes),
    }
    for file, (title, notes, columns) in tables.items():
        if columns:
            write_table(folder / file, title, about | notes, {"Time": prediction.time_names} | columns)
