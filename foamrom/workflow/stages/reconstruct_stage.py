"""The predicted fields as time directories, and their errors on the case's own mesh."""

from typing import Any

import numpy as np

from foamrom.arrays import Floats
from foamrom.limits import MAX_WRITTEN_TIMES
from foamrom.model.monomials import monomials
from foamrom.parallel.failure import on_root
from foamrom.views.paraview import write_paraview_script
from foamrom.workflow.cache.field_folder import FieldFolder
from foamrom.workflow.postprocessing.field_writer import Misses, PredictedField, WritingPlan, write_fields
from foamrom.workflow.postprocessing.pictures import take_pictures
from foamrom.workflow.postprocessing.result_case import VELOCITY_DIMENSIONS
from foamrom.workflow.postprocessing.schedule import count_times
from foamrom.workflow.results import FIT, OUTPUTS, POD, PREDICT, RECONSTRUCT, Outcome, OutputMaps, Pictures
from foamrom.workflow.workspace import Workspace


def depends_on(work: Workspace) -> Any:
    return None


def run(work: Workspace) -> Outcome[Pictures]:
    training, prediction, mesh, case = (
        work.result(POD),
        work.result(PREDICT),
        work.load_mesh(),
        work.open_cases()[0].case,
    )
    own, folder = training.own, work.products(RECONSTRUCT) / "fields"
    count_times(own.times[own.used], work.settings, MAX_WRITTEN_TIMES)
    window = len(own.windows.weights)
    free_runs = {name: found.states for name, found in work.result(FIT).evaluations.items()}
    plan = WritingPlan(
        prediction.time_names,
        _predicted_fields(prediction.states, work.result(OUTPUTS), work.fields(POD), work.fields(OUTPUTS)),
        case,
        snapshots=own.times[own.used][: len(prediction.states) * prediction.at_case_nu],
        held_out=own.windows.held_out.start - own.used.start,
        free_runs=np.nan_to_num(monomials(np.stack(list(free_runs.values()), axis=1), 1), posinf=0.0, neginf=0.0),
    )
    misses = write_fields(plan, mesh, folder)
    on_root(work.comm, lambda: write_paraview_script(folder))
    shown = list(free_runs).index(work.settings.model) if work.settings.model in free_runs else -1
    worst = own.used.start + int(np.argmax(misses.largest[:window, shown])) if plan.snapshots else own.used.start
    pictures = take_pictures(mesh, case, own, work.fields(POD).load(mesh, "U"), worst)
    return Outcome(pictures, _summary(misses, free_runs, window, plan.held_out, training.speed))


def _predicted_fields(
    states: Floats, maps: OutputMaps, pod: FieldFolder, outputs: FieldFolder
) -> dict[str, PredictedField]:
    fields = {"U": PredictedField(pod, VELOCITY_DIMENSIONS, monomials(states, 1))}
    for name, mapped in maps.fields.items():
        factors = [monomials(part, 2) @ mapped.features for part in np.array_split(states, 1 + len(states) // 1000)]
        fields[name] = PredictedField(outputs, mapped.dimensions, np.vstack(factors))
    return fields


def _summary(misses: Misses, free_runs: dict[str, Floats], window: int, held_out: int, speed: float) -> dict[str, Any]:
    """The RMS errors are now those of the fields on the mesh, and replace the fit's estimates."""
    models: dict[str, dict[str, Any]] = {}
    for k, (name, states) in enumerate(free_runs.items()):
        known = len(misses.largest) >= window and np.isfinite(states[:window]).all()
        models[name] = {"maxError": float(np.sqrt(misses.largest[:window, k].max())) / speed if known else None}
        if len(misses.largest) == len(states) and np.isfinite(states).all():
            models[name]["heldOutRmsError"] = misses.rms_error("U", misses.integrals[held_out:, k].sum())
    fields = {}
    for name, (error, about_mean) in ((name, values.sum(axis=0)) for name, values in misses.held_out.items()):
        squared = float(error / about_mean) if about_mean else None
        fields[name] = {"heldOutError": squared, "heldOutRmsError": misses.rms_error(name, error)}
    return {"models": models, "fields": fields}
