"""A case's fvOptions, fvModels and fvConstraints: porous zones, held velocities, and the names of all else."""

from collections.abc import Container
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from foamrom.arrays import Floats
from foamrom.errors import FoamromError
from foamrom.openfoam.case.directory import Case
from foamrom.openfoam.case.zones import matching_zones, stored_set
from foamrom.openfoam.setup.force_settings import read_frame
from foamrom.openfoam.setup.forks import LAMINAR_SOLVERS
from foamrom.openfoam.setup.function_objects import included_model
from foamrom.openfoam.setup.quantities import read_vector
from foamrom.openfoam.setup.transport import Point
from foamrom.openfoam.syntax.files import locate
from foamrom.openfoam.syntax.parser import read_dictionary
from foamrom.openfoam.syntax.units import to_si
from foamrom.openfoam.syntax.values import (
    Entries,
    Units,
    as_items,
    as_switch,
    as_vector,
    coefficients_of,
    word_of,
    words_in,
)

_POROSITY_TYPES = ("explicitPorositySource", "porosityForce")
# The second holds the mean over a patch. On a cyclic one across the flow, that goes with the mean over the cells.
_HOLDING_TYPES = ("meanVelocityForce", "patchMeanVelocityForce")
UNCHECKED = "A file could not be checked for physics that the model lacks:"
# A solver takes its sources from the first of these that exists.
_MODEL_FILES = ("constant/fvModels", "constant/fvOptions", "system/fvOptions", "system/fvModels")
_CONSTRAINT_FILES = ("system/fvConstraints", "constant/fvConstraints")


@dataclass(frozen=True)
class PorousZone:
    cell_zones: tuple[str, ...]
    #: Darcy's D in 1/m², in the mesh's axes.
    resistance: list[list[float]]
    #: Forchheimer's F in 1/m, likewise.
    forchheimer: list[list[float]]


@dataclass(frozen=True)
class HeldVelocity:
    """A uniform force along `velocity` in some cells, which keeps their mean velocity along it at that."""

    name: str = field(compare=False)
    #: Empty for all cells.
    cell_zones: tuple[str, ...]
    velocity: tuple[float, float, float]


@dataclass
class Sources:
    """Those of the velocity."""

    porous_zones: list[PorousZone] = field(default_factory=list)
    held_velocities: list[HeldVelocity] = field(default_factory=list)
    #: Of what the model lacks.
    warnings: list[str] = field(default_factory=list)


@dataclass(frozen=True)
class SourceList:
    """The entries that are not switched off, by name."""

    entries: Entries
    file: str
    #: The way to them through that file's dictionaries.
    keys: tuple[str, ...] = ()

    @classmethod
    def of(cls, entries: Any, file: str, keys: tuple[str, ...] = ()) -> "SourceList":
        if isinstance(entries, dict) and "options" in entries:
            return cls.of(entries["options"], file, (*keys, "options"))
        return cls(_active(entries), file, keys)

    @classmethod
    def of_function_object(cls, case: Case, name: str, entries: Entries) -> "SourceList":
        with suppress(FoamromError):
            if name in read_dictionary(case.path / "system/controlDict", case.path).get("functions", ()):
                return cls.of(entries.get("fvOptions"), "system/controlDict", ("functions", name, "fvOptions"))
            if locate(case.path / "system" / (template := name.partition("(")[0])):
                is_nested = template in read_dictionary(case.path / "system" / template, case.path)
                keys = (template, "fvOptions") if is_nested else ("fvOptions",)
                return cls.of(entries.get("fvOptions"), f"system/{template}", keys)
        return cls.of(entries.get("fvOptions"), "system/functions", (name, "fvOptions"))

    @property
    def is_shared(self) -> bool:
        """Whether it is the case's, and not a function object's own."""
        return "fvOptions" not in self.keys


def read_source_list(case: Case) -> SourceList:
    """The one that the solver reads. `read_sources` warns if it cannot be read."""
    name = next((name for name in _MODEL_FILES if locate(case.path / name)), "")
    with suppress(FoamromError):
        return SourceList.of(_read_sources_file(case, name) if name else {}, name)
    return SourceList({}, name)


def _read_sources_file(case: Case, name: str) -> Entries:
    entries = read_dictionary(case.path / name, case.path)
    parts = (included_model(key, case.path / name, entries) or {key: entry} for key, entry in entries.items())
    return {key: entry for part in parts for key, entry in part.items()}


def _read_porosity(source: Entries, case: Case) -> PorousZone:
    """A ValueError says why the model cannot have it."""
    entries = coefficients_of(source)
    model = word_of(entries, "type") if entries is not source else word_of(entries, "porosityModel")
    if model != "DarcyForchheimer":
        raise ValueError(f"its model is {model or 'not given'}")
    if "timeStart" in source or "timeStart" in entries:
        raise ValueError("it acts for a time only")
    if "U" not in entries.get("UNames", [entries.get("U", "U")]):
        raise ValueError("it does not act on U")
    selected = entries.get("cellZone", source.get("cellZone"))
    if not (names := matching_zones(case, selected) if isinstance(selected, str) else ()):
        raise ValueError("its cells are no cellZone of the mesh")
    values = coefficients_of(entries, model)
    darcy = _resistances(values, "d", -2)
    forchheimer = _resistances(values, "f", -1)
    is_isotropic = np.ptp(darcy) == np.ptp(forchheimer) == 0
    axes = np.eye(3) if is_isotropic else read_frame(values.get("coordinateSystem"), case).axes
    return PorousZone(names, (axes * darcy @ axes.T).tolist(), (axes * forchheimer @ axes.T).tolist())


