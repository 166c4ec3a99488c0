"""Boundary conditions that follow a table over time, and so need no compiler."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from foamrom.arrays import Floats
from foamrom.openfoam.case.field import PatchField
from foamrom.openfoam.case.poly_mesh import Patch
from foamrom.openfoam.names import PRESSURE, VELOCITY
from foamrom.openfoam.syntax.foam_file import entries_text
from foamrom.openfoam.syntax.units import Dimensions
from foamrom.openfoam.syntax.values import as_vector, is_number, word_of

#: Stands for a subdomain's own part of the profile, over its largest speed.
PROFILE = "<profile>"
# What a condition needs beside its `Quantity`.
_SETTINGS = ("type", "extrapolateProfile", "profile", "rho", "rhoInlet", "rpm", "origin", "axis")
# Two patterns of velocities are the same if they differ by less than this share.
_SAME_SHAPE = 0.02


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
    #: The field that `pressure` is of, its unit, and the density in it: 1 where it is kinematic.
    pressure_field: str = PRESSURE
    pressure_unit: str = "m²/s²"
    density: float = 1.0

    def pressure_level(self, is_total: bool) -> float:
        density = self.density if is_total else 0.0
        return float(total_pressures(self.pressures, self.velocities, self.areas, density).mean())


@dataclass(frozen=True, eq=False)
class Quantity:
    """What a condition is given under `key`, in place of a velocity. Drives and a model's inputs both count in it."""

    key: str
    name: str
    unit: str
    #: Its value is the product of the faces' velocities with `weights` (faces, 3), over `divisor`.
    weights: Floats
    divisor: float

    def of(self, velocities: Floats) -> Floats:
        """From (..., faces, 3)."""
        return velocities.reshape(*velocities.shape[:-2], -1) @ self.weights.ravel() / self.divisor


@dataclass(frozen=True, eq=False)
class Drive:
    """One value of one patch's condition, made to vary about `centre`."""

    patch: str
    field: str
    what: str  # For messages, with its unit.
    centre: float
    #: Whether it changes the flow through the whole domain, as an inlet does and an actuator does not.
    is_inflow: bool
    #: The condition's fixed entries, and the key of the one that follows the table.
    entries: str
    key: str
    #: The faces' velocities for a unit of the value. A pressure has none.
    shape: Floats | None = None
    quantity: Quantity | None = None
    #: For a vector: its value is `offset` plus `direction` times the input.
    direction: list[float] | None = None
    offset: list[float] | None = None
    #: Whether it takes no table, and so has one value for a whole run.
    is_held: bool = False

    @property
    def name(self) -> str:
        return self.patch

    @property
    def unit(self) -> str:
        return self.what.partition(" in ")[2] or "1"

    @property
    def place(self) -> str:
        """For messages."""
        return f"patch {self.patch}"

    def measure(self, state: PatchState) -> float:
        """The value that the patch shows."""
        if self.quantity:
            return float(self.quantity.of(state.velocities))
        if self.shape is not None:
            return float(np.sum(state.velocities * self.shape) / np.sum(self.shape**2))
        return state.pressure_level(self.key == "p0")

    def continuing(self, state: PatchState) -> "Drive":
        """From another time of the same patch."""
        centre = self.measure(state)
        if self.direction is None:
            return replace(self, centre=centre)
        offset = state.velocities.mean(axis=0) - centre * np.array(self.direction)
        return replace(self, centre=centre, offset=offset.tolist())

    def condition(self, table: str, is_com: bool) -> str:
        """`table` is the file's path in the case."""
        return f"{self.entries} {table_entry(self.key, table, is_com)}"

    def table(self, times: Floats, values: Floats, others: Sequence[tuple["Drive", Floats]] = ()) -> str:
        """`others` drive further components of the same vector."""
        if self.direction:
            vectors = np.add(self.offset or 0.0, np.outer(values, self.direction))
            for other, amounts in others:
                vectors += np.outer(amounts - vectors @ np.array(other.direction), np.array(other.direction))
            cells = list(map(_vector, vectors))
        else:
            cells = [f"{value:.10g}" for value in values]
        return "(\n" + "".join(f"({time:.12g} {cell})\n" for time, cell in zip(times, cells, strict=True)) + ")\n"


def table_entry(key: str, table: str, is_com: bool) -> str:
    file = f'file "$FOAM_CASE/{table}";'
    return f"{key} tableFile; {key}Coeffs {{ {file} }}" if is_com else f"{key} {{ type table; {file} }}"


