import shutil

import pytest
from support.flows import wave_case


@pytest.fixture(scope="session")
def waves(tmp_path_factory):
    """Never changed."""
    return wave_case(tmp_path_factory.mktemp("waves") / "case")


@pytest.fixture
def case(waves, tmp_path):
    return shutil.copytree(waves, tmp_path / "case")
