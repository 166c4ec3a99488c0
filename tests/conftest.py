import os
import shutil
from pathlib import Path

import pytest
from hypothesis import settings
from support.slurm import DAEMON_PATH, private_slurm

settings.register_profile("quick", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("quick")

# No test may reach the Slurm of the machine that it runs on. The fixture `slurm` starts another.
os.environ["SLURM_CONF"] = os.devnull

TOOLS = {"openfoam": "pimpleFoam", "mpi": "mpirun", "paraview": "pvpython", "compiler": "cc", "slurm": "slurmd"}


def pytest_runtest_setup(item):
    for marker, tool in TOOLS.items():
        if item.get_closest_marker(marker) and not shutil.which(tool, path=DAEMON_PATH):
            stop = pytest.fail if os.environ.get("CI") else pytest.skip
            stop(f"needs {tool}, which is not installed")


@pytest.fixture(scope="session")
def repository():
    return Path(__file__).parents[1]


@pytest.fixture(scope="session")
def slurm_daemons():
    with private_slurm() as started:
        yield started


@pytest.fixture
def slurm(slurm_daemons, monkeypatch):
    """For the length of a test, Slurm's commands reach the private one."""
    monkeypatch.setenv("SLURM_CONF", str(slurm_daemons.configuration))
    monkeypatch.delenv("SLURM_JOB_ID", raising=False)
    return slurm_daemons
