"""The ranks of a run: MPI under a launcher, or else one process that needs none. When one fails, all end."""

import os
import pickle
import subprocess
import sys
import time
import traceback
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from functools import cache
from typing import Any, TypeVar

import numpy as np

from foamrom.errors import FoamromError
from foamrom.parallel.launcher import is_slurm_task, is_started_by_srun, launched_rank, launched_ranks

_Value = TypeVar("_Value")

_DATA_TAG, _ALARM_TAG = 0, 1
_LONGEST_MESSAGE = 2**30  # bytes

# Ranks that meet the same fault do so within moments. One that is still busy after this never will.
_PATIENCE_SECONDS = 2.0
# A rank that has waited for the root for the first time sleeps between its looks, for at most the second.
_BUSY_SECONDS, _LONGEST_NAP = 0.002, 0.02


class Communicator:
    """One process. `_MpiCommunicator` does the same for many; all but the failure methods are collective."""

    rank = 0
    size = 1
    sent_bytes = 0
    sent_messages = 0

    @property
    def is_root(self) -> bool:
        return self.rank == 0

    def sum(self, values: Any) -> Any:
        """The sum over the ranks of a number or an array."""
        return values

    def all_gather(self, value: _Value) -> list[_Value]:
        return [value]

    def gather(self, value: _Value) -> list[_Value]:
        """Every rank's value on the root, and an empty list elsewhere."""
        return [value]

    def broadcast(self, value: _Value) -> _Value:
        """The root's value."""
        return value

    def wait_for_root(self) -> None:
        """Without using the core. MPI's own waiting keeps it busy, even through minutes of the root's work."""

    def deliver(self, outgoing: Mapping[int, _Value]) -> dict[int, _Value]:
        """Send objects to any ranks, and return what arrived, by sender in rising order."""
        return dict(outgoing)

    def swap(self, outgoing: Mapping[int, np.ndarray], incoming: Mapping[int, np.ndarray]) -> None:
        """Send contiguous arrays to neighbours, and fill the `incoming` ones from theirs."""

    def split(self, colour: int) -> "Communicator":
        """The ranks that give the same colour."""
        return self

    def raise_alarm(self, first: bool) -> None:
        """Tell the other ranks that this one failed, and whether it knows of no earlier failure."""

    def poll_alarms(self) -> dict[int, bool]:
        """The alarms that arrived since the last call, by sender."""
        return {}

    def abort(self, status: int) -> None:
        """End all other ranks, and this one with them."""

    def extremes(self, values: np.ndarray) -> np.ndarray:
        """The least and the greatest over the rows of all ranks, shape (2, ...). Without rows, inf and -inf."""
        parts = np.array(self.all_gather([values.min(axis=0, initial=np.inf), values.max(axis=0, initial=-np.inf)]))
        return np.array([parts[:, 0].min(axis=0), parts[:, 1].max(axis=0)])

    def barrier(self) -> None:
        self.sum(0)


class _MpiCommunicator(Communicator):
    def __init__(self, mpi: Any, ranks: Any) -> None:
        from mpi4py.util import pkl5

        self._mpi = mpi
        self._ranks = ranks
        # MPI-3 counts a message's bytes in 32 bits. This wrapper sends larger objects too.
        self._objects = pkl5.Intracomm(ranks)
        self.rank, self.size = ranks.rank, ranks.size
        self._alarms: list[Any] = []

    def _count(self, size: int) -> None:
        self.sent_bytes += size
        self.sent_messages += 1

    def sum(self, values: Any) -> Any:
        total = np.array(values, order="C")
        self._count(total.nbytes)
        for piece in _pieces(total):
            self._ranks.Allreduce(self._mpi.IN_PLACE, piece)
        return total if total.ndim else total.item()

    def all_gather(self, value: _Value) -> list[_Value]:
        return self.broadcast(self.gather(value))

    def gather(self, value: _Value) -> list[_Value]:
        return self._objects.gather(value) or []

    def broadcast(self, value: _Value) -> _Value:
        return self._objects.bcast(value)

    def wait_for_root(self) -> None:
        started = time.monotonic()
        request = self._ranks.Ibcast(bytearray(1))
        while not request.Test():
            if (waited := time.monotonic() - started) > _BUSY_SECONDS:
                time.sleep(min(waited / 10, _LONGEST_NAP))

    def deliver(self, outgoing: Mapping[int, _Value]) -> dict[int, _Value]:
        packed = {
            rank: np.frombuffer(pickle.dumps(value, protocol=5), np.uint8)
            for rank, value in outgoing.items()
            if rank != self.rank
        }
        sizes, announced = np.zeros(self.size, np.int64), np.zeros(self.size, np.int64)
        for rank, message in packed.items():
            sizes[rank] = message.size
        self._ranks.Alltoall(sizes, announced)
        incoming = {int(rank): np.empty(announced[rank], np.uint8) for rank in np.flatnonzero(announced)}
        self.swap(packed, incoming)
        arrived = {rank: pickle.loads(message.data) for rank, message in incoming.items()}
        if self.rank in outgoing:
            arrived[self.rank] = outgoing[self.rank]
        return dict(sorted(arrived.items()))

    def swap(self, outgoing: Mapping[int, np.ndarray], incoming: Mapping[int, np.ndarray]) -> None:
        requests = [
            self._ranks.Irecv(piece, rank, _DATA_TAG) for rank, buffer in incoming.items() for piece in _pieces(buffer)
        ]
        for rank, buffer in outgoing.items():
            self._count(buffer.nbytes)
            requests += [self._ranks.Isend(piece, rank, _DATA_TAG) for piece in _pieces(buffer)]
        self._mpi.Request.Waitall(requests)

    def split(self, colour: int) -> Communicator:
        return _MpiCommunicator(self._mpi, self._ranks.Split(colour, self.rank))

    def raise_alarm(self, first: bool) -> None:
        for rank in range(self.size):
            if rank != self.rank:
                self._alarms.append(self._ranks.isend(first, rank, _ALARM_TAG))

    def poll_alarms(self) -> dict[int, bool]:
        alarms = {}
        status = self._mpi.Status()
        while self._ranks.iprobe(tag=_ALARM_TAG, status=status):
            alarms[status.source] = self._ranks.recv(source=status.source, tag=_ALARM_TAG)
        return alarms

    def abort(self, status: int) -> None:
        self._ranks.Abort(status)


