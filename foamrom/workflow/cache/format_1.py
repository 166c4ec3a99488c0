"""The stages' results as format 1 stored them. They are read where they lie, and never rewritten."""

from dataclasses import fields
from pathlib import Path
from typing import Any

from foamrom.assessment.evaluation import evaluate
from foamrom.basis.training import Reference, Series, Training
from foamrom.model.model_file import load_family
from foamrom.openfoam.case.folders import Time
from foamrom.signals.windows import Windows
from foamrom.views.report.content import View
from foamrom.workflow.cache.archives import read_arrays, read_json
from foamrom.workflow.postprocessing.forces import ForceFrame
from foamrom.workflow.results import Assembled, Fit, MappedField, OutputMaps, Pictures, Prediction


def read_format_1(stage: str, output: Path, summary: dict[str, Any]) -> Any:
    """`summary` is the stage's own part, from which later stages then took what they needed."""
    work = output / "work"
    if stage == "pod":
        return _training(work / "pod")
    if stage == "assemble":
        galerkin, memory = load_family(output / "model.npz").operators.terms().values()
        return Assembled(galerkin, memory)
    if stage == "fit":
        family = load_family(output / "model.npz")
        return Fit(family.runs, family.memory, evaluate(family, _training(work / "pod"))[0])
    if stage == "outputs":
        features = read_arrays(work / "fit/features.npz")["features"]
        mapped = {name: MappedField(tuple(about["dimensions"]), features) for name, about in summary["fields"].items()}
        return OutputMaps(mapped, summary["forces"] and ForceFrame.from_entries(summary["forces"]))
    if stage == "predict":
        arrays = read_arrays(work / "predict/trajectory.npz")
        about = summary["prediction"]
        return Prediction(
            arrays["names"].tolist(), arrays["states"], about["nu"], about["atCaseNu"], None, about["atCaseNu"]
        )
    arrays = read_arrays(work / "reconstruct/pictures.npz")
    names = [item.name for item in fields(View)[:5]]
    parts: list[dict[str, Any]] = [{name: arrays[f"{name}{k}"] for name in names} for k in range(int(arrays["count"]))]
    views = [View(**part) for part in parts]
    return Pictures(int(arrays["snapshot"]), views)


def _training(folder: Path) -> Training:
    arrays = read_arrays(folder / "training.npz")
    content = read_json(folder / "training.json")
    series = []
    for number, case in enumerate(content["cases"]):
        windows = case["windows"] | {name: slice(*case["windows"][name]) for name in ("basis", "fit", "held_out")}
        series.append(
            Series(
                tuple(Time(name=name, value=float(name)) for name in case["times"]),
                Windows(weights=arrays[f"weights{number}"], **windows),
                Reference(*(arrays[f"{item.name}{number}"] for item in fields(Reference)[:5])),
            )
        )
    return Training(tuple(series), arrays["singular_values"], **content["sizes"])
