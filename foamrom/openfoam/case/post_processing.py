"""The tables that a case's function objects wrote."""

from contextlib import suppress
from pathlib import Path

import numpy as np

from foamrom.arrays import Floats

_COEFFICIENTS = {"Cd": ("Cd",), "Cl": ("Cl",), "Cm": ("CmPitch", "Cm")}


def force_table_files(case_root: Path, name: str) -> list[Path]:
    """Each restart has a folder of its own. They come in the order in which they were written."""
    folder = case_root / "postProcessing" / name
    files = (*folder.glob("*/coefficient*.dat"), *folder.glob("*/forceCoeffs*.dat")) if name else ()
    return sorted((file for file in files if "bin" not in file.name.lower()), key=lambda file: file.stat().st_mtime_ns)


def read_force_table(case_root: Path, name: str) -> dict[str, Floats]:
    """Time, Cd, Cl and Cm; or nothing. A later run replaces an earlier one over the times that it covers."""
    table = np.empty((0, 1 + len(_COEFFICIENTS)))
    for file in force_table_files(case_root, name):
        if len(rows := _force_rows(file)):
            table = np.vstack([table[table[:, 0] < rows[0, 0]], rows, table[table[:, 0] > rows[-1, 0]]])
    return dict(zip(("Time", *_COEFFICIENTS), table.T, strict=True)) if len(table) else {}


def _force_rows(file: Path) -> Floats:
    """The solver may be writing the last line, and a table that cannot be read is no reason to stop."""
    lines = file.read_text(errors="replace").split("\n")[:-1]
    names = next((line.lstrip("#").split() for line in reversed(lines) if line.startswith("#")), [])
    with suppress(ValueError, StopIteration, IndexError):
        columns = [0, *[names.index(next(name for name in known if name in names)) for known in _COEFFICIENTS.values()]]
        rows = np.array([line.split() for line in lines if line and not line.startswith("#")], float)[:, columns]
        return rows[np.isfinite(rows).all(axis=1)]
    return np.empty((0, 0))
