"""Explaining why the first run after an install is slow."""

from contextlib import AbstractContextManager

from numba.core import event

from foamrom.progress import listener


class _FirstCompilation(event.Listener):
    def __init__(self) -> None:
        self._listener, self._told = listener(), False

    def on_start(self, started: object) -> None:
        if not self._told:
            self._told = True
            self._listener.say("Compiling the inner loops as they are first needed. Later runs reuse them.")

    def on_end(self, ended: object) -> None:
        """Nothing to add."""


def telling_of_compilation() -> AbstractContextManager[object]:
    return event.install_listener("numba:compile", _FirstCompilation())
