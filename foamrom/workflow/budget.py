"""Refusing work that cannot fit in memory or on disk, before it starts."""

import shutil
from pathlib import Path

from foamrom.errors import FoamromError
from foamrom.parallel.communicator import Communicator, on_root
from foamrom.parallel.threads import memory_limit, thread_count


def offline_memory(cells: int, points: float, dimensions: int, modes: int, snapshots: int, on_mesh: bool) -> float:
    """One rank's peak in bytes. The constants are the mesh, its stencils and the multigrid, as measured."""
    field = 8 * dimensions * (modes + 1)
    on_points = points * (200 * dimensions + 3 * field + (2400 if on_mesh else 0))
    return cells * (450 + 24 * (modes + 1)) + on_points + 8 * snapshots**2 * (4 + 3 * thread_count())


def require_memory(comm: Communicator, needed: float, way_out: str) -> None:
    needed, available = max(comm.all_gather((needed, memory_limit())), key=lambda pair: pair[0] / pair[1])
    if needed > available:
        each = " on one rank" if comm.size > 1 else ""
        raise FoamromError(
            f"This needs about {_size(needed)} of memory{each}, and {_size(available)} is there. {way_out}"
        )


def require_disk(comm: Communicator, folder: Path, needed: float, way_out: str) -> None:
    """`needed` is this rank's share."""
    needed = comm.sum(float(needed))
    free = on_root(comm, lambda: shutil.disk_usage(folder).free)
    if needed > free:
        raise FoamromError(
            f"{folder}: this needs about {_size(needed)} of disk space, and {_size(free)} is free. "
            f"{way_out}, or give an -output on another disk."
        )


def _size(count: float) -> str:
    return f"{count / 2**30:,.1f} GiB" if count >= 2**30 else f"{count / 2**20:.1f} MiB"
