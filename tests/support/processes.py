"""Running real OpenFOAM, mpirun and the foamrom command from tests."""

import json
import os
import select
import shutil
import socket
import subprocess
import sys
import tempfile
from contextlib import ExitStack
from functools import cache
from pathlib import Path

TESTS = Path(__file__).parents[1]
TIMEOUT = 600


def environment():
    values = dict(os.environ, OMPI_ALLOW_RUN_AS_ROOT="1", OMPI_ALLOW_RUN_AS_ROOT_CONFIRM="1")
    values["OMPI_MCA_rmaps_base_oversubscribe"] = "1"
    values["OMPI_MCA_mpi_yield_when_idle"] = "1"
    values["OMPI_MCA_hwloc_base_binding_policy"] = "none"
    values["PYTHONPATH"] = str(TESTS)
    if solver := shutil.which("pimpleFoam"):
        values.setdefault("WM_PROJECT_DIR", str(Path(solver).parents[1] / "share/openfoam"))
    return values


def command_line(words, ranks=1):
    return (["mpirun", "-np", str(ranks)] if ranks > 1 else []) + [str(word) for word in words]


def execute(*words, ranks=1, cwd=None, status=0):
    """Run a program, check its exit status, and return the finished process."""
    done = subprocess.run(
        command_line(words, ranks),
        cwd=cwd,
        env=environment(),
        stdin=subprocess.DEVNULL,
        capture_output=True,
        text=True,
        errors="replace",
        timeout=TIMEOUT,
    )
    assert done.returncode == status, done.stdout[-1000:] + done.stderr[-2000:]
    return done


def python(*words, **options):
    return execute(sys.executable, *words, **options)


def warm_python(*words, **options):
    """The same, but with foamrom imported already. It is not for a test of imports, or of a variable that they read."""
    return execute(*warm_command(), *words, **options)


def warm_command():
    """The words that stand for `python` there."""
    return [sys.executable, "-I", "-S", TESTS / "support/warm_client.py", _warm_server()]


@cache
def _warm_server():
    """Its address."""
    address = os.path.join(_until_the_end.enter_context(tempfile.TemporaryDirectory()), "socket")
    with socket.create_server(address, family=socket.AF_UNIX) as listener:
        words = [sys.executable, "-P", TESTS / "support/warm_server.py", str(listener.fileno())]
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
        _until_the_end.enter_context(subprocess.Popen(words, env=environment(), pass_fds=[listener.fileno()], **pipes))
    return address


def foamrom(*words, ranks=1, cwd=None, status=0):
    """The command, on ranks that stay for the next one: each takes longer to start than a tiny case does to run.

    One that is to fail gets ranks of its own. A test of how it starts or ends calls `python("-m", "foamrom")`.
    """
    if status:
        return warm_python("-m", "foamrom", *words, ranks=ranks, cwd=cwd, status=status)
    variables = environment()
    variables.pop("PYTEST_CURRENT_TEST", None)
    if ranks in _standing and _standing[ranks].variables != variables:
        _standing.pop(ranks).end()
    # After a failure they are not put back, since they may be in any state.
    standing = _standing.pop(ranks, None) or _StandingRanks(ranks, variables)
    try:
        statuses, printed, errors = zip(*standing.run([str(word) for word in words], cwd or Path.cwd()), strict=True)
        done = subprocess.CompletedProcess(words, max(statuses), "".join(printed), "".join(errors))
        assert done.returncode == 0, done.stdout[-1000:] + done.stderr[-2000:]
    except BaseException:
        standing.process.terminate()
        standing.end()
        raise
    _standing[ranks] = standing
    return done


class _StandingRanks:
    def __init__(self, ranks, variables):
        self.variables = variables
        self.log = tempfile.TemporaryFile("w+", errors="replace")  # noqa: SIM115
        words = command_line([*warm_command(), TESTS / "support/standing.py"], ranks)
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": self.log}
        self.process = subprocess.Popen(words, cwd=TESTS, env=variables, text=True, **pipes)

    def run(self, words, cwd):
        print(json.dumps([words, os.path.abspath(cwd)]), file=self.process.stdin, flush=True)
        answer = select.select([self.process.stdout], [], [], TIMEOUT)[0] and self.process.stdout.readline()
        if not answer or not answer.startswith("["):
            self.log.seek(0)
            raise AssertionError(f"The ranks hang or have ended. {answer or ''}{self.log.read()[-3000:]}")
        return json.loads(answer)

    def end(self):
        self.process.communicate(timeout=TIMEOUT)
        self.log.close()


#: By their number.
_standing = {}
_until_the_end = ExitStack()


def end_standing_processes():
    while _standing:
        _standing.popitem()[1].end()
    _until_the_end.close()
