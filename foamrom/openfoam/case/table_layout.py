"""From a table's file to its heads, units and cells, as text. `value_tables.py` says what they mean."""

import csv
import re
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

import numpy as np

from foamrom.errors import FoamromError
from foamrom.openfoam.names import COMPONENTS
from foamrom.openfoam.syntax.files import read_content
from foamrom.openfoam.syntax.parser import parse_dictionary
from foamrom.openfoam.syntax.tokens import Scanner
from foamrom.openfoam.syntax.units import written_unit
from foamrom.openfoam.syntax.values import as_items

# By decimal mark. The other mark, a blank or an apostrophe may part the thousands.
NUMBERS = {
    mark: re.compile(rf"[-+]?(?=[{mark}]?\d)(\d*|[1-9]\d{{0,2}}([{other}' ]\d{{3}})+)([{mark}]\d*)?([eE][-+]?\d+)?")
    for mark, other in (".,", ",.")
}
# A spreadsheet's error, such as #DIV/0!, is a cell.
_COMMENT = re.compile(r"\s*(?:#(?!N/A|[A-Z/0]+[!?])|//|%)")
_END_COMMENT = re.compile(r"\s(?:#\s|//)")
# A number or a time of day, and after it another number or a gap.
_ROW = re.compile(r"""[\s"'|]*[-+]?[.,]?\d[\d.:/eETZ+-]*["']?[\s,;|]+(?i:$|nan|(.*[\s,;|"'(])?[-+]?[.,]?\d)""")
_BRACKETS = r"[(\[][^)\]]*[)\]]"
TIME = re.compile(r"(?i)(.*?)(?:time(?:[ _]?stamp)?|elapsed(?![ _]?time)|zeit|temps|tiempo)|t(?![a-z])|t(?=[mu]s$)")
# The start of OpenFOAM's ((time value) ...).
_LIST = re.compile(r"(?m)^(?:[^#\n]*\(\s*\(\s*[-+.\d]|\s*\(\s*$)")
# As in openfoam.org's `forces(pressure viscous)`.
_PARTS = re.compile(r"((?:local )?(?:force|moment))s?\s*[(\[]([^)\]]*)[)\]]")
# Full-width forms, a typeset minus, other blanks, and what pads or ends a logger's file.
_PLAIN_CHARACTERS = {0xFEE0 + code: code for code in range(33, 127)} | str.maketrans(
    "−\xa0\u2009\u202f\0\x1a", "-     "
)
_SEPARATORS = (";", "|", "\t", ",", None)


class NoRowsError(FoamromError):
    """The file holds no table at all."""


def table_source(path: Path) -> str:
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


def table_layout(text: str) -> tuple[int, list[str], dict[int, str]]:
    """The header's index among the lines above the rows, or -1; those lines; and the rows by their line numbers."""
    numbered = {number: line for number, line in enumerate(text.split("\n"), 1) if re.search(r"\w", line)}
    lines = list(numbered.values())
    start = next((k for k, line in enumerate(lines) if _ROW.match(line)), len(lines))
    words = [re.findall(r"""[^\s,;|"'#%]+""", re.sub(_BRACKETS, " ", line)) for line in lines[:start]]
    has_number = [any(re.fullmatch(r"[-+]?\.?\d[\d.:/eETZ+-]*", word) for word in line) for line in words]
    has_time = [any(TIME.match(word) for word in line) for line in words]
    plain = [k for k in range(start) if not _COMMENT.match(lines[k])]
    # The lowest line that names the time; else the lowest that holds no units. A comment only where there is no other.
    choices = plain if any(has_time[k] for k in plain) or start - 1 in plain else range(start)
    headers = [k for k in choices if has_time[k] and not has_number[k]]
    headers = headers or [k for k in choices if not all(map(written_unit, words[k]))] or list(choices)
    header = lines.index(lines[headers[-1]]) if headers else -1
    # A row need not begin with a number, and one whose first cell is broken must not pass for a line of units.
    start = next((k for k in plain if k > header and has_number[k] and not is_time_unit(words[k][0])), start)
    above = lines[:start]
    rows = {
        number: _END_COMMENT.split(line)[0] if "#" in line or "//" in line else line
        for number, line in list(numbered.items())[start:]
        if not _COMMENT.match(line) and line not in above
    }
    return header, above, rows


def is_cut(last_rows: list[str], is_solvers: bool) -> bool:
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


def table_cells(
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
        if above and _COMMENT.match(above[header]) and not fitting_rows(separator) and not TIME.match(head):
            return table_cells(path, -1, [], rows)
        heads = _split(head, separator) if head else [""] * _filled(table[0])
        heads = heads[: _filled(heads) or None]
        if any(map(NUMBERS["."].fullmatch, heads)):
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


def is_time_unit(text: str) -> bool:
    unit = written_unit(text)
    return unit is not None and unit[1] == (0, 0, 1, 0, 0, 0, 0)
