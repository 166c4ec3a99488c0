"""Writing grid fields as one VTK image file, to which every rank adds its own stretch of the grid."""

import os
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from foamrom.arrays import Floats, Ints
from foamrom.discretisation.cartesian.grid import Grid
from foamrom.discretisation.cartesian.locate import by_keeper
from foamrom.parallel.communicator import Communicator
from foamrom.parallel.failure import on_root
from foamrom.parallel.layout import share


def write_image(path: Path, comm: Communicator, grid: Grid, indices: Ints, fields: Mapping[str, Floats]) -> None:
    """`fields` holds arrays (points, components). The added field `fluid` is 0 in solids, as all others are."""
    fields = {**fields, "fluid": np.ones((len(indices), 1))}
    sizes = [8 * grid.size * values.shape[1] for values in fields.values()]
    starts = np.cumsum([0] + [8 + size for size in sizes]).tolist()
    head = _header(grid, {name: values.shape[1] for name, values in fields.items()}, starts)

    def write_frame() -> None:
        with open(path, "wb") as file:
            file.write(head)
            for start, size in zip(starts, sizes, strict=False):
                file.seek(len(head) + start)
                file.write(size.to_bytes(8, "little"))
            file.seek(len(head) + starts[-1])
            file.write(b"\n</AppendedData>\n</VTKFile>\n")

    on_root(comm, write_frame)
    kept, stretches = share(grid.size, comm.rank, comm.size), by_keeper(comm, grid, indices)
    places = comm.deliver({rank: indices[at] for rank, at in stretches.items()})
    with open(path, "r+b") as file:
        for start, values in zip(starts, fields.values(), strict=False):
            stretch = np.zeros((kept.stop - kept.start, values.shape[1]), "<f8")
            for rank, part in comm.deliver({rank: values[at] for rank, at in stretches.items()}).items():
                stretch[places[rank] - kept.start] = part
            file.seek(len(head) + start + 8 + kept.start * 8 * values.shape[1], os.SEEK_SET)
            file.write(stretch.data)


def _header(grid: Grid, components: dict[str, int], starts: list[int]) -> bytes:
    extent = " ".join(f"0 {count - 1}" for count in grid.counts)
    origin, spacing = (" ".join(map(repr, vector.tolist())) for vector in (grid.origin, grid.spacing))
    arrays = "".join(
        f'<DataArray type="Float64" Name="{name}" NumberOfComponents="{count}" format="appended" offset="{start}"/>\n'
        for (name, count), start in zip(components.items(), starts, strict=False)
    )
    return (
        '<?xml version="1.0"?>\n'
        '<VTKFile type="ImageData" version="1.0" byte_order="LittleEndian" header_type="UInt64">\n'
        f'<ImageData WholeExtent="{extent}" Origin="{origin}" Spacing="{spacing}">\n'
        f'<Piece Extent="{extent}">\n<PointData>\n{arrays}</PointData>\n</Piece>\n</ImageData>\n'
        '<AppendedData encoding="raw">\n_'
    ).encode()
