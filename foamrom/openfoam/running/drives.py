"""Boundary conditions that follow a table over time, and so need no compiler."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from foamrom.arrays import Floats
from foamrom.openfoam.case.field import PatchField
from foamrom.openfoam.case.poly_mesh import Patch
from foamrom.openfoam.syntax.foam_file import entries_text
from foamrom.openfoam.syntax.values import Entries, as_vector

#: Stands for a subdomain's own part of the profile, over its largest speed.
PROFILE = "<profile>"


@dataclass(frozen=True)
class Drive:
    """One value of one patch's condition, made to vary about `centre`."""

    patch: str
    field: str  # U or p
    what: str  # For messages, with its unit.
    centre: float
    #: Whether it changes the flow through the whole domain, as an inlet does and an actuator does not.
    is_inflow: bool
    #: The condition's fixed entries, and the key of the one that follows the table.
    entries: str
    key: str
    #: For a vector: its value is `offset` plus `direction` times the input.
    direction: list[float] | None = None
    offset: list[float] | None = None

    def condition(self, table: str, is_com: bool) -> str:
        """`table` is the file's path in the case."""
        file = f'file "$FOAM_CASE/{table}";'
        source = (
            f"{self.key} tableFile; {self.key}Coeffs {{ {file} }}" if is_com else f"{self.key} {{ type table; {file} }}"
        )
        return f"{self.entries} {source}"

    def table(self, times: Floats, values: Floats) -> str:
        cells = [f"{value:.10g}" for value in values]
        if self.direction:
            cells = [_vector(np.add(self.offset or 0.0, np.multiply(value, self.direction))) for value in values]
        return "(\n" + "".join(f"({time:.12g} {cell})\n" for time, cell in zip(times, cells, strict=True)) + ")\n"


@dataclass(frozen=True, eq=False)
class PatchState:
    """A whole patch at the time that a run starts from."""

    patch: Patch
    velocity: PatchField
    pressure: PatchField | None
    #: By face.
    centres: Floats
    areas: Floats
    velocities: Floats
    pressures: Floats
    #: Whether the velocity is prescribed, and whether the pressure is.
    fixes_velocity: bool
    fixes_pressure: bool


def choose_drive(state: PatchState, stream: Floats, direction: Sequence[float] | None) -> Drive:
    """What there is to vary on a patch. `stream` is the mean velocity in the domain. A ValueError says why nothing."""
    name, kind, entries, values = state.patch.name, state.velocity.type, state.velocity.entries, state.velocities
    if not state.fixes_velocity:
        if not state.fixes_pressure or state.pressure is None:
            raise ValueError(f"it prescribes neither the velocity ({kind}) nor the pressure")
        if "total" in state.pressure.type.lower():
            total = float(np.mean(total_pressures(state.pressures, values, state.areas)))
            return Drive(name, "p", "total pressure in m²/s²", total, True, "type uniformTotalPressure;", "p0")
        level = float(state.pressures.mean())
        return Drive(name, "p", "pressure in m²/s²", level, True, "type uniformFixedValue;", "uniformValue")
    if kind == "flowRateInletVelocity" and "volumetricFlowRate" in entries:
        kept = entries_text(
            {key: entries[key] for key in ("type", "extrapolateProfile", "profile") if key in entries}, ""
        )
        return Drive(
            name, "U", "flow rate in m³/s", -float(np.sum(values * state.areas)), True, kept, "volumetricFlowRate"
        )
    at_rest = np.abs(values).max() <= 1e-9 * np.abs(stream).max()
    axis = own_axis(entries) if kind == "rotatingWallVelocity" else None
    if axis := axis or (
        _axis_of_revolution(state) if at_rest and not direction and state.patch.type == "wall" else None
    ):
        shape = turning_velocities(*axis, state.centres, state.areas)
        kept = f"type rotatingWallVelocity; origin {_vector(axis[0])}; axis {_vector(axis[1])};"
        return Drive(
            name, "U", "omega in rad/s", float(np.sum(values * shape) / np.sum(shape**2)), False, kept, "omega"
        )
    mean = values.mean(axis=0)
    if np.abs(values - mean).max() > 1e-4 * np.abs(mean).max() and not at_rest:
        return _profile_drive(state)
    along = _direction(state, stream, np.array(direction) if direction else None if at_rest else mean)
    centre = float(mean @ along)
    is_inflow = (
        not at_rest and abs(mean @ state.areas.sum(axis=0)) > 0.1 * np.linalg.norm(mean) * np.abs(state.areas).sum()
    )
    what, offset = f"velocity along {_vector(along)} in m/s", (mean - centre * along).tolist()
    return Drive(
        name, "U", what, centre, bool(is_inflow), "type uniformFixedValue;", "uniformValue", along.tolist(), offset
    )


def total_pressures(pressures: Floats, velocities: Floats, areas: Floats) -> Floats:
    """As `totalPressure` has it: the dynamic part counts where the flow enters."""
    return pressures + (np.sum(velocities * areas, axis=-1) < 0) * np.sum(velocities**2, axis=-1) / 2


def turning_velocities(origin: Floats, axis: Floats, centres: Floats, areas: Floats) -> Floats:
    """Those of `rotatingWallVelocity` at 1 rad/s."""
    turning = np.cross(axis / np.linalg.norm(axis), centres - origin)
    return turning - areas * (np.sum(turning * areas, axis=1) / np.sum(areas**2, axis=1))[:, None]


def own_axis(entries: Entries) -> tuple[Floats, Floats] | None:
    origin, axis = as_vector(entries.get("origin")), as_vector(entries.get("axis"))
    return (np.array(origin), np.array(axis)) if origin and axis else None


def _axis_of_revolution(state: PatchState) -> tuple[Floats, Floats] | None:
    """An axis along x, y or z about which the wall can turn within itself."""
    normals = state.areas / np.linalg.norm(state.areas, axis=1, keepdims=True)
    for axis in np.eye(3)[::-1]:
        across = np.cross(normals, axis)
        origin, _, rank, _ = np.linalg.lstsq(across, np.sum(across * state.centres, axis=1), rcond=1e-6)
        turning = np.cross(axis, state.centres - origin)
        if rank == 2 and np.abs(np.sum(turning * normals, axis=1)).max() < 0.02 * np.abs(turning).max():
            return origin.round(9) + 0.0, axis
    return None


def _profile_drive(state: PatchState) -> Drive:
    """openfoam.com's `scaledFixedValue` keeps the shape. Its table is the largest speed."""
    largest = float(np.linalg.norm(state.velocities, axis=1).max())
    entries = f"type scaledFixedValue; refValue {{ type fixedValue; value {PROFILE}; }}"
    return Drive(state.patch.name, "U", "largest speed in m/s", largest, True, entries, "scale")


def _direction(state: PatchState, stream: Floats, given: Floats | None) -> Floats:
    """A wall at rest slides along the stream, and any other patch at rest blows through itself."""
    if given is None:
        spread, directions = np.linalg.eigh(state.areas.T @ state.areas)
        given = directions[:, -1]
        if state.patch.type == "wall":
            if spread[1] > 1e-6 * spread[2]:
                raise ValueError("this wall is neither flat nor round. Give -direction to blow through it")
            given = stream - given * (given @ stream)
            given = given if given.any() else directions[:, 0]
        given = given * np.sign(given[np.abs(given).argmax()])
    along = given / np.linalg.norm(given)
    # Along an axis, the input is that component itself.
    return np.abs(along).round() if np.abs(along).max() > 1 - 1e-4 else along


def _vector(values: Floats) -> str:
    return "(" + " ".join(f"{value:.10g}" for value in values) + ")"
