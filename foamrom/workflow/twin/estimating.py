"""The filter over whole records of signals."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from foamrom.arrays import Floats, Ints
from foamrom.errors import FoamromError
from foamrom.model.factored.input_signals import Signals
from foamrom.model.rom import Model
from foamrom.openfoam.case.signal_files import MeasuredSignal
from foamrom.openfoam.setup.force_settings import match_patches
from foamrom.progress import listener
from foamrom.workflow.twin.sensing import Observable, lies_on_a_face, sensor_cells

# The uncertainty of a field is made of so many of the covariance's leading directions.
_DIRECTIONS = 24


@dataclass(frozen=True, eq=False)
class Filtered:
    """At the times that are written."""

    times: Floats
    values: Floats  # z without its 1.
    #: Directions whose squares add up to the state's covariance, (times, directions, r).
    spreads: Floats
    warnings: list[str]


def sort_signals(
    seen: Observable, signals: Sequence[MeasuredSignal]
) -> tuple[Model, list[MeasuredSignal], dict[str, MeasuredSignal]]:
    """The model with an output for each sensor, those sensors, and the signals that are its inputs. Collective."""
    model, placed, sensors, inputs = seen.model, dict[str, tuple[str, int, Ints]](), [], {}
    for signal in signals:
        if signal.place:
            is_component = signal.name not in seen.names and signal.name[-1:] in "xyz"
            field, component = (signal.name[:-1], "xyz".index(signal.name[-1])) if is_component else (signal.name, 0)
            if field not in seen.names or (field == "U" and not is_component):
                known = ", ".join(["Ux", "Uy", "Uz", *seen.names[1:]])
                raise FoamromError(
                    f"{signal.path}: measures {field}, but the model has {known}. "
                    "A probes file is named after its field, and `foamrom run -fields` adds others."
                )
            if (cells := sensor_cells(seen.basis.mesh, signal.place, on_walls=field == "p")) is None:
                raise FoamromError(f"{signal.path}: the sensor {signal.label} is outside the mesh. Check its position.")
            if component == 0 and lies_on_a_face(seen.basis.mesh, signal.place):
                listener().warn(
                    f"The sensor {signal.label} lies between two cells, and OpenFOAM may read the other one."
                )
            if field != "U" or component in seen.basis.mesh.axes:
                placed[signal.label] = field, component, cells
                sensors.append(signal)
        elif signal.name in model.operators.variables.inputs:
            inputs[signal.name] = signal
        elif signal.patches is not None and seen.maps.forces:
            ours, mesh = seen.maps.forces.patches, seen.basis.mesh
            if set(match_patches(signal.patches, mesh.patches)) != set(ours):
                raise FoamromError(
                    f"{signal.path}: has the forces on {', '.join(signal.patches)}, and the model those on "
                    f"{', '.join(ours)}. Build it with -forces for the same patches."
                )
            sensors += [signal] * ("xyz".index(signal.name[1]) in mesh.axes)
        elif signal.name in model.output_map.names:
            sensors.append(signal)
        else:
            raise FoamromError(
                f"{signal.path}: the model has no '{signal.name}'. A column is named after an input or output "
                f"({', '.join([*model.operators.variables.inputs, *model.output_map.names])}), or like Ux(0.3 0.1 0)."
            )
    if not any(np.isfinite(signal.values).any() for signal in sensors):
        raise FoamromError(f"{signals[0].path}: holds no value of any sensor.")
    return seen.with_sensors(placed), sensors, inputs


def filter_signals(
    model: Model, sensors: Sequence[MeasuredSignal], inputs: Signals, noise: float, interval: float
) -> Filtered:
    """The times written are those of samples, about `interval` apart."""
    times = np.unique(np.concatenate([signal.times for signal in sensors]))
    table = np.full((len(times), len(sensors)), np.nan)
    for column, signal in zip(table.T, sensors, strict=True):
        column[np.searchsorted(times, signal.times)] = signal.values
    estimator = model.estimator([signal.label for signal in sensors], noise)
    written, values, spreads = _written(times, interval), [], []
    with listener().task("Estimating", len(times)) as advance:
        for number, (time, row) in enumerate(zip(times.tolist(), table, strict=True)):
            estimator.update(time, row, inputs)
            if number in written:
                strengths, directions = np.linalg.eigh(estimator.covariance)
                kept = np.maximum(strengths[-_DIRECTIONS:], 1e-300)
                spreads.append((directions[:, -_DIRECTIONS:] * np.sqrt(kept * max(strengths.sum() / kept.sum(), 1))).T)
                values.append(estimator.values)
            advance(1)
    warnings = [
        f"The sensor {name} is stuck from t = {time:.6g}, and counts as dead while it is."
        for name, time in estimator.stuck.items()
    ]
    warnings += [f"The sensor {signal.label} has no values." for signal in sensors if np.isnan(signal.values).all()]
    if misfits := estimator.misfits():
        warnings.append(
            "The signals do not fit the model, so do not trust the estimate: "
            + ", ".join(f"{name} misses by {ratio:.1f} times" for name, ratio in misfits.items())
            + " what is expected. Check their positions, units and the inputs, or give a larger -noise."
        )
    warnings += [f"The estimate left all bounds at t = {time:.6g}, and began anew." for time in estimator.restarts[:1]]
    return Filtered(times[sorted(written)], np.array(values), np.array(spreads), warnings)


def _written(times: Floats, interval: float) -> set[int]:
    """The samples nearest to whole multiples of the interval, as the solver's own write times are; and the last."""
    multiples = np.round(times / interval)
    order = np.lexsort([np.abs(times / interval - multiples), multiples])
    nearest = order[np.unique(multiples[order], return_index=True)[1]]
    return {*nearest.tolist(), len(times) - 1}
