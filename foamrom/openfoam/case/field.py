"""Cell fields with their boundary conditions."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from foamrom.arrays import Floats
from foamrom.errors import FoamromError
from foamrom.openfoam.case.poly_mesh import MeshLayout, Patch
from foamrom.openfoam.case.source import Source
from foamrom.openfoam.names import VELOCITY
from foamrom.openfoam.syntax.files import map_content
from foamrom.openfoam.syntax.units import Dimensions, to_si
from foamrom.openfoam.syntax.values import Entries, Unevaluated, Units, as_items, is_number, look_up, word_of

FIELD_CLASSES = {1: "volScalarField", 3: "volVectorField", 6: "volSymmTensorField", 9: "volTensorField"}


@dataclass(frozen=True, eq=False)
class PatchField:
    """`values` is (faces, components), or None where the file stores none or code would compute them."""

    type: str
    values: Floats | None = None
    entries: Entries = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class Field:
    """`internal` is (cells, components). Every patch of the mesh has an entry."""

    name: str
    dimensions: Dimensions
    internal: Floats
    patches: dict[str, PatchField]
    #: For a field read in place: where in its file `internal` lies, as native float64. It is then unchecked.
    offset: int | None = None


def read_field(source: Source, name: str, layout: MeshLayout, in_place: bool = False) -> Field:
    """`in_place` leaves binary cell values on disk, for a caller that reads and checks them block by block."""
    content = map_content(source.path) if in_place and source.block is None else None
    entries, header = source.read_entries(content)
    widths = {kind: width for width, kind in FIELD_CLASSES.items()} | {"volSphericalTensorField": 1}
    kind = header.get("class")
    if kind is not None and kind not in widths:
        raise FoamromError(f"{source}: is a {kind}, but only cell fields such as volVectorField can be read.")
    for key in ("dimensions", "internalField", "boundaryField"):
        if key not in entries:
            raise FoamromError(f"{source}: has no {key}; the file is truncated, or is not a field.")
        if key == "internalField" and isinstance(entries[key], dict):
            entries[key] = Unevaluated("it")
        if isinstance(entries[key], Unevaluated):
            raise FoamromError(
                f"{source}: {key} is needed, but {entries[key]}. Leave this time out with -time, "
                "or have OpenFOAM write the values out with foamFormatConvert."
            )
    width = widths.get(kind or "", 3 if name == VELOCITY else None)
    internal = _values(entries["internalField"], layout.cell_count, width, f"{source}: internalField", "cells")
    offset = None if content is None else _offset_in(content, internal)
    if offset is None:
        _require_finite(internal, f"{source}: internalField")
    patches = _conditions(entries, layout.patches, internal.shape[1], source)
    return Field(name, _dimensions(entries["dimensions"], source), internal, patches, offset)


def read_conditions(source: Source, patches: Sequence[Patch], width: int) -> dict[str, PatchField]:
    """The boundary alone, of a field on cells or on faces."""
    content = map_content(source.path) if source.block is None else None
    return _conditions(source.read_entries(content)[0], patches, width, source)


def _conditions(entries: Entries, patches: Sequence[Patch], width: int, source: Source) -> dict[str, PatchField]:
    boundary = entries.get("boundaryField")
    if not isinstance(boundary, dict):
        raise FoamromError(f"{source}: boundaryField is not a dictionary.")
    return {patch.name: _patch_field(boundary, patch, width, source) for patch in patches}


def _offset_in(content: memoryview, values: Floats) -> int | None:
    offset = values.ctypes.data - np.frombuffer(content, np.uint8).ctypes.data
    return offset if 0 <= offset < len(content) else None


def _dimensions(units: Any, source: Source) -> Dimensions:
    known = to_si(units) if isinstance(units, Units) else None
    if known is None or known[0] != 1:
        raise FoamromError(
            f"{source}: the dimensions {str(units)[:60]} are not known SI units. "
            "Write them as exponents, such as [0 1 -1 0 0 0 0]."
        )
    return known[1]


def _patch_field(boundary: Entries, patch: Patch, width: int, source: Source) -> PatchField:
    entries = _condition(boundary, patch)
    if isinstance(entries, Unevaluated):
        return PatchField("coded")
    if entries is None:
        raise FoamromError(
            f"{source}: boundaryField has no entry for the mesh's patch {patch.name}. "
            "Was the mesh changed after this field was written?"
        )
    kind = "coded" if isinstance(entries.get("type"), Unevaluated) else word_of(entries, "type")
    if not kind:
        raise FoamromError(f"{source}: the entry for patch {patch.name} has no type.")
    value = entries.get("value")
    # A non-conformal patch gets its faces only when the solver runs.
    if value is None or isinstance(value, Unevaluated | dict) or patch.type == "empty" or patch.is_stitched:
        return PatchField(kind, None, entries)
    where = f"{source}: the value on patch {patch.name}"
    return PatchField(kind, _require_finite(_values(value, patch.size, width, where, "faces"), where), entries)


def _condition(boundary: Entries, patch: Patch) -> Entries | Unevaluated | None:
    """In OpenFOAM's order: the patch's name, the last entry for one of its groups, the last pattern."""
    for key in (patch.name, *(key for key in reversed(boundary) if key in patch.groups)):
        if isinstance(boundary.get(key), dict | Unevaluated):
            return boundary[key]
    by_pattern = look_up(boundary, patch.name)
    if patch.is_constraint and not word_of(by_pattern, "type").startswith(patch.type):
        return {"type": patch.type}
    if isinstance(by_pattern, dict | Unevaluated):
        return by_pattern
    return boundary.get("#codeStream")


def face_values(entry: Any, count: int, width: int) -> Floats:
    """An entry of a condition, such as its gradient: a field, or a function of time that is constant."""
    if word_of(entry, "type") in ("constant", "uniformValue"):
        entry = entry.get("value", entry.get("uniformValue"))
    items = as_items(entry)
    return _values(items[1:] if isinstance(items[0], str) and items[0] == "constant" else entry, count, width, "", "")


def _values(entry: Any, count: int, width: int | None, where: str, places: str) -> Floats:
    """(count, width) from `uniform x` or `nonuniform List<...>`, which may carry units."""
    items = [item for item in as_items(entry) if not isinstance(item, Units)]
    form = items.pop(0) if items and isinstance(items[0], str) else "uniform"
    if form == "nonuniform" and [type(item) for item in items] == [int, list]:
        raise FoamromError(f"{where} declares {items[0]} items but holds {len(items[1])}.")
    array = _array(form, items, width)
    if array is None:
        if any(str(item).lstrip("+-").lower() in ("nan", "inf") for item in _flat(items)):
            raise FoamromError(f"{where} holds NaN or infinity. Did the solver diverge?")
        raise FoamromError(f"{where} is neither 'uniform' with a value nor 'nonuniform' with a list.")
    if array.shape[1] not in ((width,) if width else FIELD_CLASSES):
        raise FoamromError(f"{where} has {array.shape[1]} components, which does not fit the field's class.")
    if form == "uniform":
        array = np.broadcast_to(array, (count, array.shape[1]))
    if len(array) != count:
        raise FoamromError(
            f"{where} has {len(array)} values, but the mesh has {count} {places}. "
            "Was the mesh changed or decomposed again after this field was written?"
        )
    for units in (item for item in as_items(entry) if isinstance(item, Units)):
        if not (known := to_si(units)):
            raise FoamromError(f"{where} has the unknown units {units}. Write it in SI units.")
        array = array * known[0]
    return np.ascontiguousarray(array, float)


def _require_finite(array: Floats, where: str) -> Floats:
    if not np.isfinite(array).all():
        row = np.isfinite(array).all(axis=1).argmin()
        raise FoamromError(
            f"{where} holds NaN or infinity, first at index {row}. Did the solver diverge? "
            "Leave this time out with -time."
        )
    return array


def _array(form: str, items: list[Any], width: int | None) -> Floats | None:
    if len(items) != 1 or form not in ("uniform", "nonuniform"):
        return None
    value = items[0]
    if isinstance(value, np.ndarray):
        return value if form == "nonuniform" and value.ndim == 2 else None
    if form == "nonuniform" and value in (0, []):
        return np.empty((0, width or 1))
    rows = [value] if form == "uniform" else value
    if not isinstance(rows, list):
        return None
    rows = [row if isinstance(row, list) else [row] for row in rows]
    regular = all(len(row) == len(rows[0]) and all(map(is_number, row)) for row in rows)
    return np.array(rows, float) if regular else None


def _flat(items: list[Any]) -> list[Any]:
    return [part for item in items for part in (_flat(item) if isinstance(item, list) else [item])]
