"""The first run after an install: saying why it is slow, and compiling the later stages' loops on idle cores.

Run as a module, it does every so-manyth of the jobs. Each calls some loops on a few made-up numbers.
"""

import os
import subprocess
import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress

import numpy as np
from numba.core import event

from foamrom.basis.predicted import Rebuilder
from foamrom.model import kernels, steppers
from foamrom.model.polynomial import monomials
from foamrom.parallel.launcher import launched_rank
from foamrom.parallel.threads import job_cores
from foamrom.progress import listener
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
def _helpers() -> Iterator[None]:
    """They take turns with this process over each loop, so nothing is compiled twice. None outlives the context."""
    count = min(job_cores() - 1, len(_JOBS))
    started = []
    quiet = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.DEVNULL)
    # An MPI launcher's variables would make a helper take itself for a rank.
    variables = {name: value for name, value in os.environ.items() if not name.startswith(("OMPI_", "PMI", "SLURM_"))}
    with suppress(OSError):
        for number in range(count):
            words = [sys.executable, "-P", "-m", __name__, str(number), str(count)]
            started.append(subprocess.Popen(words, env=variables, **quiet))  # type: ignore[call-overload]
    try:
        yield
    finally:
        for process in started:
            process.kill()
            process.wait()


class _FirstCompilation(event.Listener):
    def __init__(self, held: ExitStack) -> None:
        self._listener = listener()
        self._held = held
        self._told = False

    def on_start(self, started: object) -> None:
        if not self._told:
            self._told = True
            self._listener.say("Compiling the inner loops as they are first needed. Later runs reuse them.")
            if launched_rank() == 0:
                self._held.enter_context(_helpers())

    def on_end(self, ended: object) -> None:
        """Nothing to add."""


@contextmanager
def first_run() -> Iterator[None]:
    with ExitStack() as held, event.install_listener("numba:compile", _FirstCompilation(held)):
        yield


if __name__ == "__main__":
    for job in _JOBS[int(sys.argv[1]) :: int(sys.argv[2])]:
        job()
