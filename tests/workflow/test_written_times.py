"""Writing only the end of a prediction."""

import numpy as np
import pytest
from support.flows import write_text
from support.results import field_of, summary_of, time_names

import foamrom
from foamrom import FoamromError, UsageError
from foamrom.cli.main import main
from foamrom.workflow.settings.layers import option_layer, overlaid

pytestmark = pytest.mark.filterwarnings("ignore:The model eapg-matrix is")


def test_only_the_end_is_written_and_it_is_as_among_all_times(case):
    fields = case / "rom/fields"
    write_text(case / "system/foamromDict", "modes 4; model galerkin; endTime 2.4;")
    estimated = foamrom.run(case, "predict")["headline"]
    foamrom.run(case, "reconstruct")
    every_time = time_names(fields)
    whole = {key: field_of(fields, *key).internal for key in (("2.145", "UError"), ("2.2", "p"), ("2.4", "U"))}

    assert main(["reconstruct", "-case", str(case), "-from", "2.145"]) == 0
    assert time_names(fields) == every_time[every_time.index("2.145") :]
    for key, values in whole.items():
        np.testing.assert_allclose(field_of(fields, *key).internal, values, atol=1e-12)
    assert summary_of(case / "rom")["headline"] == estimated

    assert main(["reconstruct", "-latestTime", "-case", str(case)]) == 0
    foamrom.run(case, "report")
    assert time_names(fields) == ["2.4"]
    np.testing.assert_allclose(field_of(fields, "2.4", "U").internal, whole["2.4", "U"], atol=1e-12)
    with pytest.raises(FoamromError, match=r"-from is 3, but the prediction ends at t = 2\.4"):
        foamrom.run(case, "reconstruct", from_time=3)


def test_one_of_the_two_settings_takes_the_place_of_the_other():
    assert overlaid({"latest_time": True}, option_layer({"from_time": 0})) == {"from_time": 0}
    with pytest.raises(UsageError, match="Give -from or -latestTime, not both"):
        option_layer({"from_time": 0, "latest_time": True})
