"""Ranks that run one foamrom command after another.

Each line of the input holds the words and the working folder, and the answer each rank's status, output and errors.
"""

import json
import os
import signal
import sys
from contextlib import chdir, redirect_stderr, redirect_stdout
from io import StringIO

from foamrom.cli.main import main
from foamrom.parallel.communicator import world

# Before MPI starts threads of its own, which the signal would end.
signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGUSR1])
processes = world().all_gather(os.getpid())


def next_line():
    """The other ranks sleep until the root wakes them. Waiting in MPI would cost time all through the tests."""
    if not world().is_root:
        signal.sigwait([signal.SIGUSR1])
        return world().broadcast("")
    line = sys.stdin.readline()
    for process in processes[1:]:
        os.kill(process, signal.SIGUSR1)
    return world().broadcast(line)


while line := next_line():
    words, folder = json.loads(line)
    with chdir(folder), redirect_stdout(StringIO()) as printed, redirect_stderr(StringIO()) as errors:
        status = main(words)
    if answers := world().gather([status, printed.getvalue(), errors.getvalue()]):
        print(json.dumps(answers), flush=True)
