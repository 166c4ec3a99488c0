"""$macros and # directives. Includes and plain conditions are followed; code is not run."""

import os
import re
import shutil
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext
from pathlib import Path
from typing import Any, Protocol

from foamrom.openfoam.syntax.files import locate
from foamrom.openfoam.syntax.tokens import Scanner, Token, word_or_number
from foamrom.openfoam.syntax.values import Entries, Quoted, Unevaluated, as_switch, is_number, look_up, matches

_VARIABLE = re.compile(r"\$(?:\{([^${}]*)\}|(\w+))")
_LONGEST_NAME = 4096
_MAX_INCLUDE_DEPTH = 32
_MAX_INCLUDES = 2000

_INCLUDES = ("include", "includeIfPresent", "sinclude", "includeEtc", "sincludeEtc")
_MODES = ("merge", "overwrite", "default", "warn", "error")
_TEMPLATES = ("includeFunc", "includeModel", "includeConstraint")
#: OpenFOAM's templates for forces and scalars carry their type in their name.
TYPED_TEMPLATE = re.compile(r"forceCoeffs|forces|scalarTransport")
#: Of the files with which excite's runs stand in for a source's table. They are long, and for the solver alone.
STEPS_SUFFIX = ".foamromSteps"
_BRANCH_ENDS = ("#elif", "#else", "#endif")
_BRACES = {"{": 1, "}": -1}
_CALL = re.compile(rb"\s*[^\s;(){}]+(\s*\()?")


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
    values = (_descend(scope, name) for scope in reversed(scopes))
    return next((value for value in values if value is not None), None)


def _descend(entries: Entries, name: str) -> Any:
    if name not in entries:
        for separator in re.finditer(r"[./]", name):
            if isinstance(inner := entries.get(name[: separator.start()]), dict):
                return _descend(inner, name[separator.end() :])
    return look_up(entries, name)


def _substitute(text: str, scopes: Sequence[Entries], variables: dict[str, str]) -> str:
    def replacement(variable: re.Match[str]) -> str:
        name = variable[1] or variable[2] or ""
        value = _scoped(name, scopes)
        return str(value) if isinstance(value, str | int | float) else variables.get(name, variable[0])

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


def skip_code(scanner: Scanner, token: Token) -> Unevaluated:
    """Pass over #calc "...", #eval{...}, #codeStream {...} and their kin, given their first token."""
    if token.kind == "directive":
        argument = scanner.peek()
        if argument.kind == "{" and token.value == "#codeStream":
            depth = 0
            while depth := depth + _BRACES.get(scanner.take().kind, 0):  # Within #{ #} they need not balance.
                if scanner.peek().kind == "end":
                    raise scanner.error("this #codeStream is never closed", token.start)
        elif argument.kind in ("{", "("):
            scanner.skip_group(*((b"{", b"}") if argument.kind == "{" else (b"(", b")")))
        elif argument.kind in ("string", "code", "macro", "word", "number"):
            scanner.take()
    return Unevaluated(scanner.text(token.start, scanner.position))


class _EntryReader(Protocol):
    """What directives need of the parser."""

    scanner: Scanner
    scopes: list[Entries]

    def read_entry(self, mode: str = "") -> None: ...

    def read_item(self, items: list[Any]) -> None: ...

    def read_file(self, path: Path) -> None: ...

    def store(self, key: str, value: Any) -> None: ...


