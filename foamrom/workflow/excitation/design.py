"""Which runs a case gets: their signals, their length, their time step, and how often they are written."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from foamrom.arrays import Floats
from foamrom.discretisation.mesh.mesh_fields import read_extended
from foamrom.errors import FoamromError
from foamrom.openfoam.names import VELOCITY
from foamrom.openfoam.running.scalar_drives import ScalarDrive
from foamrom.openfoam.running.zone_drives import ZoneDrive
from foamrom.openfoam.setup.fluid import pressure_is_in_pascal
from foamrom.openfoam.setup.scalar_conditions import AMBIENT, INLET_VALUE, REFERENCE_VALUE, VALUE
from foamrom.progress import listener
from foamrom.signals.excitation import (
    ACTUATOR_BAND,
    INFLOW_BAND,
    RESPONSE_BAND,
    Excitation,
    Focus,
    Pattern,
    corners,
    pattern_band,
)
from foamrom.signals.tuning import FEW_PER_PERIOD, MIN_SNAPSHOTS
from foamrom.workflow.excitation.driven import DrivenInput
from foamrom.workflow.excitation.runs import TRAINING_SNAPSHOTS, RunPlan, write_interval
from foamrom.workflow.excitation.scalars import response_times
from foamrom.workflow.excitation.start import TIME_SCALE, Start, without_time_scale
from foamrom.workflow.excitation.zones import blade_count

#: The multiples of the fluctuation that disturbed runs start from. A return takes about six periods.
DISTURBED_STARTS = (0.3, 1.7, 0.65, 1.35, 0.4, 1.6, 0.55, 1.45)
#: All runs of a flow that swings by itself last this many periods: with a case's own record, about sixty.
SWINGING_PERIODS = 53
# A flow that only follows its inputs has less to show: so many of their cycles, or else of its time scales. Each
# further input adds half as much.
_CYCLES = 14
_CALM_PERIODS = 18
# A machine's time scale is its turn. Its runs last so many for up to two inputs, and a third more for each further one.
# Where the mesh moves they last longer: what the blades do to each other has far more shapes.
TURN = "turn"
_TURNS, _SLIDING_TURNS = 25, 62.5
# Snapshots for each passing of a blade, and the fewest for a turn.
_PER_BLADE = 12
_FEWEST_PER_TURN = 64
# The levels of two inputs that a run can only hold, by run. The last three start where the first three end.
_HELD_LEVELS = ((1.0, 1.0), (-1.0, 1.0), (0.4, -1.0), (-1.0, -1.0), (1.0, -1.0), (-0.4, 0.4))
# The runs for one input of a scalar last so many of its response times, so that it nearly reaches each held level.
# But they last at most the second many of the flow's time scales.
_RESPONSES = 18
_MOST_PERIODS = 4 * SWINGING_PERIODS
# A flow with no period, of which only scalars are driven, gets a time scale between these shares of their response.
_SCALES = (1 / 3, 1.0)
# However slow an input's cycle is beside the flow's, the runs hold so many.
_FEWEST_CYCLES = 4
# Snapshots for each wave of a signal's highest frequency, and the most for a period.
_PER_WAVE = 8
_MOST_SNAPSHOTS = 128
# A step that served the case is taken to bear this much more speed, and any step this Courant number.
_STEP_RESERVE = 1.3
_SAFE_COURANT = 1.5
_GOLDEN = 0.618034


@dataclass(frozen=True)
class Recipe:
    """All that tells one run from the others of its design."""

    number: int
    periods: float
    #: Which of its kinds of signal the first input gets.
    turn: int
    nu: float | None = None
    #: The number of the run at whose end it starts, which is as long.
    after: int | None = None
    #: The multiple of the fluctuation that it starts from.
    disturbance: float | None = None
    #: For each input. Without them, it has the standard signals.
    foci: Sequence[Focus] | None = None
    #: In their place: the points at which all inputs stay in turn, as shares of their reach.
    levels: Sequence[Sequence[float]] | None = None

    @property
    def name(self) -> str:
        return f"run{self.number + 1}"


@dataclass(frozen=True, eq=False)
class Design:
    #: With the runs' period, step and interval.
    start: Start
    inputs: Sequence[DrivenInput]
    excitations: Sequence[Excitation]
    nu: Sequence[float] | None
    seed: int
    #: How long the runs of such a flow last together, unless the user says otherwise.
    usual_periods: float

    @property
    def is_machine(self) -> bool:
        return _is_machine(self.start, self.inputs)

    @property
    def moved_fields(self) -> set[str]:
        """Passive scalars move nothing else."""
        transport = self.start.transport
        driven = {item.drive.field for item in self.inputs}
        scalars = {scalar.field for scalar in transport.scalars}
        passive = scalars - {transport.buoyancy.field} if transport.buoyancy else scalars
        return driven if driven and driven <= passive and not self.nu else {VELOCITY, *scalars}

    def standard_runs(self, periods: float, count: int | None = None) -> list[Recipe]:
        if self.is_machine and self.inputs and not self.nu and not count:
            return self._runs_of_a_machine(periods)
        count = 4 if self.nu else count or 3 * len(self.inputs) or len(DISTURBED_STARTS)
        recipes = [Recipe(number, periods / count, number) for number in range(count)]
        if self.nu:  # Two chains: a then b, and b then a.
            steps = [(self.nu[0], None), (self.nu[1], None), (self.nu[1], 0), (self.nu[0], 1)]
            return [replace(one, nu=nu, after=after) for one, (nu, after) in zip(recipes, steps, strict=True)]
        if not self.inputs:
            return [replace(one, disturbance=DISTURBED_STARTS[one.number]) for one in recipes]
        return recipes

    def _runs_of_a_machine(self, periods: float) -> list[Recipe]:
        """Some stay at the corners, as a machine's curves must be right at the range's ends. The others wander."""
        if any(item.drive.is_held for item in self.inputs):
            half = len(_HELD_LEVELS) // 2
            return [Recipe(k, periods / (2 * half), k, after=k - half if k >= half else None) for k in range(2 * half)]
        points = corners(len(self.inputs))
        if self.start.item.moving_zones:  # A separation behind its vanes takes all of a run to settle.
            alone = [[point] for point in points]
            plan = [None, None, *alone[:2], None, None, None, None, *alone[2:]]
        else:
            plan = [None, None, *(points[first : first + 2] for first in range(0, len(points), 2))]
        return [Recipe(number, periods / len(plan), number, levels=levels) for number, levels in enumerate(plan)]

    def duration(self, periods: float) -> float:
        """Of a run, in seconds."""
        interval = write_interval(self.start)
        return interval * max(round(periods * self.start.period / interval), MIN_SNAPSHOTS)

    def whole(self, periods: float) -> float:
        """Rounded down to what a run can last."""
        return self.duration(periods - 0.499 * write_interval(self.start) / self.start.period) / self.start.period

    def kinds(self, recipe: Recipe) -> list[str]:
        """Of each input's signal. Waveforms are played together, as in the case."""
        shifts = (0 if one.pattern or self.is_machine else k for k, one in enumerate(self.excitations))
        return [one.kinds[(recipe.turn + shift) % 3] for shift, one in zip(shifts, self.excitations, strict=True)]

    def signals(self, recipe: Recipe) -> list[Floats]:
        """Each input's values, at evenly spaced times from the run's start to its end."""
        length = self.duration(recipe.periods)
        rows = int(np.clip(round(length / self.start.step), 100, 20_000)) + 1
        phases = np.linspace(0, length, rows) / self.start.period
        before = None if recipe.after is None else self.signals(Recipe(recipe.after, recipe.periods, recipe.after))
        seed = 1001 * self.seed + 10 * recipe.number
        signals = []
        for k, (excitation, kind) in enumerate(zip(self.excitations, self.kinds(recipe), strict=True)):
            # A steady patch with an amplitude keeps the signals that earlier releases gave it.
            is_steady_patch = not (excitation.pattern or excitation.response or self.is_machine)
            if before and not (is_steady_patch and self.inputs[k].wish.amplitude):
                excitation = replace(excitation, last=before[k][-1])
            focus = recipe.foci[k] if recipe.foci else None
            if self.inputs[k].drive.is_held:
                signals.append(np.full(rows, self._held_level(recipe, k, seed + k, focus)))
            elif recipe.levels:
                signals.append(excitation.stepped(phases, [point[k] for point in recipe.levels]))
            else:
                signals.append(excitation.signal(kind, phases, seed + k, seed, focus))
        return signals

    def _held_level(self, recipe: Recipe, number: int, seed: int, focus: Focus | None) -> float:
        """Of the input with this number."""
        excitation = self.excitations[number]
        if focus or self.seed or number >= len(_HELD_LEVELS[0]):
            return excitation.drawn_level(seed, focus)
        return excitation.centre + excitation.reach * _HELD_LEVELS[recipe.number % len(_HELD_LEVELS)][number]

    def plan(self, recipe: Recipe) -> RunPlan:
        first = self.start.time.value
        length = self.duration(recipe.periods)
        signals = zip(self.inputs, self.signals(recipe), strict=True)
        drives = [pair for item, values in signals for pair in item.moves(values)]
        plan = RunPlan(recipe.name, first, first + length, nu=recipe.nu, drives=drives)
        if recipe.after is not None:
            return replace(plan, after=f"run{recipe.after + 1}", start=plan.end, end=plan.end + length)
        if recipe.disturbance:
            phase = (recipe.number + len(DISTURBED_STARTS) * self.seed) * _GOLDEN % 1
            return replace(plan, disturbance=(recipe.disturbance, phase))
        return plan


