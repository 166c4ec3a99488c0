"""The predicted fields as time directories, and their errors on the case's own mesh."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from foamrom.arrays import Floats
from foamrom.assessment.measures import comes_to_rest
from foamrom.basis.predicted import StateFields
from foamrom.basis.training import Training
from foamrom.calibration.fitting import Fit
from foamrom.errors import FoamromError
from foamrom.limits import MAX_WRITTEN_TIMES
from foamrom.openfoam.names import VELOCITY
from foamrom.parallel.communicator import on_root
from foamrom.views.files import write_paraview_script
from foamrom.workflow.postprocessing.field_writer import Misses, WritingPlan, write_fields
from foamrom.workflow.postprocessing.pictures import take_pictures
from foamrom.workflow.postprocessing.scenario import too_many_times
from foamrom.workflow.postprocessing.solver_record import solver_record
from foamrom.workflow.results import FIT, MISSES, OUTPUTS, PREDICT, RECONSTRUCT, Outcome, Pictures
from foamrom.workflow.settings.layers import Settings
from foamrom.workflow.workspace import Workspace


def depends_on(work: Workspace) -> Any:
    return None


def run(work: Workspace) -> Outcome[Pictures]:
    training = work.training()
    prediction = work.result(PREDICT)
    mesh = work.load_mesh()
    series = training.own
    folder = work.products(RECONSTRUCT) / "fields"
    first = _first_written(prediction.time_names, work.settings)
    snapshots = series.times[series.used][first : len(prediction.states)] if prediction.is_replay else ()
    free_runs = _free_runs(work.result(FIT))
    held_out = series.windows.held_out.start - series.used.start
    state_fields = work.load_state_fields()
    of_models = np.nan_to_num(np.stack(list(free_runs.values()), axis=1), posinf=0.0, neginf=0.0)
    inputs = _inputs(training)[:, None]
    of_blocks = {}
    for block in training.blocks:
        # The models are told apart by these two alone.
        states = of_models if block.name in (VELOCITY, training.leading_block) else of_models[:, :0]
        of_blocks[block.field] = _compared(state_fields, block.name, inputs, states, held_out)
    first_measured = 0 if comes_to_rest(training, series) else held_out
    plan = WritingPlan(
        prediction.time_names[first:],
        work.load_fields(),
        prediction.values[first:],
        work.open_cases()[0].case,
        snapshots=snapshots,
        first_measured=len(snapshots) if first else first_measured,
        free_runs={name: factors[first:] for name, factors in of_blocks.items()},
        derived=work.load_face_fields(),
        nu=prediction.nu,
        inputs=training.inputs,
        has_new_inputs=bool(work.settings.inputs or work.settings.start),
        variables=training.variables,
        members=partial(prediction.members, first),
        missed=work.fields(MISSES) if work.settings.ensemble else None,
    )
    misses = write_fields(plan, mesh, folder)
    scalars = [block.field for block in training.blocks if block.field != VELOCITY]
    on_root(work.comm, lambda: write_paraview_script(folder, scalars))
    if first:  # An error over some of the times must not pass for that over all.
        return Outcome(pictures(work), {})
    leading = training.leading_block
    squares = misses[leading].largest if leading == VELOCITY else misses[leading].integrals
    largest = squares[: len(series.windows.weights), _place_of(work.settings.model, free_runs)]
    worst = series.used.start + (int(np.argmax(largest)) if plan.snapshots else 0)
    return Outcome(pictures(work, worst), _summary(misses, free_runs, held_out, training))


def _compared(fields: StateFields, block: str, inputs: Floats, states: Floats, held_out: int) -> Floats:
    """The factors of each model's run. Before the held-out times they are plain, for the paper's largest error."""
    factors = fields.written_factors(block, inputs, states)
    plain = fields.factors(block, inputs, states)[:held_out]
    factors[:held_out] = np.pad(plain, ((0, 0), (0, 0), (0, factors.shape[2] - plain.shape[2])))
    return factors


def _first_written(time_names: list[str], settings: Settings) -> int:
    times = np.array(time_names, float)
    first = len(times) - 1 if settings.latest_time else 0
    if (start := settings.from_time) is not None:
        first = int(np.searchsorted(times, start - 1e-9 * abs(start)))
        # A prediction that ends before endTime has blown up, which is the thing to report.
        if first == len(times) and (settings.end_time is None or settings.end_time < start):
            raise FoamromError(
                f"-from is {start:g}, but the prediction ends at t = {time_names[-1]}. "
                "Give an earlier -from, or a later -endTime."
            )
        first = min(first, len(times) - 1)
    if len(times) - first > MAX_WRITTEN_TIMES:
        raise too_many_times(float(times[-1]), len(times) - first, MAX_WRITTEN_TIMES)
    return first


def pictures(work: Workspace, snapshot: int | None = None) -> Pictures:
    """Of the chosen model's free run; by default at the last snapshot of the basis. Collective."""
    training = work.training()
    free_runs = _free_runs(work.result(FIT))
    item = work.open_cases()[0]
    mesh = work.load_mesh()
    states = list(free_runs.values())[_place_of(work.settings.model, free_runs)]
    shown = training.own.windows.basis.stop - 1 if snapshot is None else snapshot
    taken = take_pictures(mesh, item.case, training.own, work.load_state_fields(), shown, _inputs(training), states)
    return replace(taken, record=solver_record(mesh, item, training, work.result(OUTPUTS), work.settings))


def _free_runs(fit: Fit) -> dict[str, Floats]:
    return {name: evaluation.states for name, evaluation in fit.evaluations.items()}


def _place_of(model: str, free_runs: dict[str, Floats]) -> int:
    """The general APG has no free run of its own, and is the last model evaluated the slow way."""
    return list(free_runs).index(model) if model in free_runs else -1


def _inputs(training: Training) -> Floats:
    """At the snapshots that are used, counted from their references."""
    series = training.own
    changes = np.empty((len(series.times), 0)) if series.inputs is None else series.inputs - training.references
    return changes[series.used]


def _summary(
    misses: dict[str, Misses],
    free_runs: dict[str, Floats],
    held_out: int,
    training: Training,
) -> dict[str, Any]:
    """The RMS errors are now those of the fields on the mesh, and replace the fit's estimates."""
    models: dict[str, dict[str, Any]] = {}
    velocity = misses[VELOCITY]
    leading = misses[training.leading_block]
    window = len(training.own.windows.weights)
    at_rest = comes_to_rest(training, training.own)

    def rms_errors(of_field: Misses, squares: Floats) -> dict[str, float | None]:
        return {
            "heldOutRmsError": of_field.rms_error(squares, held_out),
            "recordRmsError": of_field.rms_error(squares, 0) if at_rest else None,
        }

    for k, (name, states) in enumerate(free_runs.items()):
        models[name] = {"maxError": None}
        if len(velocity.largest) >= window and np.isfinite(states[:window]).all():
            models[name]["maxError"] = float(np.sqrt(velocity.largest[:window, k].max())) / training.speed
        if len(velocity.largest) == len(states) and np.isfinite(states).all():
            models[name] |= rms_errors(leading, leading.integrals[:, k])
    fields = {}
    for name, of_field in misses.items():
        error, about_mean = of_field.measured[held_out:].sum(axis=0)
        squared = float(error / about_mean) if about_mean else None
        fields[name] = {"heldOutError": squared} | rms_errors(of_field, of_field.measured[:, 0])
    fields |= {name: dict.fromkeys(fields[name]) for name, weight in training.weights.items() if not weight}
    return {"models": models, "fields": fields}
