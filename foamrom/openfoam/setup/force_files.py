"""What the `forces` function object of either fork writes, as forces over density."""

import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from foamrom.arrays import Floats
from foamrom.errors import FoamromError
from foamrom.openfoam.setup.function_objects import function_objects
from foamrom.openfoam.syntax.values import is_number

_TITLE = re.compile(r"#\s*(Force|Moment)s?(\s+bins)?\s*$", re.MULTILINE)
_OWN_AXES = ("coordinateSystem", "coordinateRotation", "rotation", "e1", "e3", "liftDir")


@dataclass(frozen=True, eq=False)
class ForceFile:
    times: Floats
    forces: Floats  # (times, 3), over density
    #: The names or patterns that were summed over.
    patches: list[str]


def is_of_forces(text: str) -> bool:
    return bool(_TITLE.match(text))


def read_force_file(path: Path, text: str) -> ForceFile | None:
    """None for the moments and the bins. The file does not hold the density, so it must lie in its case."""
    title = _TITLE.match(text)
    if not title or title[1] == "Moment" or title[2]:
        return None
    head = next((line for line in text.splitlines() if re.match(r"#\s*Time", line)), "")
    lines = [re.sub("[()]", " ", line).split() for line in text.split("\n")[:-1] if line.strip() and line[0] != "#"]
    # openfoam.com has the total first. openfoam.org has its parts, and then those of the moment.
    parts = re.search(r"forces\s*\(([^)]*)\)", head)
    count, first = len(parts[1].replace(",", " ").split()) if parts else 1, 1 + 3 * ("CofR" in head)
    try:
        rows = np.array(lines, float)
        forces = rows[:, first : first + 3 * count].reshape(len(rows), count, 3).sum(axis=1)
    except (ValueError, IndexError):
        raise FoamromError(f"{path}: its rows are not a time and the forces that its head names.") from None
    if not parts and "total" not in head:
        raise FoamromError(f"{path}: its head names no forces. Give a table with the columns Fx, Fy and Fz.")
    density, patches = _settings(path.absolute())
    return ForceFile(rows[:, 0], forces / density, patches)


def _settings(path: Path) -> tuple[float, list[str]]:
    way_out = "Give the forces over density in a table, as the columns Fx, Fy and Fz."
    in_case = len(path.parents) > 3 and path.parents[2].name == "postProcessing"
    entries = function_objects(path.parents[3])[0].get(path.parents[1].name, {}) if in_case else {}
    if not is_number(density := entries.get("rhoInf")) or density <= 0:
        raise FoamromError(f"{path}: no function object of its case gives the rhoInf of these forces. {way_out}")
    if own := [key for key in _OWN_AXES if key in entries]:
        raise FoamromError(f"{path}: with its entry {own[0]}, these forces may have axes of their own. {way_out}")
    listed = entries.get("patches", entries.get("patch"))
    return density, [str(item) for item in (listed if isinstance(listed, list) else [listed])]
