"""A feedback law on the real solver. It is started anew for each control step, so that nothing needs compiling."""

import shutil
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from foamrom.arrays import Floats, Ints
from foamrom.model.factored.factored_model import FactoredModel
from foamrom.model.factored.input_signals import Signals
from foamrom.model.feedback.kalman import Estimator
from foamrom.model.feedback.law import Law, close_loop
from foamrom.openfoam.case.directory import Case, open_case
from foamrom.openfoam.case.times import Time
from foamrom.openfoam.running.cloning import append_entries
from foamrom.openfoam.running.drives import Drive
from foamrom.openfoam.running.programs import run_program
from foamrom.progress import listener
from foamrom.signals.excitation import training_signal
from foamrom.signals.tuning import ACTUATOR_BAND
from foamrom.workflow.cache.output_folder import remove
from foamrom.workflow.excitation.runs import RunPlan, prepare_run, write_drive_table, write_interval
from foamrom.workflow.excitation.start import Start
from foamrom.workflow.postprocessing.stored_basis import OtherCase, StoredBasis

# Within one, the input is what the law asks for on the model's own forecast.
_CONTROL_STEPS = 7
# While a run explores, this much is added to the law's demand, or input and state would always go together.
_DITHER = 0.15


@dataclass(frozen=True, eq=False)
class Observer:
    """The state from the solver's whole field; or, with a filter, from the velocity in the probes' cells alone."""

    basis: StoredBasis
    estimator: Estimator | None
    cells: list[Ints]

    def state(self, other: OtherCase, times: tuple[Time, ...], inputs: Signals) -> Floats:
        if self.estimator is None:
            return self.basis.project(other.read(times[-1], "U"))
        for time in times:
            measured = other.read(time, "U")[np.concatenate(self.cells)][:, list(self.basis.mesh.axes)]
            self.estimator.update(time.value, measured.ravel(), inputs)
        return self.estimator.state


def run_closed_loop(
    start: Start,
    drives: dict[int, Drive],
    model: FactoredModel,
    law: Law,
    observer: Observer,
    periods: tuple[float, float],
    folder: Path,
) -> Path:
    """`drives` are by the number of their input, and `periods` are those of the run and of its dither.

    Returns where the run lies. It is to become `folder` only when it is whole.
    """
    interval, draft = write_interval(start), folder.with_name(".running")
    length = interval * max(round(start.period / _CONTROL_STEPS / interval), 1)
    count, first = int(np.ceil(periods[0] * start.period / length)), start.time.value
    parts = max(round(length / start.step), int(np.ceil(24 * length / model.flow_period)))
    grid = first + length / parts * np.arange(2 * count * parts + 1) / 2
    dither = _dither((grid - first) / start.period, periods[1], len(law.limits), folder.name)
    times, inputs = grid[::2], np.tile(law.centres, (count * parts + 1, 1))
    remove(draft)
    held = [(drive, np.full(2, drive.centre)) for drive in drives.values()]
    prepare_run(start, RunPlan(draft.name, first, first + length, drives=held), draft)
    controls = (draft / "system/controlDict").read_bytes()
    seen = tuple(time for time in start.case.times if time.value >= first - 2 * start.period)
    state = observer.state(observer.basis.other_case(start.case), seen, Signals.through(times[:1], inputs[:1]))
    other = None
    with listener().task("Running the solver in closed loop", count) as advance:
        for number in range(count):
            now = slice(number * parts, (number + 1) * parts + 1)
            joined, wobble = np.append(inputs[now][0], state)[None], dither[2 * now.start : 2 * now.stop - 1]
            planned = close_loop(model, law, joined, length / parts, wobble)[:, 0, : len(law.limits)]
            inputs[now] = np.where(np.isnan(planned), inputs[now][0], planned + model.references)
            # Each snapshot holds its table, so that is kept short.
            for column, drive in drives.items():
                write_drive_table(draft, drive, times[now], inputs[now, column])
            (draft / "system/controlDict").write_bytes(controls)
            append_entries(draft / "system/controlDict", f"endTime {times[now][-1]:.12g};")
            run_program(draft, start.solver, ranks=start.case.subdomains)
            case = _from_time(draft, times[now][0] + interval / 2)
            other = other or observer.basis.other_case(case)
            other.case = case
            state = observer.state(other, case.times, Signals.through(times[now], inputs[now]))
            advance(1)
    for column, drive in drives.items():
        write_drive_table(draft, drive, times, inputs[:, column])
    _join_tables(draft / "postProcessing")
    return draft


def _dither(phases: Floats, periods: float, inputs: int, name: str) -> Floats:
    signals = [training_signal(0, phases, ACTUATOR_BAND, 100 * sum(name.encode()) + k) for k in range(inputs)]
    return _DITHER * np.clip(periods - phases, 0, 1)[:, None] * np.transpose(signals)


def _from_time(folder: Path, first: float) -> Case:
    case = open_case(folder, wanted=lambda time: time.value > first)
    return replace(case, times=tuple(time for time in case.times if time.value > first))


def _join_tables(folder: Path) -> None:
    """Each start of the solver began a folder of its own for each function object."""
    for function in folder.glob("*"):
        starts = sorted(function.glob("[0-9]*"), key=lambda path: float(path.name))
        names = [sorted(file.name for file in path.iterdir()) for path in starts]
        if not starts or any(other != names[0] for other in names) or not all(map(_is_table, starts[0].iterdir())):
            continue
        for name in names[0]:
            with (starts[0] / name).open("ab") as whole:
                for path in starts[1:]:
                    whole.writelines(line for line in (path / name).read_bytes().splitlines(True) if line[:1] != b"#")
        for path in starts[1:]:
            shutil.rmtree(path)


def _is_table(file: Path) -> bool:
    return file.is_file() and any(line[:1] == b"#" and b"Time" in line for line in file.read_bytes().splitlines())
