"""Which OpenFOAM and which of its programs solved a case, where that changes what an entry means."""

import math
import mmap
import os
import re
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path

from foamrom.errors import FoamromError
from foamrom.openfoam.case.directory import Case
from foamrom.openfoam.names import EDDY_VISCOSITY, PRESSURE, VELOCITY
from foamrom.openfoam.syntax.files import locate, opened
from foamrom.openfoam.syntax.values import Entries, word_of

#: These read no turbulence model and no sources.
LAMINAR_SOLVERS = ("icoFoam", "nonNewtonianIcoFoam")
#: These have no outer loop, whatever fvSolution's PIMPLE says.
PISO_SOLVERS = (*LAMINAR_SOLVERS, "pisoFoam")
# Stands for OpenFOAM+ before it had a date in its name: "v3.0+", and its branch "plus".
_FIRST_OF_COM = 1601
_NEWEST_OF_ORG = 13


@dataclass(frozen=True)
class Release:
    is_com: bool  # openfoam.com's, and not openfoam.org's or foam-extend
    number: int | None = None  # openfoam.com's, such as 1912
    org_number: int | None = field(default=None, compare=False)  # openfoam.org's, such as 13

    @property
    def writes_scalars_before_solving(self) -> bool:
        """Whether scalarTransport leaves it to the solver to write its field, which is then a step old."""
        return (self.number or 0) < 2312 if self.is_com else (self.org_number or 0) < 13


def solver_release(case: Case) -> Release:
    """Going by the banner of the last snapshot or of the solver's log, or else by the files of openfoam.org."""
    # The banner of a typed initial field is that of the tutorial which it was copied from, so it comes last.
    written = [time for time in case.times[-1:] if time.value != 0]
    sources = [case.copy.find(0, f"{time.name}/{name}") for time in written for name in (VELOCITY, PRESSURE)]
    logs = [log for log in (case.path / "log", *case.path.glob("log*[fF]oam*")) if log.is_file()]
    logs.sort(key=lambda log: -log.stat().st_mtime)
    releases = list(filter(None, map(_release_in_banner, [source.path for source in sources if source] + logs)))
    if releases:
        # Debian's build leaves its version out of the banner, and names it only in the log.
        dated = (release for release in releases if release.number and releases[0].is_com)
        return next(dated, releases[0])
    if any(locate(case.path / "constant" / name) for name in ("physicalProperties", "momentumTransport")):
        return Release(False)
    initial = case.copy.find(0, f"{case.times[-1].name}/{VELOCITY}") if case.times else None
    return (initial and _release_in_banner(initial.path)) or Release(True)


def _release_in_banner(path: Path) -> Release | None:
    banner = b""
    with suppress(FoamromError), opened(path) as (stream, _):
        banner = stream.read(2048).partition(b"FoamFile")[0].lower()
    version = stated[1] if (stated := re.search(rb"version: +(\S+)", banner)) else b""
    if dated := re.search(rb"(?:version: +(?:openfoam-)?v?|openfoam=)(\d{4})\b", banner):
        return Release(True, int(dated[1]))
    if version == b"v3.0+" or version.startswith(b"plus"):
        return Release(True, _FIRST_OF_COM)
    # Releases 1.5 to 2.1, from before the forks, name www.OpenFOAM.com too.
    if version[:1].isdigit() or re.search(rb"openfoam\.org|foam-extend|extend project", banner):
        stated = re.match(rb"\d+", version)
        return Release(False, org_number=int(stated[0]) if stated else _NEWEST_OF_ORG if version == b"dev" else None)
    return Release(True) if b"openfoam.com" in banner else None


def named_solver(controls: Entries) -> str:
    """No solver reads `application`, so it is often that of the case which this one was copied from."""
    return word_of(controls, "application") or ("foamRun" if "solver" in controls else "")


def actual_solver(case: Case, controls: Entries) -> str:
    """The named one, unless the logs show only others. Empty if none is named, or the fields rule it out."""
    named = named_solver(controls)
    if logged := logged_solvers(case):
        return named if named in logged else logged[0]
    return "" if fields_rule_out(case, named) else named


def fields_rule_out(case: Case, solver: str) -> bool:
    """A laminar solver writes no eddy viscosity."""
    return solver in LAMINAR_SOLVERS and all(case.has_field(time, EDDY_VISCOSITY) for time in case.times[-2:])


def logged_solvers(case: Case) -> list[str]:
    """The programs whose logs show them solving up to its last time, newest first."""
    patterns = ("log*", "log*/*", "*.log", "*.out", "*.o[0-9]*", "*.txt")
    logs = {log for pattern in patterns for log in case.path.glob(pattern) if os.path.isfile(log)}
    reached = case.times[-1].value if case.times else math.inf
    solvers = []
    for log in sorted(logs, key=lambda log: log.stat().st_mtime, reverse=True):
        with suppress(OSError, ValueError), log.open("rb") as file:
            text = mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ)
            # One log may hold several programs, and potentialFoam and others solve for p too.
            if (last_step := text.rfind(b"\nCourant Number mean", max(len(text) - 10**7, 0))) < 0:
                continue
            header = max(text.rfind(b"\nExec ", 0, last_step), 0)
            program = re.match(rb"\nExec +: (?:\S*/)?(\S+)", text[header : header + 1000])
            steps = text[max(last_step - 20_000, header) : last_step + 1000]
            times = re.findall(rb"^Time = ([-+.\de]+)", steps, re.MULTILINE)
            if program and times and float(times[-1]) >= reached:
                solvers.append(os.fsdecode(program[1]).removesuffix(".exe"))
    return solvers
