"""The measured side of `processes.measure`. It imports nothing heavy of its own."""

import os
import pickle
import sys
import time
from dataclasses import dataclass
from importlib import import_module
from pathlib import Path
from typing import Any


@dataclass(frozen=True)
class Rank:
    value: Any
    seconds: float
    peak_bytes: int


def peak_bytes() -> int:
    """The maximum resident set. getrusage would count that of the parent before exec."""
    return 1024 * int(Path("/proc/self/status").read_text().partition("VmHWM:")[2].split()[0])


def main() -> None:
    folder = Path(sys.argv[1])
    target, arguments = pickle.loads((folder / "call").read_bytes())
    module, name = target.split(":")
    function = getattr(import_module(module), name)
    start = time.perf_counter()
    value = function(*arguments)
    result = Rank(value, time.perf_counter() - start, peak_bytes())
    (folder / f"{os.getpid()}.rank").write_bytes(pickle.dumps(result))
