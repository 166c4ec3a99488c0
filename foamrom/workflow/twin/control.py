"""`foamrom control`: rounds of training, design, and a run of the solver in closed loop."""

import os
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, cast

import numpy as np

from foamrom.calibration.law_design import design_law, measure_of
from foamrom.errors import FoamromError, TooManyModesError, UsageError, explained
from foamrom.limits import MAX_SENSORS
from foamrom.model.factored.factored_model import FactoredModel
from foamrom.model.feedback.law import Law
from foamrom.model.model_file import load_family, save_family
from foamrom.openfoam.case.directory import case_folder, open_case
from foamrom.openfoam.running.drives import Drive
from foamrom.parallel.threads import single_threaded_blas
from foamrom.progress import Listener, listener, listening
from foamrom.views.data_tables import table_text
from foamrom.views.report.content import Comparison
from foamrom.workflow import runner
from foamrom.workflow.cache.archives import write_json
from foamrom.workflow.cache.output_folder import remove
from foamrom.workflow.cache.records import Store
from foamrom.workflow.cache.result_files import load_result, save_result
from foamrom.workflow.excitation.excite import claimed_runs, excite, find_drive, remember_request, tell_cost
from foamrom.workflow.excitation.start import Start, find_start
from foamrom.workflow.postprocessing.probes import locate_probes
from foamrom.workflow.results import Outcome
from foamrom.workflow.settings import checks
from foamrom.workflow.settings.checks import checked
from foamrom.workflow.settings.layers import dictionary_layer, of_stages, option_layer, remembered_layer, resolve
from foamrom.workflow.settings.options import TRAINING_STAGES, suggestion
from foamrom.workflow.twin.closed_loop import Observer, run_closed_loop
from foamrom.workflow.twin.placement import best_places
from foamrom.workflow.twin.sensing import Observable
from foamrom.workflow.twin.solver_outputs import solver_outputs

#: With the 53 of the training runs, these stay within 150 periods.
ROUNDS, PERIODS = 4, 24.0
# A run is judged by its last ten periods.
_JUDGED_PERIODS = 10
# Enough to hold both the cycle and the steady flow, and few enough for thousands of runs.
_MODES = 80
# A law must beat the free flow by this share, which the choice of window could not explain.
_LEAST_GAIN = 0.002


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
    request, source, folder = _checked(input, limit, minimise, sensors, periods), case_folder(case), Path(to).absolute()
    count = checked("rounds", checks.count(100), rounds) or ROUNDS
    with explained(), single_threaded_blas(), claimed_runs(folder):
        options, stored = _stored_options(source, output)
        start = find_start(source, folder, None)
        patches = [stored.get(name, name) for name in request.inputs]
        drives = [find_drive(start, patch, None) for patch in patches]
        remember_request(folder / "request.json", vars(request) | {"time": start.time.name})
        training = options.pop("with_cases", [])
        if not stored.keys() >= set(request.inputs):
            listener().say(
                f"The case has no model with the input {', '.join(request.inputs)}, so training runs come first."
            )
            training += excite(source, folder / "training", patches, request.limits)
        runs = [folder / f"round{number + 1}" for number in range(count)]
        if waiting := sum(not (run / "figures/result.json").exists() for run in runs):
            tell_cost(start, waiting, waiting * request.periods * start.period)
        for number, run in enumerate(runs):
            if not (run / "figures/result.json").exists():
                settings = options | {"output": folder / "model", "with_cases": [*training, *runs[:number]]}
                _run_round(start, drives, request, settings, run, explores=number + 1 < count)
            free, found = _measures(load_result(run / "figures", Comparison), request, start)
            listener().say(f"{run.name}: {request.minimise} is {found:.5g}, against {free:.5g} without control.")
        outcome = _best(runs, request, start, folder)
    if stored:
        runner.record_control(source, outcome, output=output)
    return outcome.summary["control"]


def _checked(inputs: Any, limits: Any, minimise: str, sensors: Any, periods: Any) -> _Request:
    names = [inputs] if isinstance(inputs, str) else list(inputs)
    sizes = [checked("limit", checks.positive, value) for value in np.ravel(limits).tolist()]
    if not names or len(names) != len(sizes) or len(set(names)) < len(names):
        raise UsageError("Give each -input once, and with its -limit.")
    places = checked("sensors", checks.count(MAX_SENSORS) if str(sensors).isdigit() else checks.points, sensors)
    return _Request(names, sizes, minimise, places, checked("periods", checks.positive, periods) or PERIODS)


def _stored_options(case: Path, output: Any) -> tuple[dict[str, Any], dict[str, str]]:
    """Those that the case's model was trained with, and the patch of each of its inputs."""
    dictionary = dictionary_layer(case)
    store = Store(Path(resolve(case, dictionary, option_layer({"output": output})).output))
    options = of_stages(dictionary | remembered_layer(store.last_command(), dictionary), TRAINING_STAGES)
    inputs = record.summary.get("inputs", []) if (record := store.read("pod")) else []
    return options, {item["name"]: item["patch"] for item in inputs}


