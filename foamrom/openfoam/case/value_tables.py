"""The reader of tables over time, as people, spreadsheets, loggers and OpenFOAM write them."""

import csv
import re
from collections.abc import Collection, Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from foamrom.arrays import Floats, Ints
from foamrom.errors import FoamromError
from foamrom.openfoam.syntax.files import read_content
from foamrom.openfoam.syntax.parser import parse_dictionary
from foamrom.openfoam.syntax.tokens import Scanner
from foamrom.openfoam.syntax.units import conversion, written_unit
from foamrom.openfoam.syntax.values import as_items
from foamrom.progress import listener

COMPONENTS = {
    1: [""],
    3: list("xyz"),
    6: ["xx", "xy", "xz", "yy", "yz", "zz"],
    9: [a + b for a in "xyz" for b in "xyz"],
}

# By decimal mark. The other mark, a blank or an apostrophe may part the thousands.
_NUMBERS = {
    mark: re.compile(rf"[-+]?(?=[{mark}]?\d)(\d*|[1-9]\d{{0,2}}([{other}' ]\d{{3}})+)([{mark}]\d*)?([eE][-+]?\d+)?")
    for mark, other in (".,", ",.")
}
_GAP = re.compile(r"(?i)|-+|[-+]?nan|#?n/?a|null|none")
# A spreadsheet's error, such as #DIV/0!, is a cell.
_COMMENT = re.compile(r"\s*(?:#(?!N/A|[A-Z/0]+[!?])|//|%)")
_END_COMMENT = re.compile(r"\s(?:#\s|//)")
# A number or a time of day, and after it another number or a gap.
_ROW = re.compile(r"""[\s"'|]*[-+]?[.,]?\d[\d.:/eETZ+-]*["']?[\s,;|]+(?i:$|nan|(.*[\s,;|"'(])?[-+]?[.,]?\d)""")
_BRACKETS = r"[(\[][^)\]]*[)\]]"
_TIME = re.compile(r"(?i)(.*?)(?:time(?:[ _]?stamp)?|elapsed(?![ _]?time)|zeit|temps|tiempo)|t(?![a-z])|t(?=[mu]s$)")
_COUNTER = re.compile(r"(?i)(index|sample|scan|step|row|count|iter|record|unnamed)|(n|i|no|nr|id)\.?$")
_PLACE = re.compile(
    r"\s*[(\[]\s*{0}[,;\s]+{0}[,;\s]+{0}\s*[)\]]".format(r"([-+]?(?:\d+[.,]?|\.\d)\d*(?:[eE][-+]?\d+)?)")
)
# The start of OpenFOAM's ((time value) ...).
_LIST = re.compile(r"(?m)^(?:[^#\n]*\(\s*\(\s*[-+.\d]|\s*\(\s*$)")
# As in openfoam.org's `forces(pressure viscous)`.
_PARTS = re.compile(r"((?:local )?(?:force|moment))s?\s*[(\[]([^)\]]*)[)\]]")
# OpenFOAM writes -1e300 for a probe that it did not find.
_NOT_FOUND = 1e30
# Full-width forms, a typeset minus, other blanks, and what pads or ends a logger's file.
_PLAIN_CHARACTERS = {0xFEE0 + code: code for code in range(33, 127)} | str.maketrans(
    "−\xa0\u2009\u202f\0\x1a", "-     "
)
_SEPARATORS = (";", "|", "\t", ",", None)


class NoRowsError(FoamromError):
    """The file holds no table at all."""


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

    def in_unit(self, wanted: str) -> Floats:
        """The values. Those of a column that names no unit are taken to be in the wanted one."""
        if self.fault:
            raise FoamromError(f"{self.path}, {self.fault}.")
        density = self.notes.get("rho")
        density = density if isinstance(density, float) and density > 0 else None
        try:
            return self.values * conversion(self.unit, wanted, density) if self.unit else self.values
        except ValueError as way_out:
            raise FoamromError(f"{self.path}: the column '{self.label}' is in {self.unit}. {way_out}.") from None


