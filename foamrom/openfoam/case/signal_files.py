"""Measured signals: what OpenFOAM's `probes`, `forces` and `forceCoeffs` write, and plain tables."""

import re
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from foamrom.arrays import Floats
from foamrom.errors import FoamromError
from foamrom.openfoam.case.value_tables import read_value_table, require_rising
from foamrom.openfoam.setup.force_files import is_of_forces, read_force_file

_PROBE = re.compile(r"^#\s*Probe\s+\d+\s*\(([^)]*)\)", re.MULTILINE)
_COMPONENTS = {1: [""], 3: list("xyz")}
# OpenFOAM writes -1e300 for a probe that it did not find.
_NOT_FOUND = 1e100


@dataclass(frozen=True, eq=False)
class MeasuredSignal:
    #: A field's component such as Ux or p, if it has a place. Otherwise the column's name.
    name: str
    place: list[float] | None
    path: Path
    times: Floats
    values: Floats  # NaN in gaps.
    #: For a force from OpenFOAM's own file, what it was summed over.
    patches: list[str] | None = None

    @property
    def label(self) -> str:
        return self.name + (f"({' '.join(f'{value:g}' for value in self.place)})" if self.place else "")


def read_signals(path: Path) -> list[MeasuredSignal]:
    """Of a file, or of all files in a folder. Those that go on from each other, as after a restart, are joined."""
    files = sorted(file for file in path.rglob("*") if file.is_file()) if path.is_dir() else [path]
    if not files or not files[0].is_file():
        raise FoamromError(f"{path}: there is no such file, or the folder is empty.")
    joined: dict[str, MeasuredSignal] = {}
    for signal in sorted((signal for file in files for signal in _of_file(file)), key=lambda one: one.times[0]):
        if (earlier := joined.get(signal.label)) and earlier.path == signal.path and not signal.place:
            raise FoamromError(f"{signal.path}: has several columns '{signal.name}'. Give each its own name.")
        if earlier:
            kept = earlier.times < signal.times[0]
            times, values = np.append(earlier.times[kept], signal.times), np.append(earlier.values[kept], signal.values)
            signal = replace(signal, times=times, values=values)
        joined[signal.label] = signal
    if not joined:
        raise FoamromError(f"{path}: holds only moments or bins, which are passed over. Give the file of the forces.")
    return list(joined.values())


def _of_file(path: Path) -> list[MeasuredSignal]:
    text = path.read_text(errors="replace")
    if places := [_place(found) for found in _PROBE.findall(text)]:
        return _of_probes(path, text, places)
    if is_of_forces(text):
        if not (found := read_force_file(path, text)):
            return []
        require_rising(path, found.times)
        columns = zip(("Fx", "Fy", "Fz"), found.forces.T, strict=True)
        return [MeasuredSignal(name, None, path, found.times, values, found.patches) for name, values in columns]
    table = read_value_table(path, gaps=True)
    if not table.names:
        raise FoamromError(f"{path}: does not name its columns. Give it a header such as 'time,Cl,Ux(0.3 0.1 0)'.")
    return [
        MeasuredSignal("Cm" if name == "CmPitch" else name, _place(unit), path, table.times, values)
        for name, unit, values in zip(table.names, table.units, table.values.T, strict=True)
        # forceCoeffs also writes the side force, and the front and rear shares.
        if name not in ("Cs", "CmRoll", "CmYaw") and unit not in ("f", "r")
    ]


def _place(text: str) -> list[float] | None:
    try:
        numbers = [float(word) for word in text.split()]
    except ValueError:
        return None
    return numbers if len(numbers) == 3 else None


def _of_probes(path: Path, text: str, places: list[list[float] | None]) -> list[MeasuredSignal]:
    """The file is named after its field. The solver may be writing its last line."""
    lines = [
        re.sub("[()]", " ", line).split() for line in text.splitlines() if line.strip() and line.lstrip()[0] != "#"
    ]
    try:
        rows = np.array(lines if text.endswith("\n") or len(lines[-1]) == len(lines[0]) else lines[:-1], float)
        components = _COMPONENTS[rows[0, 1:].reshape(len(places), -1).shape[1]]
    except (ValueError, IndexError, KeyError):
        raise FoamromError(f"{path}: its rows are not a time and a scalar or vector for each of its probes.") from None
    require_rising(path, rows[:, 0])
    columns = iter(np.where(np.abs(rows[:, 1:]) < _NOT_FOUND, rows[:, 1:], np.nan).T)
    field = re.sub(r"\.(dat|txt|csv)$", "", path.name)
    return [
        MeasuredSignal(field + axis, place, path, rows[:, 0], next(columns)) for place in places for axis in components
    ]
