"""Exporting the stored model of a case."""

from pathlib import Path
from typing import Any

from foamrom.errors import FoamromError
from foamrom.model.export.c_source import export_c
from foamrom.model.export.fmu import export_fmu
from foamrom.model.export.matlab import export_mat
from foamrom.model.feedback.law import Law
from foamrom.model.rom import Model
from foamrom.openfoam.case.directory import case_folder
from foamrom.progress import listener
from foamrom.workflow.cache.result_files import load_result
from foamrom.workflow.commands.loading import load
from foamrom.workflow.settings.layers import dictionary_layer, option_layer, resolve


def export(case: str, kind: str, target: Path, law: str | None = None, **options: Any) -> Model:
    """`kind` is "c", "mat" or "fmu". `law` is a folder of `foamrom control`, or one of its runs."""
    folder = case_folder(case)
    settings, kept = resolve(folder, dictionary_layer(folder), option_layer(options)), None
    if law:
        kept = next((place for place in (Path(law, "law"), Path(law, "best/law")) if place.is_dir()), None)
        if not kept or kind != "c":
            raise FoamromError(f"{law}: holds no confirmed law." if kind == "c" else "-law needs -format c.")
    model = load(kept or settings.output, settings.model, settings.nu)
    target.parent.mkdir(parents=True, exist_ok=True)
    if kind == "c":
        export_c(model, target, load_result(kept, Law) if kept else None)
    elif kind == "mat":
        export_mat(model, target)
    elif not export_fmu(model, target):
        listener().warn("There is no C compiler here, so the unit holds only sources. Its importer must compile them.")
    return model
