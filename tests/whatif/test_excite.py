import shutil

import numpy as np
import pytest
from foamlib import FoamCase
from support.cylinder import set_entries
from support.duct import duct, from_time
from support.flows import decompose
from support.results import contents, field_of, time_names

import foamrom
from foamrom.cli.main import main
from foamrom.openfoam.case.value_tables import read_columns

pytestmark = [pytest.mark.openfoam, pytest.mark.xdist_group("whatif")]
SHORT = {"period": 0.5, "periods": 3}


def test_it_tells_the_cost_leaves_the_case_alone_and_carries_on(driven, tmp_path, capsys):
    case, before = driven / "case", contents(driven / "case")
    words = [
        "excite",
        "-case",
        str(case),
        "-to",
        str(tmp_path),
        "-patch",
        "top",
        "-amplitude",
        "2",
        "-period",
        "0.5",
        "-periods",
        "3",
    ]
    assert main(words) == 0 and "3 run(s) of pimpleFoam from t = 4" in capsys.readouterr().out
    *_, cut, gone, last = time_names(tmp_path / "run2")
    whole = field_of(tmp_path / "run2", last, "U")
    assert 0 < np.abs(whole.patches["top"].values[:, 0]).max() <= 2 and not whole.patches["top"].values[:, 1].any()

    # As a kill leaves it.
    for name in (gone, last):
        shutil.rmtree(tmp_path / "run2" / name)
    (tmp_path / "run2" / cut / "U").write_bytes((tmp_path / "run2" / cut / "U").read_bytes()[:2000])
    finished = contents(tmp_path / "run1")
    assert main(words) == 0 and contents(tmp_path / "run1") == finished and contents(case) == before
    np.testing.assert_allclose(field_of(tmp_path / "run2", last, "U").internal, whole.internal, atol=1e-3)
    with pytest.raises(foamrom.FoamromError, match="other options"):
        foamrom.excite(case, tmp_path, "top", 3, **SHORT)


def test_another_seed_gives_other_signals(driven, tmp_path):
    tables = []
    for seed in ([], ["-seed", "1"]):
        words = ["-patch", "left", "-amplitude", "0.3", "-period", "0.5", "-periods", "3", *seed]
        assert main(["excite", "-case", str(driven / "case"), "-to", str(tmp_path / str(len(seed))), *words]) == 0
        tables.append(read_columns(tmp_path / str(len(seed)) / "run1/constant/foamromInputs/left")[0].values)
    assert np.abs(tables[0] - tables[1]).max() > 0.05


@pytest.mark.mpi
@pytest.mark.parametrize("handler", ["uncollated", "collated"])
def test_a_decomposed_case_gives_the_same_runs(driven, tmp_path, handler):
    case = shutil.copytree(driven / "case", tmp_path / "case", ignore=shutil.ignore_patterns("rom"))
    decompose(case, (1, 2, 1), "-fileHandler", handler)
    whole, parts = (
        foamrom.excite(c, tmp_path / name, "left", 0.3, **SHORT)[0] for c, name in ((driven / "case", "a"), (case, "b"))
    )
    basis, last = foamrom.load_basis(driven / "case"), time_names(tmp_path / "a/run1")[-1]
    assert (tmp_path / "b/run1/processor1" / last / "U").is_file()
    np.testing.assert_allclose(basis.project(f"{parts}/{last}"), basis.project(f"{whole}/{last}"), atol=1e-4)


def test_a_profile_keeps_its_shape(tmp_path):
    speeds = np.sin(np.pi * (np.arange(10) + 0.5) / 10)
    inlet = f"type fixedValue; value nonuniform List<vector> 10({' '.join(f'({u} 0 0)' for u in speeds)});"
    runs = foamrom.excite(from_time(duct(tmp_path / "case", 0.5, inlet), 0.1), tmp_path / "runs", "left", 0.3, **SHORT)
    (found,) = foamrom.info(runs[1])["inputs"]
    fluxes = np.array([time["phi"].boundary_field["left"].value for time in list(FoamCase(runs[1]))[1:]])
    scales = -fluxes / (0.1 * speeds)
    assert np.ptp(scales, axis=1).max() < 1e-6 and np.ptp(scales) > 0.1
    assert (found["low"], found["high"]) == pytest.approx(
        speeds.max() * np.array([scales.min(), scales.max()]), abs=0.005
    )


def test_the_runs_step_between_two_viscosities(driven, tmp_path):
    runs = [FoamCase(run) for run in foamrom.excite(driven / "case", tmp_path, nu="0.01:0.02", **SHORT)]
    assert [foamrom.info(run)["nu"] for run in runs] == [0.01, 0.02, 0.02, 0.01]
    assert runs[2][0].time == runs[0][-1].time


def test_a_missing_patch_or_solver_is_named_and_leaves_nothing(driven, tmp_path):
    with pytest.raises(foamrom.FoamromError, match=r"no patch 'lefft'.*left"):
        foamrom.excite(driven / "case", tmp_path / "runs", "lefft", 0.3)
    case = shutil.copytree(driven / "case", tmp_path / "case", ignore=shutil.ignore_patterns("rom"))
    set_entries(case / "system/controlDict", application="myOwnFoam")
    with pytest.raises(foamrom.FoamromError, match="myOwnFoam is not on the PATH"):
        foamrom.excite(case, tmp_path / "runs", "left", 0.3)
    assert not (tmp_path / "runs").exists()
