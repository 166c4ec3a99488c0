"""Exporting the stored model of a case."""

from pathlib import Path
from typing import Any

from foamrom.model.export.c_source import export_c
from foamrom.model.export.matlab import export_mat
from foamrom.model.rom import Model
from foamrom.openfoam.case.directory import case_folder
from foamrom.workflow.commands.loading import load
from foamrom.workflow.settings.layers import dictionary_layer, option_layer, resolve


def export(case: str, kind: str, target: Path, **options: Any) -> Model:
    """`kind` is "c" or "mat"."""
    folder = case_folder(case)
    settings = resolve(folder, dictionary_layer(folder), option_layer(options))
    model = load(settings.output, settings.model, settings.nu)
    target.parent.mkdir(parents=True, exist_ok=True)
    (export_c if kind == "c" else export_mat)(model, target)
    return model
