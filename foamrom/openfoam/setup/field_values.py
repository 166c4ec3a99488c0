"""A case's surfaceFieldValue and volFieldValue function objects, in the spellings of both forks."""

import re
from collections.abc import Mapping
from dataclasses import dataclass

from foamrom.openfoam.case.directory import Case
from foamrom.openfoam.case.zones import FLUX, face_zones, matching_zones
from foamrom.openfoam.names import COMPONENTS
from foamrom.openfoam.setup.force_settings import match_patches, physical_patches
from foamrom.openfoam.setup.forks import solver_release
from foamrom.openfoam.setup.function_objects import function_objects
from foamrom.openfoam.syntax.values import Entries, as_switch, is_number, matches, word_of, words_in

_NORMAL = ("areaNormalAverage", "areaNormalIntegrate")
# By type: the operations that are linear in the field, and the keys that name a region.
_OPERATIONS = {
    "surfaceFieldValue": ("sum", "orientedSum", "average", "areaAverage", "areaIntegrate", *_NORMAL),
    "volFieldValue": ("sum", "average", "volAverage", "volIntegrate"),
}
_REGIONS = {
    "surfaceFieldValue": ("patch", "patches", "faceZone", "sampledSurface"),
    "volFieldValue": ("cellZone", "cellSet"),
}
_COMBINING_TYPES = ("fieldValueDelta", "multiFieldValue")


@dataclass(frozen=True)
class FieldValue:
    """One operation on one field, under openfoam.org's name for it: a weight is no part of that."""

    names: list[str]  # One for each component of the result.
    operation: str
    field: str
    region: str  # patch, faceZone or cellZone
    #: The patches or zones. With no cell zone, it is the whole mesh.
    parts: list[str]
    weight: str = ""
    scale: float = 1.0
    function_object: str = ""

    def output_of(self, column: str) -> str | None:
        """The name that goes with a column of the function object's table, such as areaAverage(U)x."""
        match = re.fullmatch(rf"\w+\((?:\w+,)*{re.escape(self.field)}\)([xyz]*)", column)
        names = dict(zip(COMPONENTS[len(self.names)], self.names, strict=True))
        # Older releases of openfoam.com write a normal component as the first of a vector.
        return ({"x": self.names[0]} | names).get(match[1]) if match else None

    def has_its_zones(self, case: Case) -> bool:
        if self.region == "faceZone":
            return face_zones(case).keys() >= set(self.parts)
        return self.region == "patch" or all(matching_zones(case, zone) for zone in self.parts)

    def __str__(self) -> str:
        text = f"{self.operation} of {self.field} on {' '.join(self.parts) or 'all cells'}"
        return f"{text}, weighted by {self.weight}" if self.weight else text


def read_field_values(case: Case, components: Mapping[str, int]) -> tuple[list[FieldValue], list[str]]:
    """Those that follow from the predicted fields, whose `components` are counted; and a note on each of the rest."""
    objects, faults = function_objects(case.path)
    values = []
    notes = [f"A function object cannot be read, and gives no output: {text}" for text in faults]
    for name, entries in objects.items():
        is_off = as_switch(entries.get("enabled")) is False or entries.get("operation") == "none"
        if is_off or word_of(entries, "type") not in (*_OPERATIONS, *_COMBINING_TYPES):
            continue
        fields = words_in(entries.get("fields")) + words_in(entries.get("orientedFields"))
        causes = []
        for field in fields or [""]:
            try:
                values.append(_field_value(case, name, entries, field, len(fields) == 1, components))
            except ValueError as cause:
                causes.append(str(cause))
        notes += [f"The function object {name} is not modelled {cause}." for cause in dict.fromkeys(causes)]
    return values, notes