def design_runs(
    start: Start, inputs: Sequence[DrivenInput], nu: Sequence[float] | None, seed: int, period: float | None
) -> Design:
    """`period` is the user's own time scale."""
    if not inputs and not nu and start.period_name != "period" and not _is_machine(start, inputs):
        raise FoamromError(
            f"{start.case.path}: the flow does not swing and none of its inputs varies, so there is nothing to "
            "disturb. Give an -input or a -patch."
        )
    if nu and (law := start.item.viscosity_law):
        raise FoamromError(
            f"{start.case.path}: the viscosity follows the law {law.name}, so the runs cannot have another nu. "
            "Leave -nu out, and make a model for each fluid."
        )
    if nu and (start.transport.is_frozen or pressure_is_in_pascal(start.case)):
        raise FoamromError(
            f"{start.case.path}: {start.solver} reads no nu, so the runs cannot have another. Leave -nu out."
        )
    if _is_machine(start, inputs) and not period:
        start = _with_its_turn(start, inputs)
    responses = response_times(start) if inputs else {}
    if inputs and start.period_name == TIME_SCALE and all(item.drive.field in responses for item in inputs):
        start = replace(start, period=_scalar_time_scale(start, max(responses[item.drive.field] for item in inputs)))
    cycle = max((item.record.period or 0.0 for item in inputs), default=0.0)
    further = (len(inputs) + 1) / 2
    if _is_machine(start, inputs):
        turns = (_SLIDING_TURNS if start.item.moving_zones else _TURNS) * max(len(inputs) + 1, 3) / 3
        usual = max(turns, _FEWEST_CYCLES * cycle / start.period)
    elif cycle and _only_follows(start, cycle):
        start = start if period else replace(start, period=cycle, period_name="period")
        usual = further * _CYCLES * cycle / start.period
    elif inputs and not nu and start.has_come_to_rest():
        usual = min(further * _CALM_PERIODS, SWINGING_PERIODS)
    else:
        usual = max(SWINGING_PERIODS, _FEWEST_CYCLES * cycle / start.period)
    if not math.isfinite(start.period):
        raise without_time_scale(start.case)
    usual = max(usual, min(further * _time_for_scalars(start, inputs, responses) / start.period, _MOST_PERIODS))
    excitations = [_excitation(item, start, responses.get(item.drive.field, 0.0)) for item in inputs]
    return Design(start, inputs, excitations, nu, seed, usual)


