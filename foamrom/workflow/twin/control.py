"""`foamrom control`: rounds of training, design, and a run of the solver in closed loop."""

import os
import re
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from foamrom.assessment.steering import Steering, judged_measure, least_gain
from foamrom.calibration.law_design import design_law
from foamrom.errors import FoamromError, TooManyModesError, UsageError, explained
from foamrom.limits import MAX_SENSORS
from foamrom.model.feedback.law import Law
from foamrom.model.inputs import Input
from foamrom.model.model_file import load_family, save_family
from foamrom.model.rom import Model
from foamrom.openfoam.case.directory import case_folder
from foamrom.openfoam.names import PRESSURE, VELOCITY
from foamrom.openfoam.running.cloning import require_own_run
from foamrom.openfoam.running.slurm import is_offered
from foamrom.parallel.threads import single_threaded_blas
from foamrom.progress import Listener, listener, listening
from foamrom.views.files import table_text
from foamrom.views.report.content import Comparison
from foamrom.workflow import runner
from foamrom.workflow.cache.archives import load_result, read_json, save_result, write_json
from foamrom.workflow.cache.records import Store, remove
from foamrom.workflow.excitation.driven import find_drive
from foamrom.workflow.excitation.excite import excite
from foamrom.workflow.excitation.runs import tell_cost, write_interval
from foamrom.workflow.excitation.runs_folder import CONTROL_RECORD, claimed_folder
from foamrom.workflow.excitation.start import Start, find_start
from foamrom.workflow.postprocessing.output_maps import locate_probes, possible_outputs
from foamrom.workflow.results import Outcome
from foamrom.workflow.settings import checks
from foamrom.workflow.settings.checks import checked
from foamrom.workflow.settings.layers import (
    dictionary_layer,
    of_stages,
    option_layer,
    overlaid,
    remembered_layer,
    resolve,
)
from foamrom.workflow.settings.options import TRAINING_STAGES, suggestion
from foamrom.workflow.twin.closed_loop import (
    Actuator,
    Observer,
    compare_with_free_flow,
    find_actuators,
    prepare_closed_loop,
    run_closed_loop,
)
from foamrom.workflow.twin.sensing import Observable, best_places

# With the 53 of the training runs, these stay within 150 periods.
_ROUNDS = 4
_PERIODS = 24.0
# Enough to hold both the cycle and the steady flow, and few enough for thousands of runs.
_MODES = 80
# A round is finished once it has its figures. Until it is solved, it lies under the name of a draft.
_FIGURES = "figures/result.json"
_DRAFT = ".running"
_TRAINING = "training"
# Figures without this mark have a free flow of straight lines between the case's snapshots.
_EXACT_FIGURES = "figures/.exact"


@dataclass(frozen=True)
class _Request:
    inputs: list[str]
    limits: list[float]
    minimise: str
    sensors: int | list[list[float]] | None
    periods: float


