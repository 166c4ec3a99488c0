"""Tables in the style of OpenFOAM's postProcessing files."""

from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any


def write_table(path: Path, title: str, notes: Mapping[str, Any], columns: Mapping[str, Iterable[Any]]) -> None:
    """Comment lines, the last of which names the columns; then rows, with tabs between the values."""
    with open(path, "w", encoding="utf-8") as file:
        file.write(f"# {title}\n")
        file.writelines(f"# {key:<12}: {table_text(value)}\n" for key, value in notes.items())
        file.write("#\n# " + "\t".join(columns) + "\n")
        file.writelines("\t".join(map(table_text, row)) + "\n" for row in zip(*columns.values(), strict=True))


def table_text(value: Any, digits: int = 12) -> str:
    if isinstance(value, str):
        return value
    if isinstance(value, Sequence):
        return "(" + " ".join(table_text(item, digits) for item in value) + ")"
    return "nan" if value is None else f"{value:.{digits}g}"
