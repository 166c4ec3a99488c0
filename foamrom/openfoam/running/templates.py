"""The cases that `foamrom new` writes. Each has its files in openfoam_templates/NAME, beside those in common."""

import math
from collections.abc import Callable, Collection
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import jinja2

from foamrom.errors import FoamromError, UsageError
from foamrom.openfoam.running.pump_geometry import DIFFUSER, IMPELLER, Blocks, PassageCells, pressure_taps
from foamrom.progress import listener

#: What the placeholders in a template's files stand for.
Values = dict[str, Any]

_SPEED = 30
_DIAMETER = 0.1
# Between these side walls, the laminar wake is steady below about this Reynolds number.
_SHEDDING_ONSET = 50
_TURBULENCE_FIELDS = {"0/k", "0/omega", "0/nut"}

# A common carotid artery at rest, in SI units: its Womersley number is 4.5.
_ARTERY_DIAMETER = 0.006
_BLOOD_VISCOSITY = 3.5e-6
_HEART_PERIOD = 0.8
_BEAT_ROWS = 100

# A bar in a slow draught of air, in SI units.
_BAR_WIDTH = 0.01
_DRAUGHT = 0.15

# A water pump at its design point, in SI units.
_SHAFT_SPEED = 150
_PUMP_FLOW_RATE = 0.033
_WATER_VISCOSITY = 1e-6


@dataclass(frozen=True)
class Resolution:
    """Cells along the edges of the blocks."""

    quarter: int  # along a quarter of the cylinder
    radial: int  # across the ring around it
    wall_grading: float  # outermost over innermost cell of that ring
    upstream: int
    side: int
    wake: int
    span: int = 1  # one cell makes the case two-dimensional


@dataclass(frozen=True)
class Preset:
    reynolds: float
    turbulent: bool
    mesh: Resolution
    time_step: float
    write_interval: float
    developing_periods: float
    recorded_periods: float
    spacing: str = "0.005"


_TURBULENT = Preset(
    reynolds=3000,
    turbulent=True,
    mesh=Resolution(quarter=22, radial=22, wall_grading=9, upstream=10, side=8, wake=75),
    time_step=4e-5,
    write_interval=1.6e-4,
    developing_periods=18,
    recorded_periods=6.5,
)

_LAMINAR = Preset(
    reynolds=100,
    turbulent=False,
    mesh=Resolution(quarter=22, radial=20, wall_grading=4, upstream=11, side=8, wake=78),
    time_step=5e-5,
    write_interval=2e-4,
    developing_periods=19.5,
    recorded_periods=6.5,
)

PRESETS = {
    "laminar": _LAMINAR,
    "coarse": replace(
        _LAMINAR,
        mesh=Resolution(quarter=16, radial=14, wall_grading=4, upstream=8, side=6, wake=58),
        time_step=1e-4,
        write_interval=4e-4,
    ),
    "turbulent": _TURBULENT,
    "turbulent3d": replace(
        _TURBULENT,
        mesh=Resolution(quarter=14, radial=15, wall_grading=9, upstream=7, side=5, wake=52, span=5),
        time_step=8e-5,
        recorded_periods=4.5,
        spacing="(0.01 0.01 0.04)",
    ),
    "paper": replace(
        _TURBULENT,
        mesh=Resolution(quarter=48, radial=42, wall_grading=8, upstream=22, side=18, wake=183, span=40),
        time_step=2.5e-6,
        recorded_periods=4.2,
        spacing="(0.0085 0.005 0.003125)",
    ),
}


def _cylinder(name: str, reynolds: float | None) -> Values:
    """The Reynolds number changes only the viscosity and the run's length."""
    preset = PRESETS[name]
    reynolds = reynolds or preset.reynolds
    if reynolds < 1.2 * _SHEDDING_ONSET:
        listener().warn(f"At Re = {reynolds:g} the wake sheds vortices weakly or not at all.")
    period, record_from, end_time = _timing(preset, reynolds)
    return vars(preset) | {
        "speed": _SPEED,
        "reynolds": f"{reynolds:g}",
        "nu": f"{_SPEED * _DIAMETER / reynolds:.12g}",
        "period": f"{period:.3g}",
        "record_from": record_from,
        "end_time": end_time,
        "span_type": "empty" if preset.mesh.span == 1 else "symmetryPlane",
        "zip": zip,
    }


