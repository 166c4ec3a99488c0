"""openfoam.com's `scaledFixedValue`, which stores a profile and its scale over time, but not their product."""

from contextlib import suppress
from dataclasses import replace
from functools import lru_cache
from pathlib import Path

import numpy as np

from foamrom.arrays import Floats
from foamrom.errors import FoamromError
from foamrom.openfoam.case.field import PatchField, face_values
from foamrom.openfoam.case.value_tables import read_value_table
from foamrom.openfoam.syntax.values import Entries, as_items


def with_values(condition: PatchField, shape: tuple[int, int], case: Path, time: float) -> PatchField:
    """The condition with its values, if it is of that kind and its scale is a number or a table."""
    if condition.type == "scaledFixedValue" and condition.values is None:
        with suppress(KeyError, TypeError, ValueError, IndexError, OSError, FoamromError):
            profile = face_values(condition.entries["refValue"]["value"], *shape)
            return replace(condition, values=profile * _scale(condition.entries, case, time))
    return condition


def _scale(entries: Entries, case: Path, time: float) -> float:
    items = as_items(entries["scale"])
    details = items[-1] if isinstance(items[-1], dict) else entries.get("scaleCoeffs", {})
    if "file" in details:
        file = case / str(details["file"]).replace("$FOAM_CASE/", "").replace("<case>/", "")
        return float(np.interp(time, *_table(file, file.stat().st_mtime_ns)))
    if items[0] == "table":
        return float(np.interp(time, *np.array(items[-1], float).T))
    return float(items[-1])


@lru_cache(16)
def _table(file: Path, stamp: int) -> tuple[Floats, Floats]:
    table = read_value_table(file)
    return table.times, table.values[:, 0]
