"""What the solvers call their fields. Code that works on whatever a state holds asks the block instead."""

from typing import Final

VELOCITY: Final = "U"
PRESSURE: Final = "p"
EDDY_VISCOSITY: Final = "nut"

#: The suffixes of a field's components, by their number.
COMPONENTS = {
    1: [""],
    3: list("xyz"),
    6: ["xx", "xy", "xz", "yy", "yz", "zz"],
    9: [a + b for a in "xyz" for b in "xyz"],
}