def _is_machine(start: Start, inputs: Sequence[DrivenInput]) -> bool:
    """Whether its time scale is a turn. A frame at a steady speed only adds forces."""
    return bool(start.item.moving_zones) or any(isinstance(item.drive, ZoneDrive) for item in inputs)


def _with_its_turn(start: Start, inputs: Sequence[DrivenInput]) -> Start:
    """That of the fastest zone. A flow on a mesh that stands keeps a period of its own, if that is longer."""
    speeds = {zone.name: abs(float(zone.speeds(start.time.value))) for zone in start.item.rotating_zones}
    for item in (item for item in inputs if isinstance(item.drive, ZoneDrive)):
        centre, reach = item.centre_and_reach()
        speeds[item.drive.name] = max(abs(centre), reach / 2)
    if not any(speeds.values()):
        return start
    turn = math.tau / max(speeds.values())
    return (
        start
        if not start.item.moving_zones and (start.own_period or 0.0) > turn
        else replace(start, period=turn, period_name=TURN)
    )


def _time_for_scalars(start: Start, inputs: Sequence[DrivenInput], responses: dict[str, float]) -> float:
    """One that only goes along with a driven flow gets less, so that it seldom changes that flow's runs."""
    buoyancy = start.transport.buoyancy
    leading = {item.drive.field for item in inputs} | ({buoyancy.field} if buoyancy else set())
    return max((_RESPONSES * time / (1 if field in leading else 3) for field, time in responses.items()), default=0.0)


