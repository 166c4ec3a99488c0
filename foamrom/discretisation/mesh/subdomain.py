"""One subdomain's fields as plain arrays: a row for each cell, then one for each boundary face."""

from collections.abc import Mapping
from contextlib import AbstractContextManager, suppress
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from foamrom.arrays import Floats, Ints
from foamrom.discretisation.mesh.turning import Turning
from foamrom.errors import FoamromError
from foamrom.openfoam.case.condition_values import with_values
from foamrom.openfoam.case.directory import Case
from foamrom.openfoam.case.field import Field, PatchField, face_values
from foamrom.openfoam.case.folders import Time
from foamrom.openfoam.case.poly_mesh import MeshLayout, Patch
from foamrom.openfoam.case.writing import field_file, result_patch_type
from foamrom.openfoam.names import EDDY_VISCOSITY, PRESSURE, RELATIVE_VELOCITY, VELOCITY
from foamrom.openfoam.setup.quantities import function_values
from foamrom.openfoam.setup.rotation import SRF_FILE, readable_zones
from foamrom.openfoam.setup.scalar_conditions import EXTERNAL_WALLS
from foamrom.openfoam.syntax.foam_file import AddItems

NO_SLIP_TYPES = frozenset({"noSlip", "zeroFixedValue"})
SLIP_TYPES = frozenset({"slip", "symmetry", "symmetryPlane"})
_COPYING = frozenset({"zeroGradient", "fixedInternalValue", "extrapolatedCalculated"})
_GRADIENTS = ("fixedGradient", "uniformFixedGradient")
_MIXED = ("mixed", *EXTERNAL_WALLS)
_NORMAL_SPEEDS = {
    "surfaceNormalFixedValue": "refValue",
    "surfaceNormalUniformFixedValue": "uniformValue",
    "uniformNormalFixedValue": "uniformValue",
}
_KEPT_CASES = 64


def _implied_values(condition: PatchField, cells: Floats, normals: Floats, distances: Floats) -> Floats | None:
    """From the values in the `cells` behind the faces, (faces, components). None where they cannot be told."""
    kind = condition.type

    def entry(key: str, width: int = cells.shape[1]) -> Floats:
        return face_values(condition.entries[key], len(cells), width)

    def sliding() -> Floats:
        return cells - normals * np.einsum("fc,fc->f", normals, cells)[:, None] if cells.shape[1] == 3 else cells

    def extrapolated(key: str) -> Floats:
        return cells + entry(key) * distances[:, None]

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
        if kind in _GRADIENTS:
            return extrapolated("gradient" if "gradient" in condition.entries else "uniformGradient")
        if kind in _MIXED:
            return blended(extrapolated("refGradient"))
        if kind == "partialSlip":
            return blended(sliding())
        if kind == "fixedNormalSlip" and cells.shape[1] == 3:
            return sliding() + normals * np.einsum("fc,fc->f", normals, entry("fixedValue"))[:, None]
        if kind in _NORMAL_SPEEDS and "ramp" not in condition.entries and cells.shape[1] == 3:
            return normals * entry(_NORMAL_SPEEDS[kind], 1)
    return None


def _with_gradient(condition: PatchField, case: Case, time: Time) -> PatchField:
    """A scalar's, where a typed file holds only its function of time."""
    if "gradient" not in condition.entries:
        with suppress(ValueError):
            (gradient,) = function_values(condition.entries, "uniformGradient", case, np.array([time.value]))
            return replace(condition, entries=condition.entries | {"gradient": ("uniform", float(gradient))})
    return condition


