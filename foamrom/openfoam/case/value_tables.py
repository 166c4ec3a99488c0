"""The reader of tables over time, as people, spreadsheets, loggers and OpenFOAM write them."""

import re
from collections.abc import Collection, Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from foamrom.arrays import Floats, Ints
from foamrom.errors import FoamromError
from foamrom.openfoam.case.table_layout import (
    NUMBERS,
    TIME,
    NoRowsError,
    is_cut,
    is_time_unit,
    table_cells,
    table_layout,
    table_source,
)
from foamrom.openfoam.syntax.units import are_one_unit, conversion, written_unit
from foamrom.progress import listener

_GAP = re.compile(r"(?i)|-+|[-+]?nan|#?n/?a|null|none")
_COUNTER = re.compile(r"(?i)(index|sample|scan|step|row|count|iter|record|unnamed)|(n|i|no|nr|id)\.?$")
_PLACE = re.compile(
    r"\s*[(\[]\s*{0}[,;\s]+{0}[,;\s]+{0}\s*[)\]]".format(r"([-+]?(?:\d+[.,]?|\.\d)\d*(?:[eE][-+]?\d+)?)")
)
# OpenFOAM writes -1e300 for a probe that it did not find.
_NOT_FOUND = 1e30
# Lower temperatures are more often °C than K.
_COLDEST = 150


@dataclass(frozen=True, eq=False)
class Column:
    path: Path
    #: Empty where the file names none. A vector's components end in x, y and z.
    name: str
    times: Floats
    values: Floats  # NaN in gaps.
    unit: str = ""
    place: tuple[float, ...] | None = None
    #: The lines `# key : value` above the table, and the first line as "title".
    notes: dict[str, Any] = field(default_factory=dict)
    #: Its first cell that is no number. That matters only if the column is used.
    fault: str = ""

    @property
    def label(self) -> str:
        return self.name + (f"({' '.join(f'{value:.12g}' for value in self.place)})" if self.place else "")

    def in_unit(self, wanted: str, usual: float | None = None) -> Floats:
        """The values. Those of a column that names no unit are taken to be in the wanted one.

        A `usual` value of the model's shows where a case counts its temperatures in °C, though its files say K.
        """
        if self.fault:
            raise FoamromError(f"{self.path}, {self.fault}.")
        density = self.notes.get("rho")
        density = density if isinstance(density, float) and density > 0 else None
        try:
            factor, zero = conversion(self.unit, wanted, density) if self.unit else (1.0, 0.0)
        except ValueError as way_out:
            raise FoamromError(f"{self.path}: the column '{self.label}' is in {self.unit}. {way_out}.") from None
        values = factor * self.values + zero
        if zero and usual is not None and usual < _COLDEST and (values > usual + _COLDEST).any():
            raise FoamromError(
                f"{self.path}: the column '{self.label}' is in {self.unit}, but the case's temperatures are about "
                f"{usual:.3g}, so they may not be in kelvin. Give it as the case has it, without a unit."
            )
        return values


def read_columns(path: Path, measured: bool = False) -> list[Column]:
    """All but the time's. A `measured` table may have gaps, repeated times, and a last line that is being written."""
    text = table_source(path)
    header, above, rows = table_layout(text)
    if measured and not text.rstrip(" ").endswith("\n") and is_cut(list(rows.values())[-2:], text.startswith("#")):
        rows.popitem()
    if len(rows) < (1 if measured else 2):
        raise NoRowsError(f"{path}: needs two or more rows of numbers, parted by commas, semicolons or blanks.")
    heads, units, cells = table_cells(path, header, above, rows)
    marks = _decimal_marks(cells)
    notes = _notes(above)
    columns = []
    for head, unit, texts in zip(heads, units, cells, strict=True):
        values, fault = _values(texts, rows, marks)
        if not measured and not fault and np.isnan(values).any():
            fault = f"line {list(rows)[np.isnan(values).argmax()]}: has a gap. Fill it, or take the row out"
        point = _PLACE.search(head)
        place = tuple(float(word.replace(",", ".")) for word in point.groups()) if point else None
        columns.append(Column(path, _PLACE.sub("", head), np.empty(0), values, unit, place, notes, fault))
    clock, times = _times(columns, list(rows))
    aside = re.search(r"(?i)\btimes?\W+(?:is |are )?(?:in|units?\W+) ?([mμµun]s\b|milli\w*|min\w*)", "\n".join(above))
    if aside and np.array_equal(times, clock.values):
        raise FoamromError(f"{path}: says '{aside[0]}'. Put that unit into the header, as in 'time [{aside[1]}]'.")
    columns = [
        column for column in columns if column is not clock and (column.name or np.isfinite(column.values).any())
    ]
    if not columns:
        raise FoamromError(f"{path}: has only times. Part the cells by commas, semicolons or blanks.")
    used: Ints = np.arange(len(times))
    if measured and np.diff(times).min(initial=1) == 0:
        times, used = _without_repeats(path, times, np.nan_to_num([column.values for column in columns]))
    if len(backwards := np.flatnonzero(np.diff(times) <= 0)):
        earlier, later = times[backwards[0] : backwards[0] + 2]
        raise FoamromError(f"{path}: the time {later:.10g} follows {earlier:.10g}. The times must rise.")
    return [replace(column, times=times, values=column.values[used]) for column in columns]


