"""A Python that has imported foamrom, and forks a process for each `warm_client.py`. It ends with its input.

The imports take longer than a tiny case does to run. Its argument is the descriptor of a listening socket.
"""

import gc
import json
import os
import runpy
import select
import signal
import socket
import sys
import threading
from contextlib import suppress
from importlib import import_module

MODULES = ("foamrom.cli.handlers", "foamrom.cli.compilation", "foamrom.workflow.runner", "foamrom.views.report.page")


def next_client(listener):
    """It returns in a fork alone."""
    forks = []
    while listener in select.select([listener, sys.stdin], [], [])[0]:
        client = listener.accept()[0]
        if not (fork := os.fork()):
            listener.close()
            return client
        forks.append(fork)
        client.close()
    for fork in forks:
        os.waitpid(fork, 0)
    os._exit(0)


def watch_over(process, client):
    """The client learns how the process ended, and the process ends if the client does."""

    def end_with_client():
        with suppress(OSError):
            client.recv(1)
        with suppress(ProcessLookupError):
            os.kill(process, signal.SIGKILL)

    threading.Thread(target=end_with_client).start()
    status = os.waitstatus_to_exitcode(os.waitpid(process, 0)[1])
    with suppress(OSError):
        client.sendall(str(status).encode())
    os._exit(0)


def run_as_python(words):
    if words[0] == "-c":
        sys.argv = ["-c", *words[2:]]
        exec(words[1], {"__name__": "__main__"})
    elif words[0] == "-m":
        sys.argv = words[1:]
        runpy.run_module(words[1], run_name="__main__", alter_sys=True)
    else:
        sys.argv = words
        runpy.run_path(words[0], run_name="__main__")


def main():
    for name in MODULES:
        import_module(name)
    gc.freeze()
    client = next_client(socket.socket(fileno=int(sys.argv[1])))
    streams = socket.recv_fds(client, 1, 3)[1]
    with client.makefile() as request:
        words, folder, variables = json.loads(request.readline())
    if process := os.fork():
        watch_over(process, client)
    client.close()
    for number, stream in enumerate(streams):
        os.dup2(stream, number)
        os.close(stream)
    os.chdir(folder)
    os.environ.clear()
    os.environ.update(variables)
    run_as_python(words)


if __name__ == "__main__":
    main()
