"""The numbers in a case's dictionaries: constants with their units, and functions of time.

A ValueError says what is wrong with an entry, in words that follow the name of its file.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from foamrom.arrays import Floats
from foamrom.errors import FoamromError
from foamrom.openfoam.case.condition_values import table_of, tables_in
from foamrom.openfoam.case.directory import Case
from foamrom.openfoam.syntax.units import to_si
from foamrom.openfoam.syntax.values import Entries, Unevaluated, Units, as_items, as_vector, is_number, word_of

# An integral has at least so many, which resolve hundreds of periods of a sine.
_INTERVALS = 4096
# Each takes the share of the ramp's duration that has passed.
_RAMPS: dict[str, Callable[[Floats], Any]] = {
    "linearRamp": lambda share: share,
    "reverseRamp": lambda share: 1 - share,
    "quadraticRamp": np.square,
    "halfCosineRamp": lambda share: (1 - np.cos(np.pi * share)) / 2,
    "quarterSineRamp": lambda share: np.sin(np.pi / 2 * share),
    "quarterCosineRamp": lambda share: 1 - np.cos(np.pi / 2 * share),
}


def read_constant(entries: Entries, key: str, unit: str | None = "1", default: float | None = None) -> float:
    """In SI units. Without a `unit`, the entry may have any."""
    if key not in entries and default is not None:
        return default
    items, factor = _without_units(entries, key, unit)
    if len(items) != 1 or not is_number(items[0]) or not math.isfinite(items[0] * factor):
        raise ValueError(f"{key} must be one number, but is '{_text(items)}'")
    return float(items[0] * factor)


def read_size(entries: Entries, key: str, unit: str = "1", default: float | None = None) -> float:
    """A constant that is not negative."""
    if (value := read_constant(entries, key, unit, default)) < 0:
        raise ValueError(f"{key} must be one number that is not negative, but is '{value:g}'")
    return value


def read_divisor(entries: Entries, key: str, unit: str = "1", default: float | None = None) -> float:
    if (value := read_constant(entries, key, unit, default)) <= 0:
        raise ValueError(f"{key} must be above zero, but is '{value:g}'")
    return value


def read_vector(entries: Entries, key: str, unit: str) -> tuple[float, float, float]:
    items, factor = _without_units(entries, key, unit)
    if len(items) != 1 or not (vector := as_vector(items[0])):
        raise ValueError(f"{key} must be a vector, but is '{_text(items)}'")
    return vector[0] * factor, vector[1] * factor, vector[2] * factor


def _without_units(entries: Entries, key: str, unit: str | None) -> tuple[list[Any], float]:
    if key not in entries:
        raise ValueError(f"{key} is missing")
    if isinstance(entries[key], Unevaluated):
        raise ValueError(f"{key} is needed, but {entries[key]}")
    items = list(as_items(entries[key]))
    if len(items) > 1 and isinstance(items[0], str) and items[0].isidentifier():
        del items[0]  # The old spelling repeats the name.
    units = next((item for item in items if isinstance(item, Units)), None)
    if units is None:
        return items, 1.0
    known = to_si(units)
    wanted = to_si(Units(unit)) if unit else known
    if known is None or wanted is None or known[1] != wanted[1]:
        raise ValueError(f"{key} has the units {units}, which are not known to be {unit or 'a multiple of SI units'}")
    return [item for item in items if item is not units], known[0]


def _text(items: list[Any]) -> str:
    return " ".join(map(str, items))[:60]


def function_values(entries: Entries, key: str, case: Case, times: Floats, unit: float = 1.0) -> Floats:
    """Those of a scalar Function1, in SI units. A plain number counts in the `unit`."""
    try:
        with np.errstate(divide="raise", over="raise", invalid="raise"):
            return _function_values(entries, key, case, times, unit) + np.zeros(len(times))
    except (KeyError, TypeError, IndexError, ArithmeticError, OSError, FoamromError):
        raise ValueError(f"{key} cannot be read as a function of time") from None


def function_integrals(entries: Entries, key: str, case: Case, times: Floats, unit: float = 1.0) -> Floats:
    """Its integrals from time 0. They are exact for a table, whose rows are among the ends of the intervals."""
    first = times.min(initial=0.0)
    last = times.max(initial=0.0)
    rows = [table.between(first, last).times for table in tables_in(entries, case.path)]
    ends = np.unique(np.concatenate([[0.0], times, np.linspace(first, last, _INTERVALS), *rows]))
    nodes, weights = np.polynomial.legendre.leggauss(4)
    halves = np.diff(ends) / 2
    places = ends[:-1, None] + np.outer(halves, 1 + nodes)
    values = function_values(entries, key, case, places.ravel(), unit).reshape(places.shape)
    totals = np.append(0.0, np.cumsum(values @ weights * halves))
    return totals[np.searchsorted(ends, times)] - totals[np.searchsorted(ends, 0.0)]


def _function_values(entries: Entries, key: str, case: Case, times: Floats, unit: float) -> Floats | float:
    items = as_items(entries[key])
    settings = items[-1] if isinstance(items[-1], dict) else entries.get(f"{key}Coeffs", entries)
    kind = word_of(items[-1], "type") or (items[0] if isinstance(items[0], str) else "constant")

    def part(name: str, at: Floats = times, unit: float = 1.0) -> Floats | float:
        return _function_values(settings, name, case, at, unit)

    if kind in ("constant", "uniform"):
        holder, name = (settings, "value") if isinstance(items[-1], dict) else (entries, key)
        has_units = any(isinstance(item, Units) for item in as_items(holder.get(name)))
        return read_constant(holder, name, None) * (1.0 if has_units else unit)
    if kind in ("zero", "none", "one"):
        return float(kind == "one")
    if table := table_of(entries, key, case.path, unit):
        return table.at(times)[:, 0]
    if kind == "polynomial":
        terms = items[-1] if isinstance(items[-1], list) else settings["coeffs"]
        if "units" in settings or any(isinstance(item, Units) for item in items):
            raise ValueError(f"{key} is a polynomial with units, which foamrom cannot work out")
        # openfoam.org lists the factors of rising powers, where the others list pairs.
        pairs = [term if np.ndim(term) else (term, power) for power, term in enumerate(terms)]
        return unit * sum(factor * times**power for factor, power in pairs)
    if kind == "scale":
        stretched = times * (part("xScale") if "xScale" in settings else 1.0)
        return part("scale", stretched) * part("value", stretched, unit)
    start = read_constant(settings, "t0" if "t0" in settings else "start", "s", 0.0)
    if kind == "step":
        return np.where(times > start, 1.0, 0.0)
    if kind in _RAMPS:
        return np.asarray(_RAMPS[kind](np.clip((times - start) / read_divisor(settings, "duration", "s"), 0, 1)))
    if kind not in ("sine", "cosine", "square"):
        raise ValueError(f"{key} is a function of the type {kind}, which foamrom cannot work out")
    cycles = (times - start) * (1 / part("period") if "period" in settings else part("frequency"))
    amplitude = (part("amplitude", unit=unit) if "amplitude" in settings else unit) * (
        part("scale") if "scale" in settings else 1.0
    )
    return part("level", unit=unit) + amplitude * _wave(kind, settings, cycles)


def _wave(kind: str, settings: Entries, cycles: Floats) -> Floats:
    if kind != "square":
        return np.sin(2 * np.pi * cycles) if kind == "sine" else np.cos(2 * np.pi * cycles)
    mark = read_size(settings, "markSpace" if "markSpace" in settings else "mark", default=1.0)
    return np.where(cycles % 1 < mark / (mark + read_size(settings, "space", default=1.0)), 1.0, -1.0)
