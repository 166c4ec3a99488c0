"""Messages and progress: bars on a terminal, and plain lines in a log."""

import sys
import threading
import time
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager

from foamrom.parallel.launcher import launched_ranks
from foamrom.progress import Advance, Listener

# Work that ends sooner than this shows no progress; in a log, longer work adds a line this often.
_QUIET_SECONDS = 2.0
_LOG_SECONDS = 10.0
# The time left is told once the pace has been seen over so much of the work, or for so long.
_TELLING_SHARE = 0.05
_TELLING_SECONDS = 30.0


class Console(Listener):
    def __init__(self) -> None:
        self._has_bar = False

    def say(self, message: str) -> None:
        print(message, flush=True)

    def warn(self, message: str) -> None:
        print(f"Warning: {message}", flush=True)

    def task(self, label: str, total: float) -> AbstractContextManager[Advance]:
        if self._has_bar:
            return super().task(label, total)
        # mpirun gives each rank a terminal, even when its own output goes to a file.
        on_terminal = sys.stdout.isatty() and launched_ranks() == 1
        return self._bar(label, total) if on_terminal else self._lines(label, total)

    @contextmanager
    def _bar(self, label: str, total: float) -> Iterator[Advance]:
        from rich.progress import Progress

        self._has_bar = True
        try:
            with Progress(transient=True, refresh_per_second=4) as progress:
                task = progress.add_task(label, total=total)
                yield lambda amount: progress.advance(task, amount)
        finally:
            self._has_bar = False

    @contextmanager
    def _lines(self, label: str, total: float) -> Iterator[Advance]:
        started = time.monotonic()
        lock = threading.Lock()
        done = 0.0
        due = _QUIET_SECONDS
        first = None

        def advance(amount: float) -> None:
            nonlocal done, due, first
            with lock:
                done += amount
                elapsed = time.monotonic() - started
                # The first amount has waited for reading and compiling, and so tells nothing of the pace.
                first = first or (done, elapsed)
                since = done - first[0]
                span = elapsed - first[1]
                if elapsed >= due and 0 < done < total:
                    is_known = since > 0 and (since > _TELLING_SHARE * total or span > _TELLING_SECONDS)
                    left = f", {_duration(span * (total - done) / since)} left" if is_known else ""
                    self.say(f"{label}: {done / total:.0%}{left}")
                    due = elapsed + max(_LOG_SECONDS, elapsed / 10)

        yield advance


def _duration(seconds: float) -> str:
    return f"{seconds:.0f} s" if seconds < 120 else f"{seconds / 60:.0f} min"