def control(
    case: str | os.PathLike[str],
    to: str | os.PathLike[str],
    input: str | Sequence[str],
    limit: float | Sequence[float],
    minimise: str,
    sensors: Any = None,
    rounds: int | None = None,
    periods: float | None = None,
    output: str | os.PathLike[str] | None = None,
) -> dict[str, Any]:
    """Design a law that moves each `input` by up to its `limit`, and prove it on the solver, in the folder `to`.

    With `sensors`, a count or positions, the law sees only those probes. Called again, it carries on.
    """
    request = _checked(input, limit, minimise, sensors, periods)
    count = checked("rounds", checks.count(100), rounds) or _ROUNDS
    source = case_folder(case)
    folder = Path(os.path.abspath(to))
    runs = [folder / f"round{number + 1}" for number in range(count)]
    with explained(), single_threaded_blas(), claimed_folder(folder, source, CONTROL_RECORD) as claimed:
        options, stored_inputs = _stored_options(source, output)
        start = find_start(source, folder, None)
        for name in request.inputs:
            find_drive(start, stored_inputs[name].patch if name in stored_inputs else name, None)
        if waiting := [run for run in runs if not (run / _FIGURES).exists()]:
            _check_early(start, request, options)
        for run in runs:
            require_own_run(run)
        _require_own_link(folder / "best")
        _allow_corrections(claimed.record, request)
        claimed.remember(start, vars(request) | {"time": start.time.name})
        start = claimed.verified(start)
        training = [*options.get("with_cases", []), *_excited(source, folder / _TRAINING, request, stored_inputs)]
        if options.get("time"):  # It was meant for the case's own snapshots. The new runs lie after them.
            options["time"] = [*options["time"], [start.time.value + start.step / 2, None]]
        if waiting:
            _tell_cost(start, len(waiting), request.periods)
        for number, run in enumerate(runs):
            if run in waiting:
                settings = options | {"output": folder / "model", "with_cases": [*training, *runs[:number]]}
                _run_round(start, request, settings, run, explores=number + 1 < count)
            free, controlled = _measures(load_result(run / "figures", Comparison), request, start)
            listener().say(f"{run.name}: {request.minimise} is {controlled:.5g}, against {free:.5g} without control.")
        outcome = _best(runs, request, start, folder)
    if stored_inputs:
        runner.record_control(source, outcome, output=output)
    return outcome.summary["control"]


def _checked(inputs: Any, limits: Any, minimise: str, sensors: Any, periods: Any) -> _Request:
    names = [inputs] if isinstance(inputs, str) else list(inputs)
    sizes = [checked("limit", checks.positive, value) for value in np.ravel(limits).tolist()]
    if not names or len(names) != len(sizes) or len(set(names)) < len(names):
        raise UsageError("Give each -input once, and with its -limit.")
    places = checked("sensors", checks.count(MAX_SENSORS) if str(sensors).isdigit() else checks.points, sensors)
    return _Request(names, sizes, minimise, places, checked("periods", checks.positive, periods) or _PERIODS)


def _stored_options(case: Path, output: Any) -> tuple[dict[str, Any], dict[str, Input]]:
    """Those that the case's model was trained with, and its inputs by name."""
    dictionary = dictionary_layer(case)
    store = Store(Path(resolve(case, dictionary, option_layer({"output": output}, case)).output))
    options = of_stages(overlaid(dictionary, remembered_layer(store.last_command(), dictionary)), TRAINING_STAGES)
    inputs = record.summary.get("inputs", []) if (record := store.read("pod")) else []
    return options, {entries["name"]: Input(**entries) for entries in inputs}


def _check_early(start: Start, request: _Request, options: dict[str, Any]) -> None:
    """A mistake that the case already shows should not wait for the training."""
    reader = start.reader
    snapshots = [(start.case, time) for time in start.case.times]
    components = {
        name: reader.sample(name, snapshots[held[-1]]).internal.shape[1]
        for name in (VELOCITY, PRESSURE, *options.get("fields", ()))
        if (held := reader.holding(name, snapshots))
    }
    names = possible_outputs(start.case, reader.mesh.patches, components, len(options.get("probes", ())))
    _require_output(request.minimise, names)
    if isinstance(request.sensors, list):
        locate_probes(start.case, reader.mesh, request.sensors)


def _allow_corrections(record: Path, request: _Request) -> None:
    """Until a round is begun, the options on which no solved run depends may change."""
    if not record.exists():
        return
    stored = read_json(record)
    training = record.with_name(_TRAINING)
    names = ("minimise", "sensors", "periods") if training.exists() else vars(request)
    changes = {name: getattr(request, name) for name in names if stored["request"].get(name) != getattr(request, name)}
    is_begun = record.with_name(_DRAFT).exists() or any(record.parent.glob("round*"))
    if changes and not is_begun:
        write_json(record, stored | {"request": stored["request"] | changes})
    elif changes and training.exists():
        raise FoamromError(
            f"{record.parent}: holds rounds that were made with other options. Give another -to. "
            f"So that the training runs are not solved again, first call 'foamrom run -with {training}' in the case."
        )