def _timing(preset: Preset, reynolds: float) -> tuple[float, float, float]:
    """The expected period, the first recorded time and the last, in seconds."""
    # Rough fits to solves of this geometry. They only size the run.
    strouhal = min(0.25, 0.27 - 5.2 / max(reynolds, _SHEDDING_ONSET))
    period = _DIAMETER / (_SPEED * strouhal)
    # Near its onset the shedding saturates slowly, at a rate proportional to the distance from it.
    slowness = max(1, _SHEDDING_ONSET / max(reynolds - _SHEDDING_ONSET, 10))

    def rounded_up(periods: float) -> float:
        """To a multiple of 0.004 s, which every write interval divides."""
        return 0.004 * math.ceil(periods * period / 0.004)

    record_from = rounded_up(preset.developing_periods * slowness)
    return period, round(record_from, 6), round(record_from + rounded_up(preset.recorded_periods), 6)


def heartbeat(phase: float) -> float:
    """The artery's flow rate in m³/s: a steady part, the systole and the dicrotic wave. A beat is a phase of 1."""

    def wave(peak: float, width: float) -> float:
        return math.exp((math.cos(2 * math.pi * (phase - peak)) - 1) / (2 * math.pi * width) ** 2)

    return 1e-6 * (3 + 8.5 * wave(0.22, 0.07) + 2.5 * wave(0.52, 0.08))


def _vessel(_: str, reynolds: float | None) -> Values:
    """The Reynolds number is that of the mean flow, and changes only the viscosity."""
    beat = [(_HEART_PERIOD * row / _BEAT_ROWS, heartbeat(row / _BEAT_ROWS)) for row in range(_BEAT_ROWS + 1)]
    mean_flow_rate = sum(flow_rate for _, flow_rate in beat[1:]) / _BEAT_ROWS
    mean_speed = mean_flow_rate / (math.pi * _ARTERY_DIAMETER**2 / 4)
    nu = mean_speed * _ARTERY_DIAMETER / reynolds if reynolds else _BLOOD_VISCOSITY
    return {
        "turbulent": False,
        "reynolds": f"{mean_speed * _ARTERY_DIAMETER / nu:.3g}",
        "nu": f"{nu:.12g}",
        "period": _HEART_PERIOD,
        "beat": beat,
    }


def _heated(_: str, reynolds: float | None) -> Values:
    """The Reynolds number changes only the viscosity, and with it the diffusion of heat."""
    reynolds = reynolds or 100
    return {
        "turbulent": False,
        "speed": _DRAUGHT,
        "reynolds": f"{reynolds:g}",
        "nu": f"{_DRAUGHT * _BAR_WIDTH / reynolds:.12g}",
    }


@dataclass(frozen=True)
class _PumpPreset:
    impeller: PassageCells
    diffuser: PassageCells
    layers: int  # from the hub to the shroud; one makes the case two-dimensional
    time_step: float
    record_from: float
    end_time: float


# The impeller moves on by about one cell a step. With shorter steps, each cell that passes the interface makes the
# pressure jitter.
_PUMP_PRESETS = {
    "turbulent": _PumpPreset(
        impeller=PassageCells(30, (3, 5, 7, 4)),
        diffuser=PassageCells(26, (3, 4, 3, 7)),
        layers=1,
        time_step=2.5e-4,
        record_from=0.252,
        end_time=0.378,
    ),
    "turbulent3d": _PumpPreset(
        impeller=PassageCells(22, (2, 4, 5, 3)),
        diffuser=PassageCells(22, (2, 3, 2, 6)),
        layers=6,
        time_step=3.125e-4,
        record_from=0.5,
        end_time=0.625,
    ),
}


