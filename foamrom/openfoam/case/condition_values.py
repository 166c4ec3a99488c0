"""The values of conditions that are functions of time, where a file does not hold them.

A typed file needs no `value` for most of them, and openfoam.com's `scaledFixedValue` never stores one.
"""

from collections.abc import Collection, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np

from foamrom.arrays import Floats
from foamrom.errors import FoamromError
from foamrom.openfoam.case.directory import Case
from foamrom.openfoam.case.field import PatchField, face_values, read_conditions
from foamrom.openfoam.case.folders import Time
from foamrom.openfoam.case.value_tables import read_columns
from foamrom.openfoam.case.zones import FLUX
from foamrom.openfoam.names import PRESSURES, TEMPERATURE, VELOCITY
from foamrom.openfoam.syntax.directives import included_path
from foamrom.openfoam.syntax.units import to_si
from foamrom.openfoam.syntax.values import Entries, Units, as_items, word_of

# The solver writes a `value` for these, so a file without one was typed.
_COMPUTED = frozenset(
    """uniformFixedValue codedFixedValue exprFixedValue timeVaryingMappedFixedValue fixedProfile flowRateInletVelocity
    rotatingWallVelocity uniformTotalPressure""".split()  # noqa: SIM905
)
# A table with other settings than these is no set of straight lines.
_PLAIN_TABLE = {"interpolationScheme": "linear", "format": "foam", "readerType": "openFoam"}
_UNREADABLE = (KeyError, TypeError, ValueError, IndexError, OSError, FoamromError)


