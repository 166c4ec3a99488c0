"""The folders that hold one copy of a case: its own, processor0 to processorN, or collated ones."""

import re
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

from foamrom.errors import FoamromError
from foamrom.openfoam.case.source import Source, count_blocks
from foamrom.openfoam.syntax.files import entry_names, locate

_PROCESSOR = re.compile(r"processor(0|[1-9][0-9]*)")
_COLLATED = re.compile(r"processors(?:([1-9][0-9]*)(?:_([0-9]+)-([0-9]+))?)?")


@dataclass(frozen=True)
class Folder:
    """Holds the mesh and times of these subdomains: one, unless it is collated."""

    path: Path
    subdomains: range
    collated: bool = False


@dataclass(frozen=True)
class Copy:
    """A subdomain may be in several folders, as when a run switched to collated files on the way."""

    root: Path
    subdomains: int
    folders: tuple[Folder, ...]

    @property
    def layout(self) -> str:
        if self.folders[0].path == self.root:
            return "serial"
        return "collated" if self.folders[0].collated else "decomposed"

    def __str__(self) -> str:
        if self.layout == "serial":
            return "the undecomposed copy"
        first, last = self.folders[0].path.name, self.folders[-1].path.name
        return f"the {self.layout} copy ({first if first == last else f'{first} to {last}'})"

    def folders_of(self, subdomain: int) -> list[Folder]:
        shared, own = self._index
        return [folder for folder in shared if subdomain in folder.subdomains] + own.get(subdomain, [])

    @cached_property
    def _index(self) -> tuple[list[Folder], dict[int, list[Folder]]]:
        """The collated folders, and the others by subdomain, of which there can be thousands."""
        own = {folder.subdomains.start: [folder] for folder in self.folders if not folder.collated}
        return [folder for folder in self.folders if folder.collated], own

    def find(self, subdomain: int, *places: str) -> Source | None:
        """The first of the places, which are paths within a folder, that exists for this subdomain."""
        for place in places:
            for folder in self.folders_of(subdomain):
                if path := locate(folder.path / place):
                    block = subdomain - folder.subdomains.start if folder.collated else None
                    return Source(path, self.root, block)
        return None

    def require(self, subdomain: int, *places: str) -> Source:
        if source := self.find(subdomain, *places):
            return source
        raise FoamromError(f"{self.folders_of(subdomain)[0].path / places[-1]}: the file is missing.")

    def check_covered(self) -> None:
        expected = 0
        for folder in sorted(self.folders, key=lambda folder: folder.subdomains.start):
            if folder.subdomains.start <= expected:
                expected = max(expected, folder.subdomains.stop)
        if expected < self.subdomains:
            raise FoamromError(
                f"{self.root}: the folder of processor {expected} is missing. Restore it, "
                "or remove the other processor folders to use the undecomposed case."
            )


def find_copies(root: Path) -> list[Copy]:
    """The decomposed copies, one for each number of subdomains, and last the undecomposed one."""
    names = sorted(entry_names(root))
    by_count: dict[int, list[Folder]] = {}
    for found in filter(None, map(_COLLATED.fullmatch, names)):
        path = root / found[0]
        if count := int(found[1]) if found[1] else _count_subdomains(path):
            ranks = range(int(found[2]), min(int(found[3]) + 1, count)) if found[2] else range(count)
            if ranks and path.is_dir():
                by_count.setdefault(count, []).append(Folder(path, ranks, collated=True))
    plain = [int(found[1]) for found in filter(None, map(_PROCESSOR.fullmatch, names))]
    for rank in sorted(plain):
        by_count.setdefault(max(plain) + 1, []).append(Folder(root / f"processor{rank}", range(rank, rank + 1)))
    copies = [
        Copy(root, count, tuple(sorted(folders, key=lambda f: (not f.collated, f.subdomains.start))))
        for count, folders in by_count.items()
    ]
    return [*copies, Copy(root, 1, (Folder(root, range(1)),))]


def _count_subdomains(folder: Path) -> int:
    """Old releases leave the number out of the folder's name."""
    boundary = locate(folder / "constant/polyMesh/boundary")
    return count_blocks(boundary) if boundary else 0
