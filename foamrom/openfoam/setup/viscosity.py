"""The viscosity of a case."""

import math
from pathlib import Path
from typing import Any

from foamrom.errors import FoamromError
from foamrom.openfoam.case.directory import Case
from foamrom.openfoam.syntax.dictionary import read_dictionary
from foamrom.openfoam.syntax.files import locate
from foamrom.openfoam.syntax.units import KINEMATIC_VISCOSITY, to_si
from foamrom.openfoam.syntax.values import Unevaluated, Units, as_items, is_number

VISCOSITY_FILES = ("constant/physicalProperties", "constant/transportProperties")
_GIVE_NU = "Give the kinematic viscosity in m²/s as 'caseNu 1e-5;' in system/foamromDict."


def read_viscosity(case: Case) -> float:
    """The kinematic viscosity in m²/s."""
    paths = [path for name in VISCOSITY_FILES if (path := locate(case.path / name))]
    found = [nu for path in paths if (nu := _viscosity_in(path, case)) is not None]
    if found and not math.isclose(found[0], found[-1], rel_tol=1e-9):
        raise FoamromError(f"{paths[0]}: has nu = {found[0]:g}, but {paths[1].name} has {found[1]:g}. {_GIVE_NU}")
    if found:
        return found[0]
    if paths:
        raise FoamromError(f"{paths[0]}: has no constant viscosity 'nu'. {_GIVE_NU}")
    raise FoamromError(f"{case.path / 'constant'}: has no transportProperties or physicalProperties. {_GIVE_NU}")


def _viscosity_in(path: Path, case: Case) -> float | None:
    try:
        entries = read_dictionary(path, case.path)
    except FoamromError as error:
        raise FoamromError(f"{error} Mend the file, or bypass it. {_GIVE_NU}") from None
    for scope in (entries, entries.get("NewtonianCoeffs"), entries.get("constantCoeffs")):
        if isinstance(scope, dict) and "nu" in scope:
            return _viscosity_of(scope["nu"], path)
    return None


def _viscosity_of(entry: Any, path: Path) -> float:
    if isinstance(entry, Unevaluated):
        raise FoamromError(f"{path}: nu is needed, but {entry}. {_GIVE_NU}")
    items = list(as_items(entry))
    if len(items) > 1 and isinstance(items[0], str) and items[0].isidentifier():
        del items[0]  # The old spelling repeats the name.
    factor = 1.0
    if units := next((item for item in items if isinstance(item, Units)), None):
        items = [item for item in items if item is not units]
        known = to_si(units)
        if known is None or known[1] != KINEMATIC_VISCOSITY:
            raise FoamromError(f"{path}: nu has the units {units}, which are not known to be m²/s. {_GIVE_NU}")
        factor = known[0]
    if len(items) != 1 or not is_number(items[0]) or not 0 <= items[0] * factor < math.inf:
        found = " ".join(map(str, items))[:60]
        raise FoamromError(f"{path}: nu must be one number that is not negative, but is '{found}'. {_GIVE_NU}")
    return float(items[0] * factor)
