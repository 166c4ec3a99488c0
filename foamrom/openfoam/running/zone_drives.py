"""The speed of a rotating zone, made to follow a table; and what an SRF case can only hold for a whole run."""

from dataclasses import dataclass
from functools import reduce

import numpy as np

from foamrom.arrays import Floats
from foamrom.openfoam.names import VELOCITY
from foamrom.openfoam.running.drives import Drive, table_entry
from foamrom.openfoam.setup.rotation import SRF_FILE, RotatingZone


@dataclass(frozen=True, eq=False, kw_only=True)
class ZoneDrive(Drive):
    #: In the case that the run starts from.
    zone: RotatingZone

    @classmethod
    def of(cls, zone: RotatingZone, time: float) -> "ZoneDrive":
        speed = float(zone.speeds(time))
        is_held = zone.stated.file == SRF_FILE  # No release takes a function of time there.
        return cls("", VELOCITY, "speed in rad/s", speed, True, "", zone.stated.key, is_held=is_held, zone=zone)

    @property
    def name(self) -> str:
        return self.zone.name

    @property
    def place(self) -> str:
        return f"zone {self.name}"

    def amendment(self, table: str, first: float, is_com: bool) -> str:
        """What to append to the zone's file, for a table at this path in the case that begins with this speed."""
        changes = [f"{self.key} {first / self.zone.stated.unit:.12g};"]
        if not self.is_held:  # A dictionary would be merged with the user's, so numbers replace those first.
            changes += [f"{self.key}Coeffs 0;"] if is_com else []
            changes.append(table_entry(self.key, table, is_com))
        way = self.zone.stated.keys[::-1]
        return "\n".join(reduce(lambda inner, key: f"{key}\n{{\n{inner}\n}}", way, change) for change in changes)

    def table(self, times: Floats, values: Floats, others: object = ()) -> str:
        """The solver's angle is the integral from time 0, and openfoam.com's fails beyond the rows.

        So two rows before the start bring it to the angle that the mesh has there, and one more follows the end.
        """
        rows = [*zip(times, values, strict=True), (2 * times[-1] - times[0], values[-1])]
        if self.zone.moves_mesh and (start := times[0]) > 0:
            lacking = float(self.zone.angles(start)) - start * values[0]
            rows = [(0.0, values[0] + 4 * lacking / start), (start / 2, values[0]), *rows]
        return "(\n" + "".join(f"({time:.16g} {speed / self.zone.stated.unit:.16g})\n" for time, speed in rows) + ")\n"


@dataclass(frozen=True, eq=False)
class HeldInlet(Drive):
    """`SRFVelocity`, whose `inletValue` is a plain vector."""

    def held_condition(self, value: float) -> str:
        vector = np.add(self.offset or 0.0, np.multiply(value, self.direction or 0.0))
        return f"type SRFVelocity; relative no; inletValue uniform ({' '.join(map(repr, vector.tolist()))});"
