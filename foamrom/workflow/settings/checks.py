"""Checking one setting's value, whether it was typed, read from a dictionary or passed from Python.

Each function returns plain JSON values, or raises ValueError with what it expected. The module imports
nothing heavy, because the command line needs it for its help.
"""

import math
import os
import re
from collections.abc import Callable, Mapping
from numbers import Integral, Real
from pathlib import Path
from typing import Any

from foamrom.errors import FoamromError, UsageError
from foamrom.openfoam.syntax.values import Units, as_items, as_switch

Check = Callable[[Any], Any]


def number(value: Any) -> float:
    try:
        if isinstance(value, str | Real) and not isinstance(value, bool) and math.isfinite(float(value)):
            return float(value)
    except (ValueError, OverflowError):
        pass
    raise ValueError("a number")


def within(accept: Callable[[float], bool], expected: str) -> Check:
    def check(value: Any) -> float:
        try:
            if accept(number(value)):
                return number(value)
        except ValueError:
            pass
        raise ValueError(expected)

    return check


positive = within(lambda value: value > 0, "a positive number")


def count(most: int, least: int = 1) -> Check:
    expected = f"a whole number from {least} to {most}"
    check = within(lambda value: value.is_integer() and least <= value <= most, expected)
    return lambda value: int(check(value))


def measured(unit: str, check: Check) -> Check:
    """Also as OpenFOAM writes dimensioned values: `nu [0 2 -1 0 0 0 0] 1e-5`, or `10 [cSt]`."""

    def check_in_si(value: Any) -> Any:
        if isinstance(value, str) and (parts := re.fullmatch(r"(.*)\[(.*)\](.*)", value)):
            value = Units(parts[2]), parts[1] + parts[3]
        units = [item for item in as_items(value) if isinstance(item, Units)]
        if not units:
            return check(value)
        import numpy as np

        from foamrom.openfoam.syntax.units import to_si

        stated = to_si(units[0])
        needed = to_si(Units(unit))
        if len(units) > 1 or not stated or not needed or stated[1] != needed[1]:
            raise ValueError(f"units that convert to {unit.replace('^2', '²')}")
        rest = [item for item in value if item is not units[0]]
        if len(rest) > 1 and str(rest[0]).isidentifier():
            del rest[0]  # The old spelling repeats the name.
        return np.multiply(check(rest[0] if len(rest) == 1 else rest), stated[0]).tolist()

    return check_in_si


def choice(*allowed: str) -> Check:
    by_lower_case = {name.lower(): name for name in allowed}

    def check(value: Any) -> str:
        if str(value).lower() not in by_lower_case:
            raise ValueError("one of " + ", ".join(allowed))
        return by_lower_case[str(value).lower()]

    return check


def switch(value: Any) -> bool:
    word = str(value).lower()
    if (state := as_switch(int(word) if word in ("0", "1") else word)) is None:
        raise ValueError("on or off")
    return state


def path(value: Any) -> str:
    """A fraction may have lost digits of its name on the way here, as 0.10 does."""
    if isinstance(value, Integral) and not isinstance(value, bool):
        return str(value)
    if not isinstance(value, str | os.PathLike) or not os.fspath(value):
        raise ValueError("a path, in quotes if it holds spaces or looks like a number")
    return os.fspath(value)


def time_directory(value: Any) -> str:
    """A time is found by its value, however its folder spells it."""
    return repr(number(value)) if isinstance(value, float) else path(value)


def paths(value: Any) -> list[str]:
    return [path(item) for item in (value if isinstance(value, list | tuple) else [value])]


def names(value: Any) -> list[str]:
    if isinstance(value, str):
        # Brackets around all of it make a list. Others are those of a regular expression.
        words = re.findall(r'"[^"]*"|[^\s,"]+', re.sub(r"^\s*\(((?:[^()]|\(.*\))*)\)\s*$", r"\1", value))
        value = [word.strip('"') for word in words]
    if not isinstance(value, list | tuple) or not all(isinstance(item, str) for item in value):
        raise ValueError("a list of names, such as (first second)")
    return list(dict.fromkeys(map(str, value)))


def dictionary(text: str, expected: str) -> Any:
    """Entries in OpenFOAM's syntax, with or without braces around them."""
    from foamrom.openfoam.syntax.parser import parse_dictionary

    try:
        return parse_dictionary(re.sub(r"(?s)^\s*\{(.*)\}\s*$", r"\1", text), Path())
    except FoamromError:
        raise ValueError(expected) from None


def _numbers(value: Any) -> list[float]:
    if isinstance(value, str):
        if re.search(r"\d,\d", value) and "." not in value:
            raise ValueError("no decimal comma")
        return [number(word) for word in re.findall(r"[^\s(),]+", value)]
    if isinstance(value, Mapping) or not hasattr(value, "__iter__"):
        return [number(value)]
    return [item for part in value for item in _numbers(part)]


