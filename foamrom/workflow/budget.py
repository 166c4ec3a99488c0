"""Refusing work that cannot fit in memory or on disk, before it starts."""

import os
import resource
import shutil
from contextlib import suppress
from pathlib import Path

from foamrom.errors import FoamromError
from foamrom.parallel.communicator import Communicator
from foamrom.parallel.failure import on_root
from foamrom.parallel.launcher import ranks_on_node
from foamrom.parallel.threads import thread_count


def offline_memory(cells: int, points: float, dimensions: int, modes: int, snapshots: int, on_mesh: bool) -> float:
    """One rank's peak in bytes. The constants are the mesh, its stencils and the multigrid, as measured."""
    field = 8 * dimensions * (modes + 1)
    on_points = points * (200 * dimensions + 3 * field + (2400 if on_mesh else 0))
    return cells * (450 + 24 * (modes + 1)) + on_points + 8 * snapshots**2 * (4 + 3 * thread_count())


def require_memory(comm: Communicator, needed: float, way_out: str) -> None:
    needed, available = max(comm.all_gather((needed, _memory_limit())), key=lambda pair: pair[0] / pair[1])
    if needed > available:
        each = " on one rank" if comm.size > 1 else ""
        raise FoamromError(
            f"This needs about {_size(needed)} of memory{each}, and {_size(available)} is there. {way_out}"
        )


def require_disk(comm: Communicator, folder: Path, needed: float, way_out: str) -> None:
    """`needed` is this rank's share."""
    needed, free = comm.sum(float(needed)), on_root(comm, lambda: shutil.disk_usage(folder).free)
    if needed > free:
        raise FoamromError(
            f"{folder}: this needs about {_size(needed)} of disk space, and {_size(free)} is free. "
            f"{way_out}, or give an -output on another disk."
        )


def _memory_limit() -> float:
    """The rank's share of the node, or of the container or batch job that it runs in."""
    limits = [float(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))]
    with suppress(OSError):
        group = Path(Path("/proc/self/cgroup").read_text().rpartition("::")[2].strip().lstrip("/"))
        for folder in (group, *group.parents):
            with suppress(OSError, ValueError):
                limits.append(float((Path("/sys/fs/cgroup") / folder / "memory.max").read_text()))
    address_space = resource.getrlimit(resource.RLIMIT_AS)[0]
    return min(min(limits) / ranks_on_node(), address_space if address_space > 0 else float("inf"))


def _size(count: float) -> str:
    return f"{count / 2**30:,.1f} GiB" if count >= 2**30 else f"{count / 2**20:.1f} MiB"