def _pieces(buffer: np.ndarray) -> list[np.ndarray]:
    """Views of a contiguous array, each short enough for one message."""
    if buffer.nbytes <= _LONGEST_MESSAGE:
        return [buffer]
    return np.array_split(buffer.reshape(-1), 1 + buffer.nbytes // _LONGEST_MESSAGE)


@cache
def world() -> Communicator:
    """All ranks of this run. MPI is loaded only when a launcher started several."""
    if launched_ranks() == 1:
        return Communicator()
    try:
        import mpi4py

        mpi4py.rc(initialize=False, finalize=True)
        from mpi4py import MPI
    except (ImportError, RuntimeError) as error:
        raise FoamromError(
            f"This is a parallel run, but mpi4py finds no MPI library ({str(error).splitlines()[0]}). "
            "Load your MPI module, or run without mpirun."
        ) from error
    if not MPI.Is_initialized() and not _would_abort(MPI.Get_library_version()):
        MPI.Init_thread()
    if is_started_by_srun() and (not MPI.Is_initialized() or MPI.COMM_WORLD.size == 1):
        if launched_rank() == 0 and not is_slurm_task():
            return Communicator()  # It was started from a task of the job, not as one.
        raise FoamromError(
            f"srun started {launched_ranks()} tasks, but MPI cannot join them. Give srun the --mpi that your MPI "
            "library needs, such as --mpi=pmix, or start foamrom with mpirun."
        )
    if MPI.COMM_WORLD.size != launched_ranks():
        raise FoamromError(
            f"The launcher started {launched_ranks()} ranks, but mpi4py sees {MPI.COMM_WORLD.size}: "
            "they belong to different MPI libraries. Use the mpirun of the library that mpi4py loads."
        )
    return _MpiCommunicator(MPI, MPI.COMM_WORLD.Dup())


def _would_abort(library: str) -> bool:
    """Open MPI does so under an srun without PMIx, unless it was built with Slurm's older interfaces, s1 and s2."""
    if not is_started_by_srun() or "PMIX_RANK" in os.environ or not library.startswith("Open MPI"):
        return False
    try:
        components = subprocess.run(["ompi_info", "--parsable"], capture_output=True, text=True).stdout
    except OSError:
        return False
    return "mca:pmix:s1:" not in components and "mca:pmix:s2:" not in components


@contextmanager
def failing_together(comm: Communicator) -> Iterator[None]:
    """An error that every rank meets is raised on each. Any other is printed once and aborts the run."""
    try:
        yield
    except Exception as error:
        if comm.size > 1:
            _wait_for_others_or_abort(comm, error)
        raise


def on_root(comm: Communicator, function: Callable[[], _Value]) -> _Value:
    """Call `function` on the root, and hand its result or its error for the user to every rank."""
    outcome = _outcome(function) if comm.is_root else None
    comm.wait_for_root()
    return _unwrapped(comm.broadcast(outcome))


def on_each(comm: Communicator, function: Callable[[], _Value]) -> list[_Value]:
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
