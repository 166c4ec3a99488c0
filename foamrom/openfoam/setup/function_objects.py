"""The function objects of a case."""

import glob
import os
import re
from contextlib import suppress
from itertools import pairwise
from pathlib import Path
from typing import Any, cast

from foamrom.errors import FoamromError
from foamrom.openfoam.syntax.directives import TYPED_TEMPLATE, etc_folders
from foamrom.openfoam.syntax.files import locate
from foamrom.openfoam.syntax.parser import parse_dictionary, read_dictionary
from foamrom.openfoam.syntax.values import Entries

#: Marks a scalarTransport whose other entries are those of OpenFOAM's template, which differ between the forks.
FROM_TEMPLATE = "#fromTemplate"
_CALL = re.compile(r"#include(?:Func|Model)\s+([^\s(]+)\s*(?:\((.*)\))?", re.DOTALL)
# A comma that no bracket encloses.
_SEPARATOR = re.compile(r",(?![^()]*\))")
_NOT_IN_WORDS = re.compile(r"""[\s"'/;{}]""")
# The templates of both forks. The OpenFOAM at hand may be of the other fork, and there may be none.
_TEMPLATES = {
    "patchAverage": "type surfaceFieldValue; regionType patch; operation areaAverage;",
    "patchIntegrate": "type surfaceFieldValue; regionType patch; operation areaIntegrate;",
    "flowRatePatch": "type surfaceFieldValue; regionType patch; operation sum; fields (phi);",
    "patchFlowRate": "type surfaceFieldValue; regionType patch; operation sum; fields (phi);",
    "faceZoneAverage": "type surfaceFieldValue; regionType faceZone; operation areaAverage;",
    "flowRateFaceZone": "type surfaceFieldValue; regionType faceZone; operation orientedSum; fields (phi);",
    "faceZoneFlowRate": "type surfaceFieldValue; regionType faceZone; operation orientedSum; fields (phi);",
    "volAverage": "type volFieldValue; operation volAverage;",
    "volIntegrate": "type volFieldValue; operation volIntegrate;",
    "scalarTransport": "type scalarTransport;",
    # These are only recognised, so that a note can name them.
    **{f"cell{end}": f"type volFieldValue; operation m{end[1:]};" for end in ("Min", "Max", "MinMag", "MaxMag")},
    **dict.fromkeys(("patchDifference", "pressureDifferencePatch", "triSurfaceDifference"), "type fieldValueDelta;"),
    **dict.fromkeys(
        ("triSurfaceAverage", "triSurfaceVolumetricFlowRate"), "type surfaceFieldValue; select sampledSurface;"
    ),
}


def function_objects(case_root: Path) -> tuple[dict[str, Entries], list[str]]:
    """By name, those of system/controlDict and then of system/functions; and what could not be read."""
    objects: dict[str, Entries] = {}
    controls: Entries = {}
    faults = []
    for path in filter(None, (locate(case_root / "system" / name) for name in ("controlDict", "functions"))):
        try:
            entries = read_dictionary(path, case_root, [controls] if controls else [])
        except FoamromError as error:
            faults.append(str(error))
            continue
        functions: Any = entries
        if path.name.startswith("controlDict"):
            controls = entries
            functions = entries.get("functions")
        if isinstance(functions, list):  # The old form, functions ( name { ... } );
            functions = {str(name): item for name, item in pairwise(functions) if isinstance(item, dict)}
        for key, entry in functions.items() if isinstance(functions, dict) else ():
            if isinstance(entry, dict):
                objects[key] = _with_type(key, entry)
            elif call := _CALL.fullmatch(key):
                try:
                    objects |= _included(call, path, [controls, cast(Entries, functions)])
                except FoamromError as error:
                    faults.append(str(error))
    return objects, faults


def included_model(key: str, path: Path, entries: Entries) -> dict[str, Entries]:
    """By name, what a line `#includeModel` of that file stands for. Nothing if its template is not at hand."""
    with suppress(FoamromError):
        if call := _CALL.fullmatch(key):
            return {name: model for name, model in _included(call, path, [entries]).items() if "type" in model}
    return {}


def _included(call: re.Match[str], path: Path, scopes: list[Entries]) -> dict[str, Entries]:
    """`#includeFunc name(field, key=value, ...)` sets those keys in system/name, or in OpenFOAM's template."""
    template = call[1]
    arguments = [argument.strip().partition("=") for argument in _SEPARATOR.split(call[2] or "")]
    texts = {key.strip(): text for key, equals, text in arguments if equals}
    words = [word for word, equals, _ in arguments if word and not equals]
    stated = parse_dictionary("".join(f"{key} {text}\n;" for key, text in texts.items()), path, scopes)
    entries = parse_dictionary(_TEMPLATES.get(template, ""), path)
    in_etc = (file for folder in etc_folders() for file in sorted(folder.glob(f"caseDicts/**/{glob.escape(template)}")))
    if file := locate(path.parent / template) or (None if entries else next(filter(Path.is_file, in_etc), None)):
        content = read_dictionary(file, path.parents[1], [*scopes, stated])
        entries |= content[template] if isinstance(content.get(template), dict) else content
    elif template == "scalarTransport":
        entries[FROM_TEMPLATE] = True
    entries = _with_type(template, entries | stated)
    if words or "field" in stated:
        listed = stated.get("fields", stated.get("field", []))
        entries["fields"] = words + (listed if isinstance(listed, list) else [listed])

    # In openfoam.com, and in openfoam.org up to 10, `name` is that of the patch or the zone.
    names_region = "regionType" in entries and not entries.keys() & {"patch", "patches", "faceZone", "cellZone"}
    for key in ("funcName", "entryName") if names_region else ("funcName", "entryName", "name"):
        if key in stated:
            return {_spelled(stated[key]): entries}
    as_typed = _NOT_IN_WORDS.sub("", call[0][call.start(1) :])
    # Later releases of openfoam.org put the fields first, and expand macros.
    pairs = [f"{key}={_spelled(stated.get(key)) if '$' in text else text}" for key, text in texts.items()]
    rebuilt = _NOT_IN_WORDS.sub("", f"{template}({','.join(words + pairs)})") if words or pairs else template
    written = [name for name in (as_typed, rebuilt) if os.path.isdir(path.parents[1] / "postProcessing" / name)]
    is_later_org = not path.name.startswith("controlDict") or "solver" in scopes[0]
    return {written[0] if written else rebuilt if is_later_org else as_typed: entries}


def _spelled(value: Any) -> str:
    """As OpenFOAM writes it, less the spaces."""
    if isinstance(value, list):
        return f"({''.join(map(_spelled, value))})"
    return f"{value:g}" if isinstance(value, float) else str(value)


def _with_type(name: str, entries: Entries) -> Entries:
    """A template that is not at hand would supply the type."""
    kind = TYPED_TEMPLATE.match(name)
    return {"type": kind[0]} | entries if kind else entries
