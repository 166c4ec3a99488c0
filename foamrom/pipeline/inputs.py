"""The training cases: opening them, choosing their times, and noticing when their files change."""

import hashlib
import json
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from foamrom.errors import FoamromError
from foamrom.limits import MAX_SNAPSHOTS
from foamrom.openfoam.case import Case, Time, open_case
from foamrom.openfoam.physics import inspect_physics, read_viscosity
from foamrom.parallel.communicator import Communicator
from foamrom.parallel.failure import on_root
from foamrom.parallel.layout import Layout, share
from foamrom.pipeline.settings import Settings, dictionary_layer


@dataclass(frozen=True)
class Input:
    case: Case
    times: tuple[Time, ...]
    given_nu: float | None
    warnings: tuple[str, ...]

    @property
    def nu(self) -> float:
        return self.given_nu or read_viscosity(self.case)


def case_folder(path: Any) -> Path:
    root = Path(__import__("os").path.abspath(path))
    root = root.parent if root.is_file() and root.suffix == ".foam" else root
    if not root.is_dir():
        open_case(root)
    return root


def has_snapshots(path: Path) -> bool:
    """More than the initial conditions."""
    try:
        return len(open_case(path).times) > 1
    except FoamromError:
        return any(path.glob("[0-9]*[1-9]*/U*")) or any(path.glob("processor*"))


def open_inputs(path: Path, settings: Settings, comm: Communicator) -> list[Input]:
    """The main case, then those of -with. Each of these takes `time` and `caseNu` from its own dictionary."""

    def open_all() -> list[Input]:
        inputs = [open_input(open_case(path), settings.time, settings.case_nu)]
        for other in map(open_case, settings.with_cases or ()):
            own = dictionary_layer(other.path)
            inputs.append(open_input(other, own.get("time", settings.time), own.get("case_nu")))
        total = sum(len(item.times) for item in inputs)
        if total > MAX_SNAPSHOTS:
            raise FoamromError(
                f"{path}: has {total} snapshots, and the limit is {MAX_SNAPSHOTS}. Narrow -time."
            )
        return inputs

    return on_root(comm, open_all)


def open_input(case: Case, ranges: list[list[float | None]] | None, nu: float | None) -> Input:
    physics = inspect_physics(case)
    if physics.refusals:
        raise FoamromError(physics.refusals[0])
    return Input(case, select_times(case, ranges), nu, (*case.warnings, *physics.warnings))


def select_times(case: Case, ranges: list[list[float | None]] | None) -> tuple[Time, ...]:
    if not case.times:
        raise FoamromError(f"{case.path}: has no time directory with a U field. Run the solver first.")

    def selected(value: float) -> bool:
        slack = 1e-9 * abs(value)
        bounds = ranges or [[None, None]]
        return any((a is None or value >= a - slack) and (b is None or value <= b + slack) for a, b in bounds)

    times = tuple(time for time in case.times if selected(time.value))
    if not times:
        raise FoamromError(
            f"{case.path}: no time lies in the range asked for. Its times run from {case.times[0].name} to "
            f"{case.times[-1].name}: change -time."
        )
    return times


def digest(content: Any) -> str:
    return hashlib.sha256(json.dumps(content, sort_keys=True).encode()).hexdigest()[:32]


def fingerprint(inputs: Sequence[Input], names: Iterable[str], comm: Communicator) -> str:
    """Of the meshes and the named fields, by size and time stamps. It does not depend on the ranks."""
    total = 0
    for number, item in enumerate(inputs):
        layout = Layout(item.case.subdomains, comm.size)
        for subdomain in layout.subdomains_of(comm.rank):
            ranks = layout.ranks_of(subdomain)
            files = [
                (path.name, path) for path in item.case.mesh_files(subdomain) if comm.rank == ranks.start
            ]
            for time in item.times[share(len(item.times), comm.rank - ranks.start, len(ranks))]:
                for name in names:
                    with suppress(FoamromError):  # Whoever needs a missing file says so.
                        files.append((f"{time.name}/{name}", item.case.field_file(subdomain, time, name)))
            for label, path in files:
                status = path.stat()
                stamp = [number, subdomain, label, status.st_size, status.st_mtime_ns, status.st_ctime_ns]
                total += int(digest(stamp), 16)
    return digest(sum(comm.all_gather(total)))