def choose_drive(state: PatchState, stream: Floats, direction: Sequence[float] | None) -> Drive:
    """What there is to vary on a patch. `stream` is the mean velocity in the domain. A ValueError says why nothing."""
    if not state.fixes_velocity:
        return _pressure_drive(state)
    if quantity := stated_quantity(state.velocity, state.centres, state.areas):
        return _stated_drive(state, state.velocity, quantity)
    at_rest = np.abs(state.velocities).max() <= 1e-9 * np.abs(stream).max()
    if at_rest and not direction and state.patch.type == "wall" and (axis := _axis_of_revolution(state)):
        entries = {"type": "rotatingWallVelocity", "origin": axis[0].tolist(), "axis": axis[1].tolist()}
        return _stated_drive(state, PatchField("", None, entries), _rotation(*axis, state.centres, state.areas))
    mean = state.velocities.mean(axis=0)
    if np.abs(state.velocities - mean).max() > 1e-4 * np.abs(mean).max() and not at_rest:
        return _profile_drive(state, state.velocities)
    along = _direction(state, stream, direction, at_rest)
    centre = float(mean @ along)
    passes_through = abs(mean @ state.areas.sum(axis=0)) > 0.1 * np.linalg.norm(mean) * np.abs(state.areas).sum()
    return Drive(
        state.patch.name,
        VELOCITY,
        f"velocity along {_vector(along)} in m/s",
        centre,
        bool(passes_through and not at_rest),
        "type uniformFixedValue;",
        "uniformValue",
        np.broadcast_to(along, state.areas.shape),
        direction=along.tolist(),
        offset=(mean - centre * along).tolist(),
    )


def matching_drive(state: PatchState, stream: Floats, changes: Floats) -> tuple[Drive, Floats]:
    """The drive that moves the faces' velocities as a model's inputs do, and its change for a unit of each input.

    `changes` (inputs, faces, 3) are those of the velocities. A ValueError says that no one table can do it.
    """
    rows = changes.reshape(len(changes), -1)
    strongest = changes[np.linalg.norm(rows, axis=1).argmax()]
    mean = strongest.mean(axis=0)
    is_uniform = np.abs(strongest - mean).max() < _SAME_SHAPE * np.abs(mean).max()
    candidates = []
    with suppress(ValueError):
        candidates.append(choose_drive(state, stream, mean.tolist() if is_uniform else None))
    # Scaling a profile keeps nothing else that the patch has.
    if np.linalg.norm(_apart(state.velocities.ravel(), strongest)) <= _SAME_SHAPE * np.linalg.norm(state.velocities):
        candidates.append(_profile_drive(state, strongest))
    for drive in candidates:
        if drive.shape is not None and np.linalg.norm(_apart(rows, drive.shape)) < _SAME_SHAPE * np.linalg.norm(rows):
            return drive, rows @ drive.shape.ravel() / np.sum(drive.shape**2)
    raise ValueError("the training runs move its faces in a way that one table cannot")


def stated_quantity(condition: PatchField, centres: Floats, areas: Floats) -> Quantity | None:
    entries = condition.entries
    origin = as_vector(entries.get("origin"))
    axis = as_vector(entries.get("axis"))
    if condition.type == "rotatingWallVelocity" and origin and axis:
        return _rotation(np.array(origin), np.array(axis), centres, areas)
    if condition.type == "swirlFlowRateInletVelocity":
        return Quantity("flowRate", "flow rate", "m³/s", -areas, 1.0)
    if condition.type != "flowRateInletVelocity":
        return None
    if "meanVelocity" in entries:
        return Quantity("meanVelocity", "mean speed", "m/s", -areas, float(np.linalg.norm(areas, axis=1).sum()))
    if "volumetricFlowRate" in entries:
        return Quantity("volumetricFlowRate", "flow rate", "m³/s", -areas, 1.0)
    density = 1.0 if word_of(entries, "rho") == "none" else entries.get("rhoInlet")
    if "massFlowRate" in entries and is_number(density) and density > 0:
        return Quantity("massFlowRate", "mass flow rate", "kg/s", -areas, 1 / density)
    return None


def is_total_pressure(kind: str) -> bool:
    return "total" in kind.lower() or kind == "fanPressure"


def total_pressures(pressures: Floats, velocities: Floats, areas: Floats, density: float = 1.0) -> Floats:
    """As `totalPressure` has it: the dynamic part counts where the flow enters."""
    return pressures + (np.sum(velocities * areas, axis=-1) < 0) * density * np.sum(velocities**2, axis=-1) / 2


