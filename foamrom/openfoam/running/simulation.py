"""Meshing and solving a case from a template."""

import math
from dataclasses import dataclass
from pathlib import Path

from foamrom.errors import FoamromError
from foamrom.locks import try_to_lock
from foamrom.openfoam.case.folders import Copy, Time, find_copies, time_directories
from foamrom.openfoam.running.batch import latest_time, remove_times_between, run_solver
from foamrom.openfoam.running.programs import run_program, wait_for_programs, was_cut_short
from foamrom.openfoam.syntax.parser import parse_dictionary, read_dictionary
from foamrom.openfoam.syntax.values import Entries, is_number, word_of
from foamrom.progress import listener

# controlDict includes this file last, so the solver is steered with no edit to the user's own entries.
_STEERING = "simulateControls"
_INCLUDE = f'#includeIfPresent "{_STEERING}"'
_CHECKPOINTS = 20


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
