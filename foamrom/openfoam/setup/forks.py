"""Which OpenFOAM solved a case, where that changes what an entry means."""

import re
from contextlib import suppress
from dataclasses import dataclass

from foamrom.errors import FoamromError
from foamrom.openfoam.case.directory import Case
from foamrom.openfoam.syntax.files import locate, opened

_VERSION = re.compile(rb"Version: +v(\d{4})")


@dataclass(frozen=True)
class Release:
    is_com: bool  # openfoam.com's, and not openfoam.org's or foam-extend
    number: int | None = None  # such as 1912


def solver_release(case: Case) -> Release:
    """Going by the banner of a snapshot, or else by the files that only openfoam.org has."""
    head = b""
    if case.times and (source := case.copy.find(0, f"{case.times[-1].name}/U")):
        with suppress(FoamromError), opened(source.path) as (stream, _):
            head = stream.read(1024).partition(b"FoamFile")[0]
    if b"openfoam.com" in head.lower():
        return Release(True, int(found[1]) if (found := _VERSION.search(head)) else None)
    own_files = ("constant/physicalProperties", "constant/momentumTransport", "system/functions")
    by_banner = b"openfoam.org" in head.lower() or b"foam-extend" in head
    return Release(not by_banner and not any(locate(case.path / name) for name in own_files))
