"""A case's fvOptions, fvModels and fvConstraints: the ones that become terms, and the ones that the model lacks."""

from typing import Any

from foamrom.errors import FoamromError
from foamrom.openfoam.case.directory import Case
from foamrom.openfoam.setup.porosity import POROSITY_TYPES, PorousZone, read_porosity
from foamrom.openfoam.syntax.dictionary import read_dictionary
from foamrom.openfoam.syntax.files import locate
from foamrom.openfoam.syntax.values import Entries, as_switch, word_of

UNCHECKED = "A file could not be checked for physics that the model lacks:"
# A solver takes its sources from the first of these that exists.
_MODEL_FILES = ("constant/fvModels", "constant/fvOptions", "system/fvOptions", "system/fvModels")
_CONSTRAINT_FILES = ("system/fvConstraints", "constant/fvConstraints")
_WITHOUT_SOURCES = ("icoFoam", "nonNewtonianIcoFoam")


def read_sources(case: Case, solver: str) -> tuple[tuple[PorousZone, ...], list[str]]:
    """The porous zones, and warnings of all else."""
    zones, warnings = [], []
    present = [name for name in (*_MODEL_FILES, *_CONSTRAINT_FILES) if locate(case.path / name)]
    for name in present:
        try:
            entries = read_dictionary(case.path / name, case.path)
        except FoamromError as error:
            warnings.append(f"{UNCHECKED} {error}")
            continue
        is_read = name == present[0] and name in _MODEL_FILES and solver not in _WITHOUT_SOURCES
        lacking = []
        for label, source in active_entries(entries.get("options", entries)).items():
            if not is_read or word_of(source, "type") not in POROSITY_TYPES:
                lacking.append(label)
                continue
            try:
                zone, has_forchheimer = read_porosity(source, case)
            except (ValueError, FoamromError) as error:
                lacking.append(f"{label}, since {str(error).rstrip('.')}")
                continue
            zones.append(zone)
            if has_forchheimer:
                lacking.append(f"the Forchheimer part of {label}")
        if lacking:
            warnings.append(f"{name} has sources or constraints that the model lacks: {', '.join(lacking)}.")
    return tuple(zones), warnings


def active_entries(entries: Any) -> Entries:
    """The sub-dictionaries that are not switched off, by name and type, and the included templates."""
    return {
        f"{name} ({word_of(entry, 'type')})" if word_of(entry, "type") else name: entry
        for name, entry in (entries.items() if isinstance(entries, dict) else ())
        if name.startswith("#") or (isinstance(entry, dict) and as_switch(entry.get("active")) is not False)
    }
