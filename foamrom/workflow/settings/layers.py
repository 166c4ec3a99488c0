"""A run's settings: an option beats the dictionary, which beats the default."""

import difflib
import os
import re
import warnings
from collections.abc import Container, Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from foamrom.errors import FoamromError, UsageError
from foamrom.openfoam.case.folders import find_copies, time_directories
from foamrom.openfoam.case.zones import FLUX
from foamrom.openfoam.names import WALL_SHEAR_STRESS
from foamrom.openfoam.syntax.directives import included_path
from foamrom.openfoam.syntax.files import locate, read_content
from foamrom.openfoam.syntax.parser import read_dictionary
from foamrom.openfoam.syntax.values import Entries, Unevaluated, Units, as_items
from foamrom.workflow.settings.options import OPTIONS, Option, suggestion

Layer = dict[str, Any]
_BY_NAME = {option.name: option for option in OPTIONS}
_BY_KEY = {option.key: option for option in OPTIONS}
#: Of each pair, one takes the place of the other.
_RIVALS = (("modes", "truncation"), ("from_time", "latest_time"), ("euler_step", "ensemble"))
_GRID_SETTINGS = {"spacing", "box"}
_PATH_SETTINGS = {"output", "start", "inputs", "with_cases"}


@dataclass(frozen=True)
class Settings:
    """Checked values of all `OPTIONS`. None leaves the choice to the data.

    No field has a default of its own, so that no command runs while this class and the table differ.
    """

    output: str
    time: list[list[float | None]] | None
    modes: int | None
    truncation: float | None
    space: str
    spacing: list[float] | None
    box: list[list[float]] | None
    hold_out: float
    hold_out_is_given: bool
    start_up: str | None
    with_cases: list[str] | None
    transport: dict[str, dict[str, float] | bool] | None
    pressure_projection: bool | None
    convection_scheme: str | None
    eddy_viscosity: bool | None
    time_step_error: bool | None
    case_nu: float | None
    #: Those of -fields that lie in cells, and the others.
    fields: list[str] | None
    face_fields: list[str]
    forces: dict[str, Any] | None
    probes: list[list[float]] | None
    model: str
    end_time: float | None
    write_interval: float | None
    nu: float | None
    euler_step: float | None
    ensemble: int | None
    start: str | None
    inputs: str | None
    from_time: float | None
    latest_time: bool | None

    @property
    def writes_all_times(self) -> bool:
        return self.from_time is None and not self.latest_time

    def of_stage(self, stage: str) -> dict[str, Any]:
        """By dictionary key. Where the results go does not change them."""
        values = vars(self) | ({"fields": [*(self.fields or ()), *self.face_fields]} if self.face_fields else {})
        return {option.key: values[name] for name, option in of_stages(_BY_NAME, [stage]).items()}


def option_layer(options: Mapping[str, Any], case: Path = Path()) -> Layer:
    """Check options given by their Python names. None means not given. A layer passes again unchanged."""
    layer = {}
    for name, value in options.items():
        if name not in _BY_NAME:
            raise UsageError(f"There is no setting '{name}'. {suggestion(name, _BY_NAME)}")
        if value is not None:
            layer[name] = _checked(_BY_NAME[name], value, UsageError, f"-{_BY_NAME[name].key}")
    for first, second in _rivals_in(layer):
        raise UsageError(f"Give -{first} or -{second}, not both.")
    if layer.get("space") == "mesh" and layer.keys() & _GRID_SETTINGS:
        raise UsageError("-spacing and -box describe a Cartesian grid. Drop them, or give -space cartesian.")
    if "start" in layer:
        layer["start"] = _start_path(layer["start"], case)
    return _completed(layer, Path.cwd(), case, {})


def dictionary_layer(case: Path) -> Layer:
    file = case / "system" / "foamromDict"
    if not (os.path.lexists(file) or locate(file)):
        return {}
    entries = read_dictionary(file, case)
    layer = {}
    for key, value in entries.items():
        if key not in _BY_KEY:
            if _is_variable(key, file):
                continue
            raise FoamromError(f"{file}: '{key}' is not a setting. {suggestion(key, _BY_KEY)}")
        if isinstance(value, Unevaluated):
            raise FoamromError(f"{file}: {key} is needed, but {value}. Write its value out.")
        layer[_BY_KEY[key].name] = _checked(_BY_KEY[key], value, FoamromError, f"{file}: {key}")
    for first, second in _rivals_in(layer):
        raise FoamromError(f"{file}: has both {first} and {second}. Keep one.")
    return _completed(layer, case, case, entries)


def remembered_layer(command: Mapping[str, Layer] | None, dictionary: Layer) -> Layer:
    """The options that the stored results were made with, but for those that the dictionary has changed since."""
    if command is None:
        return {}
    edited = {name for name in _BY_NAME if dictionary.get(name) != command["dictionary"].get(name)}
    edited |= _with_rivals(edited)
    return {name: value for name, value in command["options"].items() if name not in edited}


def of_stages(layer: Layer, stages: Container[str]) -> Layer:
    return {name: value for name, value in layer.items() if name != "output" and _BY_NAME[name].stage in stages}


def overlaid(lower: Layer, upper: Layer) -> Layer:
    replaced = _with_rivals(upper)
    merged = {name: value for name, value in lower.items() if name not in replaced} | upper
    if "forces" in lower and "forces" in upper:
        merged["forces"] = lower["forces"] | upper["forces"]
    if merged.get("space") == "mesh":
        return {name: value for name, value in merged.items() if name not in _GRID_SETTINGS}
    return merged


