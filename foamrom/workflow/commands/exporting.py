"""Exporting the stored model of a case."""

import warnings
from pathlib import Path
from typing import Literal, Unpack

from foamrom.errors import FoamromError, UsageError, explained
from foamrom.model.export.writers import export_c, export_fmu, export_mat
from foamrom.model.feedback.law import Law
from foamrom.model.feedback.thermostat import Thermostat
from foamrom.model.rom import Model
from foamrom.openfoam.case.directory import case_folder
from foamrom.workflow.cache.archives import load_result, read_json
from foamrom.workflow.commands.loading import load
from foamrom.workflow.settings.layers import dictionary_layer, option_layer, resolve, unread_options
from foamrom.workflow.settings.options import AnyPath, ExportSettings


def export(
    case: AnyPath,
    to: AnyPath,
    format: Literal["c", "mat", "fmu"] | None = None,
    law: AnyPath | None = None,
    **options: Unpack[ExportSettings],
) -> Model:
    """Write the stored model of a case or an output folder as the file `to`, and return it.

    The `format` follows from the file's suffix. `law` is a folder of `foamrom control`, or one of its runs.
    """
    target = Path(to)
    kind = format or target.suffix.lower().removeprefix(".")
    if kind not in ("c", "mat", "fmu"):
        raise UsageError(f"{target}: cannot be written as '{kind}'. End its name in .c, .mat or .fmu, or give -format.")
    if law and kind != "c":
        raise FoamromError("-law needs -format c.")
    folder = case_folder(case)
    typed = option_layer(options, folder)
    for text in unread_options(typed, ExportSettings.__annotations__):
        warnings.warn(text, stacklevel=2)
    is_output = (folder / "summary.json").is_file() and (folder / "model.npz").is_file()
    settings = resolve(folder, {"output": str(folder)} if is_output else dictionary_layer(folder), typed)
    law_folder = _law_folder(Path(law)) if law else None
    with explained():
        model = load(law_folder or settings.output, settings.model, settings.nu)
        for number, item in enumerate(model.inputs):
            if model.experience.knows_one_cycle(number):
                way_out = "For other signals, train it with foamrom excite."
                warnings.warn(f"The model has seen only one cycle of {item.name}. {way_out}", stacklevel=2)
        target.parent.mkdir(parents=True, exist_ok=True)
        if kind == "c":
            export_c(model, target, _stored_law(law_folder) if law_folder else None)
        elif kind == "mat":
            export_mat(model, target)
        elif not export_fmu(model, target):
            warnings.warn("There is no C compiler here, so the unit holds only sources to compile.", stacklevel=2)
    return model


def _stored_law(folder: Path) -> Law | Thermostat:
    holds = "set_value" in read_json(folder / "result.json")["result"]
    return load_result(folder, Thermostat) if holds else load_result(folder, Law)


def _law_folder(control: Path) -> Path:
    for folder in (control / "law", control / "best/law"):
        if folder.is_dir():
            return folder
    raise FoamromError(f"{control}: holds no confirmed law.")