def _scalar_time_scale(start: Start, response: float) -> float:
    """That of the flow, unless the scalar is far slower or faster. Buoyancy keeps the flow's own in play."""
    longest = _MOST_PERIODS / _RESPONSES * start.period if start.transport.buoyancy else math.inf
    return float(np.clip(start.period, min(_SCALES[0] * response, longest), _SCALES[1] * response))


def _only_follows(start: Start, cycle: float) -> bool:
    """Whether the flow shows no period but that of its input, or of a strong harmonic."""
    ratio = cycle / (start.own_period or cycle)
    return any(abs(ratio / harmonic - 1) < 0.1 for harmonic in (1, 2, 3))


def _excitation(item: DrivenInput, start: Start, response: float) -> Excitation:
    """`response` is the time that the input's scalar takes to answer, if it has one."""
    period = start.period
    band = INFLOW_BAND if item.drive.is_inflow else ACTUATOR_BAND
    if response:  # A change is fast for a scalar that is quick, as far as the snapshots and steps can show it.
        lowest, highest = np.multiply(RESPONSE_BAND, period / response).tolist()
        resolved = min(TRAINING_SNAPSHOTS, period / start.step) / _PER_WAVE
        band = min(lowest, INFLOW_BAND[0]), max(min(highest, resolved), ACTUATOR_BAND[1])
    excitation = Excitation(*item.centre_and_reach(), item.drive.centre, band, response=response / period)
    if not item.still_varies or len(item.times) < MIN_SNAPSHOTS:
        return excitation
    pattern = Pattern.of_record(item.record, item.times, period)
    return replace(excitation, band=pattern_band(pattern, band), pattern=pattern)


def tell_ranges(design: Design) -> None:
    for item, excitation in zip(design.inputs, design.excitations, strict=True):
        for drive, ends in item.moves(np.array(excitation.ends)):
            low, high = np.sort(np.where(np.abs(ends) < 1e-9 * np.ptp(ends), 0.0, ends))
            place = drive.place[0].upper() + drive.place[1:]
            digits = max(math.ceil(math.log10(max(-low, high) / (high - low))) + 3, 6)
            listener().say(f"{place}: its {drive.what} varies from {low:.{digits}g} to {high:.{digits}g}.")
        name = item.wish.name
        if item.drive.is_held:
            listener().say(f"Under SRF the solver takes no table for {name}, so each run holds one value of it.")
        if item.drive.unit == "K" and excitation.ends[1] < item.drive.centre - 200:
            listener().warn(f"{name} is {item.drive.centre:g} K in the case. Was its -range meant in °C? Add 273.15.")
        if item.wish.amplitude and item.still_varies:
            listener().say(
                f"As {name} varies in the case, -amplitude counts up from its lowest value and down from its highest, "
                "and the range that it has covered is kept. -range a:b sets both ends."
            )
        cycle = item.record.period
        if cycle and item.record.is_smooth and cycle < FEW_PER_PERIOD * np.median(np.diff(item.record.times)):
            listener().warn(
                f"The case has few snapshots for each cycle of {name}, so they may miss its peaks and shape."
            )


def tell_responses(design: Design, recipes: Sequence[Recipe]) -> None:
    period = design.start.period
    responses = {item.drive.field: one.response for item, one in zip(design.inputs, design.excitations, strict=True)}
    for field, response in responses.items():
        text = f"{field} takes about {response * period:.2g} s to answer to a change."
        if recipes and recipes[0].periods < response:
            listener().warn(
                f"{text} Each run lasts only {design.duration(recipes[0].periods):.2g} s, so the model will not have "
                f"seen it settle. -periods {math.ceil(_RESPONSES * response * (len(design.inputs) + 1) / 2)} does that."
            )
        elif response:
            listener().say(text)


def with_time_steps(design: Design) -> Design:
    """With a step that bears the speeds of the runs, and with enough snapshots for their signals."""
    start = design.start
    if not start.adjusts_step and design.inputs and not start.transport.is_frozen:
        present, expected = _courant_numbers(design)
        parts = math.ceil(expected / max(_SAFE_COURANT, _STEP_RESERVE * present) - 1e-9)
        outlook = f"The Courant number, {present:.2g} in the case, may reach {expected:.2g} in the runs."
        # A wake's period depends on the step, and its runs are of use only with the case's own.
        is_wake = start.own_period and start.period_name != TURN
        if parts > 1 and is_wake and not any(one.pattern for one in design.excitations):
            listener().say(f"{outlook} If the solver fails, narrow the range, or solve the case with a shorter deltaT.")
        elif parts > 1:
            start = replace(start, step=start.step / parts)
            listener().say(f"{outlook} So their deltaT is {start.step:.4g}, 1/{parts} of the case's.")
    if counts := list(_snapshot_counts(design)):
        wanted = start.period / max(*counts, TRAINING_SNAPSHOTS)
        steps = max(round(wanted / start.step), 1)
        start = replace(start, interval=float(f"{wanted:.2g}") if start.adjusts_step else steps * start.step)
    return replace(design, start=start)