@dataclass(frozen=True, eq=False)
class Subdomain:
    """Empty patches have no rows."""

    index: int
    layout: MeshLayout
    #: For each boundary row, the cell behind the face, the face's unit normal, and their distance along it.
    face_cells: Ints
    normals: Floats
    distances: Floats
    #: The patches of interfaces that slide. On them, every field has zero gradient.
    sliding: frozenset[str] = frozenset()
    _turnings: dict[object, tuple[Case, Turning | None]] = field(default_factory=dict, repr=False)

    @property
    def cell_count(self) -> int:
        return self.layout.cell_count

    @property
    def row_count(self) -> int:
        return self.cell_count + len(self.face_cells)

    @property
    def face_count(self) -> int:
        return max(patch.start + patch.size for patch in self.layout.patches)

    def boundary_labels(self) -> Ints:
        """The face of each boundary row."""
        return np.hstack([patch.start + np.arange(rows.stop - rows.start) for patch, rows in self.patch_faces()])

    def patch_faces(self) -> list[tuple[Patch, slice]]:
        """Each patch with its place among the boundary rows."""
        ends = np.cumsum([0] + [0 if patch.type == "empty" else patch.size for patch in self.layout.patches])
        return [(patch, slice(ends[k], ends[k + 1])) for k, patch in enumerate(self.layout.patches)]

    def turning(self, case: Case) -> Turning | None:
        """None if nothing in that case turns."""
        # A case that is opened anew may have other speeds. Holding on to it keeps its id from being used again.
        key = id(case.copy), case.angle_offsets
        if (known := self._turnings.get(key)) is None:
            zones = readable_zones(case)
            face_cells = {patch.name: self.face_cells[faces] for patch, faces in self.patch_faces()}
            known = case, Turning(case, self.index, self.layout, zones, face_cells) if zones else None
            if len(self._turnings) >= _KEPT_CASES:
                self._turnings.clear()
            self._turnings[key] = known
        return known[1]

    def read(self, case: Case, time: Time, name: str, in_place: bool = False) -> Field:
        """In foamrom's frames, which `turning.py` describes. Only what is the same in those can stay `in_place`."""
        turning = self.turning(case)
        if name == VELOCITY and turning and turning.is_srf and case.has_field(time, RELATIVE_VELOCITY, self.index):
            relative = self._stored(case, time, RELATIVE_VELOCITY, in_place=False)
            known = {patch.name: self._patch_values(relative, patch, faces) for patch, faces in self.patch_faces()}
            return turning.absolute(relative, known, time)
        field = self._stored(case, time, name, in_place)
        if name == VELOCITY and case.field_file(self.index, time, name).name.startswith(RELATIVE_VELOCITY):
            raise FoamromError(
                f"{case.path}: time {time.name} has {RELATIVE_VELOCITY} but no {VELOCITY}, and {SRF_FILE} does not "
                "tell the frame's speed. Restore that file."
            )
        if turning and turning.moving_zones and field.internal.shape[1] > 1:
            checked = field if field.offset is None else self._stored(case, time, name, in_place=False)
            field = turning.turned_back(checked, time)
        return turning.with_turning_walls(field, time) if turning and name == VELOCITY else field

    def _stored(self, case: Case, time: Time, name: str, in_place: bool) -> Field:
        field = case.read_field(self.index, time, name, self.layout, in_place)
        widths = {VELOCITY: 3, RELATIVE_VELOCITY: 3, PRESSURE: 1, EDDY_VISCOSITY: 1}
        expected = widths.get(name, field.internal.shape[1])
        if field.internal.shape[1] != expected:
            raise FoamromError(
                f"{case.field_file(self.index, time, name)}: the field has {field.internal.shape[1]} "
                f"component(s), but {name} needs {expected}. Restore the file, or leave its time out with -time."
            )
        for patch in self.layout.patches:
            shape = patch.size, field.internal.shape[1]
            condition = PatchField("zeroGradient") if patch.name in self.sliding else field.patches[patch.name]
            if condition.type == "uniformFixedGradient" and shape[1] == 1:
                condition = _with_gradient(condition, case, time)
            field.patches[patch.name] = with_values(condition, shape, case.path, time.value)
        return field

    def boundary_values(self, field: Field) -> Floats:
        """The stored values, or those that a condition implies."""
        values = np.empty((len(self.face_cells), field.internal.shape[1]))
        for patch, faces in self.patch_faces():
            if faces.start < faces.stop:
                known = self._patch_values(field, patch, faces)
                values[faces] = rows_of(field.internal, self.face_cells[faces]) if known is None else known
        return values

    def gradients(self, rows: Floats, faces: slice) -> Floats:
        """Along the outward normal of some boundary faces, of fields (rows, components, m)."""
        return (rows[self.cell_count :][faces] - rows[self.face_cells[faces]]) / self.distances[faces, None, None]

    def unknown_values(self, field: Field) -> dict[str, str]:
        """The type of each condition whose values are neither stored nor implied, by patch."""
        return {
            patch.name: field.patches[patch.name].type
            for patch, faces in self.patch_faces()
            if faces.start < faces.stop and not patch.is_constraint and self._patch_values(field, patch, faces) is None
        }

    def _patch_values(self, field: Field, patch: Patch, faces: slice) -> Floats | None:
        condition = field.patches[patch.name]
        # What these store may be a placeholder, an iteration old, or too rounded to tell the gradient that acted.
        if condition.values is not None and condition.type not in (*_GRADIENTS, *_MIXED):
            return condition.values
        in_cells = rows_of(field.internal, self.face_cells[faces])
        implied = _implied_values(condition, in_cells, self.normals[faces], self.distances[faces])
        return condition.values if implied is None else implied

    def write(self, path: Path, dimensions: tuple[float, ...], rows: Floats) -> None:
        with self.writing(path, dimensions, rows[self.cell_count :]) as add:
            add(rows[: self.cell_count])

    def writing(
        self, path: Path, dimensions: tuple[float, ...], boundary: Floats, conditions: Mapping[str, bytes] | None = None
    ) -> AbstractContextManager[AddItems]:
        """Given the boundary's rows, it takes those of the cells a block at a time. `conditions` are `field_file`'s."""
        shape = self.cell_count, boundary.shape[1]
        return field_file(path, path.name, dimensions, shape, self.computed_patches(boundary), conditions)

    def computed_patches(self, boundary: Floats) -> dict[str, PatchField]:
        """From the boundary's rows. A stitched patch gets its faces, and so its values, only in the solver."""
        return {
            patch.name: PatchField(
                result_patch_type(patch), None if patch.type == "empty" or patch.is_stitched else boundary[faces], {}
            )
            for patch, faces in self.patch_faces()
        }


def rows_of(values: Floats, rows: Ints) -> Floats:
    """As whole rows of bytes: values that lie in a mapped file need not be aligned, which NumPy pays dearly for."""
    width = values.shape[1]
    return values.view(f"V{8 * width}")[:, 0].take(rows).view(float).reshape(-1, width)
