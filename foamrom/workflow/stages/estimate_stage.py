"""The whole flow from measured signals."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np

from foamrom.arrays import Floats
from foamrom.basis.training import Training
from foamrom.errors import FoamromError
from foamrom.limits import MAX_WRITTEN_TIMES
from foamrom.model.feedback.records import Filtered, filter_records, missed_spreads, renumbered_start
from foamrom.model.inputs import Signals
from foamrom.model.rom import Model
from foamrom.model.viscosities import extrapolations
from foamrom.openfoam.case.directory import Case, open_case
from foamrom.openfoam.case.post_processing import read_signals
from foamrom.openfoam.case.value_tables import Column
from foamrom.openfoam.setup.rotation import rotating_zones
from foamrom.parallel.communicator import on_root
from foamrom.views.files import write_table
from foamrom.views.report.content import Comparison
from foamrom.workflow.postprocessing.rotors import Rotor
from foamrom.workflow.postprocessing.scenario import read_inputs, too_many_times, write_step
from foamrom.workflow.results import ESTIMATE, OUTPUTS, Outcome
from foamrom.workflow.twin.estimating import SETTLING_PERIODS, against_truth, sort_signals, write_estimate
from foamrom.workflow.twin.sensing import Observable
from foamrom.workflow.workspace import Workspace

_MOST_PANELS = 6


@dataclass(frozen=True)
class Request:
    signals: list[str]
    noise: float
    truth: str | None


def observable(work: Workspace) -> Observable:
    if work.settings.model == "apg":
        raise FoamromError("The model apg works on the grid, and has no filter. Give another -model.")
    family = work.family()
    model = family.unchecked_model(work.settings.model, work.settings.nu or family.nu)
    return Observable(model, work.load_basis(), work.result(OUTPUTS), work.load_fields())


def depends_on(work: Workspace, request: Request) -> Any:
    def stamps() -> Any:
        paths = [Path(path) for path in (*request.signals, work.settings.inputs, request.truth) if path]
        # The case beside a signal says what it means.
        folders = [folder for path in paths for folder in (path, *path.parents) if folder.name == "postProcessing"]
        paths += [folder.with_name("system") for folder in folders]
        files = [file for path in paths for file in sorted(path.rglob("*")) or [path] if file.is_file()]
        return [(str(file), file.stat().st_size, file.stat().st_mtime_ns) for file in files]

    return vars(request), work.settings.of_stage("predict"), on_root(work.comm, stamps)


def run(work: Workspace, request: Request) -> Outcome[Comparison]:
    whole = observable(work)
    training = work.training()
    files = on_root(work.comm, lambda: [read_signals(Path(path)) for path in request.signals])
    signals = sort_signals(whole, [column for columns, _ in files for column in columns])
    model = signals.model
    records = {name: (sensor.times, sensor.values) for name, sensor in signals.sensors.items()}
    first = min(times[0] for times, _ in records.values())
    last = max(times[-1] for times, _ in records.values())
    interval = write_step(training.series[0].times, work.settings)
    if (count := min((last - first) / interval, sum(len(times) for times, _ in records.values()))) > MAX_WRITTEN_TIMES:
        raise too_many_times(last, count, MAX_WRITTEN_TIMES)
    truth = open_case(Path(request.truth), work.comm) if request.truth else None
    wanted = np.array([time.value for time in truth.times] if truth else [])
    settled = first + SETTLING_PERIODS * model.swing_time
    if truth and not np.any((wanted >= settled) & (wanted <= last)):
        raise FoamromError(
            f"{truth.path}: has no snapshot between t = {settled:.6g}, when the estimate has had two periods to find "
            f"the flow, and the signals' end at {last:.6g}. Give longer signals, or leave -truth out."
        )
    inputs, missing = _inputs(model, signals.inputs, work.settings.inputs, first, last)
    follow = partial(filter_records, model, records, inputs, request.noise, interval, wanted)
    filtered = on_root(work.comm, follow)
    of_angles: dict[str, Any] = {}
    if truth and (shafts := whole.maps.plan.shafts):
        whole.basis.other_case(truth)  # It refuses one whose zones are others.
        filtered, of_angles = on_root(work.comm, lambda: _beside_truth(model, filtered, follow, shafts, truth, settled))
    states = filtered.values[:, model.variables.state_places]
    warnings = [text for _, texts in files for text in texts] + signals.warnings + missing
    warnings += extrapolations(work.family().runs, [model.nu]) + filtered.warnings
    if (late := filtered.times > first + model.swing_time).any():
        warnings += model.departures(filtered.times[late], states[late], inputs)

    missed = missed_spreads(model.variables, _missed_sizes(training))
    summary = {"sensors": list(records), "noise": request.noise, "warnings": warnings, "times": [first, last]}
    ours = dict(islice(model.output_map.evaluate(filtered.values, model.parameters).items(), _MOST_PANELS))
    theirs = {name: np.interp(filtered.times, *records[name], np.nan, np.nan) for name in ours}
    if truth:
        errors, theirs["a₁"] = against_truth(whole, filtered, missed, truth)
        ours["a₁"] = states[:, model.variables.angle_states.stop]
        summary |= errors | of_angles
    folder = work.products(ESTIMATE)
    write_estimate(whole, filtered, missed, folder / "estimate")
    table = {"Time": filtered.times} | {f"a{k + 1}": row for k, row in enumerate(states.T)}
    table |= whole.model.output_map.evaluate(filtered.values, model.parameters)
    about = {"model": model.name, **model.parameters}
    on_root(work.comm, lambda: write_table(folder / "estimate.dat", "Estimate", about, table))
    return Outcome(Comparison(filtered.times, ours, theirs), {"estimate": summary})


def _beside_truth(
    model: Model,
    filtered: Filtered,
    follow: Callable[[Floats], Filtered],
    shafts: list[Rotor],
    truth: Case,
    settled: float,
) -> tuple[Filtered, dict[str, Any]]:
    """The estimate with its blades numbered as the truth's, and the RMS errors of its angles once it has settled."""
    variables = model.variables
    zones = {zone.name: zone for zone in rotating_zones(truth)}
    angles = np.column_stack([zones[rotor.name].angles(filtered.times) for rotor in shafts])
    if (start := renumbered_start(variables, filtered, angles, [rotor.blades for rotor in shafts])) is not None:
        filtered = follow(start)
    gaps = (angles - variables.angles(filtered.values[:, variables.state_places]))[filtered.times >= settled]
    errors = np.sqrt(np.mean(np.angle(np.exp(1j * gaps)) ** 2, axis=0))
    return filtered, {"angleErrors": {rotor.name: float(error) for rotor, error in zip(shafts, errors, strict=True)}}


