"""The cell zones of a mesh."""

from collections.abc import Sequence

import numpy as np

from foamrom.arrays import Ints
from foamrom.errors import FoamromError
from foamrom.openfoam.case.directory import Case
from foamrom.openfoam.syntax.values import Entries, matches


def matching_zones(case: Case, pattern: str) -> tuple[str, ...]:
    """The zones whose name or group fits. Every subdomain lists all of them."""
    return tuple(
        name
        for name, entries in _zones(case, 0).items()
        if any(matches(pattern, str(word)) for word in (name, *entries.get("inGroups", ())))
    )


def zone_cells(case: Case, subdomain: int, names: Sequence[str], cell_count: int) -> Ints:
    """The subdomain's cells that lie in any of the zones, rising."""
    zones, parts = _zones(case, subdomain), []
    for name in names:
        listed = zones.get(name, {}).get("cellLabels")
        labels = np.asarray([] if isinstance(listed, int) and not listed else listed)
        if labels.ndim != 1 or (
            labels.size and (labels.dtype.kind != "i" or not 0 <= labels.min() <= labels.max() < cell_count)
        ):
            raise FoamromError(
                f"{case.copy.require(subdomain, *case.mesh_places('cellZones'))}: the zone {name} is missing or "
                "does not fit the mesh. Make the zone again, with topoSet."
            )
        parts.append(labels.astype(np.int64))
    return np.unique(np.concatenate(parts))


def _zones(case: Case, subdomain: int) -> dict[str, Entries]:
    source = case.copy.find(subdomain, *case.mesh_places("cellZones"))
    listed = source.read_named_list("zones") if source else ()
    return {str(name): entries for name, entries in listed if isinstance(entries, dict)}