def _pump(name: str, reynolds: float | None) -> Values:
    """The Reynolds number is that of the impeller's tip speed and diameter, and changes only the viscosity."""
    preset = _PUMP_PRESETS[name]
    mesh = Blocks(preset.layers)
    mesh.add_row(IMPELLER, preset.impeller)
    mesh.add_row(DIFFUSER, preset.diffuser)
    tip_radius = IMPELLER.radii[2] / 1000
    speed_times_diameter = 2 * _SHAFT_SPEED * tip_radius**2
    reynolds = reynolds or speed_times_diameter / _WATER_VISCOSITY
    return vars(preset) | {
        "turbulent": True,
        "plane": preset.layers == 1,
        "mesh": mesh,
        "write_interval": 2 * preset.time_step,
        "taps": pressure_taps(),
        "speed": _SHAFT_SPEED,
        "flow_rate": _PUMP_FLOW_RATE,
        "period": f"{2 * math.pi / _SHAFT_SPEED:.3g}",
        "reynolds": f"{reynolds:g}",
        "nu": f"{speed_times_diameter / reynolds:.12g}",
    }


@dataclass(frozen=True)
class Template:
    #: Of a preset's name, and of the Reynolds number if one is asked for.
    values: Callable[[str, float | None], Values]
    presets: Collection[str]
    default_preset: str


TEMPLATES = {
    "cylinder": Template(_cylinder, PRESETS, "turbulent"),
    "vessel": Template(_vessel, ("laminar",), "laminar"),
    "heated": Template(_heated, ("laminar",), "laminar"),
    "pump": Template(_pump, _PUMP_PRESETS, "turbulent"),
}


def write_template(
    name: str, directory: Path | str, preset: str | None = None, ranks: int = 1, reynolds: float | None = None
) -> str:
    """Write an unsolved case, and return the name of its preset."""
    directory = Path(directory)
    if name not in TEMPLATES:
        raise UsageError(f"There is no template '{name}'. Choose one of: {', '.join(TEMPLATES)}.")
    template = TEMPLATES[name]
    preset = template.default_preset if preset is None else preset
    if preset not in template.presets:
        raise UsageError(f"There is no preset '{preset}' of the {name}. Choose one of: {', '.join(template.presets)}.")
    if ranks < 1:
        raise UsageError(f"The number of ranks must be at least 1, not {ranks}.")
    if reynolds is not None and not 0 < reynolds < math.inf:
        raise UsageError(f"The Reynolds number must be positive and finite, not {reynolds}.")
    try:
        if directory.exists() and (not directory.is_dir() or any(directory.iterdir())):
            raise FoamromError(f"{directory} exists and is not an empty folder. Choose another name.")
        for path, text in _render(name, template.values(preset, reynolds), ranks).items():
            (directory / path).parent.mkdir(parents=True, exist_ok=True)
            (directory / path).write_text(text, encoding="utf-8")
    except OSError as error:
        raise FoamromError(f"Cannot write {directory}: {error.strerror}. Choose another place.") from error
    return preset


def _render(name: str, values: Values, ranks: int) -> dict[str, str]:
    """The text of each file, by its path in the case."""
    rows = max(count for count in range(1, math.isqrt(ranks) + 1) if ranks % count == 0)
    values = values | {"ranks": ranks, "split": f"{ranks // rows} {rows} 1"}
    files = jinja2.Environment(
        loader=jinja2.FileSystemLoader([_template_folder() / name, _template_folder() / "common"]),
        trim_blocks=True,
        keep_trailing_newline=True,
        undefined=jinja2.StrictUndefined,
    )
    paths = set(files.list_templates()) - (set() if values["turbulent"] else _TURBULENCE_FIELDS)
    return {path: files.get_template(path).render(values) for path in paths}


def _template_folder() -> Path:
    """Inside the package in a wheel, beside it in a checkout."""
    package = Path(__file__).parents[2]
    root = package if (package / "openfoam_templates").is_dir() else package.parent
    return root / "openfoam_templates"
