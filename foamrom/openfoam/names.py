"""What the solvers call their fields. Code that works on whatever a state holds asks the block instead."""

from typing import Final

VELOCITY: Final = "U"
PRESSURE: Final = "p"
EDDY_VISCOSITY: Final = "nut"
