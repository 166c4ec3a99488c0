"""Which output or input of a model each measured column is. Collective."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import groupby

import numpy as np

from foamrom.arrays import Floats
from foamrom.errors import FoamromError
from foamrom.model.rom import Model
from foamrom.openfoam.case.post_processing import join_restarts
from foamrom.openfoam.case.value_tables import COMPONENTS, Column, named_columns
from foamrom.openfoam.names import PRESSURE, VELOCITY
from foamrom.openfoam.setup.force_settings import match_patches
from foamrom.progress import listener
from foamrom.workflow.postprocessing.forces import FORCE_NAMES
from foamrom.workflow.twin.sensing import Observable, lies_on_a_face, sensor_cells

_REFERENCES = ("magUInf", "lRef", "Aref", "CofR", "dragDir", "liftDir", "pitchAxis")
# Columns of one name are pieces of one signal only if they agree in these.
_MEANING = (*_REFERENCES, "patches", "interpolationScheme")
_OUTPUT_UNITS = {
    r"C[dlm]|efficiency": "1",
    r"F[xyz]": "m⁴/s²",
    r"M[xyz]": "m⁵/s²",
    r"U[xyz]": "m/s",
    r"p|pressureRise": "m²/s²",
    r"flowRate": "m³/s",
}


class _UnusableError(Exception):
    """A signal that says nothing to this model, and that no edit of its file would mend."""


@dataclass(frozen=True, eq=False)
class SortedSignals:
    #: Its outputs are the sensors.
    model: Model
    #: By name, joined over restarts and in the model's units.
    sensors: dict[str, Column]
    inputs: dict[str, Column]
    warnings: list[str]


def sort_signals(observable: Observable, columns: Sequence[Column]) -> SortedSignals:
    components = {
        name + axis: (name, number)
        for name in observable.names
        for number, axis in enumerate(COMPONENTS[observable.field(name)[0].shape[1]])
    }
    signals, warnings, strangers = _joined_signals(observable.model, columns, list(components))
    inputs = {signal.name: signal for signal in signals if signal.label in observable.model.variables.inputs}
    rows: dict[str, Floats] = {}
    sensors: dict[str, Column] = {}
    # The third direction of a 2D case tells nothing.
    idle = [vector + "xyz"[axis] for vector in (VELOCITY, "F") for axis in {0, 1, 2} - set(observable.basis.mesh.axes)]
    for signal in signals:
        if signal.label in inputs or signal.name in idle:
            continue
        label = signal.label if signal.label not in rows else f"{signal.label} #{len(rows) + 1}"
        try:
            if np.isnan(signal.values).all():
                raise _UnusableError(f"the sensor {signal.label} has no values")
            rows[label] = (
                _probe_row(observable, signal, *components[signal.name]) if signal.place else _row(observable, signal)
            )
            sensors[label] = signal
        except _UnusableError as cause:
            warnings.append(f"{signal.path}: {cause}.")
    if not sensors:
        raise FoamromError([*warnings, *strangers, f"{columns[0].path}: holds no value of any sensor."][0])
    for note in strangers:
        listener().say(f"Passed over in {note}")
    return SortedSignals(
        observable.with_outputs(rows), sensors, inputs, [f"Passed over in {text}" for text in warnings]
    )


def _joined_signals(
    model: Model, columns: Sequence[Column], probed: list[str]
) -> tuple[list[Column], list[str], list[str]]:
    """Those that the model knows. Then what to say of the probes that it does not know, and of other columns."""
    units = {item.name: item.unit for item in model.inputs}
    names = [*units, *model.output_map.names]
    pieces: dict[tuple[str, str], list[Column]] = {}
    unknown_fields = {}
    strangers = {}
    for path, of_file in groupby(columns, lambda column: column.path):
        table = list(of_file)
        probes, other_probes = named_columns([column for column in table if column.place], probed)
        plain, others = named_columns([column for column in table if not column.place], names)
        for column in probes + plain:
            unit = units.get(column.label) or _unit_of(column.name)
            meaning = repr([column.notes.get(key) for key in _MEANING])
            pieces.setdefault((column.label, meaning), []).append(
                replace(column, values=column.in_unit(unit), unit=unit)
            )
        for column in other_probes:
            unknown_fields[column.name] = (
                f"{path}: measures {column.name}, but the model has {', '.join(probed)}. "
                "A probes file is named after its field, and `foamrom run -fields` adds others."
            )
        if heads := ", ".join(f"'{column.name}'" for column in others):
            strangers[heads] = (
                f"{path}: the model has no {heads}. "
                f"A column is named after an input or output ({', '.join(names)}), or like Ux(0.3 0.1 0)."
            )
    return [join_restarts(group) for group in pieces.values()], [*unknown_fields.values()], [*strangers.values()]


def _unit_of(output: str) -> str:
    return next((unit for ending, unit in _OUTPUT_UNITS.items() if re.fullmatch(f"(.*_)?({ending})", output)), "")


def _probe_row(observable: Observable, signal: Column, field: str, component: int) -> Floats:
    mesh = observable.basis.mesh
    place = np.array(signal.place)
    cells = sensor_cells(mesh, place, on_walls=field == PRESSURE)
    if cells is None:
        raise FoamromError(f"{signal.path}: the sensor {signal.label} is outside the mesh. Check its position.")
    # The other schemes that interpolate differ little from cellPoint.
    if signal.notes.get("interpolationScheme", "cell") not in ("cell", "cellPatchConstrained"):
        return observable.sensor_row(field, component, *observable.interpolation(cells, place))
    if component == 0 and lies_on_a_face(mesh, place):
        listener().warn(f"The sensor {signal.label} lies between two cells, and OpenFOAM may read the other one.")
    return observable.sensor_row(field, component, cells, np.ones(len(cells)))


def _row(observable: Observable, signal: Column) -> Floats:
    """The output's own; but a force coefficient is the one of the references that its file states."""
    rows = observable.output_rows
    frame = observable.maps.forces
    if signal.name not in FORCE_NAMES or not frame:
        return rows[signal.name]
    listed = signal.notes.get("patches", signal.notes.get("patch", frame.patches))
    patches = [str(item) for item in (listed if isinstance(listed, list) else str(listed).strip("()").split())]
    if set(match_patches(patches, observable.basis.mesh.patches)) != set(frame.patches):
        raise _UnusableError(
            f"has the forces on {', '.join(patches)}, and the model those on {', '.join(frame.patches)}. "
            "Build it with -forces for the same patches"
        )
    ours = frame.entries()
    stated = {key: signal.notes[key] for key in _REFERENCES if key in signal.notes}
    for key, value in stated.items():
        if np.shape(value) != np.shape(ours[key]) or np.array(value).dtype.kind not in "if":
            raise _UnusableError(f"its {key} is '{value}', which cannot be compared with the model's {ours[key]}")
    if all(np.allclose(value, ours[key], rtol=1e-5, atol=1e-12) for key, value in stated.items()):
        return rows[signal.name]
    theirs = ours | stated
    force = np.array([rows[f"F{axis}"] for axis in "xyz"])
    moment = np.array([rows[f"M{axis}"] for axis in "xyz"])
    moment += np.cross(np.subtract(frame.centre, theirs["CofR"]), force, axis=0)
    if signal.name[0] != "C":
        return dict(zip(FORCE_NAMES[3:], [*force, *moment], strict=True))[signal.name]
    direction = theirs[{"Cd": "dragDir", "Cl": "liftDir", "Cm": "pitchAxis"}[signal.name]]
    load = moment / theirs["lRef"] if signal.name == "Cm" else force
    return direction @ load / np.linalg.norm(direction) / (theirs["magUInf"] ** 2 * theirs["Aref"] / 2)