def resolve(case: Path, dictionary: Layer, options: Layer) -> Settings:
    merged = overlaid(dictionary, options)
    if merged.get("space") == "cartesian" and merged.get("pressure_projection"):
        raise FoamromError("The pressure projection needs the case's mesh. Give -space mesh, or turn it off.")
    defaults: Layer = {option.name: option.default for option in OPTIONS} | {"output": str(case / "rom")}
    face_fields = [name for name in merged.get("fields", ()) if name in (FLUX, WALL_SHEAR_STRESS)]
    if face_fields:
        merged["fields"] = [name for name in merged["fields"] if name not in face_fields]
    return Settings(**defaults | merged, hold_out_is_given="hold_out" in merged, face_fields=face_fields)


def unread_options(options: Layer, read: Container[str]) -> Iterator[str]:
    """`read` names those that the command reads."""
    for option in OPTIONS:
        if option.name in options and option.name not in read:
            command = "fit" if option.stage == "outputs" else option.stage
            yield f"-{option.key} has no effect on this command, and is not kept. Give it to '{command}' or 'run'."


def idle_settings(dictionary: Layer, options: Layer, summary: Mapping[str, Any]) -> Iterator[str]:
    """Those that were asked for, and why they made no difference to the results in the summary."""
    asked = overlaid(dictionary, options)
    used = summary["settings"]
    if used["space"] == "mesh" == dictionary.get("space") and dictionary.keys() & _GRID_SETTINGS:
        yield "spacing and box in foamromDict have no effect: they describe a Cartesian grid, and the space is mesh."
    if used["space"] == "cartesian" and asked.get("convection_scheme", "linear") != "linear":
        yield "convectionScheme has no effect: the Cartesian grid has central differences. Give -space mesh."
    if asked.get("forces") and summary.get("forces", True) is None:
        yield "forces has no effect: forces need p among the snapshots."
    if "write_interval" in options and "prediction" in summary:
        last_snapshot = (summary["times"]["heldOut"] or summary["times"]["fit"])[1]
        if not used["start"] and summary["prediction"]["times"][1] <= last_snapshot:
            yield "writeInterval has no effect: it spaces the times after the last snapshot. Give a later -endTime."


def _rivals_in(layer: Layer) -> list[list[str]]:
    """The keys of each pair of which it asks for both."""
    pairs = (pair for pair in _RIVALS if all(layer.get(name, False) is not False for name in pair))
    return [[_BY_NAME[name].key for name in pair] for pair in pairs]


def _with_rivals(names: Container[str]) -> set[str]:
    """The pairs that any of these belongs to."""
    return {name for pair in _RIVALS if pair[0] in names or pair[1] in names for name in pair}


def _checked(option: Option, value: Any, error: type[FoamromError], where: str) -> Any:
    try:
        return option.check(value)
    except ValueError as expected:
        items = as_items(value)
        message = f"{where} is '{' '.join(map(str, items))[:80]}', but needs {expected}"
        message += "" if message.endswith("?") else "."
        if error is FoamromError and len(items) > 1 and not any(isinstance(item, Units) for item in items):
            message += " Is a semicolon missing?"
        raise error(message) from None


def _is_variable(key: str, file: Path) -> bool:
    """An entry that a $macro uses, or that an included file of shared values brings and that is no misspelling."""
    text = re.sub(r"//.*|/\*(?s:.*?)\*/", "", bytes(read_content(locate(file) or file)).decode(errors="replace"))
    if re.search(rf"\$[{{:!./]*{re.escape(key)}\b", text):
        return True
    return key not in re.findall(r"[^\s;{}\"]+", text) and not difflib.get_close_matches(key, _BY_KEY, cutoff=0.8)


def _start_path(typed: str, case: Path) -> str:
    """A time that the working folder lacks is sought in the case."""
    places = [path for path in (Path(typed).absolute(), (case / typed).absolute()) if _is_time_directory(path)]
    if len({path.resolve() for path in places}) > 1:
        warnings.warn(f"-start is taken as {places[0]}. For the case's own time, give {places[1]}.", stacklevel=2)
    is_bare_time = re.fullmatch(r"[-+.\deE]+", typed)
    return str(places[0]) if places else str(case / typed) if is_bare_time else typed


def _is_time_directory(path: Path) -> bool:
    """That of a decomposed case may be named without its processor folder."""
    try:
        folders = [copy.folders[0] for copy in find_copies(path.parent)]
        return float(path.name) in (time.value for time in time_directories(folders))
    except ValueError:
        return False


def _completed(layer: Layer, base: Path, case: Path, variables: Entries) -> Layer:
    """With the space that a grid implies, and with whole paths. Relative ones start from `base`."""

    def whole(name: str) -> str:
        # The shell has expanded the variables of an option, and a stored path must stay as it is.
        if not variables and not name.startswith(("<case>", "<system>", "<constant>", "$FOAM_CASE", "${FOAM_CASE}")):
            return os.path.abspath(base / os.path.expanduser(name))
        path = included_path(name, [variables], base, case)
        for variable in re.findall(r"\$\{?\w+\}?", name):
            if variable in str(path) and not path.exists():
                raise FoamromError(f"{case / 'system/foamromDict'}: {variable} in '{name}' is not defined. Set it.")
        return os.path.abspath(path)

    for name in layer.keys() & _PATH_SETTINGS:
        layer[name] = list(map(whole, layer[name])) if name == "with_cases" else whole(layer[name])
    return {"space": "cartesian"} | layer if layer.keys() & _GRID_SETTINGS else layer
