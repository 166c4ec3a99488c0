"""What a prediction is asked for: where it starts, its inputs, and its times."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from foamrom.arrays import Floats
from foamrom.assessment.tuning import OFF_THE_DATA
from foamrom.errors import FoamromError
from foamrom.model.factored.factored_model import FactoredModel
from foamrom.model.factored.input_signals import Signals
from foamrom.model.family import ModelFamily
from foamrom.model.inputs import Input
from foamrom.model.rom import Model
from foamrom.openfoam.case.times import Time
from foamrom.openfoam.case.value_tables import read_value_table
from foamrom.openfoam.syntax.units import to_si
from foamrom.openfoam.syntax.values import Units
from foamrom.progress import listener
from foamrom.workflow.postprocessing.schedule import time_names, write_step
from foamrom.workflow.postprocessing.stored_basis import StoredBasis
from foamrom.workflow.settings.layers import Settings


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
    table, names = read_value_table(path), [item.name for item in inputs]
    if not table.names:
        # OpenFOAM's own table of a velocity holds all three components.
        used = (
            table.values[:, table.values.any(axis=0)]
            if table.values.shape[1] == 3 and table.values.any()
            else table.values
        )
        if len(inputs) > 1 or used.shape[1] > 1:
            raise FoamromError(f"{path}: does not name its columns. Give it the header 'time {' '.join(names)}'.")
        return table.times, used
    columns = []
    for item in inputs:
        found = [k for k, name in enumerate(table.names) if name == item.name] or [
            k for k, name in enumerate(table.names) if name.lower() == item.name.lower()
        ]
        if len(found) != 1:
            raise FoamromError(
                f"{path}: has {'several columns' if found else 'no column'} '{item.name}'. "
                f"Its columns after the time are {', '.join(table.names)}."
            )
        if (unit := table.units[found[0]]) and to_si(Units(_plain(unit))) != to_si(Units(_plain(item.unit))):
            raise FoamromError(f"{path}: the column '{item.name}' is in {unit}. Give it in {item.unit}.")
        columns.append(found[0])
    if others := [name for k, name in enumerate(table.names) if k not in columns]:
        listener().say(f"{path.name}: passed over {', '.join(others)}, as the model's inputs are {', '.join(names)}.")
    return table.times, table.values[:, columns]


def _plain(unit: str) -> str:
    return re.sub(r"(?<=[a-z])(\d)", r"^\1", unit.replace("²", "2").replace("³", "3").replace("rad", "1"))


def scenario_of(
    model: Model, snapshots: Sequence[Time], settings: Settings, limit: int, start: tuple[Time, Floats] | None
) -> Scenario:
    """`start` is the time and the state of -start."""
    table = read_inputs(Path(settings.inputs), model.inputs) if settings.inputs else None
    first, end, warnings = start[0] if start else snapshots[0], settings.end_time, []
    if start and end is not None and 0 < end <= first.value:
        warnings.append(f"endTime {end:g} is not after the start at {first.name}, so it is taken as the duration.")
        end += first.value
    if end is None and (table or start):
        end = max(float(table[0][-1]), first.value) if table else first.value + snapshots[-1].value - snapshots[0].value
    timing = replace(settings, end_time=end, write_interval=write_step(snapshots, settings))
    names = time_names([first] if start else snapshots, timing, limit)
    if table:
        slack, last = 1e-6 * float(np.ptp(table[0])), float(names[-1])
        if table[0][0] > first.value + slack or table[0][-1] < last - slack or len(names) < 2:
            raise FoamromError(
                f"{settings.inputs}: its times run from {table[0][0]:.10g} to {table[0][-1]:.10g}, but the prediction "
                f"starts at {first.name}"
                + f" and ends at {last:.10g}" * (len(names) > 1)
                + ". Extend the table, or change -start or -endTime."
            )
    signals = Signals.through(*table, smooth=False) if table else None
    return Scenario(names, start[1] if start else model.initial_state, signals, warnings)


def departures(family: ModelFamily, model: Model, times: Floats, states: Floats, signals: Signals | None) -> list[str]:
    """Where a run from a given start, or under given inputs, leaves what the model was trained on."""
    if isinstance(model, FactoredModel):
        return model.departures(times, states, model.signals(signals, times))
    known = np.vstack([run.states for run in family.runs])
    reach = (
        OFF_THE_DATA * family.runs[0].amplitude
        + np.linalg.norm(np.diff(family.runs[0].states, axis=0), axis=1).max() / 2
    )
    if np.linalg.norm(known - states[0], axis=1).min() < reach:
        return []
    return [
        f"The state at t = {times[0]:.6g} lies outside the training data, so the way from there may be far off. "
        "Train on disturbed runs: foamrom excite makes them."
    ]


def unlike_the_basis(basis: StoredBasis, velocity: Floats, state: Floats, model: Model, time: Time) -> list[str]:
    """A warning if the modes cannot hold a snapshot. Collective."""
    mesh = basis.mesh
    miss = (velocity - basis.fields @ np.concatenate([[1.0], basis.velocity_inputs(velocity), state]))[: mesh.size]
    share = np.sqrt(mesh.comm.sum(float(np.einsum("n,nc,nc->", mesh.volumes, miss, miss)))) / model.state_size
    return [
        f"The flow at t = {time.name} lies outside the training data: "
        f"the modes miss {share:.0%} of the fluctuation's size."
    ] * bool(share > OFF_THE_DATA)
