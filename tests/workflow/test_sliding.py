"""Models of a real sliding mesh."""

import re
import shutil

import numpy as np
import pytest
from scipy.integrate import quad
from support import processes
from support.duct import from_time, table
from support.flows import decompose
from support.results import field_of, time_names
from support.sliding import SPEED, pump_mesh, sliding_pump

import foamrom
from foamrom.model.operators import Assembled
from foamrom.openfoam.case.poly_mesh import mesh_geometry, read_point_file
from foamrom.openfoam.case.source import Source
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


def test_taps_in_the_casing_give_the_flow_and_the_angle(driven, tmp_path):
    case, later = driven
    centres = mesh_geometry(pump_mesh()[0]).cell_centres
    places = foamrom.sensors(case, 3, field="p")["places"]
    assert np.hypot(*np.transpose(places)[:2]).min() > 1
    cells = [np.linalg.norm(centres - place, axis=1).argmin() for place in places] + [0]
    names = time_names(later)
    rows = [
        [float(name), speed(float(name)), -inflow(float(name)), *field_of(later, name, "p").internal[cells, 0]]
        for name in names
    ]
    heads = ",".join(f"p({x} {y} {z})" for x, y, z in centres[cells])
    np.savetxt(tmp_path / "taps.csv", rows, delimiter=",", header=f"time,rotor,inlet,{heads}", comments="")
    found = foamrom.estimate(case, tmp_path / "taps.csv", truth=later)
    assert len(found["sensors"]) == 3 and "where the mesh turns" in found["warnings"][0]
    assert found["angleErrors"]["rotor"] < 0.02 and found["rmsError"] < 0.15

    # The files are as the solver's: in the fixed axes, at the moved points.
    ours, theirs = (field_of(folder, names[-1], "U").internal for folder in (case / "rom/estimate", later))
    assert np.linalg.norm(ours - theirs) < 0.05 * np.linalg.norm(theirs)
    ours, theirs = (
        read_point_file(Source(folder / names[-1] / "polyMesh/points", folder))
        for folder in (case / "rom/estimate", later)
    )
    assert np.abs(ours - theirs).max() < 0.04


def test_the_report_has_the_pulsation_and_counts_the_blades(driven):
    case, _ = driven
    foamrom.run(case, "report", **TRAINING)
    caption = re.search(
        r'id="pulsation".*?at ([\d.]+) Hz on average, and its 3 blades pass at ([\d.]+) Hz',
        (case / "rom/report.html").read_text(),
    )
    assert [float(text) for text in caption.groups()] == pytest.approx(np.array([1, 3]) * SPEED / (2 * np.pi), rel=0.02)
