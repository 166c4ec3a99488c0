"""Cases as people leave them."""

import shutil

import numpy as np
import pytest
from support.flows import PERIOD, decompose, wave_case, write_snapshot, write_text
from support.results import field_of, operator_gap, read_table, time_names
from support.spaces import cyclic_pair

import foamrom
from foamrom.openfoam.case import writing
from foamrom.openfoam.case.directory import open_case
from foamrom.openfoam.case.poly_mesh import Patch, mesh_geometry

QUICK = {"modes": 4, "model": "galerkin"}


def said(summary, words):
    return any(words in warning for warning in summary["warnings"])


def test_times_that_are_stored_twice_count_once(case):
    for name in time_names(case):
        shutil.copytree(case / name, case / f"{float(name) + 1e-10:.12g}")
    summary = foamrom.run(case, "predict", end_time=3.3, **QUICK)
    assert said(summary, "40 time(s) are stored twice") and summary["period"] == pytest.approx(PERIOD, rel=1e-4)
    assert len(read_table(case / "rom/coefficients.dat")["Time"]) == 60


@pytest.mark.parametrize(("every", "words"), [(2, "only 15 of the 30 training times"), (10, "too few to predict it")])
def test_p_may_be_stored_less_often_than_u(case, every, words):
    for number, name in enumerate(time_names(case)):
        if number % every:
            (case / name / "p").unlink()
    summary, info = foamrom.run(case, "reconstruct", **QUICK), foamrom.info(case)
    assert said(summary, words) and said(info, words) and not info["problems"]
    assert (case / "rom/fields/2.2/p").exists() == (every == 2)


def test_a_time_0_that_is_not_needed_stops_nothing(case):
    write_text(case / "0/U", '#include "${NOWHERE}/etc/caseDicts/setConstraintTypes"', "volVectorField")
    (case / "0.001").mkdir()
    shutil.move(case / "constant/polyMesh", case / "0.001")
    assert not foamrom.info(case)["problems"] and foamrom.run(case, "pod")["times"]["basis"][0] == 0.055


@pytest.mark.openfoam
def test_the_times_that_are_asked_for_choose_the_copy(case, waves):
    decompose(case, (2, 1, 1))
    for name in time_names(waves)[:22]:
        shutil.copytree(waves / name, case / name)
        for processor in case.glob("processor*"):
            shutil.rmtree(processor / name)
    assert foamrom.run(case, "pod", time="1.25:")["times"]["basis"][0] == 1.265


def truncate(case):
    (case / "1.1/p").write_bytes((case / "1.1/p").read_bytes()[:700])


def make_steady(case):
    for name in time_names(case)[1:]:
        shutil.copy(case / "0.055/U", case / name)


@pytest.mark.parametrize(
    "spoil",
    [
        truncate,
        make_steady,
        *(
            lambda case, text=text: write_text(case / "system/foamromDict", text)
            for text in ("probes ((0.3 0.5 0));", "forces (wing);", "modes 30;", "time 7:;", "endTime 0;")
        ),
    ],
)
def test_info_foresees_what_stops_a_run(case, spoil):
    spoil(case)
    with pytest.raises(foamrom.FoamromError) as caught:
        foamrom.run(case)
    assert str(caught.value) in foamrom.info(case)["problems"]


def test_a_cyclic_in_one_patch_equals_one_in_two(tmp_path):
    case = wave_case(tmp_path / "case", **cyclic_pair("bottom", "top"))
    foamrom.run(case, "fit", modes=4, output=tmp_path / "two")
    mesh = open_case(case).read_mesh(0)
    left, right, bottom, top, *rest = mesh.patches
    both = Patch("bottom", "cyclic", bottom.start, bottom.size + top.size)
    writing._write_boundary(case / "constant/polyMesh/boundary", [left, right, both, *rest])
    foamrom.run(case, "fit", modes=4)
    assert operator_gap(tmp_path / "two", case / "rom") < 1e-9


def test_slip_walls_and_inlets_of_type_wall_are_no_part_of_the_body(case, tmp_path):
    walled = wave_case(tmp_path / "walled", left="wall", top="wall", bottom="wall")
    ours, plain = (foamrom.run(folder, "fit", modes=2) for folder in (walled, case))
    assert ours["forces"] == plain["forces"] and ours["forces"]["patches"] == ["body"] and ours["referenceSpeed"] == 1


@pytest.mark.parametrize("space", ["mesh", "cartesian"])
def test_the_headline_is_the_rms_error_of_the_written_field(case, space):
    summary = foamrom.run(case, "reconstruct", space=space, **QUICK)
    held_out, volumes = time_names(case)[30:], mesh_geometry(open_case(case).read_mesh(0)).cell_volumes
    for name in ("U", "p"):
        true, written = (
            np.array([field_of(f, t, name).internal for t in held_out]) for f in (case, case / "rom/fields")
        )
        squares = [np.einsum("n,tnc->", volumes, part**2) for part in (written - true, true - true.mean(axis=0))]
        assert summary["fields"][name]["heldOutRmsError"] == pytest.approx(np.sqrt(squares[0] / squares[1]))
    assert summary["models"]["galerkin"]["heldOutRmsError"] == pytest.approx(summary["fields"]["U"]["heldOutRmsError"])


def test_a_condition_that_cannot_be_evaluated_and_a_scheme_that_cannot_be_read_are_named(case):
    mesh = open_case(case).read_mesh(0)
    for name in time_names(case):
        file = case / name / "U"
        file.write_bytes(file.read_bytes().replace(b"noSlip;", b"functionalFixedValue; value { type coded; }"))
        write_snapshot(case, mesh, name, "p", lambda x: 0 * x[:, 0], dict.fromkeys(["left", "body"], "zeroGradient"))
    write_text(case / "system/fvSchemes", 'divSchemes { div(phi,U) #calc "scheme"; }')
    summary = foamrom.run(case, "assemble")
    assert said(summary, "functionalFixedValue of U on patch body") and said(summary, "div(phi,U) cannot be read")
