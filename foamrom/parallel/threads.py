"""The cores and the memory that this job may use, and threads within a rank for compiled loops that release the GIL."""

import ctypes
import math
import os
import resource
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import AbstractContextManager, suppress
from functools import cache, reduce
from pathlib import Path
from threading import current_thread
from typing import TypeVar

import numpy as np
from threadpoolctl import ThreadpoolController

from foamrom.arrays import Floats
from foamrom.parallel.launcher import ranks_on_node

_Item = TypeVar("_Item")
_Result = TypeVar("_Result")

# Below this many rows, handing work to a thread costs more than it saves.
_SMALLEST_SHARE = 8192
# The totals of all threads take at most 2 GiB.
_TOTALS_VALUES = 2**28
_WORKER = "foamrom-worker"


def usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def job_cores() -> int:
    """A rank may be bound to a part of them, but the process that started it is not."""
    cores = usable_cores()
    with suppress(OSError, AttributeError):
        cores = max(cores, len(os.sched_getaffinity(os.getppid())))
    return min([cores, *_cpu_quotas()])


@cache
def _cpu_quotas() -> list[int]:
    """In cores. They are read once, since every threaded loop asks."""
    quotas = []
    for text in _group_files("cpu", "cpu.max", "cpu.max"):
        with suppress(ValueError):
            quota, period = map(int, text.split())
            quotas.append(max(quota // period, 1))
    return quotas


def memory_limit() -> float:
    """This rank's share, in bytes."""
    limits = [float(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))]
    for text in _group_files("memory", "memory.limit_in_bytes", "memory.max"):
        with suppress(ValueError):
            limits.append(float(text))
    address_space = resource.getrlimit(resource.RLIMIT_AS)[0]
    return min(min(limits) / ranks_on_node(), address_space if address_space > 0 else float("inf"))


def _group_files(controller: str, name_in_v1: str, name_in_v2: str) -> list[str]:
    """The text of a control group's file, for this process's group and those above it."""
    texts = []
    with suppress(OSError, ValueError):
        for line in Path("/proc/self/cgroup").read_text().splitlines():
            _, controllers, group = line.split(":", 2)
            if controllers and controller not in controllers.split(","):
                continue
            innermost = Path(group.lstrip("/"))
            for folder in (innermost, *innermost.parents):
                with suppress(OSError):
                    name = name_in_v1 if controllers else name_in_v2
                    texts.append(Path("/sys/fs/cgroup", controllers, folder, name).read_text())
    return texts


def return_freed_memory() -> None:
    """glibc holds on to what earlier work freed in small parts, and large arrays cannot use that."""
    with suppress(AttributeError):
        ctypes.CDLL(None).malloc_trim(0)


def thread_count() -> int:
    """OMP_NUM_THREADS if set, else this rank's share of the cores that its job has on this node."""
    wanted = os.environ.get("OMP_NUM_THREADS", "")
    if wanted.isdigit() and int(wanted) > 0:
        return int(wanted)
    return max(1, min(usable_cores(), job_cores() // ranks_on_node()))


@cache
def _pool(size: int, process: int) -> ThreadPoolExecutor:
    """Keyed by process, because a forked child inherits the pool but not its threads."""
    return ThreadPoolExecutor(size, _WORKER)


def thread_map(function: Callable[[_Item], _Result], items: Iterable[_Item]) -> list[_Result]:
    """The results in order. What `function` would give to threads, it does itself."""
    items = list(items)
    if thread_count() == 1 or len(items) < 2 or current_thread().name.startswith(_WORKER):
        return [function(item) for item in items]
    futures = [_pool(thread_count(), os.getpid()).submit(function, item) for item in items]
    try:
        return [future.result() for future in futures]
    finally:
        # After an error, no thread may go on writing to files that the caller is about to close or remove.
        wait([future for future in futures if not future.cancel()])


def thread_sum(add: Callable[[Floats, _Item], None], items: Sequence[_Item], shape: tuple[int, ...]) -> Floats:
    """The sum of what `add(total, item)` adds. Each thread has its own total, and always the same items."""
    shares = max(1, min(thread_count(), len(items), _TOTALS_VALUES // max(math.prod(shape), 1)))

    def share(first: int) -> Floats:
        total = np.zeros(shape)
        for item in items[first::shares]:
            add(total, item)
        return total

    return reduce(np.add, thread_map(share, range(shares)))


def over_rows(function: Callable[[int, int], _Result], rows: int) -> list[_Result]:
    """Call `function(start, stop)` on one share of range(rows) per thread."""
    shares = max(1, min(thread_count(), rows // _SMALLEST_SHARE))
    return thread_map(lambda k: function(rows * k // shares, rows * (k + 1) // shares), range(shares))


def single_threaded_blas() -> AbstractContextManager[object]:
    """Our own threads and the other ranks already fill the cores."""
    return _libraries().limit(limits=1)


@cache
def _libraries() -> ThreadpoolController:
    """Finding them takes longer than a small model's runs."""
    import scipy.linalg  # noqa: F401  Compiled loops use SciPy's BLAS, and only a loaded one can be limited.

    return ThreadpoolController()