class Directives:
    """Carries out the directives that stand where a keyword would."""

    def __init__(self, parser: _EntryReader, path: Path, case_root: Path) -> None:
        self.mode = "merge"
        self._parser = parser
        self._case_root = case_root
        self._files = [path]
        self._includes = 0

    def apply(self, token: Token) -> None:
        parser = self._parser
        name = token.value[1:]
        if name in _INCLUDES:
            self._include(token)
        elif name in _MODES:
            parser.read_entry(mode=name)
        elif name == "inputMode":
            mode = parser.scanner.expect("word", "an input mode").value
            self.mode = "merge" if mode == "default" else mode
        elif name == "remove":
            self._remove(self._argument())
        elif name in ("if", "ifeq", "ifEq"):
            self._conditional(token)
        elif name == "print":  # It may have no argument, and whatever it has follows in brackets.
            if parser.scanner.peek().kind == "(":
                self._argument()
        elif name in _TEMPLATES:
            self._template(token)
        elif token.value in _BRANCH_ENDS:
            raise parser.scanner.error(f"{token} has no #if", token.start)
        else:
            code = skip_code(parser.scanner, token)
            if name not in ("message", "calcInclude", "codeInclude"):
                parser.store(token.value, code)

    def _argument(self) -> Any:
        items: list[Any] = []
        self._parser.read_item(items)
        return items[0] if len(items) == 1 else tuple(items)

    def _include(self, token: Token) -> None:
        scanner = self._parser.scanner
        name = scanner.take()
        if name.kind not in ("string", "word", "macro"):
            raise scanner.error(f"{token} needs a file name, but found {name}", token.start)
        if token.value.endswith("Etc"):
            # Without OpenFOAM there is no such file. Constraint patches, its usual content, need none.
            path = next(filter(None, (locate(folder / name.value) for folder in etc_folders())), None)
            if path is None and (kind := TYPED_TEMPLATE.match(Path(name.value).name)):
                self._parser.store("type", kind[0])
        else:
            wanted = included_path(name.value, self._parser.scopes, self._files[-1].parent, self._case_root)
            path = locate(wanted)
            if path is None and token.value == "#include":
                raise scanner.error(f"the included file {wanted} does not exist", token.start)
        if path is None or path.suffix == STEPS_SUFFIX:
            return
        with self._reading(path, token):
            self._parser.read_file(path)

    @contextmanager
    def other_file(self, name: str, macro: Token) -> Iterator[Path | None]:
        """The file of a macro $file!key, if there is one."""
        path = locate(included_path(name, self._parser.scopes, self._files[-1].parent, self._case_root))
        with self._reading(path, macro) if path else nullcontext():
            yield path

    @contextmanager
    def _reading(self, path: Path, token: Token) -> Iterator[None]:
        scanner = self._parser.scanner
        self._includes += 1
        if len(self._files) > _MAX_INCLUDE_DEPTH or self._includes > _MAX_INCLUDES:
            raise scanner.error(
                f"includes go more than {_MAX_INCLUDE_DEPTH} deep or number more than {_MAX_INCLUDES}; "
                "does a file include itself?",
                token.start,
            )
        self._files.append(path)
        yield
        self._files.pop()

    def _template(self, token: Token) -> None:
        """`#includeFunc name(arguments)` is kept as text, under a key that is that text."""
        scanner = self._parser.scanner
        call = _CALL.match(scanner.data, scanner.position)
        if not call:
            raise scanner.error(f"{token} needs a name", token.start)
        scanner.position = call.end() - bool(call[1])
        if call[1]:
            scanner.skip_group(b"(", b")")
        text = scanner.text(token.start, scanner.position)
        self._parser.store(text, Unevaluated(text, "is one of OpenFOAM's templates"))

    def _remove(self, names: Any) -> None:
        entries = self._parser.scopes[-1]
        for name in names if isinstance(names, list) else [names]:
            if isinstance(name, str):
                for key in [k for k in entries if k == name or (isinstance(name, Quoted) and matches(name, k))]:
                    del entries[key]

    def _conditional(self, opening: Token) -> None:
        """Read the branch that holds. Where code decides, the entries of every branch are unknown."""
        token = opening
        settled = unknown = False
        while token.value != "#endif":
            holds = self._condition(token)
            unknown = unknown or (holds is None and not settled)
            if settled or holds is False:
                token = self._skip_branch(opening)
            elif unknown:
                self._parser.scopes.append({})
                token = self._read_branch(opening)
                for key in self._parser.scopes.pop():
                    self._parser.store(key, Unevaluated("#if", "depends on code, which foamrom never runs"))
            else:
                token = self._read_branch(opening)
                settled = True

    def _condition(self, token: Token) -> bool | None:
        if token.value == "#else":
            return True
        if token.value in ("#if", "#elif"):
            return as_switch(self._argument())
        first = self._argument()
        pair = first if isinstance(first, list) and len(first) == 2 else (first, self._argument())
        return pair[0] == pair[1] if all(isinstance(side, str | int | float) for side in pair) else None

    def _branch_ends(self, opening: Token) -> bool:
        token = self._parser.scanner.peek()
        if token.kind == "end":
            raise self._parser.scanner.error(f"this {opening} has no #endif", opening.start)
        return token.kind == "directive" and token.value in _BRANCH_ENDS

    def _read_branch(self, opening: Token) -> Token:
        while not self._branch_ends(opening):
            self._parser.read_entry()
        return self._parser.scanner.take()

    def _skip_branch(self, opening: Token) -> Token:
        depth = 0
        while not self._branch_ends(opening) or depth:
            token = self._parser.scanner.take()
            if token.kind == "directive":
                depth += token.value.startswith("#if") - (token.value == "#endif")
        return self._parser.scanner.take()