def _run_round(
    start: Start, drives: list[Drive], request: _Request, settings: dict[str, Any], run: Path, explores: bool
) -> None:
    seen = _trained(start.case.path, settings)
    model = cast(FactoredModel, seen.model)
    if request.minimise not in model.output_map.names:
        raise FoamromError(
            f"The model has no output {request.minimise}. {suggestion(request.minimise, model.output_map.names)}"
        )
    if not run.exists():
        driven = {_input_number(model, drive): drive for drive in drives}
        free = seen.basis.other_case(start.case)
        velocity = free.read(start.time, "U")
        centres, state = seen.basis.inputs_of(free, start.time, velocity), seen.basis.project(velocity)
        limits = np.zeros(len(centres))
        limits[list(driven)] = request.limits
        law = design_law(model, request.minimise, centres, limits, state[None], len(settings["with_cases"]))
        observer, periods = _observer(seen, request), request.periods
        dithered = max(periods - _JUDGED_PERIODS - 4, periods / 3) * explores
        draft = run_closed_loop(start, driven, model, law, observer, (periods, dithered), run)
        _keep_law(law, observer, Path(settings["output"]), draft / "law")
        draft.rename(run)
    probes = locate_probes(start.case, seen.basis.mesh, settings.get("probes", ()))
    _keep_figures(seen, probes, start, request, run)


def _trained(case: Path, settings: dict[str, Any]) -> Observable:
    listener().say(f"Training on {1 + len(settings['with_cases'])} runs.")
    with listening(Listener()):
        sized = {} if settings.keys() & {"modes", "truncation"} else {"modes": _MODES}
        try:
            runner.run(case, "fit", **settings | sized)
        except TooManyModesError as error:
            runner.run(case, "fit", **settings | dict.fromkeys(sized, error.available))
    return runner.stored_observable(settings["output"])


def _input_number(model: FactoredModel, drive: Drive) -> int:
    numbers = [number for number, item in enumerate(model.inputs) if item.patch == drive.patch]
    if len(numbers) != 1:
        raise FoamromError(f"The model has {len(numbers)} inputs on patch {drive.patch}, and a law drives just one.")
    return numbers[0]


def _observer(seen: Observable, request: _Request) -> Observer:
    if request.sensors is None:
        return Observer(seen.basis, None, [])
    places = best_places(seen, request.sensors, "U", []) if isinstance(request.sensors, int) else request.sensors
    cells, axes = locate_probes(seen.basis.case, seen.basis.mesh, places), seen.basis.mesh.axes
    named = {
        f"U{'xyz'[axis]}{table_text(place, 6)}": ("U", axis, own)
        for place, own in zip(places, cells, strict=True)
        for axis in axes
    }
    return Observer(seen.basis, seen.with_sensors(named).estimator(list(named)), cells)


def _keep_law(law: Law, observer: Observer, output: Path, folder: Path) -> None:
    """With the model that it was made for, which has the sensors among its outputs."""
    folder.mkdir()
    family = load_family(output / "model.npz")
    save_family(
        replace(family, outputs=observer.estimator.model.output_map) if observer.estimator else family,
        folder / "model.npz",
    )
    save_result(folder, law)


def _keep_figures(seen: Observable, probes: Any, start: Start, request: _Request, run: Path) -> None:
    """The run beside the free flow's last whole periods, repeated."""
    case = open_case(run)
    ours = solver_outputs(seen, probes, case, case.times[1:])
    settled = [
        time for time in start.case.times if time.value >= start.settled[0].value and start.case.has_field(time, "p")
    ]
    free, known = solver_outputs(seen, probes, start.case, settled), np.array([time.value for time in settled])
    times, span = (
        np.array([time.value for time in case.times[1:]]),
        start.period * max(np.ptp(known) // start.period, 1),
    )
    earlier = known[-1] - (known[-1] - times) % span
    names = [
        name
        for name in dict.fromkeys([request.minimise, "Cd", "Cl", *seen.model.operators.variables.inputs])
        if name in ours
    ]
    (run / "figures").mkdir(exist_ok=True)
    save_result(
        run / "figures",
        Comparison(
            times, {name: ours[name] for name in names}, {name: np.interp(earlier, known, free[name]) for name in names}
        ),
    )


def _measures(figures: Comparison, request: _Request, start: Start) -> tuple[float, float]:
    """Without control, and with it."""
    judged = figures.times > figures.times[-1] - min(_JUDGED_PERIODS, request.periods / 2) * start.period
    free, found = (float(measure_of(curves[request.minimise][judged])) for curves in (figures.theirs, figures.ours))
    return free, found


def _best(runs: list[Path], request: _Request, start: Start, folder: Path) -> Outcome[Comparison]:
    figures = [load_result(run / "figures", Comparison) for run in runs]
    frees, found = zip(*(_measures(one, request, start) for one in figures), strict=True)
    best, name = int(np.argmin(found)), request.minimise
    change = found[best] / frees[best] - 1
    remove(folder / "best")
    if is_better := change < -_LEAST_GAIN:
        (folder / "best").symlink_to(runs[best].name)
        verdict = f"The solver confirms that {name} falls from {frees[best]:.5g} to {found[best]:.5g}, "
        verdict += f"by {-change:.1%}. The run is {folder / 'best'}."
    else:
        verdict = f"No law beat the free flow: {name} is {frees[best]:.5g} without, and {found[best]:.5g} at best."
    summary = {
        "minimise": name,
        "free": frees[best],
        "rounds": list(found),
        "best": str(runs[best]) if is_better else None,
        "verdict": verdict,
    }
    write_json(folder / "control.json", summary)
    return Outcome(figures[best], {"control": summary})
