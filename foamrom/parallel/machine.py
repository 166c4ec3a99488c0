"""The cores and the memory that this job may use: the node's, unless a batch system or a container gives less."""

import ctypes
import os
import resource
from contextlib import suppress
from functools import cache
from pathlib import Path

from foamrom.parallel.launcher import ranks_on_node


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
            own = Path(group.lstrip("/"))
            for folder in (own, *own.parents):
                with suppress(OSError):
                    name = name_in_v1 if controllers else name_in_v2
                    texts.append(Path("/sys/fs/cgroup", controllers, folder, name).read_text())
    return texts


def return_freed_memory() -> None:
    """glibc holds on to what earlier work freed in small parts, and large arrays cannot use that."""
    with suppress(AttributeError):
        ctypes.CDLL(None).malloc_trim(0)