def _vectors(value: Any, accept: Callable[[list[list[float]]], bool], expected: str) -> list[list[float]]:
    """Brackets that hold numbers must hold three, so that (1 2) (3 4 5 6) is not read as two points."""
    try:
        flat = _numbers(value)
        if isinstance(value, str):
            groups = re.findall(r"\(([^()]+)\)", value)
        else:
            groups = [part for part in value if hasattr(part, "__iter__")]
        rows = [flat[start : start + 3] for start in range(0, len(flat), 3)]
        if len(flat) % 3 == 0 and all(len(_numbers(group)) % 3 == 0 for group in groups) and accept(rows):
            return rows
    except (ValueError, TypeError):
        pass
    raise ValueError(expected)


def vector(value: Any) -> list[float]:
    return _vectors(value, lambda rows: len(rows) == 1, "a vector (x y z)")[0]


def direction(value: Any) -> list[float]:
    return _vectors(value, lambda rows: len(rows) == 1 and any(rows[0]), "a vector (x y z) other than zero")[0]


def points(value: Any) -> list[list[float]]:
    return _vectors(value, lambda rows: True, "a list of points, such as ((0 0 0) (1 0 0))")


def box(value: Any) -> list[list[float]]:
    def ordered(rows: list[list[float]]) -> bool:
        return len(rows) == 2 and all(low <= high for low, high in zip(*rows, strict=True))

    return _vectors(value, ordered, "two corners, (xmin ymin zmin) (xmax ymax zmax)")


def spacing(value: Any) -> list[float]:
    try:
        steps = _numbers(value)
    except ValueError:
        steps = []
    if len(steps) not in (1, 3) or min(steps) <= 0:
        raise ValueError("a positive length, or three: (dx dy dz)")
    return steps * (3 // len(steps))


def frequencies(value: Any) -> list[float]:
    try:
        if (listed := _numbers(value)) and min(listed) >= 0:
            return listed
    except ValueError:
        pass
    raise ValueError("frequencies in Hz, such as (12.5 25)")


def time_ranges(value: Any) -> list[list[float | None]]:
    """OpenFOAM's syntax: ranges a:b, :b and a:, and single times, with commas between. Or the pairs that it gives."""

    def spelt(item: Any) -> str:
        if not isinstance(item, list):
            return str(item)
        return ":".join("" if end is None else str(end) for end in item) + ","

    text = " ".join(map(spelt, value)) if isinstance(value, tuple | list) else str(value)
    ranges: list[list[float | None]] = []
    try:
        for word in re.sub(r"\s*:\s*", ":", text).replace(",", " ").split():
            low, high = word.split(":") if ":" in word else (word, word)
            ranges.append([number(low) if low else None, number(high) if high else None])
    except ValueError:
        ranges = []
    if not ranges or any(low is not None and high is not None and low > high for low, high in ranges):
        raise ValueError("a range of times, such as 0.1:0.2 or 0.1:")
    return ranges


def spaced_values(value: Any, check: Check = number, what: str = "values") -> list[float]:
    """a:b:n stands for n evenly spaced values."""
    try:
        if not isinstance(value, str):
            return [check(item) for item in value] or [check(None)]
        first, last, total = value.split(":")
        low, high = check(first), check(last)
        steps = count(10_000)(total)
        return [low + (high - low) * k / max(steps - 1, 1) for k in range(steps)]
    except (ValueError, TypeError):
        raise ValueError(f"a:b:n, for n {what} (at most 10000) from a to b") from None


def viscosities(value: Any) -> list[float]:
    return spaced_values(value, positive, "viscosities")


def values_or_table(value: Any) -> dict[str, float] | str:
    """Numbers by name, also as "first=1, second=2"; or the whole path of a file."""
    try:
        if isinstance(value, str) and "=" in value and not os.path.exists(value):
            value = dict(pair.split("=") for pair in re.sub(r"\s*=\s*", "=", value).replace(",", " ").split())
        if isinstance(value, Mapping):
            return {str(name): number(item) for name, item in value.items()}
        if os.path.isfile(file := os.path.abspath(os.path.expanduser(path(value)))):
            return file
    except ValueError:
        pass
    raise ValueError("the file of a table, or values such as inlet=2,heater_T=310")


def two_viscosities(value: Any) -> list[float]:
    try:
        low, high = sorted(map(positive, value.split(":") if isinstance(value, str) else value))
        if low < high:
            return [low, high]
    except (ValueError, TypeError):
        pass
    raise ValueError("a:b, for two different viscosities")


def checked(option: str, check: Check, value: Any) -> Any:
    """The value of a command's own option, or None."""
    try:
        return None if value is None else check(value)
    except ValueError as expected:
        raise UsageError(f"-{option} is '{value}', but needs {expected}.") from None
