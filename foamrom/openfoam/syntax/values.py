"""What a dictionary holds besides numbers, words, lists, tuples and sub-dictionaries."""

import math
import re
import warnings
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, TypeGuard

Entries = dict[str, Any]

_SWITCHES = dict.fromkeys(("true", "on", "yes", "y", "t", "any"), True) | dict.fromkeys(
    ("false", "off", "no", "n", "f", "none"), False
)
_POSIX_CLASSES = {
    "[:alpha:]": "A-Za-z",
    "[:digit:]": "0-9",
    "[:alnum:]": "A-Za-z0-9",
    "[:upper:]": "A-Z",
    "[:lower:]": "a-z",
}


class Quoted(str):
    """A string in quotes. As a key or a patch name, it is a regular expression."""


@dataclass(frozen=True)
class Units:
    """The text between square brackets: exponents, or named units."""

    text: str

    def __str__(self) -> str:
        return f"[{self.text}]"


@dataclass(frozen=True)
class Unevaluated:
    """A value that only OpenFOAM can supply: code, which is never run, or an undefined macro."""

    text: str
    reason: str = "is code, which foamrom never runs"

    def __str__(self) -> str:
        text = " ".join(self.text.split())
        return f"{text if len(text) <= 60 else text[:57] + '...'} {self.reason}"


def as_items(value: Any) -> tuple[Any, ...]:
    """The tokens of an entry, whether it has one or several."""
    return value if isinstance(value, tuple) else (value,)


def is_number(value: Any) -> TypeGuard[float]:
    return isinstance(value, int | float)


def as_vector(value: Any) -> tuple[float, float, float] | None:
    if isinstance(value, list) and len(value) == 3 and all(is_number(x) and math.isfinite(x) for x in value):
        return float(value[0]), float(value[1]), float(value[2])
    return None


def as_switch(value: Any) -> bool | None:
    """The truth of on, off, yes, no, 1, 0 and the like; None for anything else."""
    if is_number(value):
        return bool(value)
    return _SWITCHES.get(value) if isinstance(value, str) else None


def word_of(entries: Any, key: str) -> str:
    """The entry if it is a single word or string, else an empty string."""
    value = entries.get(key) if isinstance(entries, dict) else None
    return str(value) if isinstance(value, str) else ""


def words_in(value: Any) -> list[str]:
    """Those of a list, or the one word that stands in its place."""
    return [str(item) for item in (value if isinstance(value, list) else [value]) if isinstance(item, str)]


def matches(pattern: str, name: str) -> bool:
    """Whether the name is the pattern, or fits it in full as a regular expression."""
    expression = _expression(str(pattern))
    return pattern == name or bool(expression and expression.fullmatch(name))


@lru_cache(maxsize=1024)
def _expression(pattern: str) -> re.Pattern[str] | None:
    for posix, characters in _POSIX_CLASSES.items():
        pattern = pattern.replace(posix, characters)
    try:
        with warnings.catch_warnings(action="ignore"):
            return re.compile(pattern)
    except (re.error, OverflowError, RecursionError):
        return None


def look_up(entries: Entries, name: str) -> Any:
    """The entry of that name, else that of the last quoted key that fits it, else None."""
    if name in entries:
        return entries[name]
    fitting = (key for key in reversed(entries) if isinstance(key, Quoted) and matches(key, name))
    return next((entries[key] for key in fitting), None)


def coefficients_of(entries: Entries, kind: str = "") -> Entries:
    """A model's settings: in <type>Coeffs, in a dictionary named as its type, or beside its type."""
    kind = kind or word_of(entries, "type")
    return next((inner for key in (f"{kind}Coeffs", kind) if isinstance(inner := entries.get(key), dict)), entries)
