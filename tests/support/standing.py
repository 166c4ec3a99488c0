"""Ranks that run one foamrom command after another.

Each line of the input holds the words and the working folder, and the answer each rank's status, output and errors.
"""

import json
import sys
from contextlib import chdir, redirect_stderr, redirect_stdout
from io import StringIO

from foamrom.cli.main import main
from foamrom.parallel.communicator import on_root, world

while line := on_root(world(), sys.stdin.readline):
    words, folder = json.loads(line)
    with chdir(folder), redirect_stdout(StringIO()) as printed, redirect_stderr(StringIO()) as errors:
        status = main(words)
    if answers := world().gather([status, printed.getvalue(), errors.getvalue()]):
        print(json.dumps(answers), flush=True)
