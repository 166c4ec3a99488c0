import shutil

import pytest
from support.duct import duct, from_time, gust, table

import foamrom


@pytest.fixture(scope="session")
def driven(tmp_path_factory):
    """Never changed: `case` with its model, trained on `runs`, and `gusty`, which it never saw."""
    root = tmp_path_factory.mktemp("driven")
    from_time(duct(root / "case"), 3)
    foamrom.excite(root / "case", root / "runs", patch="left", amplitude=0.3, period=1.5, periods=21)
    foamrom.run(root / "case", with_cases=[root / "runs"], modes=16, probes=[(0.9, 0.35, 0.5)])
    from_time(duct(root / "gusty", 10, f"type uniformFixedValue; uniformValue {table(gust, 10, '({} 0 0)')};"), 4)
    return root


@pytest.fixture
def output(driven, tmp_path):
    """A copy of the result that a test may change."""
    return shutil.copytree(driven / "case/rom", tmp_path / "rom")


@pytest.fixture
def unreported(output):
    """The same without its report, which each check and estimate would draw again."""
    (output / "report.html").unlink()
    return output