def read_columns(path: Path, measured: bool = False) -> list[Column]:
    """All but the time's. A `measured` table may have gaps, repeated times, and a last line that is being written."""
    text = _text(path)
    header, above, rows = _layout(text)
    if measured and not text.rstrip(" ").endswith("\n") and _is_cut(list(rows.values())[-2:], text.startswith("#")):
        rows.popitem()
    if len(rows) < (1 if measured else 2):
        raise NoRowsError(f"{path}: needs two or more rows of numbers, parted by commas, semicolons or blanks.")
    heads, units, cells = _cells(path, header, above, rows)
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
    if unit and column.unit and written_unit(unit) != written_unit(column.unit):
        raise FoamromError(f"{column.path}: gives '{column.label}' both in {unit} and in {column.unit}. Keep one.")
    return replace(column, unit=unit or column.unit)


def _text(path: Path) -> str:
    """An OpenFOAM list of the form ((time value) ...) becomes plain rows."""
    if not path.is_file():
        raise FoamromError(f"{path}: there is no such file.")
    data = read_content(path)
    text = re.sub(r"\r\n?", "\n", Scanner(data, str(path)).text(0, len(data)).translate(_PLAIN_CHARACTERS))
    if re.search("[\1-\10]", text[:1000]):
        raise NoRowsError(f"{path}: is no text. Save the table as CSV.")
    # A spreadsheet's cell may have several lines.
    text = re.sub(r'(?m)"(?<![^,;\t\n]")[^"]*"(?=[,;\t]|$)', lambda cell: cell[0].replace("\n", " "), text)
    if re.search(r"(?m)^#\s*Time", text) or not _LIST.search(re.sub(r"//.*", "", text)):
        return text
    body = re.sub(r"FoamFile\s*\{[^}]*\}", "", text)
    items = as_items(parse_dictionary(f"rows {body}\n;", path)["rows"])
    with suppress(ValueError, TypeError, StopIteration):
        rows = next(item for item in items if isinstance(item, list))
        table = np.array([np.hstack(row) for row in rows], float)
        return "".join(" ".join(map(repr, row)) + "\n" for row in table.tolist())
    raise FoamromError(f"{path}: is no table of the form ((time value) ...).")


def _layout(text: str) -> tuple[int, list[str], dict[int, str]]:
    """The header's index among the lines above the rows, or -1; those lines; and the rows by their line numbers."""
    numbered = {number: line for number, line in enumerate(text.split("\n"), 1) if re.search(r"\w", line)}
    lines = list(numbered.values())
    start = next((k for k, line in enumerate(lines) if _ROW.match(line)), len(lines))
    words = [re.findall(r"""[^\s,;|"'#%]+""", re.sub(_BRACKETS, " ", line)) for line in lines[:start]]
    has_number = [any(re.fullmatch(r"[-+]?\.?\d[\d.:/eETZ+-]*", word) for word in line) for line in words]
    has_time = [any(_TIME.match(word) for word in line) for line in words]
    plain = [k for k in range(start) if not _COMMENT.match(lines[k])]
    # The lowest line that names the time; else the lowest that holds no units. A comment only where there is no other.
    choices = plain if any(has_time[k] for k in plain) or start - 1 in plain else range(start)
    headers = [k for k in choices if has_time[k] and not has_number[k]]
    headers = headers or [k for k in choices if not all(map(written_unit, words[k]))] or list(choices)
    header = lines.index(lines[headers[-1]]) if headers else -1
    # A row need not begin with a number, and one whose first cell is broken must not pass for a line of units.
    start = next((k for k in plain if k > header and has_number[k] and not _is_time_unit(words[k][0])), start)
    above = lines[:start]
    rows = {
        number: _END_COMMENT.split(line)[0] if "#" in line or "//" in line else line
        for number, line in list(numbered.items())[start:]
        if not _COMMENT.match(line) and line not in above
    }
    return header, above, rows


