"""What a prediction is asked for: where it starts, its inputs, and its times."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from foamrom.arrays import Floats
from foamrom.assessment.tuning import OFF_THE_DATA
from foamrom.errors import FoamromError
from foamrom.model.feedback.records import start_departure
from foamrom.model.inputs import Input, Signals
from foamrom.model.model_file import ModelFamily
from foamrom.model.rom import Model
from foamrom.openfoam.case.folders import Time
from foamrom.openfoam.case.value_tables import named_columns, read_columns
from foamrom.progress import listener
from foamrom.views.files import table_text
from foamrom.workflow.postprocessing.stored_basis import OtherCase, StoredBasis
from foamrom.workflow.settings.layers import Settings

# The share of a table's velocity that may lie beside the inputs' directions, which carry the snapshots' rounding.
_ASKEW = 1e-3


def count_times(snapshots: Sequence[Time], settings: Settings, limit: int) -> int:
    """Refuses more than `limit`, without making them."""
    end = snapshots[-1].value if settings.end_time is None else settings.end_time
    if end < snapshots[0].value:
        raise FoamromError(f"endTime is {end:g}, before the first snapshot used, at {snapshots[0].name}. Raise it.")
    count = float(sum(time.value <= end + 1e-9 * abs(end) for time in snapshots))
    if end > snapshots[-1].value and (len(snapshots) > 1 or settings.write_interval):
        count += np.ceil((end - snapshots[-1].value) / write_step(snapshots, settings) - 1e-3)
    if count > limit:
        raise too_many_times(end, count, limit)
    return int(count)


def too_many_times(end: float, count: float, limit: int) -> FoamromError:
    return FoamromError(
        f"endTime {end:g} makes {count:,.0f} output times, and the limit is {limit:,}. "
        "Give an earlier -endTime or a longer -writeInterval."
    )


def time_names(snapshots: Sequence[Time], settings: Settings, limit: int) -> list[str]:
    count = count_times(snapshots, settings, limit)
    names = [time.name for time in snapshots[:count]]
    if count > len(snapshots) and settings.end_time is not None:
        interval = write_step(snapshots, settings)
        later = snapshots[-1].value + interval * np.arange(1, count - len(snapshots) + 1)
        later[-1] = settings.end_time
        # Enough digits to place each time within 1e-4 of an interval, and none of the rounding noise.
        digits = int(np.clip(np.ceil(np.log10(np.abs(later).max() / interval + 1)) + 5, 6, 15))
        names += [f"{value:.{digits}g}" for value in later[:-1]] + [f"{later[-1]:.15g}"]
    return names


def write_step(snapshots: Sequence[Time], settings: Settings) -> float:
    return settings.write_interval or float(np.median(np.diff([time.value for time in snapshots])))


@dataclass(frozen=True, eq=False)
class Scenario:
    time_names: list[str]
    start: Floats
    signals: Signals | None
    warnings: list[str]


def read_inputs(path: Path, inputs: Sequence[Input]) -> tuple[Floats, Floats]:
    """The table's times, and its values in the order of the `inputs`."""
    if not inputs:
        raise FoamromError(
            f"{path}: the model has no inputs. Train it on runs that vary a boundary value: foamrom excite makes them."
        )
    columns = read_columns(path)
    names = [item.name for item in inputs]
    if not any(column.name for column in columns):
        values = np.transpose([column.in_unit("") for column in columns])
        return columns[0].times, _nameless_inputs(path, values, inputs)
    named, others = named_columns(columns, names)
    by_name = {column.label: column for column in named}
    if missing := [name for name in names if name not in by_name]:
        heads = ", ".join(column.label for column in columns)
        raise FoamromError(f"{path}: has no column '{missing[0]}'. Its columns beside the time are {heads}.")
    if others:
        heads = ", ".join(f"'{column.label}'" for column in others)
        listener().say(f"{path.name}: passed over {heads}, as the model's inputs are {', '.join(names)}.")
    return columns[0].times, np.transpose([by_name[item.name].in_unit(item.unit, item.reference) for item in inputs])


