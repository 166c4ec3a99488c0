"""The tables of function objects and other measured signals, and the joiner of the pieces that restarts leave."""

import re
import shutil
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np

from foamrom.arrays import Floats, Ints
from foamrom.errors import FoamromError
from foamrom.openfoam.case.table_layout import NoRowsError
from foamrom.openfoam.case.value_tables import Column, read_columns
from foamrom.openfoam.setup.function_objects import function_objects
from foamrom.openfoam.syntax.values import Entries, as_vector, is_number
from foamrom.progress import listener

# Files that were written within so many seconds were copied, and their dates tell nothing.
_COPYING_TIME = 0.1
# Of forceCoeffs: the side force, the other moments, and the front and rear shares.
_FURTHER_COEFFICIENTS = re.compile(r"Cs|CmRoll|CmYaw|C[dls]\([fr]\)")
_OWN_AXES = ("coordinateSystem", "coordinateRotation", "rotation", "e1", "e3", "liftDir")


def _solver_columns(path: Path) -> list[Column]:
    """A measured table, with either fork's forces as the totals Fx to Mz, and its CmPitch as Cm."""
    columns = read_columns(path, measured=True)
    notes = columns[0].notes
    if "bins" in notes:
        raise NoRowsError(f"{path}: holds bins. Give the file of the whole force.")
    parts: dict[str, list[Column]] = {}
    for column in columns:
        # openfoam.com has totals, in two files. openfoam.org has the parts of both loads in one.
        if load := re.fullmatch(r"(force|moment)_\w+_([xyz])|total_([xyz])", column.name):
            kind = load[1] or notes["title"].lower()
            if kind in ("force", "moment"):
                parts.setdefault(kind[0].upper() + (load[2] or load[3]), []).append(column)
    if parts:
        return [_total(name, summands) for name, summands in parts.items()]
    return [
        replace(column, name=re.sub("(?i)^cm[ _]?pitch", "Cm", column.name))
        for column in columns
        if not _FURTHER_COEFFICIENTS.fullmatch(column.name)
    ]


def _total(name: str, parts: list[Column]) -> Column:
    values = np.sum([part.values for part in parts], axis=0)
    fault = max(part.fault for part in parts)
    unit = "N" if name[0] == "F" else "N m"
    return replace(parts[0], name=name, values=values, unit=unit, notes=parts[0].notes | {"totals": True}, fault=fault)


def _surviving_rows(runs: Sequence[Floats]) -> Ints:
    """Among the times of all runs, one after the other. A later run replaces just the times that it covers."""
    times = np.concatenate(runs)
    rows = np.empty(0, int)
    for run, end in zip(runs, np.cumsum([len(run) for run in runs]), strict=True):
        rows = np.concatenate([rows[times[rows] < run[0]], np.arange(end - len(run), end), rows[times[rows] > run[-1]]])
    return rows


def join_restarts(pieces: Iterable[Column]) -> Column:
    """The pieces of one signal. The later run is the one whose file was written later, or else that starts later."""
    ordered = sorted(pieces, key=lambda piece: (piece.times[0], len(piece.path.name)))
    dates = {piece: piece.path.stat().st_mtime for piece in ordered}
    if np.ptp(list(dates.values())) > _COPYING_TIME:
        ordered.sort(key=lambda piece: dates[piece])
    rows = _surviving_rows([piece.times for piece in ordered])
    times = np.concatenate([piece.times for piece in ordered])
    values = np.concatenate([piece.values for piece in ordered])
    return replace(ordered[-1], times=times[rows], values=values[rows])


def join_restart_folders(post_processing: Path) -> None:
    """Leave each function object one folder, in place of one for each start. Only tables are touched."""
    for function in post_processing.glob("*/"):
        starts = [path for path in function.glob("*/") if re.fullmatch(r"-?\d+(\.\d+)?(e[-+]?\d+)?", path.name)]
        starts.sort(key=lambda path: float(path.name))
        files: dict[str, list[Path]] = {}
        for start in starts:
            # A second run from the same start adds that to the name.
            for file in sorted(start.glob("[!.]*"), key=lambda file: len(file.name)):
                files.setdefault(file.name.replace(f"_{start.name}.dat", ".dat"), []).append(file)
        with suppress(ValueError, OSError):
            tables = {name: _joined_lines(pieces) for name, pieces in files.items()}
            for name, lines in tables.items():
                draft = starts[0] / f".{name}"
                draft.write_bytes(b"".join(lines))
                draft.replace(starts[0] / name)
                for piece in files[name]:
                    if piece != starts[0] / name:
                        piece.unlink()
            for start in starts[1:]:
                shutil.rmtree(start)