def _is_cut(last_rows: list[str], is_solvers: bool) -> bool:
    """Whether the last row has fewer cells than the one before; or, from the solver, lacks a bracket or exponent."""
    parts = r"[,;|\t]|(?<=\S) +(?=\S)" + (r"|\)|e[-+]\d\d$" if is_solvers else "")
    counts = [len(re.findall(parts, row)) for row in last_rows]
    return bool(counts) and (counts[-1] < counts[0] or (is_solvers and len(counts) == 1))


def _split(line: str, separator: str | None) -> list[str]:
    """Brackets and quotes hold a cell together."""
    if not any(mark in line for mark in "([\"'"):
        return [cell.strip() for cell in line.split(separator)]
    if separator is None:
        cells = re.findall(rf""""[^"]*"|(?:{_BRACKETS}|\S)(?:\s*{_BRACKETS}|\S)*""", line)
    else:
        shielded = re.sub(_BRACKETS, lambda bracket: bracket[0].replace(separator, "\1"), line)
        cells = next(csv.reader([shielded], delimiter=separator, skipinitialspace=True))
    return [cell.replace("\1", separator or "").strip(" \t\"'") for cell in cells]


def _filled(cells: list[str]) -> int:
    return max((k + 1 for k, cell in enumerate(cells) if cell), default=0)


def _cells(
    path: Path, header: int, above: list[str], rows: dict[int, str]
) -> tuple[list[str], list[str], list[Sequence[str]]]:
    """By column: its head, its entry in a row of units, and its cells."""
    head = above[header].lstrip("#/% \t") if above else ""
    sample = list(rows.values())[:50]
    if heads := _solver_heads(path, head, above, sample[0]):
        table = [re.sub("[(),]", " ", row).split() for row in rows.values()]
        units = [""] * len(heads)
    else:

        def fitting_rows(separator: str | None) -> int:
            width = _filled(_split(head or sample[0], separator))
            splits = [_split(row, separator) for row in sample]
            return sum(width > 1 and _filled(cells) <= width <= len(cells) for cells in splits)

        separator = max(_SEPARATORS, key=lambda mark: (fitting_rows(mark), mark is None or mark in sample[0]))
        table = [_split(row, separator) for row in rows.values()]
        if above and _COMMENT.match(above[header]) and not fitting_rows(separator) and not _TIME.match(head):
            return _cells(path, -1, [], rows)
        heads = _split(head, separator) if head else [""] * _filled(table[0])
        heads = heads[: _filled(heads) or None]
        if any(map(_NUMBERS["."].fullmatch, heads)):
            raise FoamromError(f"{path}: '{head[:60]}' is neither a row of numbers nor a header.")
        units = _units(path, header, above, separator, len(heads))
    width = len(heads)
    # A remark at the end may be left out.
    has_remarks = re.match("(?i)remark|comment|note", heads[-1])
    for number, row in zip(rows, table, strict=True):
        if len(row) != width and (_filled(row) > width or len(row) < (width - 1 if has_remarks else width)):
            others = f"the header '{head[:60]}' names" if head else "the first row has"
            raise FoamromError(
                f"{path}, line {number}: has {_filled(row)} cells, but {others} {width}. "
                "Use one separator, which is in no number or name."
            )
    return heads, units, list(zip(*((row + [""] * width)[:width] for row in table), strict=True))


def _units(path: Path, header: int, above: list[str], separator: str | None, width: int) -> list[str]:
    """From the row of units below the header or just above it, if there is one."""
    below = above[header + 1 :]
    for line in below + above[:header][-1:]:
        bare = re.sub(r"(?<![^\s,;|])[(\[]([^)\]]*)[)\]]", r'"\1"', line.lstrip("#/% "))
        cells = [cell.strip("-— ") for cell in _split(bare, separator)]
        known = sum(cell != "1" and bool(written_unit(cell)) for cell in cells)
        has_units = 2 * known > sum(map(bool, cells)) and (line in below or len(cells) >= width)
        # The last line between header and rows may hold units that are not known.
        if has_units or (line in below and not _COMMENT.match(line) and (known or line == below[-1])):
            if not _filled(cells) <= width <= len(cells):
                raise FoamromError(f"{path}: '{line[:60]}' is no row of numbers, nor a unit for each column.")
            return cells[:width]
    return [""] * width


