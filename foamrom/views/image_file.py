"""Fields on a Cartesian grid as a VTK image file, of which each rank writes a stretch."""

import fcntl
import html
import math
import os
import sys
from collections.abc import Mapping
from contextlib import suppress
from functools import partial
from pathlib import Path

import numpy as np

from foamrom.arrays import Floats, Ints
from foamrom.discretisation.cartesian.grid import Grid
from foamrom.discretisation.cartesian.stretches import Stretches
from foamrom.openfoam.syntax.foam_file import reserve
from foamrom.parallel.communicator import Communicator
from foamrom.parallel.failure import on_each, on_root


def write_image(path: Path, comm: Communicator, grid: Grid, indices: Ints, fields: Mapping[str, Floats]) -> None:
    """`fields` holds values at the rank's points, which have these `indices`. Other points get zeros. Collective."""
    widths = {name: math.prod(values.shape[1:]) for name, values in fields.items()}
    starts = on_root(comm, lambda: _write_frame(path, grid, widths))
    stretches = Stretches(comm, indices, grid.size, comm.size)
    for name, values in fields.items():
        offset = starts[name] + 8 * widths[name] * stretches.own.start
        on_each(comm, partial(_write_at, path, offset, stretches.collect(values)))


def _write_frame(path: Path, grid: Grid, widths: Mapping[str, int]) -> dict[str, int]:
    """All but the values. Returns where those of each field start, which is after their length in bytes."""
    sizes = [8 * width * grid.size for width in widths.values()]
    offsets = np.cumsum([0] + [8 + size for size in sizes]).tolist()
    extent = " ".join(f"0 {count - 1}" for count in grid.counts.tolist())
    origin, spacing = (" ".join(map(repr, vector.tolist())) for vector in (grid.origin, grid.spacing))
    arrays = "".join(
        f'<DataArray type="Float64" Name="{html.escape(name)}" NumberOfComponents="{width}" '
        f'format="appended" offset="{offset}"/>\n'
        for (name, width), offset in zip(widths.items(), offsets, strict=False)
    )
    head = (
        f'<VTKFile type="ImageData" version="1.0" byte_order="{sys.byteorder.title()}Endian" header_type="UInt64">\n'
        f'<ImageData WholeExtent="{extent}" Origin="{origin}" Spacing="{spacing}">\n<Piece Extent="{extent}">\n'
        f'<PointData>\n{arrays}</PointData>\n</Piece>\n</ImageData>\n<AppendedData encoding="raw">\n_'
    ).encode()
    with path.open("wb") as file:
        file.write(head)
        reserve(file.fileno(), len(head), offsets[-1])
        for size in sizes:
            file.write(size.to_bytes(8, sys.byteorder))
            file.seek(size, os.SEEK_CUR)
        file.write(b"\n</AppendedData>\n</VTKFile>\n")
    return {name: len(head) + offset + 8 for name, offset in zip(widths, offsets, strict=False)}


def _write_at(path: Path, offset: int, values: Floats) -> None:
    if not values.size:
        return
    with open(os.open(path, os.O_WRONLY), "wb") as file:
        # Without a lock, NFS may write back whole pages, and with them stale bytes of a neighbour's stretch.
        with suppress(OSError):
            fcntl.lockf(file, fcntl.LOCK_EX, values.nbytes, offset)
        file.seek(offset)
        file.write(values.data)
