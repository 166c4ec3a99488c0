"""Ending all ranks when any of them fails, with one message."""

import sys
import time
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

from foamrom.errors import FoamromError
from foamrom.parallel.communicator import Communicator

_Result = TypeVar("_Result")

# Ranks that meet the same fault do so within moments. One that is still busy after this never will.
_PATIENCE_SECONDS = 2.0


@contextmanager
def failing_together(comm: Communicator) -> Iterator[None]:
    """An error that every rank meets is raised on each. Any other is printed once and aborts the run."""
    try:
        yield
    except Exception as error:
        if comm.size > 1:
            _wait_for_others_or_abort(comm, error)
        raise


def on_root(comm: Communicator, function: Callable[[], _Result]) -> _Result:
    """Call `function` on the root, and hand its result or its error for the user to every rank."""
    return _unwrapped(comm.broadcast(_outcome(function) if comm.is_root else None))


def on_each(comm: Communicator, function: Callable[[], _Result]) -> list[_Result]:
    """Call `function` on every rank, and hand all results, or the first error for the user, to all."""
    return [_unwrapped(outcome) for outcome in comm.all_gather(_outcome(function))]


def _outcome(function: Callable[[], Any]) -> Any:
    try:
        return function()
    except (FoamromError, OSError) as error:
        return error


def _unwrapped(outcome: Any) -> Any:
    if isinstance(outcome, FoamromError | OSError):
        raise outcome
    return outcome


def _wait_for_others_or_abort(comm: Communicator, error: Exception) -> None:
    # A rank that hears of an earlier failure leaves the message to that rank.
    first = comm.poll_alarms()
    first[comm.rank] = not first
    comm.raise_alarm(first[comm.rank])
    deadline = time.monotonic() + _PATIENCE_SECONDS
    while len(first) < comm.size:
        first.update(comm.poll_alarms())
        speaker = min(rank for rank, was_first in [*first.items(), (comm.size, True)] if was_first)
        if time.monotonic() > deadline and speaker == comm.rank and len(first) < comm.size:
            known = isinstance(error, FoamromError)
            print(f"foamrom: error: {error}" if known else traceback.format_exc(), file=sys.stderr, flush=True)
            comm.abort(1)
        time.sleep(0.01)