def _solver_heads(path: Path, head: str, above: list[str], row: str) -> list[str]:
    """For probes, and for tables whose rows hold vectors in brackets: a head for each number. Else none."""
    items = re.findall(r"\([^()]*\)|[^\s(),]+", row)
    text = "\n".join(above)
    probes = re.findall(r"(?m)^#\s*Probe\s+\d+\s*\(([^)]*)\)(.*Not Found)?", text)
    # Old releases and foam-extend give a line to each coordinate.
    if len(axes := [line.split() for line in re.findall(r"(?m)^#\s*[xyz]\s+([-+.\d][-+.\de \t]*)$", text)]) == 3:
        probes = [(" ".join(point), "") for point in zip(*axes, strict=False)]
    if probes:
        # openfoam.com can leave out the columns of those that it did not find.
        places = [place for place, is_lost in probes if not is_lost or len(items) > len(probes)]
        name = re.sub(r"(?i)(\.(dat|txt|csv|gz))+$", "", path.name)
        groups = ["Time", *(f"{name}({place})" for place in places)]
    elif re.match(r"\s*[-+.\deE]+\s.*\(\s*[-+.\d]", row) and head.startswith("Time"):
        groups = re.findall(r"\([^()]*\)|\S+", _PARTS.sub(_each_part, head))
    else:
        return []
    sizes = [len(item.strip("()").split()) for item in items]
    if len(groups) != len(items) or not set(sizes) <= set(COMPONENTS):
        raise FoamromError(f"{path}: its rows are not a time and the {len(groups) - 1} values that its head names.")
    return [
        name
        for group, size in zip(groups, sizes, strict=True)
        for name in (group.strip("()").split() if group[0] == "(" else [group + axis for axis in COMPONENTS[size]])
    ]


def _each_part(load: re.Match[str]) -> str:
    return " ".join(f"{load[1]}_{part}_".replace(" ", "_") for part in re.findall(r"\w+", load[2]))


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
    readings = ([mark for mark in _NUMBERS if _NUMBERS[mark].fullmatch(cell)] for texts in cells for cell in texts)
    return {marks[0] for marks in readings if len(marks) == 1}


def _number(cell: str, marks: set[str]) -> float:
    """A ValueError tells what is wrong with the cell."""
    if _GAP.fullmatch(cell):
        return np.nan
    readings = {
        mark: float(re.sub(rf"[^-+\deE{mark}]", "", cell).replace(",", "."))
        for mark in _NUMBERS
        if _NUMBERS[mark].fullmatch(cell)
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


def _is_time_unit(text: str) -> bool:
    unit = written_unit(text)
    return unit is not None and unit[1] == (0, 0, 1, 0, 0, 0, 0)


def _times(columns: list[Column], line_numbers: list[int]) -> tuple[Column, Floats]:
    """The column that is named like a time, or else the first; and its values in seconds."""
    units = {}
    ranks = {}
    for column in columns:
        named = _TIME.match(column.name)
        # Further on, a T is a temperature.
        is_candidate = named and not column.place and (named[0] != "T" or column is columns[0])
        if named and is_candidate and (unit := _unit_after(column.name, named[0])) is not None:
            units[column] = unit
            # A logger's time of day goes after its count of seconds, and "start time" and "t" after "time".
            ranks[column] = (bool(column.fault), bool(named[1]), len(named[0]) == 1)
    clock, *rivals = [column for column in ranks if ranks[column] == min(ranks.values())] or columns[:1]
    if not ranks:
        ending = re.split(r"[(\[]" if clock.name.endswith(tuple(")]")) else r"[\W_]", clock.name)[-1].strip(")]")
        has_unit = clock.name.endswith(tuple(")]")) or _is_time_unit(ending) or _TIME.match(clock.name)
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