def _joined_lines(files: list[Path]) -> list[bytes]:
    """The head, and the rows as the solver wrote them. A ValueError for what is no table over time."""
    texts = [[line for line in file.read_bytes().splitlines(True) if line.endswith(b"\n")] for file in files]
    head = max(([line for line in text if line.startswith(b"#")] for text in texts), key=len)
    # A head of "# Time : 2" is that of a profile at one time.
    if any(file.stat().st_size for file in files) and not any(re.match(rb"#\s*Time(?!\s*[:=])", line) for line in head):
        raise ValueError(files[0])
    runs = [run for text in texts if (run := [line for line in text if line.strip() and not line.startswith(b"#")])]
    if not runs:
        return head
    rows = _surviving_rows([np.array([float(line.split()[0]) for line in run]) for run in runs])
    lines = [line for run in runs for line in run]
    return head + [lines[row] for row in rows]


def function_object_files(case_root: Path, name: str) -> list[Path]:
    return sorted(file for file in (case_root / "postProcessing" / name).glob("*/*") if file.is_file()) if name else []


def function_object_columns(case_root: Path, name: str) -> dict[str, Column]:
    """By label, joined over restarts. A table that cannot be read is no reason to stop."""
    pieces: dict[str, list[Column]] = {}
    for file in function_object_files(case_root, name):
        with suppress(FoamromError):
            for column in _solver_columns(file):
                pieces.setdefault(column.label, []).append(column)
    return {label: join_restarts(columns) for label, columns in pieces.items()}


def read_force_table(case_root: Path, name: str) -> dict[str, Floats]:
    """Time, Cd, Cl and Cm at the times that have all three; or nothing."""
    columns = function_object_columns(case_root, name)
    coefficients = [columns[label] for label in ("Cd", "Cl", "Cm") if label in columns]
    if len(coefficients) < 3:
        return {}
    times = coefficients[0].times
    table = np.array([times, *(np.interp(times, column.times, column.values) for column in coefficients)])
    table = table[:, np.isfinite(table).all(axis=0)]
    return dict(zip(("Time", "Cd", "Cl", "Cm"), table, strict=True)) if table.size else {}


def read_signals(path: Path) -> tuple[list[Column], list[str]]:
    """The columns of a file, or of all files in a folder; and warnings for those in a folder that cannot be read.

    A column's notes include the name and the entries of the function object that wrote it.
    """
    objects_of = cache(lambda case: function_objects(case)[0])
    if not path.is_dir():
        return _of_file(path, objects_of), []
    columns: list[Column] = []
    causes = []
    for file in sorted(path.rglob("*")):
        if file.is_file() and not any(part.startswith(".") for part in file.relative_to(path).parts):
            try:
                columns += _of_file(file, objects_of)
            except FoamromError as cause:
                causes.append(cause)
    if not columns:
        raise causes[0] if causes else FoamromError(f"{path}: the folder is empty.")
    if empty := [str(cause).partition(": ")[0] for cause in causes if isinstance(cause, NoRowsError)]:
        listener().say(f"Passed over {len(empty)} file(s) without signals, such as {empty[0]}.")
    damaged = [cause for cause in causes if not isinstance(cause, NoRowsError)]
    warnings = [f"Passed over {len(damaged)} file(s) that cannot be read, such as {cause}" for cause in damaged[:1]]
    return sorted(columns, key=lambda column: column.times[0]), warnings


def _of_file(path: Path, objects_of: Callable[[Path], dict[str, Entries]]) -> list[Column]:
    columns = _solver_columns(path)
    if not any(column.name for column in columns):
        raise FoamromError(f"{path}: does not name its columns. Give it a header such as 'time,Cl,Ux(0.3 0.1 0)'.")
    folders = path.absolute().parents
    entries: Entries = {}
    if len(folders) > 3 and folders[2].name == "postProcessing":
        entries = objects_of(folders[3]).get(folders[1].name, {}) | {"functionObject": folders[1].name}
    if columns[0].notes.get("totals"):
        columns = _forces_over_density(path, columns, entries)
    notes = entries | columns[0].notes
    return [replace(column, notes=notes, place=_full_place(column, entries)) for column in columns]


def _forces_over_density(path: Path, totals: list[Column], entries: Entries) -> list[Column]:
    """The file does not hold the density, so it must lie in its case."""
    way_out = "Give the forces over density in a table, as the columns Fx, Fy and Fz."
    if not (forces := [column for column in totals if column.name.startswith("F")]):
        raise NoRowsError(f"{path}: holds only moments, which are passed over. Give the file of the forces.")
    if not is_number(density := entries.get("rhoInf")) or density <= 0:
        raise FoamromError(f"{path}: no function object of its case gives the rhoInf of these forces. {way_out}")
    if axes := [key for key in _OWN_AXES if key in entries]:
        raise FoamromError(f"{path}: with its entry {axes[0]}, these forces may have axes of their own. {way_out}")
    return [replace(column, values=column.values / density, unit="") for column in forces]


def _full_place(column: Column, entries: Entries) -> tuple[float, ...] | None:
    """The head of a probes file has as few digits as its values."""
    listed = entries.get("probeLocations")
    points = {as_vector(point) for point in listed} if column.place and isinstance(listed, list) else set()
    near = [point for point in points if point and np.allclose(point, column.place or (), rtol=1e-5, atol=0)]
    return tuple(near[0]) if len(near) == 1 else column.place
