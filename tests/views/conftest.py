import pytest
from support.flows import demo_case

import foamrom


@pytest.fixture(scope="session")
def demo_result(tmp_path_factory):
    """The demo, with a probe and a few times beyond its snapshots. Its name is markup, and bad mathtext."""
    case = demo_case(tmp_path_factory.mktemp("report") / "<b>wake & $x^$")
    foamrom.run(case, probes=[[0.2, 0.05, 0.1]], end_time=0.33)
    return case / "rom"