def _field_value(
    case: Case, name: str, entries: Entries, field: str, is_alone: bool, components: Mapping[str, int]
) -> FieldValue:
    """A ValueError says why there is none."""
    kind = entries["type"]
    operation = word_of(entries, "operation")
    if kind in _COMBINING_TYPES:
        raise ValueError(f"as a {kind}: give its parts as function objects of their own")
    region, parts = _region(case, entries)
    # openfoam.com gives a region by `name`, whatever other keys there are.
    has_org_keys = entries.keys() & {"select", *_REGIONS[kind]} and not entries.keys() & {"name", "names"}
    is_com = solver_release(case).is_com and not has_org_keys
    weights = [word for word in words_in(entries.get("weightFields", entries.get("weightField"))) if word != "none"]
    if operation.startswith("weighted"):
        operation = operation[8:9].lower() + operation[9:]
    elif is_com:
        weights = []
    for key, usual in {"postOperation": "none", "region": "region0"}.items():
        if entries.get(key, usual) != usual:
            raise ValueError(f"with the {key} {entries[key]}")
    if operation not in _OPERATIONS[kind]:
        raise ValueError(f"with the operation {entries.get('operation')}: only sums, means and integrals are")
    if not field or not is_number(scale := entries.get("scaleFactor", 1.0)):
        raise ValueError("with fields or a scaleFactor that cannot be read")

    widths = dict(components) if region == "cellZone" else {**components, FLUX: 1}
    for needed in (field, *weights):
        if needed not in widths:
            raise ValueError(f"for {needed}, which is not predicted: -fields adds one that the snapshots hold")
    # openfoam.com weights by a vector's part along the normal.
    weight_widths = (1, 3) if is_com and region != "cellZone" else (1,)
    if weights and (weights[1:] or widths[weights[0]] not in weight_widths or operation in _NORMAL):
        raise ValueError(f"with the weight {' '.join(weights)}")
    if operation in _NORMAL and widths[field] != 3:
        raise ValueError(f"for {field}, which is no vector")
    is_oriented = is_com or operation == "orientedSum" or field in words_in(entries.get("orientedFields"))
    if region == "faceZone" and FLUX in (field, *weights) and not is_oriented:
        raise ValueError("with a flux whose sign goes by the numbering of the cells: use orientedSum")

    suffixes = COMPONENTS[1 if operation in _NORMAL else widths[field]]
    names = [name] if is_alone and len(suffixes) == 1 else [f"{name}_{field}{suffix}" for suffix in suffixes]
    operation = "sum" if operation == "orientedSum" else operation
    return FieldValue(names, operation, field, region, parts, "".join(weights), float(scale), name)


def _region(case: Case, entries: Entries) -> tuple[str, list[str]]:
    keys = [key for key in _REGIONS[entries["type"]] if key in entries]
    stated = [entries[key] for key in ("select", "selectionMode", "regionType") if key in entries]
    kind = str((stated or keys or ["all"])[0])
    patterns = words_in(entries.get(kind, entries.get("names", entries.get("name"))))
    if entries["type"] == "volFieldValue" and (kind == "all" or entries.get(kind) == "all"):
        return "cellZone", []
    if kind in ("patch", "patches"):
        patches = physical_patches(case)
        kind = "patch"
        parts = match_patches(patterns, patches)
        if any(patch.name in parts and patch.type.startswith(("cyclic", "empty", "nonConf")) for patch in patches):
            raise ValueError("on a coupled or empty patch")
    elif kind == "faceZone":
        oriented = [zone for zone, listed in face_zones(case).items() if "flipMap" in listed]
        parts = tuple(zone for zone in oriented if any(matches(pattern, zone) for pattern in patterns))
    elif kind == "cellZone":
        parts = tuple(zone for pattern in patterns for zone in matching_zones(case, pattern))
    else:
        raise ValueError(f"on a region of the kind {kind}")
    if not parts:
        raise ValueError(f"on the {kind} {' '.join(patterns) or 'that it describes'}, which the mesh does not list")
    return kind, list(parts)
