"""The whole flow from measured signals."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from foamrom.errors import FoamromError
from foamrom.limits import MAX_WRITTEN_TIMES
from foamrom.model.factored.factored_model import FactoredModel
from foamrom.model.factored.input_signals import Signals
from foamrom.model.rom import Model
from foamrom.model.viscosities import extrapolations
from foamrom.openfoam.case.directory import open_case
from foamrom.openfoam.case.signal_files import MeasuredSignal, read_signals
from foamrom.parallel.failure import on_root
from foamrom.views.data_tables import write_table
from foamrom.views.report.content import Comparison
from foamrom.workflow.postprocessing.scenario import read_inputs
from foamrom.workflow.postprocessing.schedule import too_many_times, write_step
from foamrom.workflow.results import ESTIMATE, OUTPUTS, Outcome
from foamrom.workflow.twin.estimated_fields import against_truth, write_estimate
from foamrom.workflow.twin.estimating import filter_signals, sort_signals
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
    return Observable(model, work.load_basis(), work.result(OUTPUTS), work.mapped_fields())


def depends_on(work: Workspace, request: Request) -> Any:
    def stamps() -> Any:
        paths = [Path(path) for path in (*request.signals, work.settings.inputs, request.truth) if path]
        files = [file for path in paths for file in sorted(path.rglob("*")) or [path] if file.is_file()]
        return [(str(file), file.stat().st_size, file.stat().st_mtime_ns) for file in files]

    return vars(request), work.settings.of_stage("predict"), on_root(work.comm, stamps)


def run(work: Workspace, request: Request) -> Outcome[Comparison]:
    comm, settings, seen, series = work.comm, work.settings, observable(work), work.training().series
    signals = on_root(comm, lambda: [one for path in request.signals for one in read_signals(Path(path))])
    model, sensors, given = sort_signals(seen, list({signal.label: signal for signal in signals}.values()))
    first, last = min(one.times[0] for one in sensors), max(one.times[-1] for one in sensors)
    interval = write_step(series[0].times, settings)
    if (count := min((last - first) / interval, sum(len(one.times) for one in sensors))) > MAX_WRITTEN_TIMES:
        raise too_many_times(last, count, MAX_WRITTEN_TIMES)
    inputs, warnings = _inputs(model, given, settings.inputs, first, last)
    found = on_root(comm, lambda: filter_signals(model, sensors, inputs, request.noise, interval))
    warnings += extrapolations(work.family().runs, [model.nu]) + found.warnings
    if isinstance(model, FactoredModel) and (settled := found.times > first + model.swing_time).any():
        warnings += model.departures(found.times[settled], found.values[settled, -model.modes :], inputs)

    missed = np.concatenate([one.reference[one.used].total_squares(one.reference.states[one.used]) for one in series])
    size, folder = float(np.sqrt(missed.mean())), work.products(ESTIMATE)
    summary: dict[str, Any] = {"sensors": [one.label for one in sensors], "noise": request.noise, "warnings": warnings}
    outputs = model.output_map.evaluate(found.values, model.parameters)
    ours = {one.label: outputs[one.label] for one in sensors[:_MOST_PANELS]}
    theirs = {
        one.label: np.interp(found.times, one.times, one.values, np.nan, np.nan) for one in sensors[:_MOST_PANELS]
    }
    if request.truth:
        errors, theirs["a₁"] = against_truth(seen, found, size, open_case(Path(request.truth), comm))
        ours["a₁"], summary = found.values[:, -model.modes], summary | errors
    write_estimate(seen, found, size, folder / "estimate")
    columns = {f"a{k + 1}": row for k, row in enumerate(found.values[:, -model.modes :].T)}
    columns |= {name: outputs[name] for name in seen.model.output_map.names}
    about = {"model": model.name, "nu": model.nu}
    on_root(comm, lambda: write_table(folder / "estimate.dat", "Estimate", about, {"Time": found.times} | columns))
    return Outcome(Comparison(found.times, ours, theirs), {"estimate": summary | {"times": [first, last]}})


def _inputs(
    model: Model, given: dict[str, MeasuredSignal], file: str | None, first: float, last: float
) -> tuple[Signals, list[str]]:
    """From -inputs, else from columns among the signals, else from the snapshots."""
    tables = {
        name: (one.times[has], one.values[has]) for name, one in given.items() if (has := np.isfinite(one.values)).any()
    }
    if file:
        times, values = read_inputs(Path(file), model.inputs)
        tables = {item.name: (times, column) for item, column in zip(model.inputs, values.T, strict=True)}
    for name, (times, _) in tables.items():
        if times[0] > first + 0.1 * model.swing_time or times[-1] < last - 0.1 * model.swing_time:
            raise FoamromError(
                f"{file or given[name].path}: the input {name} runs from t = {times[0]:.10g} to {times[-1]:.10g}, but "
                f"the signals from {first:.10g} to {last:.10g}. Extend it."
            )
    functions = {name: lambda time, table=table: np.interp(time, *table) for name, table in tables.items()}
    warnings = [
        f"The input {item.name} was not given, so it follows the snapshots and then keeps its last value. See -inputs."
        for item in model.inputs
        if item.name not in tables
    ]
    return model.signals(functions, np.empty(0)), warnings
