"""`excite` on inputs that vary in the case, and over a range."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from support.duct import duct, table
from support.results import contents, field_of, time_names

import foamrom
from foamrom.cli.arguments import parse
from foamrom.cli.main import main
from foamrom.openfoam.syntax.parser import read_dictionary

pytestmark = pytest.mark.xdist_group("ranges")


def on_patch(run, patch="left"):
    """The velocity at each time."""
    run = Path(run)
    return np.array([field_of(run, time, "U").patches[patch].values.mean(axis=0) for time in time_names(run)[1:]])


def following(function, row="({} 0 0)"):
    return f"type uniformFixedValue; uniformValue {table(function, 3, row)};"


@pytest.fixture(scope="module")
def pulsing(tmp_path_factory):
    """It ends in a pause, in which the inlet is at rest and shows no direction."""
    inlet = following(lambda time: np.sin(np.pi * time) ** 4, "({0} {0} 0)")
    return duct(tmp_path_factory.mktemp("pulsing") / "case", 3, inlet)


@pytest.mark.parametrize(
    ("words", "amplitudes", "ranges"),
    [
        ("-patch a -patch b -amplitude 1 -amplitude 2", ["1", "2"], [None, None]),
        ("-input a -range -2:-1 -patch b -amplitude 2", [None, "2"], ["-2:-1", None]),
        ("-input a -input b -range 0:1", [None, None], [None, "0:1"]),
    ],
)
def test_each_size_goes_with_its_input(words, amplitudes, ranges):
    arguments = parse(["excite", "-to", "runs", *words.split()])[1]
    assert (arguments["input"], arguments["amplitude"], arguments["range"]) == (["a", "b"], amplitudes, ranges)


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("-range 0:1", "has no input of its own"),
        ("-input a -range 0:1 -amplitude 1", "has no input of its own"),
        ("-input a -range 1:1", "two different values"),
        ("-input a -patch a", "once"),
        ("-accuracy 3", "0.03, for 3%"),
    ],
)
def test_a_wrong_call_is_told_before_the_case_is_read(words, message, capsys):
    assert main(["excite", "-to", "runs", *words.split()]) == 2 and message in capsys.readouterr().err


@pytest.mark.openfoam
@pytest.mark.parametrize("options", [{}, {"patch": "left", "amplitude": 2**0.5}])
def test_a_pulsing_inlet_keeps_its_range_and_its_direction(pulsing, tmp_path, options):
    runs = foamrom.excite(pulsing, tmp_path, periods=6, **options)
    values = np.vstack([on_patch(run) for run in runs])
    np.testing.assert_allclose(values[:, 0], values[:, 1], atol=1e-9)
    assert -1e-3 < values[:, 0].min() < 0.02 and 0.97 < values[:, 0].max() < 1.001
    assert float(time_names(tmp_path / "run1")[-1]) == pytest.approx(5, abs=0.03)


@pytest.mark.openfoam
def test_a_steady_patch_needs_a_size(pulsing, tmp_path):
    with pytest.raises(foamrom.UsageError, match="top does not vary"):
        foamrom.excite(pulsing, tmp_path, input=["left", "top"])


@pytest.mark.openfoam
def test_a_range_far_beyond_the_case_gets_a_shorter_step(pulsing, tmp_path):
    run = foamrom.excite(pulsing, tmp_path, input="left", range=(2, 6), periods=3)[0]
    assert read_dictionary(tmp_path / "run1/system/controlDict")["deltaT"] < 0.025 / 1.9
    lines = (tmp_path / "run1/log.pimpleFoam").read_text().splitlines()
    assert 0.3 < max(float(line.split()[-1]) for line in lines if line.startswith("Courant")) < 1.5
    assert np.linalg.norm(on_patch(run), axis=1).max() > 4


@pytest.mark.openfoam
def test_two_components_share_a_table_and_a_follower_keeps_in_step(tmp_path):
    rows = (
        f"({time:g} ({1 + 0.2 * np.sin(6 * time):.9g} {0.3 * np.cos(6 * time):.9g} 0))"
        for time in np.arange(0, 3, 0.01)
    )
    lid = following(lambda time: 2 + 0.4 * np.sin(6 * time))
    case = duct(tmp_path / "case", 2.5, f"type uniformFixedValue; uniformValue table ({' '.join(rows)});", lid)
    run = foamrom.excite(case, tmp_path / "runs", periods=6)[2]
    inlet = on_patch(run)
    np.testing.assert_allclose(on_patch(run, "top")[:, 0], 2 * inlet[:, 0], atol=1e-4)
    assert np.ptp(inlet[:, 0]) > 0.2 and np.ptp(inlet[:, 1]) > 0.3 and np.abs(inlet[:, :2] - (1, 0)).max() < 0.301


@pytest.mark.openfoam
def test_a_calm_flow_gets_less_unless_an_earlier_release_began_its_folder(tmp_path):
    case = duct(tmp_path / "case", 3)
    options = {"patch": "left", "amplitude": 0.2, "period": 0.1}
    ends = [float(time_names(Path(run))[-1]) - 3 for run in foamrom.excite(case, tmp_path / "new", **options)]
    assert sum(ends) == pytest.approx(1.8)

    older = tmp_path / "older"
    foamrom.excite(case, older, periods=53, **options)
    record = json.loads((older / "excite.json").read_text())
    del record["request"]["range"]
    record["request"]["periods"] = None
    (older / "excite.json").write_text(json.dumps(record))
    last = time_names(older / "run3")[-1]
    finished = contents(older / "run1")
    shutil.rmtree(older / "run3" / last)
    foamrom.excite(case, older, **options)
    assert time_names(older / "run3")[-1] == last and contents(older / "run1") == finished
