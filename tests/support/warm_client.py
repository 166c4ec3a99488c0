"""`warm_client.py SOCKET ARGUMENTS...` stands for `python ARGUMENTS...`, also as a rank under mpirun.

A fork of `warm_server.py` does the work, with this process's streams, folder and variables. This one ends as that does.
"""

import json
import os
import signal
import socket
import sys

with socket.socket(socket.AF_UNIX) as server:
    server.connect(sys.argv[1])
    socket.send_fds(server, [b"."], [0, 1, 2])
    server.sendall(json.dumps([sys.argv[2:], os.getcwd(), dict(os.environ)]).encode() + b"\n")
    # When mpirun ends a rank, the fork must be gone before mpirun is.
    signal.signal(signal.SIGTERM, lambda *_: server.shutdown(socket.SHUT_WR))
    status = int(server.recv(16))
if status < 0:
    signal.signal(signal.SIGTERM, signal.SIG_DFL)
    os.kill(os.getpid(), -status)
sys.exit(status if status >= 0 else 128 - status)
