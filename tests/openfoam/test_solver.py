import re
from contextlib import contextmanager

import numpy as np
import pytest
from foamlib import FoamFieldFile
from support.cylinder import set_entries, short_cylinder

from foamrom.errors import FoamromError
from foamrom.openfoam.running.simulation import simulate
from foamrom.progress import Listener, listening

SHORT = {"recordFrom": 0.001, "endTime": 0.0016}
RECORDED = ["0", "0.001", "0.0012", "0.0014", "0.0016"]


class Watcher(Listener):
    """Keeps what it hears, and calls `action` once that much time has been solved."""

    def __init__(self, after=np.inf, action=None):
        self.lines, self.solved, self.after, self.action = [], 0, after, action

    def say(self, message):
        self.lines.append(message)

    @contextmanager
    def task(self, label, total):
        yield self.advance

    def advance(self, amount):
        self.solved += amount
        if self.solved > self.after:
            self.after = np.inf
            self.action()


def press_control_c():
    raise KeyboardInterrupt


def watched(case, **options):
    watcher = Watcher(**options)
    with listening(watcher):
        simulate(case)
    return watcher


def times(folder):
    return sorted((path.name for path in folder.glob("[0-9]*")), key=float)


def stamps(case):
    return {path: path.stat().st_mtime_ns for path in case.rglob("*") if path.is_file()}


def final_velocity(case):
    return np.asarray(FoamFieldFile(case / "0.0016/U").internal_field)


@pytest.fixture(scope="module")
def solved(tmp_path_factory):
    case = short_cylinder(tmp_path_factory.mktemp("solved") / "case", **SHORT)
    return case, watched(case)


@pytest.mark.openfoam
def test_only_the_recorded_times_are_kept(solved):
    case, watcher = solved
    assert times(case) == RECORDED
    assert watcher.solved == pytest.approx(0.0016)
    assert (case / "log.blockMesh").exists()
    assert len(re.findall("^Time = ", (case / "log.pimpleFoam").read_text(), re.MULTILINE)) == 32
    assert not (case / "system/simulateControls").exists()


@pytest.mark.openfoam
def test_a_finished_case_is_left_alone(solved):
    case, _ = solved
    before = stamps(case)
    assert "solved already" in watched(case).lines[-1]
    assert stamps(case) == before


@pytest.mark.openfoam
@pytest.mark.parametrize("after", [0.0005, 0.0013])
def test_an_interrupted_run_carries_on_to_the_same_result(tmp_path, solved, after):
    case = short_cylinder(tmp_path / "case", **SHORT)
    with pytest.raises(KeyboardInterrupt):
        watched(case, after=after, action=press_control_c)
    broken = case / times(case)[-1] / "p"
    broken.write_bytes(broken.read_bytes()[:5000] if broken.exists() else b"")
    assert watched(case).solved < 0.0016 - after + 0.00035
    assert times(case) == RECORDED
    np.testing.assert_allclose(final_velocity(case), final_velocity(solved[0]), atol=0.03)


@pytest.mark.openfoam
def test_a_later_recording_keeps_the_earlier_one(tmp_path):
    case = short_cylinder(tmp_path / "case", recordFrom=0, endTime=0.0004)
    simulate(case)
    set_entries(case / "system/controlDict", recordFrom=0.0008, endTime=0.001)
    simulate(case)
    assert times(case) == ["0", "0.0002", "0.0004", "0.0008", "0.001"]


@pytest.mark.openfoam
@pytest.mark.mpi
def test_a_decomposed_run_stays_decomposed(tmp_path):
    case = short_cylinder(tmp_path / "case", "turbulent3d", ranks=2, recordFrom=0.00016, endTime=0.00032)
    simulate(case)
    assert times(case) == ["0"]
    assert times(case / "processor0") == times(case / "processor1") == ["0", "0.00016", "0.00032"]
    assert "solved already" in watched(case).lines[-1]

    set_entries(case / "system/decomposeParDict", numberOfSubdomains=1)
    before = stamps(case)
    with pytest.raises(FoamromError, match="Set it to 2"):
        simulate(case)
    assert stamps(case) == before


@pytest.mark.openfoam
def test_two_runs_do_not_share_a_case(tmp_path):
    case = short_cylinder(tmp_path / "case", **SHORT)
    with pytest.raises(FoamromError, match="being simulated already"):
        watched(case, after=0, action=lambda: simulate(case))


@pytest.mark.openfoam
def test_a_failing_step_names_its_log_and_can_be_mended(tmp_path):
    case = short_cylinder(tmp_path / "case", recordFrom=0, endTime=0.0002)
    set_entries(case / "constant/transportProperties", transportModel="Treacle")
    with pytest.raises(FoamromError, match=r"pimpleFoam failed.*Treacle.*log\.pimpleFoam"):
        simulate(case)
    set_entries(case / "constant/transportProperties", transportModel="Newtonian")
    simulate(case)
    assert times(case) == ["0", "0.0002"]


@pytest.mark.openfoam
def test_a_path_that_openfoam_rejects_is_explained(tmp_path):
    with pytest.raises(FoamromError, match="path with spaces"):
        simulate(short_cylinder(tmp_path / "my case", **SHORT))


def test_missing_openfoam_is_named(tmp_path, monkeypatch):
    case = short_cylinder(tmp_path / "case")
    monkeypatch.setenv("PATH", str(tmp_path))
    with pytest.raises(FoamromError, match=r"not on the PATH.*OpenFOAM"):
        simulate(case)


@pytest.mark.parametrize(
    ("controls", "cause"),
    [({"endTime": 0.01}, "Lower recordFrom"), ({"deltaT": 0}, "deltaT"), ({"recordFrom": "soon"}, "soon")],
)
def test_a_bad_schedule_is_refused(tmp_path, controls, cause):
    with pytest.raises(FoamromError, match=f"controlDict.*{cause}"):
        simulate(short_cylinder(tmp_path / "case", **controls))


def test_other_folders_are_refused(tmp_path):
    with pytest.raises(FoamromError, match="controlDict is missing"):
        simulate(tmp_path)
    (tmp_path / "system").mkdir()
    (tmp_path / "system/controlDict").write_text("endTime 1;")
    with pytest.raises(FoamromError, match="as usual"):
        simulate(tmp_path)
