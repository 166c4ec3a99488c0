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
from foamrom.parallel.communicator import Communicator
from foamrom.parallel.failure import on_root
from foamrom.views.data_tables import write_table
from foamrom.workflow.postprocessing.forces import FORCE_NAMES
from foamrom.workflow.postprocessing.scenario import Scenario, departures, scenario_of, unlike_the_basis
from foamrom.workflow.postprocessing.stored_basis import open_time
from foamrom.workflow.results import FIT, OUTPUTS, PREDICT, Fit, Outcome, OutputMaps, Prediction
from foamrom.workflow.settings.layers import Settings
from foamrom.workflow.settings.options import DEFAULT_MODEL
from foamrom.workflow.stages.assemble_stage import equation_of
from foamrom.workflow.summary import model_entry
from foamrom.workflow.workspace import Workspace


def depends_on(work: Workspace) -> Any:
    def stamps() -> Any:
        files = [Path(work.settings.inputs)] if work.settings.inputs else []
        if work.settings.start:
            case, time = open_time(Path(work.settings.start), Communicator())
            files.append(case.field_file(0, time, "U"))
        return [(path.stat().st_size, path.stat().st_mtime_ns) for path in files if path.exists()]

    return on_root(work.comm, stamps)


def run(work: Workspace) -> Outcome[Prediction]:
    settings, training, family, comm = work.settings, work.training(), work.family(), work.comm
    # The general APG is the default model, evaluated the slow way.
    model = family.unchecked_model(
        DEFAULT_MODEL if settings.model == "apg" else settings.model, settings.nu or family.nu
    )
    warnings, start = extrapolations(family.runs, [model.nu]), None
    if settings.start:
        (case, time), basis = open_time(Path(settings.start), comm), work.load_basis()
        velocity = basis.other_case(case).read(time, "U")
        start = time, basis.project(velocity)
        warnings += unlike_the_basis(basis, velocity, start[1], model, time)
    scenario = scenario_of(model, training.own.times[training.own.used], settings, MAX_PREDICTED_TIMES, start)
    times, at_case_nu = np.array(scenario.time_names, float), bool(np.isclose(model.nu, family.nu, rtol=1e-9, atol=0))
    is_replay = at_case_nu and not settings.start and not settings.inputs
    summary: dict[str, Any] = {}
    if settings.model != "apg":
        free = on_root(comm, lambda: _integrate(model, times, scenario, settings.euler_step))
    elif settings.euler_step or training.is_factored:
        cause = (
            "Drop -eulerStep."
            if settings.euler_step
            else "A model of many modes has no such form: give another -model."
        )
        raise FoamromError(
            f"The model apg has the whole memory term, and is integrated by Dormand-Prince alone. {cause}"
        )
    else:
        equation, modes = equation_of(work)
        general = GeneralApg(
            equation.for_many_uses(), modes, model.operators.variables, model.parameters, model.memory_length
        )
        free = general.run(times, scenario.start, blow_up_bound(model, scenario.start))
        if is_replay:
            summary["models"] = {"apg": _general_entry(free, training, work.result(FIT))}

    reached = int(np.count_nonzero(np.isfinite(free.states).all(axis=1)))
    times, states = times[:reached], free.states[:reached]
    if settings.start or training.is_factored:
        warnings += scenario.warnings + departures(family, model, times, states, scenario.signals)
    if free.blow_up_time is not None:
        warnings.append(
            f"The model {settings.model} blows up at t = {free.blow_up_time:.6g}, where the prediction ends."
        )
    else:
        warnings += on_root(comm, lambda: _instability(family, model, at_case_nu))
    given = model.variable_values(states, scenario.signals, times)[:, : -model.modes]
    prediction = Prediction(scenario.time_names[:reached], states, model.nu, at_case_nu, given, is_replay)
    on_root(comm, lambda: _write_tables(work.products(PREDICT), prediction, model, work.result(OUTPUTS), settings))
    about = {"model": settings.model, "nu": model.nu, "atCaseNu": at_case_nu, "blowUpTime": free.blow_up_time}
    summary |= {"prediction": about | {"times": times[[0, -1]].tolist(), "isReplay": is_replay}, "warnings": warnings}
    return Outcome(prediction, summary)


def _integrate(model: Model, times: Floats, scenario: Scenario, euler_step: float | None) -> FreeRun:
    """At another viscosity a small model starts from another case's state, but on this case's clock."""
    options: dict[str, Any] = {"method": "euler", "step": euler_step} if euler_step else {}
    free = run_freely(model, times, scenario.start, inputs=scenario.signals, start_time=float(times[0]), **options)
    return replace(free, states=np.asarray(free.states))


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
    probes = model.output_map.evaluate(prediction.values, model.parameters)
    columns = {f"a{k + 1}": row for k, row in enumerate(prediction.states.T)}
    columns |= {item.name: prediction.values[:, k] + item.reference for k, item in enumerate(model.inputs)}
    forces = {name: probes.pop(name) for name in FORCE_NAMES if name in probes}
    places = {f"probe{k}": point for k, point in enumerate(settings.probes or ())}
    frame = maps.forces.entries() if maps.forces else {}
    tables: dict[str, tuple[str, dict[str, Any], dict[str, Any]]] = {
        "coefficients.dat": ("Modal coefficients", {}, columns),
        "forceCoeffs.dat": ("Force coefficients, and force and moment over density", frame, forces),
        "probes.dat": ("Probes", places, probes),
    }
    for file, (title, notes, columns) in tables.items():
        if columns:
            write_table(folder / file, title, about | notes, {"Time": prediction.time_names} | columns)
