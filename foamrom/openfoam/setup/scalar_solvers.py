"""The function objects scalarTransport and energyTransport, in the spellings of both forks.

A ValueError says why one of them gives the model no equation.
"""

import math
import re
from pathlib import Path
from typing import Any

from foamrom.openfoam.case.directory import Case
from foamrom.openfoam.case.zones import FLUX
from foamrom.openfoam.names import TEMPERATURE
from foamrom.openfoam.setup.forks import Release
from foamrom.openfoam.setup.function_objects import FROM_TEMPLATE, function_objects
from foamrom.openfoam.setup.quantities import read_constant, read_divisor, read_size
from foamrom.openfoam.setup.schemes import steady_scheme
from foamrom.openfoam.syntax.values import Entries, as_switch, word_of


def scalar_solvers(case_root: Path) -> dict[str, Entries]:
    """Those that are enabled, by name."""
    return {
        name: entries
        for name, entries in function_objects(case_root)[0].items()
        if word_of(entries, "type") in ("scalarTransport", "energyTransport")
        and as_switch(entries.get("enabled")) is not False
    }


def field_of(entries: Entries) -> str:
    """The first argument of #includeFunc names it too."""
    arguments = entries.get("fields")
    if isinstance(arguments, list) and len(arguments) == 1:
        return str(arguments[0])
    return word_of(entries, "field") or (TEMPERATURE if word_of(entries, "type") == "energyTransport" else "s")


def with_template(entries: Entries, release: Release) -> Entries:
    """With the entries of the template of the case's own fork, whichever is installed."""
    if not entries.get(FROM_TEMPLATE):
        return entries
    template: Entries = {"schemesField": "s", "D": 1e-9} if release.is_com else {"alphal": 1, "alphat": 1}
    return template | entries


def require_plain_transport(entries: Entries, case: Case, schemes: Entries) -> None:
    """The scalar must follow the flow at every step, up to the last time."""
    if scheme := steady_scheme(schemes, field_of(entries)):
        raise ValueError(f"it has the ddt scheme {scheme}, and so follows no time")
    if word_of(entries, "phi") not in ("", FLUX):
        raise ValueError(f"it is carried by {entries['phi']}, and not by the flow's {FLUX}")
    if word_of(entries, "phase") not in ("", "none"):
        raise ValueError("it is confined to one phase")
    control = word_of(entries, "executeControl") or "timeStep"
    if control not in ("timeStep", "always") or entries.get("executeInterval", 1) not in (0, 1):
        raise ValueError("executeControl or executeInterval has it solved at some steps only")
    end = read_constant(entries, "timeEnd" if "timeEnd" in entries else "endTime", "s", math.inf)
    if case.times and end < case.times[-1].value:
        raise ValueError(f"it is solved only up to time {end:g}")


def start_time(entries: Entries) -> float | None:
    return read_constant(entries, "timeStart" if "timeStart" in entries else "startTime", "s", 0.0) or None


def heat_capacity(entries: Entries) -> float | None:
    """Only energyTransport has one."""
    if word_of(entries, "type") != "energyTransport":
        return None
    return read_divisor(entries, "rhoInf", "kg/m^3") * read_divisor(entries, "Cp", "J/kg/K")


def read_diffusion(entries: Entries, release: Release, density: float, has_viscosity: bool) -> dict[str, Any]:
    """As the fields of a `Scalar`. Under a solver without a turbulence model, it finds no viscosity."""
    if capacity := heat_capacity(entries):
        turbulent = 1 / read_divisor(entries, "Prt", default=1.0)
        return {"diffusivity": read_size(entries, "kappa", "W/m/K") / capacity, "of_eddy_viscosity": turbulent}
    kind = word_of(entries, "diffusivity") or word_of(entries, "diffusion")
    if kind and not (release.is_com and "D" in entries):
        if kind == "viscosity":
            return {"of_viscosity": read_size(entries, "alphal"), "of_eddy_viscosity": read_size(entries, "alphat")}
        if kind not in ("none", "constant"):
            raise ValueError(f"the diffusivity {kind} is not known")
        return {"diffusivity": read_size(entries, "D", "m^2/s") if kind == "constant" else 0.0}
    if "D" in entries:  # With a flux of mass, it is in kg/m/s.
        return {"diffusivity": read_size(entries, "D", "m^2/s") / density}
    if (named := word_of(entries, "nut")) not in ("", "none"):
        if not re.fullmatch("nut(Mean.*)?", named):
            raise ValueError(f"it diffuses with the field {named}")
        return {"of_eddy_viscosity": 1.0}
    if not has_viscosity:
        return {"diffusivity": 0.0}
    return {
        "of_viscosity": read_size(entries, "alphaD", default=1.0),
        "of_eddy_viscosity": read_size(entries, "alphaDt", default=1.0),
    }