def _pressure_drive(state: PatchState) -> Drive:
    if not state.fixes_pressure or state.pressure is None:
        raise ValueError(f"it prescribes neither the velocity ({state.velocity.type}) nor the pressure")
    name = state.patch.name
    field = state.pressure_field
    what = f"{'pressure' if field == PRESSURE else field} in {state.pressure_unit}"
    is_total = is_total_pressure(state.pressure.type)
    level = state.pressure_level(is_total)
    if is_total:
        return Drive(name, field, f"total {what}", level, True, "type uniformTotalPressure;", "p0")
    return Drive(name, field, what, level, True, "type uniformFixedValue;", "uniformValue")


def pressure_unit(dimensions: Dimensions) -> str:
    return "Pa" if dimensions[0] else "m²/s²"


def _stated_drive(state: PatchState, condition: PatchField, quantity: Quantity) -> Drive:
    """The user's own condition, with a table for its quantity."""
    is_inflow = quantity.key != "omega"
    shape = quantity.weights
    if is_inflow:
        normals = state.areas / np.linalg.norm(state.areas, axis=1, keepdims=True)
        speeds = np.sum(state.velocities * normals, axis=1, keepdims=True)
        shape = speeds * normals if quantity.of(state.velocities) else normals
        shape = shape / quantity.of(shape)
    settings = entries_text({key: value for key, value in condition.entries.items() if key in _SETTINGS}, "")
    what = f"{quantity.name} in {quantity.unit}"
    centre = float(quantity.of(state.velocities))
    return Drive(state.patch.name, VELOCITY, what, centre, is_inflow, settings, quantity.key, shape, quantity)


def _rotation(origin: Floats, axis: Floats, centres: Floats, areas: Floats) -> Quantity:
    """Its weights are the velocities of `rotatingWallVelocity` at 1 rad/s."""
    turning = np.cross(axis / np.linalg.norm(axis), centres - origin)
    turning = turning - areas * (np.sum(turning * areas, axis=1) / np.sum(areas**2, axis=1))[:, None]
    return Quantity("omega", "omega", "rad/s", turning, turning.ravel() @ turning.ravel())


def _apart(rows: Floats, shape: Floats) -> Floats:
    """What is left of flat velocities without their multiple of `shape`."""
    flat = shape.ravel()
    return rows - np.multiply.outer(rows @ flat / (flat @ flat), flat)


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


def _profile_drive(state: PatchState, profile: Floats) -> Drive:
    """openfoam.com's `scaledFixedValue` keeps the shape. Its table is the largest speed."""
    shape = profile / np.linalg.norm(profile, axis=1).max()
    centre = float(np.sum(state.velocities * shape) / np.sum(shape**2))
    entries = f"type scaledFixedValue; refValue {{ type fixedValue; value {PROFILE}; }}"
    return Drive(state.patch.name, VELOCITY, "largest speed in m/s", centre, True, entries, "scale", shape)


def _direction(state: PatchState, stream: Floats, wanted: Sequence[float] | None, at_rest: bool) -> Floats:
    """A wall at rest slides along the stream, and any other patch at rest blows through itself.

    It points the way in which a model will count the input.
    """
    along = np.array(wanted) if wanted else state.velocities.mean(axis=0)
    if at_rest and not wanted:
        spread, directions = np.linalg.eigh(state.areas.T @ state.areas)
        along = directions[:, -1]
        if state.patch.type == "wall":
            if spread[1] > 1e-6 * spread[2]:
                raise ValueError("this wall is neither flat nor round. Give -direction to blow through it")
            along = stream - along * (along @ stream)
            along = along if along.any() else directions[:, 0]
    along = along / np.linalg.norm(along)
    if np.abs(along).max() > 1 - 1e-4:  # Along an axis, the input is that component itself.
        return np.abs(along).round()
    if at_rest:
        along = along * positive_sense(np.broadcast_to(along, state.areas.shape), state.areas)
    return along


def positive_sense(shape: Floats, areas: Floats) -> float:
    """1 or -1, for velocities that go both ways alike: into the domain, or else along their largest component."""
    flat = shape.ravel() / np.linalg.norm(shape)
    inflow = -flat @ areas.ravel()
    return float(np.sign(inflow if abs(inflow) > 1e-6 * np.abs(areas).max() else flat[np.abs(flat).argmax()]))


def _vector(values: Floats) -> str:
    return "(" + " ".join(f"{value:.10g}" for value in values) + ")"
