"""Dimensions and units, as exponents ([0 2 -1 0 0 0 0]) or by name ([m^2/s], [cSt], [velocity])."""

import math
import re

import numpy as np

from foamrom.arrays import Floats
from foamrom.openfoam.syntax.values import Units

Dimensions = tuple[float, ...]
"""Exponents of kg, m, s, K, mol, A and cd."""

_BASES = (
    ("kg", "mass"),
    ("m", "length"),
    ("s", "time"),
    ("K", "temperature"),
    ("mol", "moles"),
    ("A", "current"),
    ("cd", "luminousIntensity"),
)
_DERIVED = {
    "dimless": "1",
    "area": "m^2",
    "volume": "m^3",
    "rate": "1/s",
    "velocity": "m/s",
    "acceleration": "m/s^2",
    "density": "kg/m^3",
    "force": "N",
    "energy": "J",
    "power": "W",
    "pressure": "Pa",
    "kinematicPressure": "m^2/s^2",
    "kinematicViscosity": "m^2/s",
    "dynamicViscosity": "Pa s",
    "volumetricFlux": "m^3/s",
    "specificEnergy": "m^2/s^2",
    "turbulentKineticEnergy": "m^2/s^2",
    "turbulentEpsilon": "m^2/s^3",
    "turbulentOmega": "1/s",
    "turbulentViscosity": "m^2/s",
    "N": "kg m/s^2",
    "J": "N m",
    "W": "J/s",
    "Pa": "N/m^2",
    "Hz": "1/s",
    "g": "1e-3 kg",
    "km": "1e3 m",
    "cm": "1e-2 m",
    "mm": "1e-3 m",
    "um": "1e-6 m",
    "ft": "0.3048 m",
    "in": "0.0254 m",
    "ms": "1e-3 s",
    "us": "1e-6 s",
    "min": "60 s",
    "h": "3600 s",
    "hr": "3600 s",
    "St": "1e-4 m^2/s",
    "cSt": "1e-6 m^2/s",
    "P": "0.1 Pa s",
    "cP": "1e-3 Pa s",
    "kPa": "1e3 Pa",
    "MPa": "1e6 Pa",
    "bar": "1e5 Pa",
    "atm": "101325 Pa",
}
_NUMBER = r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"
_FACTOR = re.compile(rf"\s*([*/]?)\s*(\([^()]*\)|[A-Za-z]+|{_NUMBER})(?:\s*\^\s*({_NUMBER}))?\s*")
_LONGEST = 200

KINEMATIC_VISCOSITY: Dimensions = (0, 2, -1, 0, 0, 0, 0)


def to_si(units: Units) -> tuple[float, Dimensions] | None:
    """The factor to SI and the dimensions; None if the units are not known."""
    if len(units.text) > _LONGEST:
        return None
    words = units.text.split()
    if len(words) in (5, 7) and all(re.fullmatch(_NUMBER, word) for word in words):
        factor, exponents = 1.0, np.array([*words, 0, 0][:7], float)
    else:
        try:
            with np.errstate(all="ignore"):
                factor, exponents = _product(units.text)
        except (ValueError, ArithmeticError):
            return None
    if not (0 < factor < math.inf and np.isfinite(exponents).all()):
        return None
    return factor, tuple(int(power) if power.is_integer() else power for power in exponents.tolist())


def _product(text: str) -> tuple[float, Floats]:
    factor, exponents, position = 1.0, np.zeros(7), 0
    while position < len(text):
        found = _FACTOR.match(text, position)
        if not found:
            raise ValueError(text)
        power = float(found[3] or 1) * (-1 if found[1] == "/" else 1)
        scale, dimensions = _single(found[2])
        factor, exponents, position = (
            factor * math.pow(scale, power),
            exponents + power * dimensions,
            found.end(),
        )
    return factor, exponents


def _single(name: str) -> tuple[float, Floats]:
    if name.startswith("(") or name in _DERIVED:
        return _product(_DERIVED.get(name, name[1:-1]))
    exponents = np.array([name in names for names in _BASES], float)
    return 1.0 if exponents.any() else float(name), exponents