def _resistances(entries: Entries, key: str, power_of_length: int) -> Floats:
    items = as_items(entries.get(key))
    vector = next(filter(None, map(as_vector, items)), None)
    known = next((to_si(item) for item in items if isinstance(item, Units)), (1.0, (0, power_of_length)))
    if vector is None or known is None or known[1][:2] != (0, power_of_length):
        raise ValueError(f"its {key} cannot be read")
    values = known[0] * np.array(vector)
    # In OpenFOAM a negative component is a multiple of the largest.
    return np.where(values < 0, -values * max(values.max(), 0.0), values)


def _read_held_velocity(name: str, source: Entries, case: Case) -> HeldVelocity:
    """A ValueError says why the model cannot have it."""
    entries = source | coefficients_of(source)
    if words_in(entries.get("fields", entries.get("fieldNames", entries.get("U", "U")))) != ["U"]:
        raise ValueError("it does not act on U")
    if not any(velocity := read_vector(entries, "Ubar", "m/s")):
        raise ValueError("its Ubar has no direction")
    zones, points = selected_cells(case, entries)
    if points:
        raise ValueError("it acts at points")
    return HeldVelocity(name, zones, velocity)


def selected_cells(case: Case, entries: Entries) -> tuple[tuple[str, ...], tuple[Point, ...]]:
    """The zones or the points in which a source acts. With neither, it acts in all cells."""
    mode = word_of(entries, "selectionMode") or word_of(entries, "select")
    mode = mode or next((key for key in ("cellZone", "cellSet", "points") if key in entries), "")
    if mode == "cellSet":
        if not (name := stored_set(case, word_of(entries, mode))):
            raise ValueError(f"the mesh does not store its cellSet {word_of(entries, mode)} (make it with topoSet)")
        return (name,), ()
    if mode == "points":
        listed = np.asarray(entries.get(mode), object).tolist()
        points = [as_vector(point) for point in listed] if isinstance(listed, list) else []
        if not points or None in points:
            raise ValueError("its points cannot be read")
        return (), tuple(filter(None, points))
    patterns = words_in(entries.get("cellZones", entries.get(mode))) if mode == "cellZone" else []
    names = tuple(dict.fromkeys(name for pattern in patterns for name in matching_zones(case, pattern)))
    if not (names or mode == "all" or patterns == ["all"]):
        raise ValueError("the mesh does not store its cells as a cellZone (make one, with topoSet or createZones)")
    return names, ()


def read_sources(case: Case, solver: str, of_scalars: Container[str] = ()) -> Sources:
    """Those `of_scalars` draw no warning."""
    found = Sources()
    present = [name for name in (*_MODEL_FILES, *_CONSTRAINT_FILES) if locate(case.path / name)]
    for name in present:
        try:
            entries = _read_sources_file(case, name)
        except FoamromError as error:
            found.warnings.append(f"{UNCHECKED} {error}")
            continue
        of_its_kind = _MODEL_FILES if name in _MODEL_FILES else _CONSTRAINT_FILES
        is_read = name == next(one for one in present if one in of_its_kind) and solver not in LAMINAR_SOLVERS
        lacking = []
        for key, source in SourceList.of(entries, name).entries.items():
            if name == present[0] and key in of_scalars:
                continue
            kind = word_of(source, "type") if is_read else ""
            try:
                if kind in _POROSITY_TYPES and name in _MODEL_FILES:
                    found.porous_zones.append(_read_porosity(source, case))
                elif kind in _HOLDING_TYPES:
                    found.held_velocities.append(_read_held_velocity(key, source, case))
                else:
                    lacking.append(label_of(key, source))
            except (ValueError, FoamromError) as error:
                lacking.append(f"{label_of(key, source)}, since {str(error).rstrip('.')}")
        if lacking:
            found.warnings.append(f"{name} has sources or constraints that the model lacks: {', '.join(lacking)}.")
    return found


def _active(entries: Any) -> Entries:
    """The sub-dictionaries that are not switched off, and the included templates."""
    return {
        name: entry
        for name, entry in (entries.items() if isinstance(entries, dict) else ())
        if name.startswith("#") or (isinstance(entry, dict) and as_switch(entry.get("active")) is not False)
    }


def label_of(name: str, entry: Any) -> str:
    return f"{name} ({word_of(entry, 'type')})" if word_of(entry, "type") else name


def active_labels(entries: Any) -> list[str]:
    return [label_of(name, entry) for name, entry in _active(entries).items()]
