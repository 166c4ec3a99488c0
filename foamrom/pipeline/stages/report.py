"""The report page. It rests on stored results alone, since the snapshots may have been deleted."""

import time
from typing import Any

import numpy as np

from foamrom.arrays import Floats
from foamrom.model.fate import follow
from foamrom.model.integration import BlowUpError
from foamrom.model.polynomial import Model
from foamrom.parallel.failure import on_root
from foamrom.pipeline.outputs import FORCE_NAMES
from foamrom.pipeline.stored import read_arrays
from foamrom.pipeline.summary import summarise
from foamrom.pipeline.workspace import Workspace
from foamrom.report.content import Content, Run, View

NEEDS = ("pod", "fit", "predict", "reconstruct")
# Times are added between few snapshots, up to about this many, so that curves are smooth.
_CURVE_POINTS = 800
_PREDICTED_MODES = 3


def depends_on(work: Workspace) -> Any:
    return work.records["sweep"].key if "sweep" in work.records else None


def compute(work: Workspace) -> dict[str, Any]:
    on_root(work.comm, lambda: _write(work))
    return {}


def _write(work: Workspace) -> None:
    from foamrom.report.page import render_page  # Matplotlib is slow to import.

    # A folder's name need not be valid UTF-8.
    work.path("report", "report.html").write_text(render_page(gather(work)), "utf-8", errors="replace")


def gather(work: Workspace) -> Content:
    summary, main, family = summarise(work.records), work.training.main, work.family
    times = main.seconds[main.used]
    parts = max(_CURVE_POINTS // len(times), 1)
    curve_times = np.interp(np.arange(parts * (len(times) - 1) + 1) / parts, np.arange(len(times)), times)
    pictures = read_arrays(work.work("reconstruct") / "pictures.npz")
    trajectory = read_arrays(work.work("predict") / "trajectory.npz")
    outputs = family.unchecked_model(None, summary["prediction"]["nu"]).outputs(trajectory["states"])
    return Content(
        summary=summary,
        default_model=family.default,
        singular_values=work.training.singular_values,
        times=times,
        reference=main.reference.states[main.used],
        curve_times=curve_times,
        runs={name: _run(family.model(name), curve_times, parts, summary["models"][name]) for name in family.memory},
        views=[_view(pictures, number) for number in range(int(pictures["count"]))],
        pictured=int(pictures["snapshot"]) - main.used.start,
        prediction_times=trajectory["names"].astype(float),
        coefficients=trajectory["states"][:, :_PREDICTED_MODES],
        forces={name: outputs[name] for name in ("Cd", "Cl", "Cm") if name in outputs},
        probes={name: values for name, values in outputs.items() if name not in FORCE_NAMES},
    )


def _run(model: Model, times: Floats, parts: int, result: dict[str, Any]) -> Run:
    model.predict(times[:1])  # Loading the compiled integrator is no part of the measured time.
    started = time.thread_time()
    try:
        curve = model.predict(times)
    except BlowUpError as error:
        curve = error.states
    seconds = time.thread_time() - started
    # A run that finds no stable cycle is followed for all 1,000 periods, which the fit has done already.
    multipliers, cycle = result["floquetMultipliers"], None
    if model.period and multipliers and np.hypot(*multipliers[0]) < 1:
        cycle = follow(model, model.initial_state, model.period).cycle
    return Run(curve[::parts], curve, cycle.states if cycle else None, seconds)


def _view(pictures: dict[str, Any], number: int) -> View:
    return View(*(pictures[f"{name}{number}"] for name in ("axes", "extent", "pixels", "basis", "velocity")))