def named_columns(columns: Sequence[Column], names: Collection[str]) -> tuple[list[Column], list[Column]]:
    """One file's columns that have one of the names, in any case and with any unit, renamed to it. Then the others."""
    # An exact name goes before one in another case, and that before one with a unit.
    claims = [
        ((bool(unit), not column.name.startswith(name), -len(name)), column, name, unit)
        for column in columns
        for name in names
        if (unit := _unit_after(column.name, name)) is not None
    ]
    best: dict[str, tuple[tuple[bool, bool, int], Column]] = {}
    renamed: dict[Column, Column] = {}
    for rank, column, name, unit in sorted(claims, key=lambda claim: claim[0]):
        if column not in renamed:
            named = _with_unit(replace(column, name=name), unit)
            best_rank, first = best.setdefault(named.label, (rank, named))
            if rank == best_rank:
                if first.unit != named.unit or not np.array_equal(first.values, named.values, equal_nan=True):
                    raise FoamromError(f"{column.path}: has several columns '{named.label}'. Keep one of them.")
                renamed[column] = first
    others = [column for column in columns if column not in renamed]
    return list(dict.fromkeys(renamed[column] for column in columns if column in renamed)), others


def _unit_after(head: str, name: str) -> str | None:
    """What `name [unit]`, `name_unit` or `name in unit` adds to the name. None for the head of something else."""
    if not head.lower().startswith(name.lower()):
        return None
    rest = head[len(name) :]
    if bracketed := re.fullmatch(r"[\s_]*[(\[](.*)[)\]]", rest):
        return bracketed[1].strip("-— ")
    suffix = re.fullmatch(r"(?i)(?:[ _]in[ _]|[\s_/,:.-]+|(?=[mu]?s$|secs?$))(\D.*)", rest)
    if suffix and written_unit(suffix[1]):
        return suffix[1]
    return None if rest else ""


def _with_unit(column: Column, unit: str) -> Column:
    if unit and column.unit and not are_one_unit(unit, column.unit):
        raise FoamromError(f"{column.path}: gives '{column.label}' both in {unit} and in {column.unit}. Keep one.")
    return replace(column, unit=unit or column.unit)


def _notes(above: list[str]) -> dict[str, Any]:
    notes: dict[str, Any] = {"title": above[0].strip("# \t") if above else ""}
    for key, value in re.findall(r"(?m)^#?\s*(\w[\w ]*?)\s*[:=]\s*(.*?)[\s,;]*$", "\n".join(above)):
        try:
            numbers = [float(word) for word in value.strip("()").split()]
            notes[key] = numbers[0] if len(numbers) == 1 else numbers
        except ValueError:
            notes[key] = value
    return notes


def _decimal_marks(cells: list[Sequence[str]]) -> set[str]:
    """Those that some cell proves, as 1,5 does and 1,500 does not."""
    if not any("," in "".join(texts) for texts in cells):
        return {"."}
    readings = ([mark for mark in NUMBERS if NUMBERS[mark].fullmatch(cell)] for texts in cells for cell in texts)
    return {marks[0] for marks in readings if len(marks) == 1}


def _number(cell: str, marks: set[str]) -> float:
    """A ValueError tells what is wrong with the cell."""
    if _GAP.fullmatch(cell):
        return np.nan
    readings = {
        mark: float(re.sub(rf"[^-+\deE{mark}]", "", cell).replace(",", "."))
        for mark in NUMBERS
        if NUMBERS[mark].fullmatch(cell)
    }
    if len(set(readings.values())) > 1:
        mark = "," if "," in cell else "."
        if marks != {mark} and (mark == "," or marks == {","}):
            raise ValueError(
                f"may be {readings[mark]:g} or {1000 * readings[mark]:g}. Use decimal points, and no mark for thousands"
            )
        return readings[mark]
    if not readings or not np.isfinite(value := max(readings.values())):
        raise ValueError("is no plain number")
    return value


