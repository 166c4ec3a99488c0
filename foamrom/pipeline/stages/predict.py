"""Integrating the chosen model, and tables of its coefficients, forces and probes."""

from typing import Any

import numpy as np

from foamrom.arrays import Floats
from foamrom.errors import FoamromError
from foamrom.limits import MAX_PREDICTED_TIMES
from foamrom.model.integration import BlowUpError
from foamrom.model.polynomial import Model
from foamrom.model.sweep import cycle_point
from foamrom.parallel.failure import on_root
from foamrom.pipeline.discretisation import discretise
from foamrom.pipeline.evaluation import errors
from foamrom.pipeline.options import DEFAULT_MODEL
from foamrom.pipeline.outputs import FORCE_NAMES
from foamrom.pipeline.schedule import time_names
from foamrom.pipeline.stored import write_arrays
from foamrom.pipeline.tables import write_table
from foamrom.pipeline.workspace import Workspace
from foamrom.reduction.general_apg import GeneralApg

NEEDS = ("pod", "fit")


def depends_on(work: Workspace) -> Any:
    return None


def compute(work: Workspace) -> dict[str, Any]:
    settings, main = work.settings, work.training.main
    names = time_names(main.times[main.used], settings, MAX_PREDICTED_TIMES)
    times = np.array(names, float)
    # The general APG is the default model, evaluated the slow way.
    name, nu = DEFAULT_MODEL if settings.model == "apg" else settings.model, settings.nu or work.family.runs[0].nu
    model, notes = work.family.unchecked_model(name, nu), work.family.extrapolations([nu])
    at_own_nu = bool(np.isclose(model.nu, work.family.runs[0].nu, rtol=1e-9, atol=0))
    summary: dict[str, Any] = {}
    if settings.model == "apg":
        states, blow_up, summary = _general_apg(work, model, times, at_own_nu)
    else:
        states, blow_up = on_root(work.comm, lambda: _integrate(model, times, settings.euler_step))
    if blow_up is not None:
        notes.append(f"The model {settings.model} blows up at t = {blow_up:.6g}, where the prediction ends.")
    else:
        notes += on_root(work.comm, lambda: _instability(work, model, at_own_nu))
    reached = int(np.count_nonzero(np.isfinite(states).all(axis=1)))
    on_root(work.comm, lambda: _write(work, model, names[:reached], states[:reached]))
    prediction = {"model": settings.model, "nu": model.nu, "atCaseNu": at_own_nu, "blowUpTime": blow_up}
    return summary | {
        "prediction": prediction | {"times": times[[0, reached - 1]].tolist()},
        "warnings": notes,
    }


def _integrate(model: Model, times: Floats, euler_step: float | None) -> tuple[Floats, float | None]:
    """At another viscosity the model starts from another case's state, but on the main case's clock."""
    shift = model.start_time - times[0]
    own_times = np.maximum(times + shift, model.start_time)
    try:
        return model.predict(own_times, method="euler" if euler_step else "dormand-prince", step=euler_step), None
    except BlowUpError as error:
        return error.states, error.time - shift


def _general_apg(
    work: Workspace, model: Model, times: Floats, at_own_nu: bool
) -> tuple[Floats, float | None, dict[str, Any]]:
    if work.settings.euler_step:
        raise FoamromError("The model apg is integrated by Dormand-Prince alone. Drop -eulerStep.")
    space, basis, eddy_viscosity = discretise(work)
    general = GeneralApg(space, basis, model.nu, model.memory_length, eddy_viscosity)
    states, main = general.predict(times, model.initial_state), work.training.main
    lost = times[np.isnan(states[:, 0])]
    used = len(main.times[main.used])
    summary = {}
    if at_own_nu:
        padded = np.vstack([states, np.full((used, model.modes), np.nan)])[:used]
        same_equation = work.records["fit"].summary["models"][DEFAULT_MODEL]
        summary = {"models": {"apg": same_equation | errors(work.training, main, padded)}}
    return states, float(lost[0]) if len(lost) else None, summary


def _instability(work: Workspace, model: Model, at_own_nu: bool) -> list[str]:
    """The fit stage has already spoken for the default model at the case's viscosity."""
    if at_own_nu:
        verdict = work.records["fit"].summary["models"][model.name]["verdict"]
    else:
        verdict = cycle_point(work.family, model.name, model.nu).verdict
    if verdict == "attracting" or (at_own_nu and model.name == DEFAULT_MODEL):
        return []
    return [f"The model {model.name} is {verdict} at nu = {model.nu:g}, so it is not stable for long runs."]


def _write(work: Workspace, model: Model, names: list[str], states: Floats) -> None:
    write_arrays(work.work("predict") / "trajectory.npz", names=np.array(names), states=states)
    about = {"model": work.settings.model, "nu": model.nu}
    probes = model.outputs(states)
    forces = {name: probes.pop(name) for name in FORCE_NAMES if name in probes}
    places = {f"probe{k}": point for k, point in enumerate(work.settings.probes or ())}
    tables = {
        "coefficients.dat": ("Modal coefficients", {}, {f"a{k + 1}": row for k, row in enumerate(states.T)}),
        "forceCoeffs.dat": (
            "Force coefficients, and force and moment over density",
            work.records["fit"].summary["forces"],
            forces,
        ),
        "probes.dat": ("Probes", places, probes),
    }
    for file, (title, notes, columns) in tables.items():
        if columns:
            write_table(work.path("predict", file), title, about | notes, {"Time": names} | columns)
