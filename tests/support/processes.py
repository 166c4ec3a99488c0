"""Running real OpenFOAM, mpirun and the foamrom command from tests."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

TESTS = Path(__file__).parents[1]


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
        timeout=600,
    )
    assert done.returncode == status, done.stdout[-1000:] + done.stderr[-2000:]
    return done


def python(*words, **options):
    return execute(sys.executable, *words, **options)


def foamrom(*words, **options):
    return python("-m", "foamrom", *words, **options)
