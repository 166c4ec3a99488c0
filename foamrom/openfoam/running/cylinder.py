"""The paper's cylinder as an OpenFOAM case in several sizes: writing, meshing and solving it."""

import math
from dataclasses import dataclass, replace
from pathlib import Path

import jinja2

from foamrom.errors import FoamromError, UsageError
from foamrom.locks import try_to_lock
from foamrom.openfoam.case.folders import Copy, Time, find_copies, time_directories
from foamrom.openfoam.running.batch import latest_time, remove_times_between, run_solver
from foamrom.openfoam.running.programs import run_program, wait_for_programs, was_cut_short
from foamrom.openfoam.syntax.parser import parse_dictionary, read_dictionary
from foamrom.openfoam.syntax.values import Entries, is_number, word_of
from foamrom.progress import listener

_SPEED = 30
_DIAMETER = 0.1
# Between these side walls, the laminar wake is steady below about this Reynolds number.
_SHEDDING_ONSET = 50
_TURBULENCE_FIELDS = {"0/k", "0/omega", "0/nut"}
# controlDict includes this file last, so the solver is steered with no edit to the user's own entries.
_STEERING = "simulateControls"
_INCLUDE = f'#includeIfPresent "{_STEERING}"'
_CHECKPOINTS = 20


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
    period, record_from, end_time = _timing(preset, reynolds)
    rows = max(count for count in range(1, math.isqrt(ranks) + 1) if ranks % count == 0)
    values = vars(preset) | {
        "speed": _SPEED,
        "reynolds": f"{reynolds:g}",
        "nu": f"{_SPEED * _DIAMETER / reynolds:.12g}",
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


def _template_folder() -> Path:
    """Inside the package in a wheel, beside it in a checkout."""
    package = Path(__file__).parents[2]
    root = package if (package / "openfoam_templates").is_dir() else package.parent
    return root / "openfoam_templates/cylinder"


@dataclass(frozen=True)
class _Schedule:
    solver: str
    record_from: float
    end: float
    step: float
    write_interval: float


def simulate(case_directory: Path | str) -> None:
    """Do what is still to do: mesh, decompose, develop the flow up to recordFrom, record up to endTime."""
    case = Path(case_directory)
    controls = case / "system/controlDict"
    if not controls.is_file():
        raise FoamromError(f"{controls} is missing. Write a case with `foamrom new`, and simulate that.")
    try:
        with controls.open("rb") as lock:
            if not try_to_lock(lock):
                raise FoamromError(f"{case} is being simulated already. Wait for that run to end.")
            schedule = _read_schedule(controls)
            wait_for_programs(case)
            _solve(_prepare(case), schedule)
    except OSError as error:
        raise FoamromError(
            f"{error.filename or case}: {error.strerror}. Mend that, and simulate again to carry on."
        ) from error


def _read_schedule(path: Path) -> _Schedule:
    text = path.read_text(encoding="utf-8-sig", errors="replace")
    if _INCLUDE not in text:
        raise FoamromError(
            f"{path} lacks the line {_INCLUDE}, so this is no case from `foamrom new`."
            " Solve it with OpenFOAM as usual, then use `foamrom run`."
        )
    entries = parse_dictionary(text.replace(_INCLUDE, ""), path)
    record_from = _number(entries, "recordFrom", path, may_be_zero=True)
    end, step, interval = (_number(entries, key, path) for key in ("endTime", "deltaT", "writeInterval"))
    if word_of(entries, "writeControl") == "timeStep":
        interval *= step
    if record_from + interval > end + step / 2:
        raise FoamromError(
            f"{path}: no snapshot lies between recordFrom {record_from:g} and endTime {end:g}."
            " Lower recordFrom, or raise endTime."
        )
    return _Schedule(word_of(entries, "application") or "pimpleFoam", record_from, end, step, interval)


def _number(entries: Entries, key: str, path: Path, may_be_zero: bool = False) -> float:
    value = entries.get(key, "missing")
    if is_number(value) and (0 < value < math.inf or (may_be_zero and value == 0)):
        return float(value)
    raise FoamromError(f"{path}: {key} is {value}. Set it to a positive number.")


def _prepare(case: Path) -> Copy:
    """Mesh and decompose where that is not done yet, and return the copy to solve."""
    path = case / "system/decomposeParDict"
    ranks = math.ceil(_number(read_dictionary(path), "numberOfSubdomains", path)) if path.exists() else 1
    *decomposed, serial = find_copies(case)
    start = max((time.value for time in time_directories(serial.folders)), default=0)
    for copy in decomposed:
        if any(time.value > start for time in time_directories(copy.folders)):
            if copy.subdomains != ranks:
                raise FoamromError(
                    f"{path}: numberOfSubdomains is {ranks}, but the latest results are in {copy}."
                    f" Set it to {copy.subdomains}, or run reconstructPar and remove those folders."
                )
            return copy

    if not serial.find(0, "constant/polyMesh/boundary") or (not start and was_cut_short(case, "blockMesh")):
        listener().say("Meshing with blockMesh")
        run_program(case, "blockMesh")
    if ranks == 1:
        return serial
    if decomposed and start:
        if decomposed[0].subdomains != ranks:
            raise FoamromError(f"{path}: numberOfSubdomains does not fit {decomposed[0]}. Remove that copy.")
        if not was_cut_short(case, "decomposePar") and latest_time(decomposed[0]).value == start:
            return decomposed[0]
    # -force deletes the processor folders. Before the first step, they can hold no results.
    replacing = ["-force"] if not start else ["-fields"] if decomposed else []
    listener().say(f"Decomposing for {ranks} ranks")
    run_program(case, "decomposePar", "-latestTime", *replacing)
    return find_copies(case)[0]


def _solve(copy: Copy, schedule: _Schedule) -> None:
    steering = copy.root / "system" / _STEERING
    latest = latest_time(copy)
    # An interrupted development leaves its start here, which tells its checkpoints from results.
    left = read_dictionary(steering).get("developingFrom") if steering.exists() else None
    developing_from = latest.value if left is None else float(left)

    if latest.value < schedule.record_from - schedule.step / 2:
        interval = (schedule.record_from - latest.value) / _CHECKPOINTS
        checkpoints = {"writeControl": "runTime", "writeInterval": interval, "purgeWrite": 2}
        entries = checkpoints | {"developingFrom": developing_from}
        _advance(copy, schedule.solver, "Developing the flow", latest, schedule.record_from, entries)
        latest = latest_time(copy)
    remove_times_between(copy, developing_from, latest.value)

    if latest.value + schedule.write_interval > schedule.end + schedule.step / 2:
        listener().say(
            f"{copy.root} is solved already, up to t = {latest.name}. Raise endTime in system/controlDict to go on."
        )
    else:
        _advance(copy, schedule.solver, "Recording snapshots", latest, schedule.end, {})
        listener().say(f"Solved up to t = {latest_time(copy).name}")
    steering.unlink(missing_ok=True)


def _advance(copy: Copy, solver: str, label: str, start: Time, end: float, entries: Entries) -> None:
    """Run the solver from `start` to `end`, with `entries` in place of those in controlDict."""
    entries = entries | {"startFrom": "startTime", "startTime": start.name, "endTime": end}
    text = "".join(f"{key} {value};\n" for key, value in entries.items())
    (copy.root / "system" / _STEERING).write_text(text, encoding="utf-8")
    listener().say(f"{label} with {solver}, from t = {start.name} to {end:g}")
    with listener().task(label, end - start.value) as advance:
        run_solver(copy, solver, start.value, end, advance)
