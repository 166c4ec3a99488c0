"""A case's inputs between and beyond its snapshots: from the tables of its conditions, or else from the snapshots."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from foamrom.arrays import Floats
from foamrom.errors import FoamromError
from foamrom.model.inputs import Signals
from foamrom.model.waveform import Waveform
from foamrom.openfoam.case.condition_values import Table, tables_in, tables_on
from foamrom.openfoam.case.directory import Case
from foamrom.openfoam.names import HYDROSTATIC_FREE_PRESSURE, PRESSURE, PRESSURES, VELOCITY
from foamrom.openfoam.setup.rotation import rotating_zones
from foamrom.openfoam.setup.scalar_sources import source_entries
from foamrom.openfoam.setup.schemes import read_time_stepping, solver_step
from foamrom.signals.input_cycle import InputCycle, as_typed, find_input_cycle, fourier_cycle
from foamrom.signals.tuning import ONE_CYCLE, REPEATS, STEADY_INPUT
from foamrom.workflow.preparation.findings import last_digit
from foamrom.workflow.preparation.scalar_inputs import case_transport

# A table explains an input if it misses no snapshot by this share of the range. A total pressure is rougher.
_EXPLAINED, _EXPLAINED_PRESSURE = 1e-3, 1e-2
# The doubt about a period that shifts a pulse by little in a hundred cycles, and that of a flow's one recorded cycle.
_EXACT_PERIOD, _LONE_DOUBT = 3e-5, 0.02
# A speed that is no table becomes one, with so many rows for each snapshot.
_ROWS_OF_A_SPEED = 8


class OnPatch(Protocol):
    @property
    def name(self) -> str: ...

    @property
    def patch(self) -> str: ...

    @property
    def field(self) -> str: ...


@dataclass(frozen=True, eq=False)
class RecordedInputs:
    waveforms: tuple[Waveform, ...]
    warnings: tuple[str, ...]


def recorded_inputs(
    case: Case, inputs: Sequence[OnPatch], values: Floats, flow_period: float | None = None
) -> RecordedInputs:
    """`values` (M, k) are those at the case's times. Its `flow_period` serves where they hold too few cycles."""
    times = np.array([time.value for time in case.times])
    step, order = _differencing(case) if inputs else (0.0, 2)
    waveforms = {}
    warnings = []
    # The shapes of one profile have one period.
    places = [(item.patch, item.field, "" if item.patch else item.name) for item in inputs]
    for patch, field, source in dict.fromkeys(places):
        numbers = [k for k, place in enumerate(places) if place == (patch, field, source)]
        about = f"patch {patch}" if patch else f"{'zone' if field == VELOCITY else 'source'} {source}"
        record = values[:, numbers]
        table = cycle = None
        if np.ptp(record, axis=0).max() > _rounding(field, record):
            if field == VELOCITY and not patch:
                table = _table_of_speed(case, source, times)
            else:
                tables = tables_on(case, patch, field) if patch else _tables_of_source(case, field, source)
                table = _explaining_table(tables, field, times, record, step)
            cycle = _table_cycle(table, times, flow_period) if table else _sampled_cycle(times, record, flow_period)
        knots = cycle or InputCycle(0.0, times, record)
        if table:
            # The solver's differences at the first snapshot reach two steps back.
            rows = table.between(min(times[0], times[-1] - knots.period) - 2 * step, times[-1])
            knots = replace(knots, times=rows.times, values=rows.values)
        for number, column in zip(numbers, knots.values.T, strict=True):
            waveforms[number] = Waveform(knots.times, column.copy(), not table, knots.period or None, step, order)
        if knots.doubt > _EXACT_PERIOD:
            warnings.append(
                f"The snapshots tell the period of {about}, {knots.period:.6g} s, only to {knots.doubt:.1g} of "
                "itself, so a long prediction drifts. Give -inputs, or record more cycles."
            )
        if knots.unexplained > REPEATS:
            warnings.append(
                f"The cycles of {about} differ by {np.sqrt(knots.unexplained):.1%}. Past the snapshots, the last "
                "one repeats."
            )
    return RecordedInputs(tuple(waveforms[k] for k in range(len(inputs))), tuple(warnings))


def recorded_signals(case: Case, inputs: Sequence[OnPatch], values: Floats) -> Signals:
    """Those under which the case was solved."""
    times = np.array([time.value for time in case.times])
    return Signals.along(times, recorded_inputs(case, inputs, values).waveforms)


