"""`excite -accuracy`, on a calm duct with a model of few modes, whose fits are cheap."""

import json
import shutil
from pathlib import Path

import pytest
from support.duct import duct, from_time
from support.flows import write_text
from support.results import contents, time_names

import foamrom

pytestmark = [pytest.mark.openfoam, pytest.mark.xdist_group("accuracy"), pytest.mark.filterwarnings("error:The acc")]
OPTIONS = {"input": "left", "range": "0.8:1.3", "period": 0.5}


def outcome(folder):
    return json.loads((folder / "excite.json").read_text())["accuracy"]


@pytest.fixture(scope="module")
def met(tmp_path_factory):
    """Never changed: `case`, and its `runs`."""
    root = tmp_path_factory.mktemp("met")
    case = from_time(duct(root / "case", 3), 2)
    write_text(case / "system/foamromDict", "modes 4;")
    before = contents(case)
    assert len(foamrom.excite(case, root / "runs", accuracy=0.5, periods=12, **OPTIONS)) == 3
    assert contents(case) == before
    return root


def test_the_figure_is_what_a_check_of_the_users_own_model_gives(met, tmp_path):
    summary = foamrom.run(met / "case", "fit", with_cases=[met / "runs"], output=tmp_path)
    assert [Path(entry["case"]).name for entry in summary["with"]] == ["run1", "run2", "run3"]
    errors = [foamrom.check(met / "case", run, output=tmp_path)["rmsErrors"]["U"] for run in met.glob("runs/unseen/*")]
    assert len(errors) == 3 and outcome(met / "runs")["isMet"]
    assert outcome(met / "runs")["error"] == pytest.approx(max(errors), rel=1e-6)


def test_a_tighter_call_carries_on_after_a_kill_and_keeps_to_its_budget(met, tmp_path):
    folder = shutil.copytree(met / "runs", tmp_path / "runs")
    shutil.rmtree(folder / "unseen/run5" / time_names(folder / "unseen/run5")[-1])
    first = contents(folder / "run1")
    with pytest.warns(match=r"accuracy of 0.01% is not met.* has [\d.]+%.*-periods is spent"):
        runs = foamrom.excite(met / "case", folder, accuracy=1e-4, periods=30, **OPTIONS)
    assert contents(folder / "run1") == first and sorted(map(str, folder.glob("run*"))) == sorted(runs)
    assert len(runs) > 6 and not outcome(folder)["isMet"]
    every = [*folder.glob("run*"), *folder.glob("unseen/*")]
    assert 28 < sum(float(time_names(run)[-1]) - 3 for run in every) / 0.5 < 30.001
    assert len({(run / "constant/foamromInputs/left").read_text() for run in every}) == len(runs) + 3


def test_a_short_test_proves_nothing(met, tmp_path):
    with pytest.warns(match="too short to rely on"):
        foamrom.excite(met / "case", tmp_path, accuracy=0.99, periods=5, **OPTIONS)
