"""The entry point: from words to a command, and from errors to messages and exit statuses."""

import atexit
import gc
import os
import sys
import warnings
from collections.abc import Sequence
from contextlib import nullcontext, redirect_stdout

from foamrom.cli.arguments import parse
from foamrom.cli.console import Console
from foamrom.errors import FoamromError, UsageError, explained
from foamrom.parallel.launcher import launched_rank, launched_ranks
from foamrom.progress import Listener, listener, listening


def main(words: Sequence[str] | None = None) -> int:
    speaks = launched_rank() == 0
    if words is None:
        # The imports make a million lasting objects, and Python would search them for cycles at exit.
        atexit.register(gc.freeze)
    try:
        with listening(Console() if speaks else Listener()), explained(), warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: listener().warn(str(message))
            with nullcontext() if speaks else redirect_stdout(None):
                command, arguments = parse(sys.argv[1:] if words is None else words)
            # The package threads its own loops; a pool of BLAS threads would only spin beside them.
            os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
            from foamrom.cli.handlers import execute

            execute(command, arguments)
    except FoamromError as error:
        if speaks:
            print(f"foamrom: error: {error}", file=sys.stderr, flush=True)
        # mpirun ends all ranks when one fails, perhaps before the first has spoken. So only that one fails.
        if not speaks and launched_ranks() > 1:
            return 0
        return 2 if isinstance(error, UsageError) else 1
    except KeyboardInterrupt:
        print("foamrom: interrupted. Earlier results are unchanged, and the next run carries on.", file=sys.stderr)
        return 130
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    return 0
