"""A controlled run beside the free flow, both from the solver's snapshots: the only figures that a law is judged by."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from foamrom.arrays import Floats
from foamrom.assessment.steering import periodic_extension
from foamrom.errors import FoamromError
from foamrom.openfoam.case.directory import Case, open_case
from foamrom.openfoam.case.times import Time
from foamrom.openfoam.names import PRESSURE, VELOCITY
from foamrom.openfoam.running.batch import is_solved, solve_cases
from foamrom.openfoam.running.cloning import require_own_run
from foamrom.progress import listener
from foamrom.views.report.content import Comparison
from foamrom.workflow.excitation.start import Start
from foamrom.workflow.twin.closed_loop import Actuator, prepare_held_run
from foamrom.workflow.twin.sensing import Observable

# An input is at rest if it varies by less than this share of its trained range.
_AT_REST = 0.01


def compare_with_free_flow(
    observable: Observable, start: Start, actuators: Sequence[Actuator], aim: str, run: Path
) -> Comparison:
    """The free flow is the case's own cycle. Where that does not tell how it goes on, it is solved beside the run."""
    inputs = observable.model.inputs
    case = open_case(run)
    times = _seconds(case.times[1:])
    outputs = _solver_outputs(observable, case, case.times[1:])
    if aim not in outputs:
        raise FoamromError(f"{run}: the solver's snapshots lack a field that {aim} needs. Minimise another output.")
    names = [name for name in dict.fromkeys([aim, "Cd", "Cl", *(item.name for item in inputs)]) if name in outputs]
    first = start.settled[0].value
    settled = [time for time in start.case.times if time.value >= first and start.case.has_field(time, PRESSURE)]
    record = _solver_outputs(observable, start.case, settled)
    curves = np.column_stack([record.get(name, np.full(len(settled), np.nan)) for name in names])
    free = None
    is_undriven = all(np.ptp(record[item.name]) < _AT_REST * (item.high - item.low) for item in inputs)
    if is_undriven and np.isfinite(curves).all():
        free = periodic_extension(_seconds(settled), curves, start.period, times)
    if free is None:
        case = _free_run(start, actuators, times[-1], run.with_name("free"))
        record = _solver_outputs(observable, case, case.times[1:])
        free = np.column_stack([np.interp(times, _seconds(case.times[1:]), record[name]) for name in names])
    return Comparison(times, {name: outputs[name] for name in names}, dict(zip(names, free.T, strict=True)))


def _free_run(start: Start, actuators: Sequence[Actuator], end: float, folder: Path) -> Case:
    require_own_run(folder)
    if not folder.exists():
        prepare_held_run(start, actuators, end, folder)
    if not is_solved(folder, end):
        listener().say(f"The case's snapshots hold no settled cycle, so the free flow is solved too, in {folder}.")
        with listener().task("Solving", end - start.time.value) as advance:
            solve_cases({folder: end}, start.solver, advance)
    return open_case(folder)


def _solver_outputs(observable: Observable, case: Case, times: Sequence[Time]) -> dict[str, Floats]:
    """With the inputs, by name."""
    basis = observable.basis
    model = observable.model
    other = basis.other_case(case)
    rows = []
    for time in times:
        inputs = basis.inputs_of(other, time, other.read(time, VELOCITY))
        outputs = other.outputs(observable.maps, time, model.parameters)
        rows.append(outputs | dict(zip(model.variables.inputs, inputs, strict=True)))
    return {name: np.array([row.get(name, np.nan) for row in rows]) for name in rows[-1]}


def _seconds(times: Sequence[Time]) -> Floats:
    return np.array([time.value for time in times])
