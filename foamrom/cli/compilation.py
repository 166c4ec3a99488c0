"""The first run after an install: saying why it is slow, and compiling on all cores."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

from numba.core import event

from foamrom.parallel.launcher import launched_rank
from foamrom.progress import listener
from foamrom.workflow.warm_up import helpers


class _FirstCompilation(event.Listener):
    def __init__(self, held: ExitStack) -> None:
        self._listener, self._held, self._told = listener(), held, False

    def on_start(self, started: object) -> None:
        if not self._told:
            self._told = True
            self._listener.say("Compiling the inner loops as they are first needed. Later runs reuse them.")
            if launched_rank() == 0:
                self._held.enter_context(helpers())

    def on_end(self, ended: object) -> None:
        """Nothing to add."""


@contextmanager
def first_run() -> Iterator[None]:
    with ExitStack() as held, event.install_listener("numba:compile", _FirstCompilation(held)):
        yield
