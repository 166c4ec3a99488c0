"""The values on a patch whose condition stores none, as OpenFOAM evaluates them."""

from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from foamrom.arrays import Floats
from foamrom.errors import FoamromError
from foamrom.openfoam.case.field import PatchField, face_values

NO_SLIP_TYPES = frozenset({"noSlip", "zeroFixedValue"})
SLIP_TYPES = frozenset({"slip", "symmetry", "symmetryPlane"})
_COPYING = frozenset({"zeroGradient", "fixedInternalValue", "extrapolatedCalculated"})
_NORMAL_SPEEDS = {
    "surfaceNormalFixedValue": "refValue",
    "surfaceNormalUniformFixedValue": "uniformValue",
    "uniformNormalFixedValue": "uniformValue",
}


@dataclass(frozen=True, eq=False)
class PatchFaces:
    in_cells: Floats  # The values behind the faces, (faces, components).
    normals: Floats
    distances: Floats  # From the cells' centres, along the normals.


def implied_values(condition: PatchField, faces: PatchFaces) -> Floats | None:
    """None where they cannot be told."""
    kind = condition.type
    cells = faces.in_cells
    normals = faces.normals

    def entry(key: str, width: int = cells.shape[1]) -> Floats:
        return face_values(condition.entries[key], len(cells), width)

    def sliding() -> Floats:
        return cells - normals * np.einsum("fc,fc->f", normals, cells)[:, None] if cells.shape[1] == 3 else cells

    def extrapolated(key: str) -> Floats:
        return cells + entry(key) * faces.distances[:, None]

    def blended(other: Floats) -> Floats:
        fixed = entry("refValue") if "refValue" in condition.entries else 0.0
        return other + entry("valueFraction", 1) * (fixed - other)

    if kind in _COPYING:
        return cells
    if kind in NO_SLIP_TYPES:
        return np.zeros_like(cells)
    if kind in SLIP_TYPES:
        return sliding()
    with suppress(KeyError, FoamromError):  # An entry is missing, or is a function of time or code.
        if kind in ("fixedGradient", "uniformFixedGradient"):
            return extrapolated("gradient" if kind == "fixedGradient" else "uniformGradient")
        if kind == "mixed":
            return blended(extrapolated("refGradient"))
        if kind == "partialSlip":
            return blended(sliding())
        if kind == "fixedNormalSlip" and cells.shape[1] == 3:
            return sliding() + normals * np.einsum("fc,fc->f", normals, entry("fixedValue"))[:, None]
        if kind in _NORMAL_SPEEDS and "ramp" not in condition.entries and cells.shape[1] == 3:
            return normals * entry(_NORMAL_SPEEDS[kind], 1)
    return None
