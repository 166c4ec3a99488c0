"""Compiling the loops of the later stages on idle cores, while a first run is busy with those of the first.

Run as a module, it does every so-manyth of the jobs. Each calls some loops on a few made-up numbers.
"""

import os
import subprocess
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress

import numpy as np

from foamrom.basis.predicted import Rebuilder
from foamrom.model import kernels, steppers
from foamrom.model.polynomial import monomials
from foamrom.parallel.threads import job_cores
from foamrom.workflow.commands.on_arrays import assemble, grid_space


def _assembly() -> None:
    space = grid_space(np.ones((4, 4), bool), (1.0, 1.0))
    assemble(space, np.linalg.qr(np.vander(np.linspace(-1, 1, 32), 2))[0].reshape(16, 2, 2))


def _integration() -> None:
    table = kernels.in_lanes(-monomials(np.ones((1, 1)), 3))
    system = steppers.System(np.negative, table=table)
    steppers.integrate(system, np.array([0.1]), np.zeros((1, 1)), 0.0, np.array([1e9]), steppers.Stepping(1e-3, 1e-3))
    kernels.runge_kutta_stages(table, np.zeros(1), np.ones(1))


def _writing() -> None:
    fields = np.ones((2, 3, 2))
    fields.flags.writeable = False  # As a mapped file is.
    Rebuilder([np.ones((1, 2))], 2, 3).make(fields, np.ones(2))


_JOBS: tuple[Callable[[], None], ...] = (_assembly, _integration, _writing)


@contextmanager
def helpers() -> Iterator[None]:
    """They take turns with this process over each loop, so nothing is compiled twice. None outlives the context."""
    count, started = min(job_cores() - 1, len(_JOBS)), []
    quiet = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.DEVNULL)
    # An MPI launcher's variables would make a helper take itself for a rank.
    own = {name: value for name, value in os.environ.items() if not name.startswith(("OMPI_", "PMI", "SLURM_"))}
    with suppress(OSError):
        for number in range(count):
            words = [sys.executable, "-P", "-m", __name__, str(number), str(count)]
            started.append(subprocess.Popen(words, env=own, **quiet))  # type: ignore[call-overload]
    try:
        yield
    finally:
        for process in started:
            process.kill()
            process.wait()


if __name__ == "__main__":
    for job in _JOBS[int(sys.argv[1]) :: int(sys.argv[2])]:
        job()
