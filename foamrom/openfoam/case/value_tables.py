"""Tables of values over time, as people, spreadsheets and OpenFOAM write them."""

import csv
import re
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from foamrom.arrays import Floats
from foamrom.errors import FoamromError
from foamrom.openfoam.syntax.dictionary import parse_dictionary
from foamrom.openfoam.syntax.files import read_content
from foamrom.openfoam.syntax.tokens import Scanner
from foamrom.openfoam.syntax.values import as_items

_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?")
_GAP = re.compile(r"(?<![\w.])(?:[-+]?nan|#?n/?a|null|none)(?![\w.])", re.IGNORECASE)
_UNIT = re.compile(r"\s*[\[(]([^\])]*)[\])]$")


@dataclass(frozen=True, eq=False)
class ValueTable:
    path: Path
    times: Floats
    #: Of the other columns. Empty where the file names none.
    names: list[str]
    units: list[str]
    values: Floats  # (times, columns)


def read_value_table(path: Path, gaps: bool = False) -> ValueTable:
    """Time comes first. The cells are separated by commas, semicolons or blanks; or it is an OpenFOAM `table`.

    With `gaps`, a value may be left out or be NaN.
    """
    if not path.is_file():
        raise FoamromError(f"{path}: there is no such file.")
    data = read_content(path)
    text = Scanner(data, str(path)).text(0, len(data)).replace("\u2212", "-").replace("\xa0", " ").rstrip("\x1a")
    is_list = re.search(r"^[^#\n]*\(\s*\(\s*[-+.\d]", re.sub(r"//.*", "", text), re.MULTILINE) or re.search(
        r"^\s*\(\s*$", text, re.MULTILINE
    )
    heads, rows = _openfoam_list(text, path) if is_list else _cells(text, path, gaps)
    if len(rows) < 2 or rows.shape[1] < 2:
        raise FoamromError(
            f"{path}: needs two or more rows, each a time and values, parted by commas, semicolons or blanks."
        )
    require_rising(path, rows[:, 0])
    units = [found[1].strip() if (found := _UNIT.search(head)) else "" for head in heads]
    if units and units[0] not in ("", "s"):
        raise FoamromError(f"{path}: the times are in {units[0]}. Give them in seconds.")
    return ValueTable(path, rows[:, 0], [_UNIT.sub("", head) for head in heads[1:]], units[1:], rows[:, 1:])


def require_rising(path: Path, times: Floats) -> None:
    if len(backwards := np.flatnonzero(~(np.diff(times) > 0))):
        earlier, later = times[backwards[0] : backwards[0] + 2]
        raise FoamromError(
            f"{path}: the time {later:.10g} follows {earlier:.10g}. The times in the first column must rise."
        )


def _openfoam_list(text: str, path: Path) -> tuple[list[str], Floats]:
    body = re.sub(r"FoamFile\s*\{[^}]*\}", "", text)
    items = as_items(parse_dictionary(f"rows {body}\n;", path)["rows"])
    with suppress(ValueError, TypeError, StopIteration):
        rows = next(item for item in items if isinstance(item, list))
        return [], np.array([np.hstack(row) for row in rows], float).reshape(len(rows), -1)
    raise FoamromError(f"{path}: is no table of the form ((time value) ...).")


def _cells(text: str, path: Path, gaps: bool) -> tuple[list[str], Floats]:
    text = _GAP.sub("NaN", text) if gaps else text
    lines = [
        (number, line.strip(" " if gaps else None))
        for number, line in enumerate(text.splitlines(), 1)
        if line.strip(' \t,;"')
    ]
    data = [(number, line) for number, line in lines if not line.startswith(("#", "//"))]
    first = next(
        (
            number
            for number, line in data
            if re.match(r"[\"' ]*[-+]?[.,]?\d[\d.,eE+-]*[\"']?(\s*[,;\t ]|$)", line)
            and not re.search("[a-df-zA-DF-Z]{2}", line.replace("NaN", ""))
        ),
        None,
    )
    if first is None:
        raise FoamromError(
            f"{path}: has no row that starts with a time. Separate its cells by commas, semicolons or blanks."
        )
    data = [(number, line) for number, line in data if number >= first]
    head = next((line.lstrip("#/ ") for number, line in reversed(lines) if number < first), "")
    sample = data[0][1]
    separator = next(
        (mark for mark in ";\t," if mark in sample and (mark != "," or not _has_decimal_commas(data, head))), None
    )

    def split(line: str) -> list[str]:
        cells = (
            next(csv.reader([line], delimiter=separator, skipinitialspace=True))
            if separator
            else re.findall(r"[^\s\[(]+(?:\s*[\[(][^\])]*[\])])?", line)
        )
        cells = [cell.strip(" \t\"'") for cell in cells]
        return cells[: max((k + 1 for k, cell in enumerate(cells) if cell), default=0)]

    heads, rows = split(head), []
    width = max(len(split(line)) for _, line in data[: None if gaps else 1])
    width = max(width, len(heads)) if gaps and separator and sample.count(separator) + 1 == len(heads) else width
    if heads and len(heads) != width:
        raise FoamromError(
            f"{path}, line {first}: has {width} cells, but the header '{head[:60]}' names {len(heads)}. "
            "Use one separator, and a decimal point."
        )
    if numeric := [cell for cell in heads if _NUMBER.fullmatch(cell.replace(",", "."))]:
        raise FoamromError(f"{path}: '{head[:60]}' is neither a row of numbers nor a header, as it holds {numeric[0]}.")
    if any(cell.lower() in ("t", "time") for cell in heads[1:]) and heads[0].lower() not in ("t", "time"):
        raise FoamromError(f"{path}: its first column is '{heads[0]}'. Put the time first.")
    commas = any("," in cell for _, line in data for cell in split(line))
    for number, line in data:
        cells = split(line)
        if gaps and separator and line.count(separator) + 1 >= width:
            cells = [cell or "NaN" for cell in cells + [""] * (width - len(cells))]
        # Beside decimal commas, a point could only separate thousands.
        bad = [cell for cell in cells if not _NUMBER.fullmatch(cell.replace(",", ".")) or (commas and "." in cell)]
        bad = [cell for cell in bad if not (gaps and cell == "NaN")] + [cells[0]] * (cells[0] == "NaN")
        if bad or len(cells) != width:
            cause = (
                f"'{bad[0][:30]}' is no plain number"
                if bad
                else f"has {len(cells)} cells where the others have {width}"
            )
            raise FoamromError(f"{path}, line {number}: {cause}.")
        rows.append([float(cell.replace(",", ".")) for cell in cells])
    if np.isinf(rows).any():
        raise FoamromError(f"{path}: holds a number that is too large.")
    return heads, np.array(rows)


def _has_decimal_commas(data: list[tuple[int, str]], head: str) -> bool:
    """As in "0,5 1,25": blanks separate, since the header has no comma."""
    return bool(head) and "," not in head and all(re.search(r"\d +[-+]?\d", line) for _, line in data[:5])
