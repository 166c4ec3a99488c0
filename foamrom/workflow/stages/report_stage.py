"""The report page. It rests on stored results alone, since the snapshots may have been deleted."""

import gc
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from foamrom.model.model_file import ModelFamily
from foamrom.model.polynomial import quadratic_values
from foamrom.model.variables import VISCOSITY
from foamrom.parallel.communicator import on_root
from foamrom.views.report.content import Comparison, Content, Pulsation
from foamrom.workflow import results
from foamrom.workflow.preparation.cases import has_snapshots
from foamrom.workflow.results import Checks, Outcome, OutputMaps, Pictures
from foamrom.workflow.stages import reconstruct_stage
from foamrom.workflow.summary import summarise
from foamrom.workflow.workspace import Workspace

_PREDICTED_MODES = 3
_COMPARED = (results.ESTIMATE, results.CONTROL)


def depends_on(work: Workspace) -> Any:
    """A report outlives these results, and shows the earlier ones until it is renewed."""
    return [record.key for name, record in work.records.items() if name != "report"]


def run(work: Workspace) -> Outcome[None]:
    pictures = None
    if "reconstruct" not in work.records and has_snapshots(work.case_path, work.comm):
        pictures = reconstruct_stage.pictures(work)
    on_root(work.comm, lambda: _write(work.products(results.REPORT) / "report.html", gather(work, pictures)))
    return Outcome(None, {})


def gather(work: Workspace, pictures: Pictures | None = None) -> Content:
    """`pictures` stand in for those that are taken when fields are written."""
    training = work.training()
    prediction = work.result(results.PREDICT)
    family = work.family()
    checks = work.result(results.CHECK) if "check" in work.records else Checks([])
    series = training.own
    outputs = family.outputs.evaluate(prediction.values, {VISCOSITY: prediction.nu})
    maps = work.result(results.OUTPUTS)
    tables = maps.tables(list(outputs))
    if pictures is None:
        pictures = (
            work.result(results.RECONSTRUCT) if "reconstruct" in work.records else Pictures(series.used.start, [])
        )
    content = Content(
        summary=summarise(work.records),
        default_model=family.default,
        singular_values=training.singular_values,
        times=series.seconds[series.used],
        reference=series.reference.states[series.used],
        runs=work.result(results.FIT).evaluations,
        views=pictures.views,
        pictured=pictures.snapshot - series.used.start,
        prediction_times=np.array(prediction.time_names, float),
        coefficients=prediction.states[:, :_PREDICTED_MODES],
        forces={name: outputs[name] for name in ("Cd", "Cl", "Cm") if name in outputs},
        probes={name: outputs[name] for name in tables["probes.dat"]},
        outputs={name: outputs[name] for name in tables["outputs.dat"]},
        solver_forces=maps.solver_forces if prediction.is_replay else {},
        checks=checks.runs,
        film=pictures.film,
        volume=pictures.volume,
        check_films=checks.films,
        comparisons={stage.name: work.result(stage) for stage in _COMPARED if stage.name in work.records},
    )
    return replace(content, pulsation=_pulsation(content, family, maps))


def _pulsation(content: Content, family: ModelFamily, maps: OutputMaps) -> Pulsation | None:
    if not (taps := maps.taps):
        return None
    states = content.runs[content.chosen].states[-len(taps.times) :]
    values = family.model_of(family.runs[0], content.chosen).variable_values(states, times=taps.times)
    ours = {name: quadratic_values(values, row[:, None])[:, 0] for name, row in taps.rows.items()}
    blades = {rotor.name: rotor.blades for rotor in maps.plan.shafts}
    return Pulsation(Comparison(taps.times, ours, taps.curves), taps.speeds, blades)


def _write(path: Path, content: Content) -> None:
    with _no_garbage_collection():
        from foamrom.views.report.page import render_page  # Matplotlib is slow to import.

        # A folder's name need not be valid UTF-8.
        path.write_text(render_page(content), "utf-8", errors="replace")


@contextmanager
def _no_garbage_collection() -> Iterator[None]:
    """Matplotlib makes many small objects that last until the page is done. Searching them for cycles is slow."""
    was_on = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_on:
            gc.enable()