def _nameless_inputs(path: Path, values: Floats, inputs: Sequence[Input]) -> Floats:
    """OpenFOAM's own table holds one number, or the velocity of one patch."""
    is_velocity = values.shape[1] == 3 and all(item.unit == "m/s" and item.patch == inputs[0].patch for item in inputs)
    if is_velocity and all(item.direction for item in inputs):
        directions = np.array([item.direction for item in inputs])
        changes = values - np.array(inputs[0].offset)
        amounts = np.linalg.lstsq(directions.T, changes.T)[0].T
        misses = np.linalg.norm(changes - amounts @ directions, axis=1)
        if misses.max() > _ASKEW * max(np.abs(values).max(), inputs[0].high - inputs[0].low):
            shown = [table_text(np.round(vector, 5).tolist()) for vector in (values[misses.argmax()], *directions)]
            raise FoamromError(
                f"{path}: the model cannot give {inputs[0].patch} the velocity {shown[0]}, as it was trained on "
                f"changes along {' and '.join(shown[1:])} alone. Mend the table, or train on runs in that direction."
            )
        return amounts
    if is_velocity:
        values = values[:, values.any(axis=0)] if values.any() else values[:, :1]
    if len(inputs) > 1 or values.shape[1] > 1:
        header = " ".join(["time", *(item.name for item in inputs)])
        raise FoamromError(f"{path}: does not name its columns. Give it the header '{header}'.")
    return values


def scenario_of(
    model: Model, snapshots: Sequence[Time], settings: Settings, limit: int, start: tuple[Time, Floats] | None
) -> Scenario:
    """`start` is the time and the state of -start."""
    table = read_inputs(Path(settings.inputs), model.inputs) if settings.inputs else None
    first = start[0] if start else snapshots[0]
    end = settings.end_time
    warnings = []
    if start and end is not None and 0 < end <= first.value:
        warnings.append(f"endTime {end:g} is not after the start at {first.name}, so it is taken as the duration.")
        end += first.value
    if end is None and (table or start):
        end = max(float(table[0][-1]), first.value) if table else first.value + snapshots[-1].value - snapshots[0].value
    timing = replace(settings, end_time=end, write_interval=write_step(snapshots, settings))
    names = time_names([first] if start else snapshots, timing, limit)
    if table:
        slack = 1e-6 * float(np.ptp(table[0]))
        last = float(names[-1])
        if table[0][0] > first.value + slack or table[0][-1] < last - slack or len(names) < 2:
            ending = f" and ends at {last:.10g}" if len(names) > 1 else ""
            raise FoamromError(
                f"{settings.inputs}: its times run from {table[0][0]:.10g} to {table[0][-1]:.10g}, but the prediction "
                f"starts at {first.name}{ending}. Extend the table, or change -start or -endTime."
            )
    signals = model.experience.table_signals(*table) if table else None
    return Scenario(names, start[1] if start else model.initial_state, signals, warnings)


def departures(family: ModelFamily, model: Model, times: Floats, states: Floats, signals: Signals | None) -> list[str]:
    """Where a run from a given start, or under given inputs, leaves what the model was trained on."""
    if model.experience.calibration:
        return model.departures(times, states, model.signals(signals, times))
    reach = OFF_THE_DATA * family.runs[0].amplitude
    return start_departure([run.states for run in family.runs], times[0], states[0], reach)


def unlike_the_basis(basis: StoredBasis, other: OtherCase, time: Time, state: Floats, model: Model) -> list[str]:
    """A warning if the modes cannot hold a snapshot. Collective."""
    share = basis.missed(other, time, state) / model.state_size
    if share <= OFF_THE_DATA:
        return []
    return [
        f"The flow at t = {time.name} lies outside the training data: "
        f"the modes miss {share:.0%} of the fluctuation's size."
    ]
