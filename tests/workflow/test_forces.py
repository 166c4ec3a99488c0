"""Force coefficients and boundary values, against OpenFOAM's own."""

import shutil

import numpy as np
import pytest
from support import processes
from support.flows import wave_case, write_text
from support.results import field_of, read_table, time_names
from support.spaces import local_mesh

import foamrom
from foamrom.discretisation.mesh.mesh_fields import read_extended
from foamrom.model.model_file import load_family
from foamrom.openfoam.case.directory import open_case
from foamrom.openfoam.case.folders import Time

pytestmark = pytest.mark.openfoam
COMMON = "type forceCoeffs; libs (forces); rho rhoInf; rhoInf 2; magUInf 1.5; lRef 0.3; Aref 0.7; patches (body top);"
USUAL = "CofR (0.1 0.2 0); dragDir (1 0 0); liftDir (0 1 0); pitchAxis (0 0 1);"
SYSTEM = "coordinateSystem {{ origin (0.2 0.1 0); {} }}"
FRAMES = {
    "usual": USUAL,
    "skew": "CofR (0 0 0); dragDir (2 1 0); liftDir (-1 3 0); pitchAxis (0 0 1); pRef 0.4;",
    "beside": "origin (0.2 0.1 0); e1 (1 1 0); e3 (-1 1 0);",
    "plain": SYSTEM.format("e2 (0 0 1); e3 (1 2 0);"),
    "axes": SYSTEM.format("type cartesian; rotation { type axes; e1 (1 0.2 0); e2 (0 0 -1); }"),
    "old": SYSTEM.format("coordinateRotation { type axesRotation; axis (0 1 0); direction (1 0 0); }"),
    "axisAngle": SYSTEM.format("rotation { type axisAngle; axis (1 0.2 0.1); angle -80; }"),
    "euler": SYSTEM.format("rotation { type euler; angles (20 70 10); }"),
    "starcd": SYSTEM.format("rotation { type starcd; angles (0.3 1.2 0.2); degrees false; }"),
    "cylindrical": SYSTEM.format("type cylindrical; rotation { type axes; e1 (1 0.2 0); e3 (0 1 0); }"),
    "indirect": "coordinateSystem { type indirect; name wing; }",
    "both": USUAL + SYSTEM.format("e1 (0 1 0); e3 (1 0 0);"),
}


def set_functions(case, text):
    controls = case / "system/controlDict"
    controls.write_text(controls.read_text().partition("functions")[0] + f"functions\n{{\n{text}\n}}\n")


def post_process(case, *words):
    write_text(case / "constant/transportProperties", "transportModel Newtonian; nu 0.01;")
    write_text(case / "constant/turbulenceProperties", "simulationType laminar;")
    write_text(case / "system/fvSolution", "solvers {} PIMPLE {}")
    processes.execute("pimpleFoam", "-postProcess", *words, cwd=case)


def at_snapshots(case, **options):
    """The summary, and the model's coefficients for the training snapshots."""
    summary = foamrom.run(case, "fit", modes=6, **options)
    family = load_family(case / "rom/model.npz")
    return summary, family.model("galerkin").outputs(family.runs[0].states)


@pytest.fixture(scope="module")
def solved(waves, tmp_path_factory):
    case = shutil.copytree(waves, tmp_path_factory.mktemp("forces") / "case")
    write_text(
        case / "constant/coordinateSystems",
        "1(wing { origin (0 0.3 0); e1 (3 1 0); e3 (-1 3 0); })",
        "coordinateSystems",
    )
    set_functions(case, "\n".join(f"{name} {{ {COMMON} {frame} }}" for name, frame in FRAMES.items()))
    post_process(case)
    return case


@pytest.mark.xdist_group("forces")
@pytest.mark.parametrize("name", FRAMES)
def test_every_way_to_give_the_frame_agrees_with_openfoam(solved, name):
    set_functions(solved, f"{name} {{ {COMMON} {FRAMES[name]} }}")
    summary, ours = at_snapshots(solved)
    theirs = read_table(next(solved.glob(f"postProcessing/{name}/*/coefficient.dat")))
    for our_name, their_name in {"Cd": "Cd", "Cl": "Cl", "Cm": "CmPitch"}.items():
        np.testing.assert_allclose(
            ours[our_name], theirs[their_name][:30], atol=1e-12 + 1e-3 * np.abs(theirs[their_name]).max()
        )
    assert not any("force" in warning for warning in summary["warnings"])


@pytest.mark.xdist_group("forces")
def test_a_table_that_differs_from_the_solvers_is_warned_of_and_both_are_drawn(solved):
    set_functions(solved, f"usual {{ {COMMON} {USUAL} lRef 0.6; }}")
    summary = foamrom.run(solved, modes=6, model="galerkin")
    assert any("own table: Cm by 50%" in warning for warning in summary["warnings"])
    assert "dashed lines are the solver" in (solved / "rom/report.html").read_text()


def test_a_setting_that_is_passed_over_or_guessed_is_said(case):
    set_functions(case, f'loads {{ {COMMON} {USUAL} Aref #calc "1"; porosity on; }}')
    warnings = " ".join(at_snapshots(case)[0]["warnings"])
    assert "passed over: Aref (#calc" in warnings and "porosity" in warnings and "guessed: Aref" in warnings


@pytest.mark.parametrize(
    "condition",
    [
        "surfaceNormalFixedValue; refValue uniform -0.3",
        "partialSlip; valueFraction uniform 0.3",
        "fixedNormalSlip; fixedValue uniform (0.1 0.2 0)",
        "fixedGradient; gradient uniform (1 -2 0)",
        "mixed; refValue uniform (1 0 0); refGradient uniform (0 3 0); valueFraction uniform 0.6",
        "uniformFixedValue; uniformValue constant (0.2 0 0)",
    ],
)
def test_values_that_are_not_stored_are_those_that_openfoam_evaluates(tmp_path, condition):
    case = wave_case(tmp_path, snapshots=1, move=lambda points: points**1.3)
    (time,) = time_names(case)
    file = case / time / "U"
    file.write_bytes(file.read_bytes().replace(b"noSlip", condition.encode()))
    set_functions(case, "copy { type components; libs (fieldFunctionObjects); field U; }")
    post_process(case)
    mesh = local_mesh(case)
    ours = read_extended(mesh, open_case(case), Time(time, float(time)), "U")[mesh.size + mesh.ghosts_on(["body"])]
    theirs = np.hstack([field_of(case, time, name).patches["body"].values for name in ("Ux", "Uy")])
    np.testing.assert_allclose(ours[:, :2], theirs, atol=1e-12)
