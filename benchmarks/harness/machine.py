"""The hardware and software that figures were measured on."""

import os
import platform
from contextlib import suppress
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path

import foamrom
from foamrom.parallel.threads import usable_cores
from harness.processes import THREADS

_PACKAGES = ("numpy", "scipy", "numba", "foamlib", "fluidfoam", "flowtorch-fluid", "torch", "opinf", "pydmd")


def memory_bytes() -> int:
    return os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")


def describe_machine() -> str:
    lines = Path("/proc/cpuinfo").read_text().splitlines()
    names = (line.partition(":")[2].strip() for line in lines if line.startswith("model name"))
    versions = [f"foamrom {foamrom.__version__}", f"Python {platform.python_version()}"]
    for name in _PACKAGES:
        with suppress(PackageNotFoundError):
            versions.append(f"{name} {version(name)}")
    return (
        f"{next(names, platform.machine())}, {usable_cores()} cores, {memory_bytes() / 2**30:.0f} GiB, "
        f"load {os.getloadavg()[0]:.1f} at the start. Threads: {THREADS}, unless stated. {', '.join(versions)}."
    )
