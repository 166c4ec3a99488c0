"""Mistakes in a command are told early, and correcting them loses nothing."""

import os

import numpy as np
import pytest
from support.duct import duct, from_time
from support.flows import write_text
from support.results import contents, summary_of

import foamrom
from foamrom.openfoam.case.directory import open_case
from foamrom.views.report.content import Comparison
from foamrom.workflow.postprocessing.output_maps import possible_outputs
from foamrom.workflow.results import Outcome
from foamrom.workflow.runner import record_control, stored_observable
from foamrom.workflow.settings.options import suggestion
from foamrom.workflow.twin import control

pytestmark = [pytest.mark.xdist_group("whatif"), pytest.mark.openfoam]
OPTIONS = {"input": "left", "limit": 0.1, "minimise": "Cd", "rounds": 1, "periods": 0.5}


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        ({"minimise": "probe0_uy"}, "no output probe0_uy. Did you mean 'probe0_Uy'"),
        ({"minimise": "probe1_Uy"}, "no output probe1_Uy"),
        ({"sensors": [(9, 9, 9)]}, "is not in the fluid"),
    ],
)
def test_control_refuses_before_it_solves_or_trains(driven, output, tmp_path, mistake, message):
    with pytest.raises(foamrom.FoamromError, match=message):
        foamrom.control(driven / "case", tmp_path / "control", output=output, **OPTIONS | mistake)
    assert os.listdir(tmp_path) == ["rom"]


def test_no_output_of_a_model_is_refused_early(driven):
    stored = stored_observable(driven / "case/rom")
    case = open_case(driven / "case")
    names = possible_outputs(case, stored.basis.mesh.patches, {"U": 3, "p": 1}, 1)
    assert {"Cd", "probe0_p", "left_flowRate", "loads_Fx"} <= set(stored.model.output_map.names) <= set(names)
    assert "none" in suggestion("Cd", [])


def test_a_corrected_aim_keeps_the_training_runs(tmp_path, monkeypatch):
    case = from_time(duct(tmp_path / "case"), 3)
    folder = tmp_path / "control"
    # Short training runs are enough here.
    monkeypatch.setattr(control, "excite", lambda *arguments: foamrom.excite(*arguments, period=1.5, periods=6))
    with pytest.raises(foamrom.FoamromError, match="no output body_flowRate"):
        foamrom.control(case, folder, **OPTIONS | {"minimise": "body_flowRate"})
    solved = contents(folder / "training")
    with pytest.raises(foamrom.FoamromError, match="made with other options"):
        foamrom.control(case, folder, **OPTIONS | {"limit": 0.2})
    assert foamrom.control(case, folder, **OPTIONS)["minimise"] == "Cd"
    assert contents(folder / "training") == solved != {}
    with pytest.raises(foamrom.FoamromError, match=r"foamrom run -with .*training"):
        foamrom.control(case, folder, **OPTIONS | {"minimise": "Cl"})


def test_the_report_is_renewed_when_recording_a_control_rebuilds_the_model(driven, output):
    foamrom.run(driven / "case", "predict", output=output, model="galerkin")
    times = np.linspace(0, 1, 5)
    entry = {"minimise": "Cd", "free": 2.0, "rounds": [1.0], "best": None, "verdict": "Half the drag."}
    outcome = Outcome(Comparison(times, {"Cd": times}, {"Cd": 2 * times}), {"control": entry})
    record_control(driven / "case", outcome, output=output, probes=[(0.8, 0.35, 0.5)])
    assert "Half the drag." in (output / "report.html").read_text()
    assert summary_of(output)["prediction"]["model"] == "galerkin"
    assert "0.8" in (output / "probes.dat").read_text()[:300]


def test_info_takes_the_end_time_after_a_start_as_a_duration(tmp_path):
    case = from_time(duct(tmp_path / "case"), 3)
    write_text(case / "system/foamromDict", "start 3; endTime 1;")
    assert not [problem for problem in foamrom.info(case)["problems"] if "endTime" in problem]