def _require_own_link(best: Path) -> None:
    if os.path.lexists(best) and not (best.is_symlink() and re.fullmatch(r"round\d+", os.readlink(best))):
        raise FoamromError(f"{best}: exists, and foamrom did not make it. Move it away, or give another -to.")


def _excited(case: Path, folder: Path, request: _Request, stored_inputs: dict[str, Input]) -> list[str]:
    """Training runs, if the case's model lacks one of the inputs."""
    missing = [name for name in request.inputs if name not in stored_inputs]
    if not missing:
        return []
    listener().say(f"The case has no model with the input {', '.join(missing)}, so training runs come first.")
    # Driving its patch alone would change the meaning of an input that is a part of a patch, or several patches.
    special = [name for name, item in stored_inputs.items() if item.followers or item.patch != name]
    limits = {name: limit for name, limit in zip(request.inputs, request.limits, strict=True) if name not in special}
    return excite(case, folder, list(limits), list(limits.values()))


def _tell_cost(start: Start, rounds: int, periods: float) -> None:
    tell_cost(start, rounds, rounds * periods * start.period)
    if is_offered():
        listener().say(
            "The rounds start the solver several times a period, so they run here and not as Slurm jobs. "
            "On a cluster, call foamrom control from a batch script."
        )


def _run_round(start: Start, request: _Request, settings: dict[str, Any], run: Path, explores: bool) -> None:
    observable = _trained(start.case.path, settings)
    _require_aim(observable.model, request.minimise)
    driven = [_input_number(observable.model, name) for name in request.inputs]
    actuators = find_actuators(start, observable.basis, driven)
    if not run.exists():
        _solve_round(start, request, settings, observable, actuators, run, explores)
    figures = compare_with_free_flow(observable, start, actuators, request.minimise, run)
    (run / "figures").mkdir(exist_ok=True)
    (run / _EXACT_FIGURES).touch()
    save_result(run / "figures", figures)


def _solve_round(
    start: Start,
    request: _Request,
    settings: dict[str, Any],
    observable: Observable,
    actuators: list[Actuator],
    run: Path,
    explores: bool,
) -> None:
    model = observable.model
    draft = run.with_name(_DRAFT)
    free = observable.basis.other_case(start.case)
    velocity = free.read(start.time, VELOCITY)
    state = observable.basis.project(velocity)
    observer = _observer(observable, request)
    # This file is written last, and the state in it shows whether the draft's law was made for this model.
    record = draft / "law/start.json"
    begun = read_json(record) if record.exists() else {"state": []}
    is_begun = len(begun["state"]) == len(state) and np.allclose(begun["state"], state, atol=1e-4 * model.state_size)
    if is_begun:
        law = load_result(draft / "law", Law)
        explores = begun["explores"]
        listener().say(f"{run.name} carries on.")
    else:
        centres = observable.basis.inputs_of(free, start.time, velocity)
        limits = np.zeros(len(centres))
        limits[[_input_number(model, name) for name in request.inputs]] = request.limits
        law = design_law(model, request.minimise, centres, limits, state[None], len(settings["with_cases"]))
    steering = Steering(model, law, start.time.value, start.period, request.periods, write_interval(start), start.step)
    if explores:
        steering.explore(request.periods, 100 * sum(run.name.encode()))
    if not is_begun:
        remove(draft)
        prepare_closed_loop(start, actuators, steering, draft)
        _keep_law(law, observer, Path(settings["output"]), draft / "law")
        write_json(record, {"state": state.tolist(), "explores": explores})
    run_closed_loop(start, actuators, steering, observer, draft)
    draft.rename(run)


def _trained(case: Path, settings: dict[str, Any]) -> Observable:
    listener().say(f"Training on {1 + len(settings['with_cases'])} runs.")
    with listening(Listener()):
        size: dict[str, Any] = {} if settings.keys() & {"modes", "truncation"} else {"modes": _MODES}
        try:
            runner.run(case, "fit", **settings, **size)
        except TooManyModesError as error:
            size = dict.fromkeys(size, error.available)
            runner.run(case, "fit", **settings, **size)
    return runner.stored_observable(settings["output"])


