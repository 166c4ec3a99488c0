"""The paper's cylinder as an OpenFOAM case, in several sizes."""

import math
from dataclasses import dataclass, replace
from pathlib import Path

import jinja2

from foamrom.errors import FoamromError, UsageError
from foamrom.progress import listener

SPEED = 30
DIAMETER = 0.1
# Between these side walls, the laminar wake is steady below about this Reynolds number.
_SHEDDING_ONSET = 50
_TURBULENCE_FIELDS = {"0/k", "0/omega", "0/nut"}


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


def write_cylinder(directory: Path | str, preset: str, ranks: int = 1, reynolds: float | None = None) -> None:
    """Write an unsolved case. The Reynolds number changes only the viscosity and the run's length."""
    directory = Path(directory)
    if preset not in PRESETS:
        raise UsageError(f"There is no preset '{preset}'. Choose one of: {', '.join(PRESETS)}.")
    if ranks < 1:
        raise UsageError(f"The number of ranks must be at least 1, not {ranks}.")
    chosen = PRESETS[preset]
    reynolds = chosen.reynolds if reynolds is None else reynolds
    if not 0 < reynolds < math.inf:
        raise UsageError(f"The Reynolds number must be positive and finite, not {reynolds}.")
    try:
        if directory.exists() and (not directory.is_dir() or any(directory.iterdir())):
            raise FoamromError(f"{directory} exists and is not an empty folder. Choose another name.")
        for name, text in _render(chosen, ranks, reynolds).items():
            (directory / name).parent.mkdir(parents=True, exist_ok=True)
            (directory / name).write_text(text, encoding="utf-8")
    except OSError as error:
        raise FoamromError(f"Cannot write {directory}: {error.strerror}. Choose another place.") from error
    if reynolds < 1.2 * _SHEDDING_ONSET:
        listener().warn(f"At Re = {reynolds:g} the wake sheds vortices weakly or not at all.")


def _render(preset: Preset, ranks: int, reynolds: float) -> dict[str, str]:
    """The text of each file, by its path in the case."""
    period, record_from, end_time = _schedule(preset, reynolds)
    rows = max(count for count in range(1, math.isqrt(ranks) + 1) if ranks % count == 0)
    values = vars(preset) | {
        "speed": SPEED,
        "reynolds": f"{reynolds:g}",
        "nu": f"{SPEED * DIAMETER / reynolds:.12g}",
        "period": f"{period:.3g}",
        "record_from": record_from,
        "end_time": end_time,
        "span_type": "empty" if preset.mesh.span == 1 else "symmetryPlane",
        "ranks": ranks,
        "split": f"{ranks // rows} {rows} 1",
        "zip": zip,
    }
    templates = jinja2.Environment(
        loader=jinja2.FileSystemLoader(_template_folder()),
        trim_blocks=True,
        keep_trailing_newline=True,
        undefined=jinja2.StrictUndefined,
    )
    names = set(templates.list_templates()) - (set() if preset.turbulent else _TURBULENCE_FIELDS)
    return {name: templates.get_template(name).render(values) for name in names}


def _schedule(preset: Preset, reynolds: float) -> tuple[float, float, float]:
    """The expected period, the first recorded time and the last, in seconds."""
    # Rough fits to solves of this geometry. They only size the run.
    strouhal = min(0.25, 0.27 - 5.2 / max(reynolds, _SHEDDING_ONSET))
    period = DIAMETER / (SPEED * strouhal)
    # Near its onset the shedding saturates slowly, at a rate proportional to the distance from it.
    slowness = max(1, _SHEDDING_ONSET / max(reynolds - _SHEDDING_ONSET, 10))

    def rounded_up(periods: float) -> float:
        """To a multiple of 0.004 s, which every write interval divides."""
        return 0.004 * math.ceil(periods * period / 0.004)

    record_from = rounded_up(preset.developing_periods * slowness)
    return period, round(record_from, 6), round(record_from + rounded_up(preset.recorded_periods), 6)


def _template_folder() -> Path:
    """Inside the package in a wheel, beside it in a checkout."""
    package = Path(__file__).parents[2]
    root = package if (package / "openfoam_templates").is_dir() else package.parent
    return root / "openfoam_templates/cylinder"
