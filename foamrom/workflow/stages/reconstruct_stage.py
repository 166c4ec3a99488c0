"""The predicted fields as time directories, and their errors on the case's own mesh."""

from typing import Any

import numpy as np

from foamrom.arrays import Floats
from foamrom.assessment.measures import least_spread
from foamrom.basis.training import Training
from foamrom.limits import MAX_WRITTEN_TIMES
from foamrom.model.monomials import monomials, quadratic_values
from foamrom.model.variables import Variables
from foamrom.parallel.failure import on_root
from foamrom.views.paraview import write_paraview_script
from foamrom.workflow.cache.field_folder import FieldFolder
from foamrom.workflow.postprocessing.field_writer import Misses, PredictedField, WritingPlan, write_fields
from foamrom.workflow.postprocessing.pictures import take_pictures
from foamrom.workflow.postprocessing.result_case import VELOCITY_DIMENSIONS
from foamrom.workflow.postprocessing.schedule import too_many_times
from foamrom.workflow.results import FIT, OUTPUTS, POD, PREDICT, RECONSTRUCT, Outcome, OutputMaps, Pictures
from foamrom.workflow.workspace import Workspace


def depends_on(work: Workspace) -> Any:
    return None


def run(work: Workspace) -> Outcome[Pictures]:
    training, prediction, mesh, case = (
        work.training(),
        work.result(PREDICT),
        work.load_mesh(),
        work.open_cases()[0].case,
    )
    own, folder = training.own, work.products(RECONSTRUCT) / "fields"
    if len(prediction.states) > MAX_WRITTEN_TIMES:
        raise too_many_times(float(prediction.time_names[-1]), len(prediction.states), MAX_WRITTEN_TIMES)
    lifted = np.empty((len(own.times), 0)) if own.inputs is None else own.inputs - training.references
    window = len(own.windows.weights)
    free_runs = {name: found.states for name, found in work.result(FIT).evaluations.items()}
    factors = monomials(np.stack([np.hstack([lifted[own.used], states]) for states in free_runs.values()], axis=1), 1)
    plan = WritingPlan(
        prediction.time_names,
        _predicted_fields(
            prediction.values, training.variables, work.result(OUTPUTS), work.fields(POD), work.fields(OUTPUTS)
        ),
        case,
        snapshots=own.times[own.used][: len(prediction.states) * prediction.is_replay],
        held_out=own.windows.held_out.start - own.used.start,
        free_runs=np.nan_to_num(factors, posinf=0.0, neginf=0.0),
    )
    misses = write_fields(plan, mesh, folder)
    on_root(work.comm, lambda: write_paraview_script(folder))
    shown = list(free_runs).index(work.settings.model) if work.settings.model in free_runs else -1
    worst = own.used.start + int(np.argmax(misses.largest[:window, shown])) if plan.snapshots else own.used.start
    basis = work.fields(POD).load(mesh, "U", len(training.variables.of_basis))
    pictures = take_pictures(mesh, case, own, basis, worst, factors[:, shown])
    return Outcome(pictures, _summary(misses, free_runs, window, plan.held_out, training))


def _predicted_fields(
    values: Floats, variables: Variables, maps: OutputMaps, pod: FieldFolder, outputs: FieldFolder
) -> dict[str, PredictedField]:
    fields = {"U": PredictedField(pod, VELOCITY_DIMENSIONS, monomials(values, 1)[:, variables.of_basis])}
    for name, mapped in maps.fields.items():
        fields[name] = PredictedField(outputs, mapped.dimensions, quadratic_values(values, mapped.features))
    return fields


def _summary(
    misses: Misses, free_runs: dict[str, Floats], window: int, held_out: int, training: Training
) -> dict[str, Any]:
    """The RMS errors are now those of the fields on the mesh, and replace the fit's estimates."""
    models: dict[str, dict[str, Any]] = {}
    speed, at_rest = training.speed, least_spread(training, training.own) > 0
    for k, (name, states) in enumerate(free_runs.items()):
        known = len(misses.largest) >= window and np.isfinite(states[:window]).all()
        models[name] = {"maxError": float(np.sqrt(misses.largest[:window, k].max())) / speed if known else None}
        if len(misses.largest) == len(states) and np.isfinite(states).all() and not at_rest:
            models[name]["heldOutRmsError"] = misses.rms_error("U", misses.integrals[held_out:, k].sum())
    fields = {}
    for name, (error, about_mean) in ((name, values.sum(axis=0)) for name, values in misses.held_out.items()):
        squared = float(error / about_mean) if about_mean else None
        fields[name] = {"heldOutError": squared, "heldOutRmsError": None if at_rest else misses.rms_error(name, error)}
    return {"models": models, "fields": fields}
