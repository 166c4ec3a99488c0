"""The foamrom command, watched through Python's audit events: `watched.py MODE DETAIL ARGUMENTS...`.

kill EVENT:TEXT   the process kills itself at the first such event whose path holds the text
reads FOLDER      each rank lists the files and folders that it opened in FOLDER/<rank>
limit BYTES       no file may grow beyond this size, as on a full disk
"""

import os
import resource
import signal
import sys
from pathlib import Path

from foamrom.cli.main import main

mode, detail, *words = sys.argv[1:]
opened = set()


def watch(event, arguments):
    if event in ("open", "os.rename", "os.listdir", "os.scandir"):
        opened.add(str(arguments[0]))
        if mode == "kill" and detail.startswith(event + ":") and detail.partition(":")[2] in str(arguments[0]):
            os.kill(os.getpid(), signal.SIGKILL)


if mode == "limit":
    resource.setrlimit(resource.RLIMIT_FSIZE, (int(detail), int(detail)))
sys.addaudithook(watch)
status = main(words)
if mode == "reads":
    (Path(detail) / os.environ["OMPI_COMM_WORLD_RANK"]).write_text("\n".join(sorted(opened)))
sys.exit(status)
