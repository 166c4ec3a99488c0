"""A thermophysical model whose density is constant or Boussinesq's, as the constants of an incompressible flow.

A ValueError says what is wrong with an entry.
"""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from foamrom.arrays import Floats
from foamrom.errors import FoamromError
from foamrom.openfoam.case.directory import Case
from foamrom.openfoam.names import PRESSURE, TEMPERATURE
from foamrom.openfoam.setup.quantities import read_constant, read_divisor, read_size
from foamrom.openfoam.syntax.files import locate
from foamrom.openfoam.syntax.parser import read_dictionary
from foamrom.openfoam.syntax.units import Dimensions, to_si
from foamrom.openfoam.syntax.values import Entries, Units, as_items, word_of

_DENSITIES = {"Boussinesq": "rho0", "rhoConst": "rho"}
_CAPACITIES = {"hConst": "Cp", "eConst": "Cv"}
_ATMOSPHERE = 1e5


@dataclass(frozen=True)
class Fluid:
    #: Within the case.
    file: str
    entries: Entries

    def kind(self, part: str) -> str:
        return word_of(self.entries.get("thermoType"), part)

    def _constants(self, part: str) -> Entries:
        mixture = self.entries.get("mixture")
        constants = mixture.get(part) if isinstance(mixture, dict) else None
        return constants if isinstance(constants, dict) else {}

    @property
    def compressibility(self) -> str | None:
        """Why it is no incompressible fluid."""
        if (state := self.kind("equationOfState")) not in _DENSITIES:
            stated = f"the equation of state {state}" if state else "no equation of state that foamrom knows"
            return f"{self.file} has {stated}, where only Boussinesq and rhoConst keep the fluid's volume"
        if self.kind("mixture") != "pureMixture":
            return f"{self.file} has the mixture {self.kind('mixture')}, and not one pure fluid"
        return None

    @property
    def density(self) -> float:
        return read_divisor(self._constants("equationOfState"), _DENSITIES[self.kind("equationOfState")], "kg/m^3")

    @property
    def expansion(self) -> float:
        is_constant = self.kind("equationOfState") == "rhoConst"
        return 0.0 if is_constant else read_constant(self._constants("equationOfState"), "beta", "1/K")

    @property
    def reference(self) -> float:
        return read_constant(self._constants("equationOfState"), "T0", "K") if self.expansion else 0.0

    @property
    def viscosity(self) -> float:
        """The kinematic one."""
        self._require_constant_transport()
        return read_size(self._constants("transport"), "mu", "kg/m/s") / self.density

    @property
    def energy(self) -> str:
        """The variable that the solver solves for."""
        return "e" if "InternalEnergy" in self.kind("energy") else "h"

    def heat_capacity(self, case: Case, is_com: bool) -> float | None:
        """The heat that warms a cubic metre by one kelvin in the solver's equation. None if it is not constant."""
        if self.kind("thermo") not in _CAPACITIES:
            return None
        work = self._work(case) if self.energy == "e" else 0.0
        return self.density * (self._slope(case, is_com) + work)

    def diffusing_share(self, case: Case, is_com: bool, conducts_by_temperature: bool) -> float:
        """The temperature diffuses with this times (ν/Pr + ν_t/Prt).

        It is below 1 where the solver has an expanding fluid work against the whole pressure: 0.7 for air.
        """
        if (capacity := self.heat_capacity(case, is_com)) is None:
            raise ValueError(f"its thermo is {self.kind('thermo')}, so the heat capacity is not constant")
        return self.density * (self._specific_heat if conducts_by_temperature else self._slope(case, is_com)) / capacity

    def diffusion(self, share: float) -> dict[str, Any]:
        """The molecular part, as the fields of a `Scalar`."""
        self._require_constant_transport()
        constants = self._constants("transport")
        if "kappa" in constants and "Pr" not in constants:
            return {"diffusivity": share * read_size(constants, "kappa", "W/m/K") / self.density / self._specific_heat}
        return {"of_viscosity": share / read_divisor(constants, "Pr")}

    def largest_density_change(self, case: Case) -> float:
        """At the last time, over the density that the model takes."""
        parts = _last_values(case, TEMPERATURE) if self.expansion else ()
        return abs(self.expansion) * max((np.abs(part - self.reference).max(initial=0.0) for part in parts), default=0)

    @property
    def _specific_heat(self) -> float:
        return read_divisor(self._constants("thermodynamics"), _CAPACITIES[self.kind("thermo")], "J/kg/K")

    def _slope(self, case: Case, is_com: bool) -> float:
        """Of the solved energy over T. h is e + p/ρ, and openfoam.com's hConst leaves that part out of h."""
        parts = (self.energy == "h") - (is_com and self.kind("thermo") == "hConst")
        return self._specific_heat + (parts * self._work(case) if parts else 0.0)

    def _work(self, case: Case) -> float:
        """p d(1/ρ)/dT. The level of p is rounded, so that runs agree on it."""
        if not self.expansion:
            return 0.0
        level = next((float(np.mean(part)) for part in _last_values(case, PRESSURE) if part.size), _ATMOSPHERE)
        return round(level, -3) * self.expansion / self.density

    def _require_constant_transport(self) -> None:
        if self.kind("transport") != "const":
            raise ValueError(f"its transport is {self.kind('transport')}, so the viscosity depends on the temperature")


def find_fluid(case: Case, solver: str = "") -> Fluid | None:
    """None also where a kinematic pressure shows that the solver did not read the file."""
    fluid = _stated_fluid(case)
    # A compressible one is passed over only for the solver whose cases are often made from compressible ones.
    is_solved = any(time.value for time in case.times)
    may_be_left_over = fluid and is_solved and (not fluid.compressibility or "Boussinesq" in solver)
    return None if may_be_left_over and pressure_is_in_pascal(case) is False else fluid


def _stated_fluid(case: Case) -> Fluid | None:
    with suppress(FoamromError):  # Whoever reads the viscosity from it says so.
        if locate(case.path / (name := "constant/physicalProperties")):
            entries = read_dictionary(case.path / name, case.path)
            if "thermoType" in entries:
                return Fluid(name, entries)
    if locate(case.path / (name := "constant/thermophysicalProperties")):
        return Fluid(name, read_dictionary(case.path / name, case.path))
    return None


def pressure_is_in_pascal(case: Case) -> bool | None:
    """None if the last time does not tell."""
    dimensions = stored_dimensions(case, PRESSURE)
    return None if dimensions is None else dimensions[0] != 0


def stored_dimensions(case: Case, name: str) -> Dimensions | None:
    """At the last time."""
    units = _last_entries(case, name, 0).get("dimensions")
    known = to_si(units) if isinstance(units, Units) else None
    return known[1] if known else None


def _last_values(case: Case, name: str) -> Iterator[Floats]:
    """In the cells of each subdomain."""
    for subdomain in range(case.subdomains):
        values = as_items(_last_entries(case, name, subdomain).get("internalField"))[-1]
        if isinstance(values, int | float | list | np.ndarray):
            yield np.ravel(values)


def _last_entries(case: Case, name: str, subdomain: int) -> Entries:
    source = case.copy.find(subdomain, f"{case.times[-1].name}/{name}") if case.times else None
    with suppress(FoamromError):  # A damaged file is reported by whoever needs its values.
        return source.read_entries()[0] if source else {}
    return {}