def _require_output(name: str, names: Sequence[str]) -> None:
    if name not in names:
        raise FoamromError(f"The model has no output {name}. {suggestion(name, names)}")


def _require_aim(model: Model, name: str) -> None:
    names = model.output_map.names
    _require_output(name, names)
    if not model.output_map.polynomial.at(model.parameters)[names.index(name), 1:].any():
        raise FoamromError(f"The output {name} is a constant, which no law can change. Minimise another.")


def _input_number(model: Model, name: str) -> int:
    """`name` may also be a patch that has just one input."""
    names = [item.name for item in model.inputs]
    patches = [item.patch for item in model.inputs]
    if name in names:
        return names.index(name)
    if patches.count(name) == 1:
        return patches.index(name)
    raise FoamromError(f"The training runs give the input(s) {', '.join(names)}, and not {name}. Name one of those.")


def _observer(observable: Observable, request: _Request) -> Observer:
    basis = observable.basis
    if request.sensors is None:
        return Observer(basis, None, [])
    places = request.sensors
    if isinstance(places, int):
        places = best_places(observable, places, VELOCITY, [])
    cells = locate_probes(basis.case, basis.mesh, places)
    sensors = {
        f"{VELOCITY}{'xyz'[axis]}{table_text(place, 6)}": (VELOCITY, axis, cell)
        for place, cell in zip(places, cells, strict=True)
        for axis in basis.mesh.axes
    }
    return Observer(basis, observable.with_sensors(sensors).estimator(list(sensors)), cells)


def _keep_law(law: Law, observer: Observer, output: Path, folder: Path) -> None:
    """With the model that it was made for, which has the sensors as its outputs."""
    folder.mkdir()
    family = load_family(output / "model.npz")
    if observer.estimator:
        family = replace(family, outputs=observer.estimator.outputs)
    save_family(family, folder / "model.npz")
    save_result(folder, law)


def _measures(figures: Comparison, request: _Request, start: Start) -> list[float]:
    """Without control, and with it."""
    return [
        judged_measure(figures.times, curves[request.minimise], start.period, request.periods)
        for curves in (figures.theirs, figures.ours)
    ]


def _best(runs: list[Path], request: _Request, start: Start, folder: Path) -> Outcome[Comparison]:
    name = request.minimise
    figures = [load_result(run / "figures", Comparison) for run in runs]
    if rough := [f"{run.name}/figures" for run in runs if not (run / _EXACT_FIGURES).exists()]:
        warnings.warn(
            "An earlier foamrom made the figure without control, which can be some percent off. To work it out "
            f"anew, remove {', '.join(rough)} in {folder} and repeat the command. No round is solved again.",
            stacklevel=2,
        )
    measures = [_measures(one, request, start) for one in figures]
    rounds = [controlled for _, controlled in measures]
    best = int(np.argmin(rounds))
    free, controlled = measures[best]
    needed = least_gain(figures[best].times, figures[best].theirs[name], start.period, request.periods)
    is_better = controlled < (1 - needed) * free
    link = folder / "best"
    _require_own_link(link)
    link.unlink(missing_ok=True)
    if is_better:
        link.symlink_to(runs[best].name)
        verdict = f"The solver confirms that {name} falls from {free:.5g} to {controlled:.5g}, "
        verdict += f"by {1 - controlled / free:.1%}. The run is {link}."
    else:
        verdict = f"No law beat the free flow: {name} is {free:.5g} without, and {controlled:.5g} at best."
        if controlled < free:
            verdict += f" A gain of less than {needed:.1%} could be chance."
    summary = {
        "minimise": name,
        "free": free,
        "rounds": rounds,
        "best": str(runs[best]) if is_better else None,
        "verdict": verdict,
    }
    write_json(folder / "control.json", summary)
    return Outcome(figures[best], {"control": summary})
