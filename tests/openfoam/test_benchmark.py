import math
import re

import pytest
from foamlib import FoamCase, FoamFile
from support.processes import execute

from foamrom.errors import FoamromError, UsageError
from foamrom.openfoam.running.templates import PRESETS, write_template


def files(case):
    return {str(path.relative_to(case)): path.read_text() for path in case.rglob("*") if path.is_file()}


@pytest.mark.openfoam
@pytest.mark.parametrize("preset", ["laminar", "turbulent", "turbulent3d"])
def test_the_mesh_is_sound_and_fills_the_papers_domain(tmp_path, preset):
    write_template("cylinder", tmp_path, preset)
    execute("blockMesh", cwd=tmp_path)
    report = execute("checkMesh", cwd=tmp_path).stdout
    assert "Mesh OK" in report
    assert f"Mesh has {3 if preset == 'turbulent3d' else 2} solution" in report
    volume = float(re.search(r"Total volume = (\d\.\d+)", report)[1])
    assert volume == pytest.approx((1.7 * 0.41 - math.pi * 0.05**2) * 0.2, rel=1e-4)


def test_the_paper_preset_has_the_papers_numbers(tmp_path):
    write_template("cylinder", tmp_path, "paper")
    case = FoamCase(tmp_path)
    blocks = re.findall(r"hex \(.*?\) \((\d+) (\d+) (\d+)\)", files(tmp_path)["system/blockMeshDict"])
    assert sum(math.prod(map(int, block)) for block in blocks) == pytest.approx(1_081_782, rel=0.01)
    assert (case.control_dict["deltaT"], case.control_dict["writeInterval"]) == (2.5e-6, 1.6e-4)
    assert case.transport_properties["nu"] == 0.001


@pytest.mark.parametrize("preset", PRESETS)
def test_writes_fall_on_time_steps_and_cover_four_periods(tmp_path, preset):
    write_template("cylinder", tmp_path, preset)
    controls = FoamCase(tmp_path).control_dict
    for key in ("recordFrom", "endTime", "writeInterval"):
        steps = controls[key] / controls["deltaT"]
        assert steps == pytest.approx(round(steps), abs=1e-6)
    assert controls["endTime"] - controls["recordFrom"] > 4 / 74.3


@pytest.mark.parametrize("preset", ["laminar", "turbulent"])
def test_the_reynolds_number_changes_neither_mesh_nor_fields(tmp_path, preset):
    write_template("cylinder", tmp_path / "usual", preset)
    write_template("cylinder", tmp_path / "other", preset, reynolds=80)
    usual, other = files(tmp_path / "usual"), files(tmp_path / "other")
    changed = {name for name in usual if usual[name] != other[name]}
    assert changed == {"constant/transportProperties", "system/controlDict", "system/foamromDict"}
    assert FoamCase(tmp_path / "other").transport_properties["nu"] == 30 * 0.1 / 80


@pytest.mark.parametrize("ranks", [1, 2, 6, 7])
def test_the_split_fits_the_ranks(tmp_path, ranks):
    write_template("cylinder", tmp_path, "laminar", ranks)
    entries = FoamFile(tmp_path / "system/decomposeParDict")
    assert entries["numberOfSubdomains"] == math.prod(entries["hierarchicalCoeffs"]["n"]) == ranks


@pytest.mark.parametrize("target", ["", "notes"])
def test_nothing_is_overwritten(tmp_path, target):
    (tmp_path / "notes").write_text("mine")
    with pytest.raises(FoamromError, match="not an empty folder"):
        write_template("cylinder", tmp_path / target, "laminar")
    assert files(tmp_path) == {"notes": "mine"}


@pytest.mark.parametrize("wrong", [{"preset": "large"}, {"ranks": 0}, {"reynolds": 0}, {"reynolds": math.nan}])
def test_wrong_values_write_nothing(tmp_path, wrong):
    with pytest.raises(UsageError):
        write_template("cylinder", tmp_path / "case", **({"preset": "laminar"} | wrong))
    assert not (tmp_path / "case").exists()
