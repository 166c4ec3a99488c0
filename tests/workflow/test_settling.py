"""A lid-driven cavity from rest, whose last quarter hardly moves."""

import re
import shutil

import numpy as np
import pytest
from support.flows import box_mesh, new_case, write_text
from support.processes import execute
from support.results import field_of, summary_of, time_names

import foamrom
from foamrom.cli.main import main
from foamrom.views.report.advice import percent

pytestmark = [pytest.mark.openfoam, pytest.mark.xdist_group("settling"), pytest.mark.filterwarnings("ignore")]


@pytest.fixture(scope="module")
def cavity(tmp_path_factory):
    case = tmp_path_factory.mktemp("settling") / "case"
    new_case(case, box_mesh((12, 12, 1), left="wall", right="wall", bottom="wall", top="wall"), nu=0.05)
    write_text(
        case / "system/controlDict",
        "application icoFoam; startFrom startTime; startTime 0; stopAt endTime; endTime 6; deltaT 0.025;"
        "writeControl timeStep; writeInterval 4; writeFormat binary;",
    )
    write_text(
        case / "system/fvSolution",
        'solvers { "p.*" { solver PCG; preconditioner DIC; tolerance 1e-10; relTol 0; }'
        "U { solver PBiCGStab; preconditioner DILU; tolerance 1e-10; relTol 0; } }"
        "PISO { nCorrectors 2; pRefCell 0; pRefValue 0; }",
    )
    empty = '"(back|front)" { type empty; }'
    lid = "top { type fixedValue; value uniform (1 0 0); }"
    text = "dimensions [0 {} 0 0 0 0]; internalField uniform {}; boundaryField {{ {} {} }}"
    write_text(case / "0/U", text.format("1 -1", "(0 0 0)", '".*" { type noSlip; }' + lid, empty), "volVectorField")
    write_text(case / "0/p", text.format("2 -2", "0", '".*" { type zeroGradient; }', empty), "volScalarField")
    execute("icoFoam", cwd=case)
    foamrom.run(case, modes=4, fields=["wallShearStress"])
    return case


def errors_in_the_files(case, name, first):
    """Over the times from `first` on, and over the last quarter, each over the fluctuation of the former."""
    times = time_names(case / "rom/fields")[first:]
    ours, true = (
        np.array([field_of(one, time, name).internal for time in times]) for one in (case / "rom/fields", case)
    )
    squares = np.sum((ours - true) ** 2, axis=(1, 2)) / true.var(axis=0).sum()
    return np.sqrt([squares.mean(), squares[-15:].mean()])


def test_the_summary_the_report_the_terminal_and_a_check_have_one_measure(cavity, capsys):
    summary = summary_of(cavity / "rom")
    headline = summary["headline"]
    assert headline["of"] == "record" and headline["rmsError"] < 0.03
    report = (cavity / "rom/report.html").read_text()
    sentence = f"RMS error over the whole record is {percent(headline['rmsError'])}"
    assert sentence in re.search(r"<h2>(.*?)</h2>", report)[1] and 'id="orbits"' not in report
    (cavity / "rom/report.html").unlink()  # Each check would draw it again.
    checked = foamrom.check(cavity, cavity)
    assert not checked["atRest"] and checked["rmsErrors"]["U"] == pytest.approx(headline["rmsError"], rel=1e-3)
    for name, first in (("U", 0), ("p", 1)):
        whole, held_out = errors_in_the_files(cavity, name, first)
        announced = summary["fields"][name]
        assert [announced["recordRmsError"], announced["heldOutRmsError"]] == pytest.approx([whole, held_out], rel=1e-3)
        assert checked["rmsErrors"][name] == pytest.approx(whole, rel=1e-3)
    # Without fields, the figures come from the coefficients alone.
    assert main(["fit", "-case", str(cavity), "-output", str(cavity.with_name("fitted")), "-modes", "4"]) == 0
    assert sentence in capsys.readouterr().out
    fitted = summary_of(cavity.with_name("fitted"))["models"]["eapg-matrix"]["heldOutRmsError"]
    assert fitted == pytest.approx(summary["fields"]["U"]["heldOutRmsError"], rel=0.01)


def test_a_check_on_the_calm_end_takes_the_fluctuation_of_the_training(cavity, capsys):
    assert main(["check", "-case", str(cavity), str(cavity), "-time", "4.55:"]) == 0
    assert "the training's fluctuation" in capsys.readouterr().out
    checked = summary_of(cavity / "rom")["checks"][-1]
    times = time_names(cavity / "rom/fields")
    true = np.array([field_of(cavity, time, "U").internal for time in times])
    basis = foamrom.load_basis(cavity)
    late = np.array(times[-15:], float)
    ours = basis.fields(foamrom.load(cavity).predict(late, basis.project(late[0]), start_time=late[0]))["U"]
    error = np.sqrt(np.sum((ours - true[-15:]) ** 2) / 15 / true.var(axis=0).sum())
    assert checked["atRest"] and checked["rmsErrors"]["U"] == pytest.approx(error, rel=0.01)
    assert checked["rmsErrors"]["p"] < 0.04 and checked["rmsErrors"]["wallShearStress"] < 0.03


def test_the_pressure_of_an_impulsive_start_does_not_magnify_the_error_of_the_state(cavity, tmp_path):
    """With the loose solves of OpenFOAM's tutorial, p jumps about at first, and so its correction is steep."""
    new_case(tmp_path, box_mesh((20, 20, 1), left="wall", right="wall", bottom="wall", top="wall"), nu=0.1)
    for folder in ("0", "system"):
        shutil.copytree(cavity / folder, tmp_path / folder, dirs_exist_ok=True)
    controls = tmp_path / "system/controlDict"
    controls.write_text(controls.read_text().replace("Interval 4", "Interval 1").replace("deltaT 0.025", "deltaT 0.05"))
    solvers = tmp_path / "system/fvSolution"
    solvers.write_text(
        solvers.read_text().replace("relTol 0; }", "relTol 0.05; } pFinal { $p; relTol 0; }", 1).replace('"p.*"', "p")
    )
    execute("icoFoam", cwd=tmp_path)
    assert foamrom.run(tmp_path, "reconstruct")["fields"]["p"]["recordRmsError"] < 0.2
