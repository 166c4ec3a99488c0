"""The function objects of a case."""

import glob
import re
from itertools import pairwise
from pathlib import Path
from typing import cast

from foamrom.errors import FoamromError
from foamrom.openfoam.syntax.dictionary import parse_dictionary, read_dictionary
from foamrom.openfoam.syntax.directives import FORCE_TEMPLATE
from foamrom.openfoam.syntax.files import locate
from foamrom.openfoam.syntax.macros import etc_folders
from foamrom.openfoam.syntax.values import Entries, word_of

_CALL = re.compile(r"#includeFunc\s+([^\s(]+)\s*(?:\((.*)\))?", re.DOTALL)
# A comma that no bracket encloses.
_SEPARATOR = re.compile(r",(?![^()]*\))")


def function_objects(case_root: Path) -> tuple[dict[str, Entries], list[str]]:
    """By name, those of system/controlDict and then of system/functions; and what could not be read."""
    found: dict[str, Entries] = {}
    controls: Entries = {}
    faults = []
    for path in filter(None, (locate(case_root / "system" / name) for name in ("controlDict", "functions"))):
        try:
            entries = read_dictionary(path, case_root, [controls] if controls else [])
        except FoamromError as error:
            faults.append(str(error))
            continue
        is_controls = path.name.startswith("controlDict")
        controls, functions = (entries, entries.get("functions")) if is_controls else (controls, entries)
        if isinstance(functions, list):  # The old form, functions ( name { ... } );
            functions = {str(name): item for name, item in pairwise(functions) if isinstance(item, dict)}
        for key, entry in functions.items() if isinstance(functions, dict) else ():
            if isinstance(entry, dict):
                found[key] = _with_type(key, entry)
            elif call := _CALL.fullmatch(key):
                try:
                    included = _included(call[1], call[2] or "", path, [controls, cast(Entries, functions)])
                    found[word_of(included, "funcName") or "".join(key.split()[1:])] = included
                except FoamromError as error:
                    faults.append(str(error))
    return found, faults


def _included(name: str, arguments: str, path: Path, scopes: list[Entries]) -> Entries:
    """`#includeFunc name(key=value, ...)` takes system/name, or else OpenFOAM's template, and sets those keys."""
    templates = (file for folder in etc_folders() for file in sorted(folder.glob(f"caseDicts/**/{glob.escape(name)}")))
    template = locate(path.parent / name) or next((file for file in templates if file.is_file()), None)
    pairs = (argument.partition("=") for argument in _SEPARATOR.split(arguments))
    given = parse_dictionary("".join(f"{key} {value}\n;" for key, equals, value in pairs if equals), path, scopes)
    entries = read_dictionary(template, path.parents[1], [*scopes, given]) if template else {}
    return _with_type(name, (entries[name] if isinstance(entries.get(name), dict) else entries) | given)


def _with_type(name: str, entries: Entries) -> Entries:
    """A template that is not at hand would supply the type."""
    kind = FORCE_TEMPLATE.match(name)
    return {"type": kind[0]} | entries if kind else entries
