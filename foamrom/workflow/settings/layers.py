"""A run's settings: an option beats the dictionary, which beats the default."""

import os
from collections.abc import Container, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from foamrom.errors import FoamromError, UsageError
from foamrom.openfoam.setup.viscosity import viscosity_of
from foamrom.openfoam.syntax.dictionary import read_dictionary
from foamrom.openfoam.syntax.values import Unevaluated, Units, as_items
from foamrom.workflow.settings.options import DEFAULT_MODEL, OPTIONS, Option, suggestion

Layer = dict[str, Any]
_BY_NAME = {option.name: option for option in OPTIONS}
_MODE_COUNT_SETTINGS = ("modes", "truncation")


@dataclass(frozen=True)
class Settings:
    """The fields are those of `OPTIONS`. None leaves the choice to the data."""

    output: str
    space: str
    pressure_projection: bool | None = None
    time: list[list[float | None]] | None = None
    modes: int | None = None
    truncation: float | None = None
    spacing: list[float] | None = None
    box: list[list[float]] | None = None
    hold_out: float = 0.25
    hold_out_is_given: bool = False
    start_up: str | None = None
    with_cases: list[str] | None = None
    convection_scheme: str | None = None
    eddy_viscosity: bool = False
    time_step_error: bool | None = None
    case_nu: float | None = None
    fields: list[str] | None = None
    forces: dict[str, Any] | None = None
    probes: list[list[float]] | None = None
    model: str = DEFAULT_MODEL
    end_time: float | None = None
    write_interval: float | None = None
    nu: float | None = None
    euler_step: float | None = None
    start: str | None = None
    inputs: str | None = None

    def of_stage(self, stage: str) -> dict[str, Any]:
        """By dictionary key. Where the results go does not change them."""
        return {o.key: getattr(self, o.name) for o in OPTIONS if o.stage == stage and o.name != "output"}


def option_layer(options: Mapping[str, Any]) -> Layer:
    """Check options given by their Python names. None means not given."""
    layer = {}
    for name, value in options.items():
        if name not in _BY_NAME:
            raise UsageError(f"There is no setting '{name}'. {suggestion(name, _BY_NAME)}")
        if value is not None:
            option = _BY_NAME[name]
            layer[name] = _checked(option, value, Path.cwd(), UsageError, f"-{option.key}")
    if all(name in layer for name in _MODE_COUNT_SETTINGS):
        raise UsageError("Give -modes or -truncation, not both.")
    if layer.get("space") == "mesh" and ("spacing" in layer or "box" in layer):
        raise UsageError("-spacing and -box describe a Cartesian grid. Drop them, or give -space cartesian.")
    return _with_implied_space(layer)


def dictionary_layer(case: Path) -> Layer:
    file = case / "system" / "foamromDict"
    if not os.path.lexists(file):
        return {}
    by_key, layer = {option.key: option for option in OPTIONS}, {}
    for key, value in read_dictionary(file, case).items():
        if key not in by_key:
            raise FoamromError(f"{file}: '{key}' is not a setting. {suggestion(key, by_key)}")
        if isinstance(value, Unevaluated):
            raise FoamromError(f"{file}: {key} is needed, but {value}. Write its value out.")
        if key == "caseNu" and any(isinstance(item, Units) for item in as_items(value)):
            value = viscosity_of(value, file)
        layer[by_key[key].name] = _checked(by_key[key], value, case, FoamromError, f"{file}: {key}")
    if all(name in layer for name in _MODE_COUNT_SETTINGS):
        raise FoamromError(f"{file}: has both modes and truncation. Keep one.")
    return _with_implied_space(layer)


def remembered_layer(command: Mapping[str, Layer] | None, dictionary: Layer) -> Layer:
    """The options that the stored results were made with, but for those that the dictionary has changed since."""
    if command is None:
        return {}
    edited = {name for name in _BY_NAME if dictionary.get(name) != command["dictionary"].get(name)}
    if edited & set(_MODE_COUNT_SETTINGS):
        edited.update(_MODE_COUNT_SETTINGS)
    return {name: value for name, value in command["options"].items() if name not in edited}


def of_stages(layer: Layer, stages: Container[str]) -> Layer:
    return {name: value for name, value in layer.items() if name != "output" and _BY_NAME[name].stage in stages}


def overlaid(lower: Layer, upper: Layer) -> Layer:
    if any(name in upper for name in _MODE_COUNT_SETTINGS):
        lower = {name: value for name, value in lower.items() if name not in _MODE_COUNT_SETTINGS}
    merged = lower | upper
    if "forces" in lower and "forces" in upper:
        merged["forces"] = lower["forces"] | upper["forces"]
    return merged


def resolve(case: Path, dictionary: Layer, options: Layer) -> Settings:
    merged = overlaid(dictionary, options)
    if merged.setdefault("space", "mesh") == "mesh":
        merged |= {"spacing": None, "box": None}
    elif merged.get("pressure_projection"):
        raise FoamromError("The pressure projection needs the case's mesh. Give -space mesh, or turn it off.")
    merged.setdefault("output", str(case / "rom"))
    return Settings(**merged, hold_out_is_given="hold_out" in merged)


def _with_implied_space(layer: Layer) -> Layer:
    return {"space": "cartesian"} | layer if "spacing" in layer or "box" in layer else layer


def _checked(option: Option, value: Any, base: Path, error: type[FoamromError], where: str) -> Any:
    try:
        checked = option.check(value)
    except ValueError as expected:
        shown = " ".join(map(str, value)) if isinstance(value, tuple) else str(value)
        hint = " Is a semicolon missing?" if isinstance(value, tuple) and error is FoamromError else ""
        message = f"{where} is '{shown[:80]}', but needs {expected}"
        raise error(message + ("" if message.endswith("?") else ".") + hint) from None
    if option.name in ("output", "start", "inputs"):
        return os.path.abspath(base / os.path.expanduser(checked))
    if option.name == "with_cases":
        return [os.path.abspath(base / os.path.expanduser(path)) for path in checked]
    return checked
