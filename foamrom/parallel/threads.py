"""Threads within one rank, for compiled loops that release the GIL."""

import os
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import AbstractContextManager
from functools import cache
from typing import TypeVar

from threadpoolctl import threadpool_limits

from foamrom.parallel.launcher import ranks_on_node
from foamrom.parallel.machine import job_cores, usable_cores

_Item = TypeVar("_Item")
_Result = TypeVar("_Result")

# Below this many rows, handing work to a thread costs more than it saves.
_SMALLEST_SHARE = 8192


def thread_count() -> int:
    """OMP_NUM_THREADS if set, else this rank's share of the cores that its job has on this node."""
    wanted = os.environ.get("OMP_NUM_THREADS", "")
    if wanted.isdigit() and int(wanted) > 0:
        return int(wanted)
    return max(1, min(usable_cores(), job_cores() // ranks_on_node()))


@cache
def _pool(size: int, process: int) -> ThreadPoolExecutor:
    """Keyed by process, because a forked child inherits the pool but not its threads."""
    return ThreadPoolExecutor(size)


def thread_map(function: Callable[[_Item], _Result], items: Iterable[_Item]) -> list[_Result]:
    """The results in order. `function` must not use the threads itself."""
    items = list(items)
    if thread_count() == 1 or len(items) < 2:
        return [function(item) for item in items]
    futures = [_pool(thread_count(), os.getpid()).submit(function, item) for item in items]
    try:
        return [future.result() for future in futures]
    finally:
        # After an error, no thread may go on writing to files that the caller is about to close or remove.
        wait([future for future in futures if not future.cancel()])


def over_rows(function: Callable[[int, int], _Result], rows: int) -> list[_Result]:
    """Call `function(start, stop)` on one share of range(rows) per thread."""
    shares = max(1, min(thread_count(), rows // _SMALLEST_SHARE))
    return thread_map(lambda k: function(rows * k // shares, rows * (k + 1) // shares), range(shares))


def single_threaded_blas() -> AbstractContextManager[object]:
    """Our own threads and the other ranks already fill the cores."""
    import scipy.linalg  # noqa: F401  Compiled loops use SciPy's BLAS, and only a loaded one can be limited.

    return threadpool_limits(1)