def _differencing(case: Case) -> tuple[float, int]:
    """The solver's step and the order of its time derivative. The step is 0 where the case does not tell."""
    with suppress(FoamromError, OSError):
        step = solver_step(case, case.times[-1])
        # Euler takes its equation half a step after the middle of a step.
        return step, 1 if read_time_stepping(case, case.times[-1])[0] > step / 4 else 2
    return 0.0, 2


def _rounding(field: str, record: Floats) -> float:
    """A temperature may vary by little beside its level, and p_rgh in Pa by even less."""
    if field in (VELOCITY, PRESSURE):
        return STEADY_INPUT * float(np.abs(record).max())
    return 0.0 if field == HYDROSTATIC_FREE_PRESSURE else last_digit(record)


def _tables_of_source(case: Case, field: str, name: str) -> list[Table]:
    scalars = case_transport(case).scalars
    sources = (
        source for scalar in scalars for source in scalar.sources if (scalar.field, source.name) == (field, name)
    )
    return [table for source in sources for table in tables_in(source_entries(case, source), case.path)]


def _table_of_speed(case: Case, name: str, times: Floats) -> Table | None:
    """The zone's own, or else its function at times between the snapshots'."""
    zone = next((zone for zone in rotating_zones(case) if zone.name == name), None)
    if not zone:
        return None
    typed = tables_in(zone.stated.entries, case.path)
    fine = np.interp(np.arange(0, len(times) - 1 + 1e-9, 1 / _ROWS_OF_A_SPEED), range(len(times)), times)
    speeds = zone.speeds(fine)[:, None]
    return _explaining_table(list(typed), VELOCITY, fine, speeds, 0.0) or Table(fine, speeds)


def _explaining_table(tables: list[Table], field: str, times: Floats, record: Floats, step: float) -> Table | None:
    """The one from which the snapshots' values follow best, turned into the inputs' units.

    The snapshots have the last word: the condition may have been another one before a restart, and a function object
    may write its scalar a `step` late.
    """
    is_pressure = field in PRESSURES
    tolerance = (_EXPLAINED_PRESSURE if is_pressure else _EXPLAINED) * np.ptp(record, axis=0).max()
    tolerance = max(tolerance, last_digit(record))
    if field != VELOCITY and not is_pressure:
        tables = [*tables, *(replace(table, times=table.times + step) for table in tables)]
    best = None
    for table in tables:
        seen = table.at(times)
        centre = seen.mean(axis=0)
        factors, _, rank, _ = np.linalg.lstsq(seen - centre, record - record.mean(axis=0), rcond=_EXPLAINED)
        converted = replace(table, values=record.mean(axis=0) + (table.values - centre) @ factors)
        if len(times) > rank + 2 and (miss := np.abs(converted.at(times) - record).max()) < tolerance:
            best = converted
            tolerance = miss / 2
    return best


def _table_cycle(table: Table, times: Floats, flow_period: float | None) -> InputCycle | None:
    length = float(np.ptp(table.times))
    rows = table.between(times[0], times[-1])
    cycle = find_input_cycle(rows.times, rows.values, is_table=True)
    if table.repeats and length < ONE_CYCLE * np.ptp(times):
        count = max(round(length / cycle.period), 1) if cycle and cycle.unexplained < REPEATS else 1
        return InputCycle(length / count, rows.times, rows.values)
    if cycle or not (guess := _lone_cycle(times, rows.values, flow_period)):
        return cycle
    if abs(length / guess.period - 1) < _LONE_DOUBT:
        return replace(guess, period=length, doubt=0.0)
    rows = table.between(max(times[0] - guess.period, table.times[0]), min(times[-1] + guess.period, table.times[-1]))
    return find_input_cycle(rows.times, rows.values, is_table=True) or guess


def _sampled_cycle(times: Floats, record: Floats, flow_period: float | None) -> InputCycle | None:
    cycle = find_input_cycle(times, record, is_table=False)
    if cycle or not (guess := _lone_cycle(times, record, flow_period)):
        return cycle
    cycle = fourier_cycle(guess, times[0], rival=REPEATS)
    return as_typed(cycle) if cycle else guess


def _lone_cycle(times: Floats, record: Floats, flow_period: float | None) -> InputCycle | None:
    """A flow that closes its one cycle shows that its inputs do."""
    if flow_period and np.ptp(times) < ONE_CYCLE * flow_period:
        return InputCycle(flow_period, times, record, _LONE_DOUBT)
    return None
