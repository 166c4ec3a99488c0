"""What `processes.measure` calls to run foamrom's stages."""

from pathlib import Path
from typing import Any

import foamrom.space.projection  # noqa: F401  Imported on first use otherwise, and so while it is timed.
from foamrom.parallel.communicator import world
from foamrom.pipeline.runner import run


def idle() -> None:
    """For the memory of the bare imports, MPI's included."""
    world().barrier()


def stages(case: Path, last: str | None, options: dict[str, Any]) -> dict[str, Any]:
    """The summary, with this rank's traffic."""
    before = _file_bytes()
    summary, comm = run(case, last, **options), world()
    traffic = {"sentBytes": comm.sent_bytes, "sentMessages": comm.sent_messages}
    return summary | traffic | {"fileBytes": _file_bytes() - before}


def _file_bytes() -> int:
    """Read and written so far, whether or not the page cache served them."""
    counts = dict(line.split(": ") for line in Path("/proc/self/io").read_text().splitlines())
    return int(counts["rchar"]) + int(counts["wchar"])
