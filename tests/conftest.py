import os
import shutil
from pathlib import Path

import pytest
from hypothesis import settings

settings.register_profile("quick", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("quick")

# No test may reach the Slurm of the machine that it runs on. The fixture `slurm` starts another.
os.environ["SLURM_CONF"] = os.devnull

TOOLS = {"openfoam": "pimpleFoam", "mpi": "mpirun", "paraview": "pvpython", "compiler": "cc"}


def pytest_runtest_setup(item):
    for marker, tool in TOOLS.items():
        if item.get_closest_marker(marker) and not shutil.which(tool):
            stop = pytest.fail if os.environ.get("CI") else pytest.skip
            stop(f"needs {tool}, which is not installed")


@pytest.fixture(scope="session")
def repository():
    return Path(__file__).parents[1]
