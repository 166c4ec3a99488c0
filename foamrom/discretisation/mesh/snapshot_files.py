"""Snapshots that stay on disk, and are read a block of values at a time."""

import os
import threading
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import IO

import numpy as np

from foamrom.arrays import Floats
from foamrom.errors import FoamromError
from foamrom.openfoam.syntax.foam_file import reserve


@dataclass(frozen=True)
class Segment:
    """Consecutive float64 values in a case's own file, or in the open scratch file with this descriptor."""

    file: Path | int
    offset: int
    length: int

    def read(self, start: int, target: Floats) -> None:
        descriptor = self.file if isinstance(self.file, int) else os.open(self.file, os.O_RDONLY)
        try:
            rest, offset = target.data.cast("B"), self.offset + 8 * start
            while rest and (count := os.preadv(descriptor, [rest], offset)):
                rest, offset = rest[count:], offset + count
        finally:
            if descriptor is not self.file:
                os.close(descriptor)
        if rest:
            raise FoamromError(f"{self.file}: changed while it was being read. Run again once it is written.")


class Scratch:
    """Where values go that no file holds as they are: parsed, unpacked or resampled ones. Threads may share it."""

    def __init__(self, file: IO[bytes]) -> None:
        self._descriptor, self._lock = file.fileno(), threading.Lock()
        self.size = 0

    def add(self, values: Floats) -> Segment:
        rest = np.ascontiguousarray(values, float).reshape(-1).view(np.uint8).data
        with self._lock:
            offset, self.size = self.size, self.size + len(rest)
        segment = Segment(self._descriptor, offset, values.size)
        reserve(self._descriptor, offset, len(rest))
        while rest:
            count = os.pwrite(self._descriptor, rest, offset)
            rest, offset = rest[count:], offset + count
        return segment


@dataclass(frozen=True, eq=False)
class SnapshotFiles:
    """Each snapshot is an array of the given shape, in segments."""

    segments: list[list[Segment]]
    shape: tuple[int, int]
    #: Values in a case's own files are read unchecked. This reads them with care, and raises what it finds.
    find_damage: Callable[[], None]

    def __len__(self) -> int:
        return len(self.segments)

    def select(self, snapshots: Sequence[int]) -> "SnapshotFiles":
        return replace(self, segments=[self.segments[number] for number in snapshots])

    def read(self, number: int, start: int, target: Floats) -> None:
        """Fill the flat array `target` with one snapshot's values from index `start` on."""
        for segment in self.segments[number]:
            if start < segment.length and len(target):
                part, target = target[: segment.length - start], target[segment.length - start :]
                segment.read(start, part)
            start = max(start - segment.length, 0)
