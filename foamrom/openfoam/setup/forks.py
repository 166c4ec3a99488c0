"""Which OpenFOAM solved a case, where that changes what an entry means."""

import re
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from foamrom.errors import FoamromError
from foamrom.openfoam.case.directory import Case
from foamrom.openfoam.names import PRESSURE, VELOCITY
from foamrom.openfoam.syntax.files import locate, opened

# Stands for OpenFOAM+ before it had a date in its name: "v3.0+", and its branch "plus".
_FIRST_OF_COM = 1601


@dataclass(frozen=True)
class Release:
    is_com: bool  # openfoam.com's, and not openfoam.org's or foam-extend
    number: int | None = None  # openfoam.com's, such as 1912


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
    version = found[1] if (found := re.search(rb"version: +(\S+)", banner)) else b""
    if dated := re.search(rb"(?:version: +(?:openfoam-)?v?|openfoam=)(\d{4})\b", banner):
        return Release(True, int(dated[1]))
    if version == b"v3.0+" or version.startswith(b"plus"):
        return Release(True, _FIRST_OF_COM)
    # Releases 1.5 to 2.1, from before the forks, name www.OpenFOAM.com too.
    if version[:1].isdigit() or re.search(rb"openfoam\.org|foam-extend|extend project", banner):
        return Release(False)
    return Release(True) if b"openfoam.com" in banner else None
