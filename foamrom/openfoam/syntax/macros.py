"""Finding what $name and #include refer to."""

import os
import re
import shutil
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from foamrom.openfoam.syntax.files import locate
from foamrom.openfoam.syntax.tokens import word_or_number
from foamrom.openfoam.syntax.values import Entries, Unevaluated, is_number, look_up

_VARIABLE = re.compile(r"\$(?:\{([^${}]*)\}|(\w+))")
_LONGEST_NAME = 4096


def resolve_macro(text: str, scopes: Sequence[Entries], case_root: Path) -> Any:
    """The value of $a, ${a}, -$a, $a.b, $a/b, $:a.b, $/a/b, $!a/b, $..a or $../a. Scopes run outside in.

    What they lack is sought in the environment, and may then begin a path: $FOAM_CASE/a.
    """
    name = text.lstrip("-")[1:]
    if name.startswith("{") and name.endswith("}"):
        name = _substitute(name[1:-1], scopes, {})
    value = _scoped(name, scopes)
    if value is None and (variable := _VARIABLE.match(text.lstrip("-"))):
        environment = _environment(case_root)
        if (variable[1] or variable[2]) in environment or (variable[1] and variable.end() < len(text.lstrip("-"))):
            word = _substitute(text.lstrip("-"), scopes, environment)
            value = None if word.startswith("$") else word_or_number(word)
    if value is None:
        return Unevaluated(text, "is not defined in the file")
    if text.startswith("-"):
        return -value if is_number(value) else Unevaluated(text, "is not the negative of a number")
    return value


def _scoped(name: str, scopes: Sequence[Entries]) -> Any:
    if name.startswith((":", "/", "!")):
        return _descend(scopes[0], name[1:])
    if upward := re.match(r"(?:\.\./)+|\./|\.+", name):
        levels = upward[0].count("../") if "/" in upward[0] else len(upward[0]) - 1
        return _descend(scopes[-1 - levels], name[upward.end() :]) if levels < len(scopes) else None
    found = (_descend(scope, name) for scope in reversed(scopes))
    return next((value for value in found if value is not None), None)


def _descend(entries: Entries, name: str) -> Any:
    if name not in entries:
        for separator in re.finditer(r"[./]", name):
            if isinstance(inner := entries.get(name[: separator.start()]), dict):
                return _descend(inner, name[separator.end() :])
    return look_up(entries, name)


def _substitute(text: str, scopes: Sequence[Entries], variables: dict[str, str]) -> str:
    def replacement(found: re.Match[str]) -> str:
        name = found[1] or found[2] or ""
        value = _scoped(name, scopes)
        return str(value) if isinstance(value, str | int | float) else variables.get(name, found[0])

    return _VARIABLE.sub(replacement, text[:_LONGEST_NAME])[:_LONGEST_NAME]


def _environment(case_root: Path) -> dict[str, str]:
    return dict(os.environ, FOAM_CASE=str(case_root.absolute()), FOAM_CASENAME=case_root.absolute().name)


def included_path(name: str, scopes: Sequence[Entries], folder: Path, case_root: Path) -> Path:
    """The file that `#include name` means, in a file that lies in `folder`."""
    root = case_root.absolute()
    name = _substitute(name, scopes, _environment(root))
    for tag, place in (("<case>", root), ("<system>", root / "system"), ("<constant>", root / "constant")):
        name = name.replace(tag, str(place))
    return folder / os.path.expanduser(name.replace("\0", ""))


def etc_folders() -> list[Path]:
    """OpenFOAM's etc/, by its variables; or that of Debian's package, which sets none."""
    places = (("FOAM_CONFIG_ETC", ""), ("FOAM_ETC", ""), ("WM_PROJECT_DIR", "etc"))
    folders = [Path(os.environ[key], tail) for key, tail in places if os.environ.get(key)]
    solver = None if folders else shutil.which("pimpleFoam")
    return [Path(solver).resolve().parents[1] / "share/openfoam/etc"] if solver else folders


def etc_file(name: str) -> Path | None:
    """The file that `#includeEtc name` means, if there is an OpenFOAM that has it."""
    return next(filter(None, (locate(folder / name) for folder in etc_folders())), None)