def _snapshot_counts(design: Design) -> Iterator[float]:
    """How many a period needs for each thing that may be faster than it."""
    start = design.start
    for pattern in filter(None, (one.pattern for one in design.excitations)):
        yield min(_PER_WAVE * pattern.top_frequency, _MOST_SNAPSHOTS)
    if speeds := [abs(float(zone.speeds(start.time.value))) for zone in start.item.moving_zones]:
        turns = 1.0 if start.period_name == TURN else start.period * max(speeds) / math.tau
        yield turns * max(_PER_BLADE * blade_count(start), _FEWEST_PER_TURN)
    elif start.period_name == TURN and start.own_period:  # The flow sheds faster than its frame turns.
        yield min(TRAINING_SNAPSHOTS * start.period / start.own_period, _MOST_SNAPSHOTS)


def _courant_numbers(design: Design) -> tuple[float, float]:
    """The largest in the case, and an estimate for the runs: speeds grow at most as the inputs that cause them."""
    start = design.start
    mesh = start.reader.mesh
    present = start.courant_number(start.time)
    expected = 0.0
    for item, excitation in zip(design.inputs, design.excitations, strict=True):
        if isinstance(item.drive, ScalarDrive):
            expected = max(expected, _buoyant_courant_number(start, item.drive, excitation))
            continue
        level = 0.0
        if item.drive.field != VELOCITY:  # What drives the flow is the difference to the other end's pressure.
            pressures = read_extended(mesh, start.case, start.time, item.drive.field)[mesh.size :, 0]
            level = pressures[np.abs(pressures - item.drive.centre).argmax()]
        sizes = np.abs(item.history - level)
        strongest = len(sizes) - 1 - int(sizes[::-1].argmax())
        largest = np.abs(np.subtract(excitation.ends, level)).max()
        own = start.courant_number(start.case.times[strongest])
        present = max(present, own)
        if item.drive.shape is not None:
            expected = max(expected, start.courant_number(start.time, item.drive.patch, largest * item.drive.shape))
        if isinstance(item.drive, ZoneDrive) and not sizes[strongest]:  # From rest, the fluid is left behind.
            frame = start.frames[start.item.rotating_zones.index(item.drive.zone)]
            expected = max(expected, start.courant_number_of(largest * frame.motion(mesh)))
        if item.drive.is_inflow and sizes[strongest] and _leads(start, item, strongest):
            expected = max(expected, own * largest / sizes[strongest])
    return present, max(present, expected)


def _buoyant_courant_number(start: Start, drive: ScalarDrive, excitation: Excitation) -> float:
    """Where buoyancy is what moves the fluid, its speeds grow as the root of the heating."""
    buoyancy = start.transport.buoyancy
    if not buoyancy or buoyancy.field != drive.field:
        return 0.0
    mesh = start.reader.mesh
    values = read_extended(mesh, start.case, start.time, drive.field)[:, 0]
    spread = np.ptp(values)
    if drive.given in (VALUE, INLET_VALUE, REFERENCE_VALUE, AMBIENT):
        wider = np.ptp([values.min(), values.max(), *excitation.ends])
    else:
        wider = spread * np.abs(excitation.ends).max() / abs(drive.centre) if drive.centre else spread
    speed = np.linalg.norm(read_extended(mesh, start.case, start.time, VELOCITY), axis=1).max()
    # A plume reaches about a third of the speed of a free fall through the domain.
    gain = abs(buoyancy.expansion) * np.ptp(mesh.box, axis=0) @ np.abs(buoyancy.gravity) / 9
    growth = 1 + gain * max(wider - spread, 0.0) / max(speed**2, gain * spread, 1e-300)
    return start.courant_number(start.time) * math.sqrt(growth) if speed else 0.0


def _leads(start: Start, item: DrivenInput, snapshot: int) -> bool:
    """Whether an inlet is fast enough to be what sets the case's speeds, as a trickle beside a stream is not."""
    if item.drive.shape is None:
        return True
    speed = abs(item.history[snapshot]) * np.linalg.norm(item.drive.shape, axis=1).max()
    return bool(speed > 0.3 * np.linalg.norm(start.stream()))
