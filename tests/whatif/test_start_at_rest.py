"""A flow that does not move until it is driven."""

import pytest
from support.duct import duct
from support.processes import execute

import foamrom


@pytest.mark.openfoam
@pytest.mark.filterwarnings("error")
def test_a_fluid_at_rest_is_checked_without_a_warning(tmp_path):
    case = duct(tmp_path / "case", 0.15, inlet="type fixedValue; value uniform (0 0 0);", solve=False)
    (case / "0/U").write_text((case / "0/U").read_text().replace("(1 0 0)", "(0 0 0)"))
    execute("pimpleFoam", cwd=case)
    assert len(foamrom.excite(case, tmp_path / "runs", patch="left", amplitude=0.5, period=0.5, periods=1)) == 3
