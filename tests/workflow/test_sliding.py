"""Models of a real sliding mesh."""

import shutil

import numpy as np
import pytest
from scipy.integrate import quad
from support import processes
from support.duct import from_time, table
from support.flows import decompose
from support.sliding import SPEED, sliding_pump

import foamrom
from foamrom.model.operators import Assembled
from foamrom.workflow.cache.archives import load_result

pytestmark = pytest.mark.openfoam
END = 17
TRAINING = {"time": f"2:{END - 3}", "modes": 24}


def speed(time):
    return SPEED * (1 + 0.07 * (np.sin(1.3 * time) + np.sin(2.9 * time + 0.05 * time**2)))


def inflow(time):
    return -1 - 0.07 * (np.sin(0.8 * time + 2) + np.sin(3.7 * time - 0.04 * time**2))


@pytest.fixture(scope="module")
def driven(tmp_path_factory):
    """A fitted case, and three more turns under signals that it has not seen."""
    case = sliding_pump(tmp_path_factory.mktemp("driven") / "case", END, table(speed, END), table(inflow, END))
    later = from_time(shutil.copytree(case, case.with_name("later")), END - 3)
    foamrom.run(case, "fit", **TRAINING)
    return case, later


def test_new_speeds_and_flow_rates_are_predicted(driven):
    """Five cells across each zone allow no more."""
    case, later = driven
    assert foamrom.check(case, later)["rmsErrors"]["U"] < 0.1
    model = foamrom.load(case / "rom")
    assert [item.name for item in model.inputs] == ["rotor", "inlet"]
    assert model.archive.verdicts[model.name] == "attracting"
    # The solver's angle is the integral of the speed from time 0.
    times = np.array([model.start_time, 9.0])
    angles = model.variables.angles(model.predict(times))[:, 0]
    assert np.exp(1j * angles) == pytest.approx(np.exp([1j * quad(speed, 0, time)[0] for time in times]), abs=1e-3)


def test_ranks_agree_where_their_cuts_cross_the_interface(driven, tmp_path):
    case, _ = driven
    quarters = shutil.copytree(case, tmp_path / "quarters", ignore=shutil.ignore_patterns("rom", "1[0-9]*", "[7-9]*"))
    options = "assemble", "-time", "2:6", "-modes", 8
    processes.foamrom(*options, "-case", case, "-output", tmp_path / "serial")
    decompose(quarters, (2, 2, 1))
    processes.foamrom(*options, "-case", quarters, "-output", tmp_path / "parallel", ranks=3)
    slopes = []
    for name in ("serial", "parallel"):
        (result,) = (tmp_path / name).glob("**/assemble/result.json")
        operators = load_result(result.parent, Assembled).operators(8)
        values = 0.01 * np.random.default_rng(0).normal(size=(20, operators.variables.count))
        slopes.append(operators.slope({"nu": 0.05}, 0.01 * np.eye(8))(values))
    assert np.abs(slopes[0] - slopes[1]).max() < 1e-4 * np.abs(slopes[0]).max()
