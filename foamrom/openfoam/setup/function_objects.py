"""The function objects of a case, as far as they can be read without OpenFOAM's templates."""

import re
from contextlib import suppress
from pathlib import Path

from foamrom.errors import FoamromError
from foamrom.openfoam.syntax.dictionary import parse_dictionary, read_dictionary
from foamrom.openfoam.syntax.files import locate
from foamrom.openfoam.syntax.values import Entries

_CALL = re.compile(r"#includeFunc\s+([^\s(]+)\s*(?:\((.*)\))?", re.DOTALL)
_TEMPLATE_TYPE = re.compile(r"forceCoeffs|forces")


def function_objects(case_root: Path) -> list[Entries]:
    """Those of system/controlDict, then of system/functions. What cannot be read is left out."""
    found: list[Entries] = []
    for name in ("controlDict", "functions"):
        path = case_root / "system" / name
        with suppress(FoamromError):
            entries = read_dictionary(path, case_root)
            functions = entries.get("functions") if name == "controlDict" else entries
            if isinstance(functions, list):  # The old form, functions ( name { ... } );
                found += [item for item in functions if isinstance(item, dict)]
            for key, entry in functions.items() if isinstance(functions, dict) else ():
                if isinstance(entry, dict):
                    found.append(_with_type(key, entry))
                elif call := _CALL.fullmatch(key):
                    with suppress(FoamromError):
                        found.append(_included(call[1], call[2] or "", path))
    return found


def _included(name: str, arguments: str, path: Path) -> Entries:
    """`#includeFunc name(key=value, ...)` takes system/name, if there is one, and sets those keys."""
    template = locate(path.parent / name)
    pairs = (argument.partition("=") for argument in arguments.split(","))
    given = parse_dictionary("".join(f"{key} {value}\n;" for key, equals, value in pairs if equals), path)
    return _with_type(name, (read_dictionary(template) if template else {}) | given)


def _with_type(name: str, entries: Entries) -> Entries:
    """A template would supply the type. Those for forces carry it in their name."""
    kind = _TEMPLATE_TYPE.match(name)
    return {"type": kind[0]} | entries if kind else entries