def _missed_sizes(training: Training) -> dict[str, float]:
    """The RMS size of what the modes miss, for each block that has states of its own."""
    flow, *scalars = (block.name for block in training.blocks if not block.joined_to)
    references = {flow: [one.reference[one.used] for one in training.flow.series]}
    references |= {name: [one.views[name].reference[one.used] for one in training.series] for name in scalars}
    return {
        name: float(np.sqrt(np.concatenate([one.total_squares(one.states) for one in runs]).mean()))
        for name, runs in references.items()
    }


def _inputs(
    model: Model, columns: dict[str, Column], file: str | None, first: float, last: float
) -> tuple[Signals, list[str]]:
    """From -inputs, else from columns among the signals, else from the snapshots."""
    tables = {
        name: (one.times[has], one.values[has])
        for name, one in columns.items()
        if (has := np.isfinite(one.values)).any()
    }
    if file:
        times, values = read_inputs(Path(file), model.inputs)
        tables = {item.name: (times, column) for item, column in zip(model.inputs, values.T, strict=True)}
    for name, (times, _) in tables.items():
        if times[0] > first + 0.1 * model.swing_time or times[-1] < last - 0.1 * model.swing_time:
            raise FoamromError(
                f"{file or columns[name].path}: the input {name} runs from t = {times[0]:.10g} to {times[-1]:.10g}, "
                f"but the signals from {first:.10g} to {last:.10g}. Extend it."
            )
    functions = {name: lambda time, table=table: np.interp(time, *table) for name, table in tables.items()}
    warnings = [
        f"The input {item.name} was not given, so it follows the snapshots and then "
        f"{'repeats their cycle' if item.period else 'keeps its last value'}. See -inputs."
        for item in model.inputs
        if item.name not in tables
    ]
    return model.signals(functions, np.empty(0)), warnings
