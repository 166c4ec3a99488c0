"""Measured signals, from files and folders, with what the case beside a file says about them."""

from collections.abc import Callable
from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np

from foamrom.errors import FoamromError
from foamrom.openfoam.case.post_processing import solver_columns
from foamrom.openfoam.case.value_tables import Column, NoRowsError
from foamrom.openfoam.setup.function_objects import function_objects
from foamrom.openfoam.syntax.values import Entries, as_vector, is_number
from foamrom.progress import listener

_OWN_AXES = ("coordinateSystem", "coordinateRotation", "rotation", "e1", "e3", "liftDir")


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
    columns = solver_columns(path)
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
