"""What a case keeps beside its cell fields: its cell and face zones, and the flux."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from foamrom.arrays import Floats, Ints
from foamrom.errors import FoamromError
from foamrom.openfoam.case.directory import Case
from foamrom.openfoam.case.field import face_values
from foamrom.openfoam.case.folders import Time
from foamrom.openfoam.case.poly_mesh import MeshLayout
from foamrom.openfoam.case.source import Source
from foamrom.openfoam.syntax.parser import Parser
from foamrom.openfoam.syntax.values import Entries, as_switch, look_up, matches

FLUX = "phi"
#: A cellSet serves as a zone whose name is its path in the mesh's folder.
SETS = "sets/"


def matching_zones(case: Case, pattern: str) -> tuple[str, ...]:
    """The zones whose name or group fits. Every subdomain lists all of them."""
    return tuple(
        name
        for name, entries in _zones(case, 0, "cellZones").items()
        if any(matches(pattern, str(word)) for word in (name, *entries.get("inGroups", ())))
    )


def stored_set(case: Case, name: str) -> str | None:
    """The cellSet's name as a zone, if every subdomain stores it."""
    places = case.mesh_places(SETS + name)
    is_stored = name and all(case.copy.find(subdomain, *places) for subdomain in range(case.subdomains))
    return SETS + name if is_stored else None


def zone_cells(case: Case, subdomain: int, names: Sequence[str], cell_count: int) -> Ints:
    """The subdomain's cells that lie in any of the zones, rising."""
    zones = _zones(case, subdomain, "cellZones")
    parts = []
    for name in names:
        is_set = name.startswith(SETS)
        source = case.copy.require(subdomain, *case.mesh_places(name if is_set else "cellZones"))
        listed = _set_labels(source) if is_set else zones.get(name, {}).get("cellLabels")
        labels = np.asarray([] if isinstance(listed, int) and not listed else listed)
        if labels.ndim != 1 or (
            labels.size and (labels.dtype.kind != "i" or not 0 <= labels.min() <= labels.max() < cell_count)
        ):
            raise FoamromError(
                f"{source}: the zone {name} is missing or does not fit the mesh. Make the zone again, with topoSet."
            )
        parts.append(labels.astype(np.int64))
    return np.unique(np.concatenate(parts))


def _set_labels(source: Source) -> list[Any]:
    """They are text, also in a binary file."""
    scanner, _ = source.open()
    scanner.accept("number")
    return Parser(scanner, source.path, source.case_root).read_list(scanner.expect("(", "the '(' of the list of cells"))


def face_zones(case: Case, subdomain: int = 0) -> dict[str, Entries]:
    return _zones(case, subdomain, "faceZones")


def read_face_zones(case: Case, subdomain: int, names: Sequence[str], face_count: int) -> tuple[Ints, Floats]:
    """Their faces, and -1 for each that is flipped."""
    zones = face_zones(case, subdomain)
    labels: list[int] = []
    signs = []
    for name in names:
        faces, flips = (_items(zones.get(name, {}).get(key, -1)) for key in ("faceLabels", "flipMap"))
        if len(faces) != len(flips) or not all(isinstance(face, int) and 0 <= face < face_count for face in faces):
            raise FoamromError(f"{case.path}: the face zone {name} does not fit the mesh. Make it again, with topoSet.")
        labels += faces
        signs += [-1.0 if as_switch(flip) else 1.0 for flip in flips]
    return np.array(labels, np.int64), np.array(signs)


def _zones(case: Case, subdomain: int, file: str) -> dict[str, Entries]:
    source = case.copy.find(subdomain, *case.mesh_places(file))
    listed = source.read_named_list("zones") if source else ()
    return {str(name): entries for name, entries in listed if isinstance(entries, dict)}


def _items(listed: Any) -> list[Any]:
    """An empty list may be written as its length alone."""
    return [] if isinstance(listed, int) and not listed else np.ravel(listed).tolist()


def read_flux(case: Case, subdomain: int, time: Time, layout: MeshLayout) -> Floats:
    """Shape (faces, 1), with zeros on the empty ones."""
    source = case.copy.require(subdomain, f"{time.name}/{FLUX}")
    entries = source.read_entries()[0]
    flux = np.zeros((max(patch.start + patch.size for patch in layout.patches), 1))
    inner_count = min(patch.start for patch in layout.patches)
    try:
        flux[:inner_count] = face_values(entries["internalField"], inner_count, 1)
        for patch in layout.patches:
            if patch.size and patch.type != "empty":
                values = look_up(entries["boundaryField"], patch.name)["value"]
                flux[patch.start : patch.start + patch.size] = face_values(values, patch.size, 1)
    except (KeyError, TypeError, FoamromError):
        raise FoamromError(
            f"{source}: does not hold a flux for each face of the mesh. Restore the file, or delete it."
        ) from None
    return flux
