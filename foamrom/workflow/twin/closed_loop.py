"""A feedback law on the real solver, and the solver's own outputs, by which alone a law is judged.

The solver is started anew for each control step, so that nothing needs compiling.
"""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from foamrom.arrays import Floats, Ints
from foamrom.assessment.steering import Steering, periodic_extension
from foamrom.errors import FoamromError
from foamrom.model.feedback.kalman import Estimator
from foamrom.model.inputs import Signals
from foamrom.openfoam.case.directory import Case, open_case
from foamrom.openfoam.case.folders import Time
from foamrom.openfoam.case.post_processing import join_restart_folders
from foamrom.openfoam.names import PRESSURE, VELOCITY
from foamrom.openfoam.running.batch import is_solved, last_whole_time, solve, solve_cases
from foamrom.openfoam.running.cloning import require_own_run
from foamrom.openfoam.running.drives import Drive, matching_drive
from foamrom.openfoam.running.restarted_functions import count_in_steps
from foamrom.progress import listener
from foamrom.views.report.content import Comparison
from foamrom.workflow.excitation.driven import find_drive
from foamrom.workflow.excitation.runs import RunPlan, check_signal, prepare_run, write_drive_table, write_interval
from foamrom.workflow.excitation.start import Start
from foamrom.workflow.postprocessing.stored_basis import OtherCase, StoredBasis
from foamrom.workflow.twin.sensing import Observable

# The filter finds the free flow in so many periods before the run.
_WATCHED_PERIODS = 2
# An input is at rest if it varies by less than this share of its trained range.
_AT_REST = 0.01


@dataclass(frozen=True, eq=False)
class Actuator:
    """A patch that a law moves."""

    drive: Drive
    #: The change of the drive's value for a unit of each of the model's inputs.
    factors: Floats

    def values(self, changes: Floats) -> Floats:
        """For rows of inputs that count from their values at the start."""
        return self.drive.centre + changes @ self.factors


@dataclass(frozen=True, eq=False)
class Observer:
    """The state from the solver's whole field; or, with a filter, from the velocity in the probes' cells alone."""

    basis: StoredBasis
    estimator: Estimator | None
    cells: list[Ints]

    def state(self, other: OtherCase, times: Sequence[Time], inputs: Signals) -> Floats:
        if self.estimator is None:
            return self.basis.project(other.read(times[-1], VELOCITY))
        for time in times:
            measured = other.read(time, VELOCITY)[np.concatenate(self.cells)][:, list(self.basis.mesh.axes)]
            self.estimator.update(time.value, measured.ravel(), inputs)
        return self.estimator.state


def find_actuators(start: Start, basis: StoredBasis, driven: Sequence[int]) -> list[Actuator]:
    """For the inputs of these numbers. The lifting fields say what each does to a patch, whatever its unit is."""
    is_driven = np.isin(range(len(basis.inputs)), driven)
    patches = {
        patch: basis.inputs[number]
        for number in driven
        for patch in (basis.inputs[number].patch, *basis.inputs[number].followers)
    }
    actuators = []
    for patch, item in patches.items():
        try:
            if item.field == PRESSURE:
                drive = find_drive(start, patch, None)
                is_total = any(other.name == patch and other.is_total for other in basis.pressure_patches)
                if is_total != (drive.key == "p0"):
                    raise ValueError("the training runs prescribe its total pressure, and the case its static one")
                factors = np.array([float(other is item) for other in basis.inputs])
            else:
                rows = basis.mesh.size + basis.mesh.ghosts_on([patch])
                lifting = basis.fields[rows, :, 1 : 1 + len(basis.inputs)] * is_driven
                drive, factors = matching_drive(start.patch_state(patch), start.stream(), np.moveaxis(lifting, 2, 0))
        except ValueError as cause:
            raise FoamromError(
                f"{start.case.path}: the input {item.name} cannot be driven on patch {patch}, as {cause}. "
                "Train on runs of foamrom excite, or drive another input."
            ) from None
        actuators.append(Actuator(drive, factors))
    return actuators


def _prepare_held_run(start: Start, actuators: Sequence[Actuator], end: float, folder: Path) -> None:
    """A clone in which the actuators keep the values that they have at the start."""
    held = [(actuator.drive, np.full(2, actuator.drive.centre)) for actuator in actuators]
    prepare_run(start, RunPlan(folder.name, start.time.value, end, drives=held), folder)


def prepare_closed_loop(start: Start, actuators: Sequence[Actuator], steering: Steering, folder: Path) -> None:
    _prepare_held_run(start, actuators, steering.times[-1], folder)
    if names := count_in_steps(folder, steering.count * steering.length, steering.length):
        warnings.warn(
            f"The solver is started anew every {steering.length:.4g} s, which resets the clock of the function "
            f"object(s) {', '.join(names)}. They will not write at the times of an unbroken run, or not at all. "
            "Give them writeControl timeStep or writeTime.",
            stacklevel=2,
        )


def run_closed_loop(
    start: Start, actuators: Sequence[Actuator], steering: Steering, observer: Observer, folder: Path
) -> None:
    """Steps that an earlier command solved are planned and observed again, so that law and filter are as they were."""
    slack = write_interval(start) / 2
    centres = steering.law.centres
    before = [time for time in start.case.times if time.value >= start.time.value - _WATCHED_PERIODS * start.period]
    held = Signals.through(steering.times[:1], centres[None])
    state = observer.state(observer.basis.other_case(start.case), before, held)
    solved = last_whole_time(folder).value
    run = observer.basis.other_case(open_case(folder))
    with listener().task("Running the solver in closed loop", steering.count) as advance:
        for number in range(steering.count):
            times, inputs = steering.plan(number, state)
            if times[-1] > solved + slack:
                # Each snapshot holds its table, so that is kept short.
                for actuator in actuators:
                    write_drive_table(folder, actuator.drive, times, actuator.values(inputs - centres))
                solve(folder, start.solver, times[-1])
                run.case = replace(run.case, times=open_case(folder).times)
            written = [time for time in run.case.times if times[0] + slack < time.value < times[-1] + slack]
            state = observer.state(run, written, Signals.through(times, inputs))
            advance(1)
    for actuator in actuators:
        values = actuator.values(steering.inputs - centres)
        write_drive_table(folder, actuator.drive, steering.times, values)
        check_signal(start, folder, actuator.drive, steering.times, values)
    join_restart_folders(folder / "postProcessing")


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
        _prepare_held_run(start, actuators, end, folder)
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
