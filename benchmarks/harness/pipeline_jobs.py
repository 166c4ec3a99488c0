"""What `processes.measure` calls to run foamrom's stages."""

from pathlib import Path
from typing import Any

import foamrom.discretisation.poisson  # noqa: F401  Imported on first use otherwise, and so while it is timed.
from foamrom.arrays import Floats
from foamrom.parallel.communicator import world
from foamrom.parallel.threads import single_threaded_blas
from foamrom.workflow.preparation.case_pod import pod_of_cases
from foamrom.workflow.runner import run
from foamrom.workflow.settings.layers import resolve
from foamrom.workflow.workspace import Workspace


def idle() -> None:
    """For the memory of the bare imports, MPI's included."""
    world().barrier()


def stages(case: Path, last: str | None, options: dict[str, Any]) -> dict[str, Any]:
    """The summary, with this rank's traffic."""
    before = _file_bytes()
    summary, comm = run(case, last, **options), world()
    traffic = {"sentBytes": comm.sent_bytes, "sentMessages": comm.sent_messages}
    return summary | traffic | {"fileBytes": _file_bytes() - before}


def decomposition(case: Path, scratch: Path, modes: int) -> Floats:
    """The POD stage up to the modes in memory, where the peers end too. Returns the singular values."""
    scratch.mkdir()
    work = Workspace(case, resolve(case, {}, {"output": str(scratch), "modes": modes, "hold_out": 0}), world())
    with single_threaded_blas():
        cases, reader = work.open_cases(), work.snapshot_reader()
        pod = pod_of_cases(cases, reader, work.build_sampling(), work.settings)
        return pod.combination.singular_values[:modes]


def _file_bytes() -> int:
    """Read and written so far, whether or not the page cache served them."""
    counts = dict(line.split(": ") for line in Path("/proc/self/io").read_text().splitlines())
    return int(counts["rchar"]) + int(counts["wchar"])
