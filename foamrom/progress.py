"""How long-running code tells of its progress without knowing who listens."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from contextvars import ContextVar

Advance = Callable[[float], None]


class Listener:
    """Hears nothing. The command line installs one that prints."""

    def say(self, message: str) -> None:
        """One line of information."""

    def warn(self, message: str) -> None:
        """Something that limits the trust in the result."""

    def task(self, label: str, total: float) -> AbstractContextManager[Advance]:
        """A long piece of work; the caller reports each amount done, out of `total`."""
        return nullcontext(lambda amount: None)


_listener: ContextVar[Listener | None] = ContextVar("listener", default=None)


def listener() -> Listener:
    return _listener.get() or Listener()


@contextmanager
def listening(new: Listener) -> Iterator[None]:
    token = _listener.set(new)
    try:
        yield
    finally:
        _listener.reset(token)