@dataclass(frozen=True, eq=False)
class Table:
    """A function of time made of straight lines. Outside its rows it repeats, or keeps its first and last value."""

    times: Floats
    values: Floats  # (rows, components)
    repeats: bool = False

    def at(self, times: Floats) -> Floats:
        first, last = self.times[[0, -1]]
        if self.repeats and last > first:
            times = np.where((times < first) | (times > last), first + (times - first) % (last - first), times)
        return np.transpose([np.interp(times, self.times, column) for column in self.values.T])

    def between(self, start: float, end: float) -> "Table":
        """The same function over that time, with rows at both ends and none outside."""
        times = self.times
        length = np.ptp(times)
        if self.repeats and length:
            rounds = np.arange((start - times[0]) // length, (end - times[0]) // length + 1)
            # The last row and the next round's first may differ, so each lies a little within its own round.
            nudged = np.clip(times, times[0] + 1e-9 * length, times[-1] - 1e-9 * length)
            times = np.add.outer(length * rounds, nudged).ravel()
        times = np.unique([start, *times[(times > start) & (times < end)], end])
        return Table(times, self.at(times))


def with_values(condition: PatchField, shape: tuple[int, int], case: Path, time: float) -> PatchField:
    """The condition with its values, if it lacks them and they follow from a constant or a table."""
    if condition.values is not None:
        return condition
    if (values := _evaluated(condition, shape, case, time)) is not None:
        return replace(condition, values=values)
    if condition.type in _COMPUTED and "value" not in condition.entries and shape[0]:
        raise FoamromError(
            f"{case}: at time {time:g}, a {condition.type} has no value, and foamrom cannot work it out. "
            "Take a time that the solver wrote, leave this one out with -time, or give the condition its value."
        )
    return condition


def has_guessed_boundary(case: Case, scalars: Collection[str] = (TEMPERATURE,)) -> bool:
    """Whether the first of two or more times has a condition whose value is missing or a placeholder.

    Of the `scalars`, only prescribed values count: the others follow from their entries.
    """
    first, second = case.times[:2]
    for name, width in {VELOCITY: 3, **dict.fromkeys((*PRESSURES, *scalars), 1)}.items():
        for subdomain in range(case.subdomains if case.has_field(first, name) and case.has_field(second, name) else 0):
            patches = case.read_patches(subdomain)
            typed, solved = (
                read_conditions(case.copy.require(subdomain, f"{time.name}/{name}"), patches, width)
                for time in (first, second)
            )
            for patch in patches:
                counts = name not in scalars or typed[patch.name].type in _COMPUTED
                if counts and patch.size and not patch.is_constraint:
                    expected = _evaluated(typed[patch.name], (patch.size, width), case.path, first.value)
                    if _is_guess(typed[patch.name], solved[patch.name], expected):
                        return True
    return False


def outflow(case: Case, time: Time, patch_name: str) -> float:
    """The solver's own flux through a patch, which the velocity of an outlet's cells only comes near to."""
    total = 0.0
    for subdomain in range(case.subdomains):
        patches = [patch for patch in case.read_patches(subdomain) if patch.name == patch_name]
        fluxes = read_conditions(case.copy.require(subdomain, f"{time.name}/{FLUX}"), patches, 1)[patch_name].values
        total += 0.0 if fluxes is None else float(fluxes.sum())
    return total


def _is_guess(typed: PatchField, solved: PatchField, expected: Floats | None) -> bool:
    if typed.values is None:
        return expected is None and solved.values is not None
    if expected is None and typed.type != "fixedValue" and as_items(typed.entries["value"])[0] == "uniform":
        expected = solved.values  # There is no telling whether it varies, or was only not worked out.
    return expected is not None and np.abs(typed.values - expected).max() > 1e-4 * np.abs(expected).max()


def _evaluated(condition: PatchField, shape: tuple[int, int], case: Path, time: float) -> Floats | None:
    entries = condition.entries
    if condition.type in ("uniformFixedValue", "scaledFixedValue"):
        with suppress(*_UNREADABLE):
            if condition.type == "uniformFixedValue":
                return np.array(np.broadcast_to(_function_value(entries, "uniformValue", shape, case, time), shape))
            scale = _function_value(entries, "scale", (shape[0], 1), case, time)
            return face_values(entries["refValue"]["value"], *shape) * scale
    return None


def _function_value(entries: Entries, key: str, shape: tuple[int, int], case: Path, time: float) -> Floats:
    """That of a constant or a table. Any other function raises."""
    table = table_of(entries, key, case)
    return table.at(np.array([time]))[0] if table else face_values(entries[key], *shape)


def tables_on(case: Case, patch_name: str, name: str) -> list[Table]:
    """The plain tables in a patch's condition for a field, at the last time that has the field."""
    time = next(time for time in reversed(case.times) if case.has_field(time, name))
    patches = [patch for patch in case.read_patches(0) if patch.name == patch_name]
    source = case.copy.require(0, f"{time.name}/{name}")
    condition = read_conditions(source, patches, 3 if name == VELOCITY else 1)[patch_name]
    return list(tables_in(condition.entries, case.path))


def tables_in(entries: Entries, case: Path) -> Iterator[Table]:
    """Also those within other functions, such as `scale`."""
    for key, entry in entries.items():
        with suppress(*_UNREADABLE):
            if key != "type" and (table := table_of(entries, key, case)):
                yield table
        for item in as_items(entry)[-1:]:
            if isinstance(item, dict):
                yield from tables_in(item, case)


def table_of(entries: Entries, key: str, case: Path, unit: float = 1.0) -> Table | None:
    """None for another function. Its values count in the `unit`, unless it names one."""
    items = as_items(entries[key])
    units = None
    if len(items) > 2 and isinstance(items[1], list):
        units = items[1]
        items = items[0], *items[2:]
    if len(items) == 3 and isinstance(items[2], list | np.ndarray) and items[1] == len(items[2]):
        items = items[0], items[2]  # decomposePar sets the count apart from the rows, in a condition that it lacks.
    settings = items[-1] if isinstance(items[-1], dict) else entries.get(f"{key}Coeffs")
    kind = word_of(settings, "type") or items[0]
    if not isinstance(kind, str) or kind not in ("table", "tableFile", "csvFile"):
        return None
    if settings is None:  # They then stand beside the function.
        settings = entries
    if len(items) > 2 or any(settings.get(name, usual) != usual for name, usual in _PLAIN_TABLE.items()):
        raise ValueError("the table is no plain one")
    if name := word_of(settings, "file") or word_of(settings, "fileName"):
        file = included_path(name, [], case, case)
        rows = _table_in(file, file.stat().st_mtime_ns)
    else:
        rows = np.array([np.hstack(row) for row in settings.get("values", items[-1])], float)
    columns = list(settings.get("componentColumns", range(1, rows.shape[1])))
    second, unit = _factors(units) if (units := units or settings.get("units")) else (1.0, unit)
    times = second * rows[:, settings.get("refColumn", 0)]
    return Table(times, unit * rows[:, columns], settings.get("outOfBounds") == "repeat")


def _factors(units: Any) -> tuple[float, float]:
    """To SI, from a table's pair such as ([s] [rpm])."""
    known = [to_si(one) if isinstance(one, Units) else None for one in units] if isinstance(units, list) else []
    if len(known) != 2 or not known[0] or not known[1] or known[0][1][:3] != (0, 0, 1):
        raise ValueError("the table's units are not known")
    return known[0][0], known[1][0]


@lru_cache(16)
def _table_in(file: Path, stamp: int) -> Floats:
    columns = read_columns(file)
    return np.column_stack([columns[0].times, *(column.in_unit("") for column in columns)])