def _values(texts: Sequence[str], line_numbers: Iterable[int], marks: set[str]) -> tuple[Floats, str]:
    """With NaN for a gap, and the first fault."""
    faults = []
    with suppress(ValueError):
        if "," not in marks and not np.isinf(values := np.array(texts, float)).any():
            return np.where(np.abs(values) < _NOT_FOUND, values, np.nan), ""
    values = np.full(len(texts), np.nan)
    for k, (number, cell) in enumerate(zip(line_numbers, texts, strict=True)):
        try:
            values[k] = _number(cell, marks)
        except ValueError as cause:
            faults.append(f"line {number}: '{cell[:30]}' {cause}")
    return values, faults[0] if faults else ""


def _times(columns: list[Column], line_numbers: list[int]) -> tuple[Column, Floats]:
    """The column that is named like a time, or else the first; and its values in seconds."""
    units = {}
    ranks = {}
    for column in columns:
        named = TIME.match(column.name)
        # Further on, a T is a temperature.
        is_candidate = named and not column.place and (named[0] != "T" or column is columns[0])
        if named and is_candidate and (unit := _unit_after(column.name, named[0])) is not None:
            units[column] = unit
            # A logger's time of day goes after its count of seconds, and "start time" and "t" after "time".
            ranks[column] = (bool(column.fault), bool(named[1]), len(named[0]) == 1)
    clock, *rivals = [column for column in ranks if ranks[column] == min(ranks.values())] or columns[:1]
    if not ranks:
        ending = re.split(r"[(\[]" if clock.name.endswith(tuple(")]")) else r"[\W_]", clock.name)[-1].strip(")]")
        has_unit = clock.name.endswith(tuple(")]")) or is_time_unit(ending) or TIME.match(clock.name)
        units[clock] = ending if has_unit else ""
        is_index = not clock.name and columns[-1].name and np.array_equal(clock.values, np.arange(len(clock.values)))
        if is_index or (_COUNTER.match(clock.name) and not has_unit) or clock.place:
            raise FoamromError(f"{clock.path}: its first column '{clock.name}' is no time. Name one column 'time'.")
    if clock.fault:
        raise FoamromError(f"{clock.path}, {clock.fault}. Give the times in seconds.")
    times = _with_unit(clock, units[clock]).in_unit("s")
    if np.isnan(times).any():
        raise FoamromError(f"{clock.path}, line {line_numbers[np.isnan(times).argmax()]}: has no time.")
    for rival in rivals:
        if not np.allclose(_with_unit(rival, units[rival]).in_unit("s"), times, rtol=1e-6, atol=0):
            raise FoamromError(f"{clock.path}: has two times that differ. Give each its own file.")
    return clock, times


def _without_repeats(path: Path, times: Floats, values: Floats) -> tuple[Floats, Ints]:
    """Rising times, and their rows. A restart repeats a row; a time with too few digits stands for several."""
    distinct, firsts, counts = np.unique(times, return_index=True, return_counts=True)
    rows = np.arange(len(times))
    repeats = np.diff(times) == 0
    changes = np.abs(np.diff(values)).sum(axis=0)
    gaps = np.diff(distinct)[counts[:-1] > 1]
    digit = np.median(gaps) if len(gaps) > 3 else np.nan
    is_power_of_ten = np.isclose(np.log10(digit), np.round(np.log10(digit)), rtol=0, atol=1e-3)
    if not is_power_of_ten or np.median(changes[repeats]) < np.median(changes[~repeats]) / 2:
        return distinct, firsts + counts - 1
    listener().say(f"{path}: its times are rounded to {digit:g} s, so its rows were spread evenly between them.")
    # The rows of the first and last time may be only some of them.
    middles = (firsts + (counts - 1) / 2)[1:-1]
    step, origin = np.polyfit(middles, distinct[1:-1], 1)
    spread = origin + step * rows
    if np.abs(spread - times).max() > digit / 2 + step:
        return spread + np.interp(rows, middles, distinct[1:-1] - origin - step * middles), rows
    # That leaves half a step open. The solver names the folder after its start, and first writes one step later.
    with suppress(ValueError):
        shift = float(path.parent.name) + step - spread[0]
        spread += shift if abs(shift) < 0.75 * step else 0.0
    return spread, rows
