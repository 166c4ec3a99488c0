"""A porous zone, as `explicitPorositySource` and openfoam.org's `porosityForce` set it up."""

from dataclasses import dataclass

import numpy as np

from foamrom.arrays import Floats
from foamrom.openfoam.case.directory import Case
from foamrom.openfoam.case.zones import matching_zones
from foamrom.openfoam.setup.frames import read_frame
from foamrom.openfoam.syntax.units import to_si
from foamrom.openfoam.syntax.values import Entries, Units, as_items, as_vector, coefficients_of, word_of

POROSITY_TYPES = ("explicitPorositySource", "porosityForce")


@dataclass(frozen=True)
class PorousZone:
    cell_zones: tuple[str, ...]
    #: Darcy's D in 1/m², in the mesh's axes.
    resistance: list[list[float]]


def read_porosity(source: Entries, case: Case) -> tuple[PorousZone, bool]:
    """The zone, and whether it also has a Forchheimer part. A ValueError says why it is no Darcy term."""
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
    darcy, forchheimer = _resistances(values, "d", -2), _resistances(values, "f", -1)
    axes = np.eye(3) if np.ptp(darcy) == 0 else read_frame(values.get("coordinateSystem"), case).axes
    return PorousZone(names, (axes * darcy @ axes.T).tolist()), bool(forchheimer.any())


def _resistances(entries: Entries, key: str, power_of_length: int) -> Floats:
    items = as_items(entries.get(key))
    vector = next(filter(None, map(as_vector, items)), None)
    known = next((to_si(item) for item in items if isinstance(item, Units)), (1.0, (0, power_of_length)))
    if vector is None or known is None or known[1][:2] != (0, power_of_length):
        raise ValueError(f"its {key} cannot be read")
    values = known[0] * np.array(vector)
    # In OpenFOAM a negative component is a multiple of the largest.
    return np.where(values < 0, -values * max(values.max(), 0.0), values)
