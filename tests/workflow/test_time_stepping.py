"""The error of the solver's time steps, against OpenFOAM's own."""

import numpy as np
import pytest
from support import processes
from support.flows import box_mesh, new_case, write_snapshot, write_text
from support.spaces import cyclic_pair

import foamrom
from foamrom.openfoam.case.directory import open_case
from foamrom.openfoam.setup.schemes import read_time_stepping


@pytest.mark.openfoam
def test_the_model_is_damped_as_eulers_steps_damp_a_travelling_wave(tmp_path):
    mesh = box_mesh((32, 2, 1), **cyclic_pair("left", "right"), **cyclic_pair("bottom", "top"))
    case = new_case(tmp_path, mesh, nu=1e-4)
    write_snapshot(case, mesh, 0, "U", lambda x: np.outer(np.sin(2 * np.pi * x[:, 0]), [0, 0.1, 0]) + np.eye(3)[0])
    write_snapshot(case, mesh, 0, "p", lambda x: 0 * x[:, 0])
    solver = "solver PBiCGStab; preconditioner diagonal; tolerance 1e-12; relTol 0;"
    write_text(case / "system/fvSolution", f'solvers {{ ".*" {{ {solver} }} }} PISO {{ pRefCell 0; pRefValue 0; }}')
    controls = case / "system/controlDict"
    controls.write_text(controls.read_text() + "application icoFoam; deltaT 0.01; writeInterval 5; endTime 3;")
    processes.execute("icoFoam", cwd=case)
    on, off = (
        foamrom.run(case, "fit", modes=2, time_step_error=given)["models"]["galerkin"] for given in (True, False)
    )
    assert on["romError"] < 1e-3 and off["romError"] > 0.05


@pytest.mark.parametrize(
    ("scheme", "outer", "expected"),
    [
        ("Euler", 1, (0.5, 1)),
        ("backward", 1, (0, 1)),
        ("bounded Euler", 3, (0.5, 0)),
        ("CrankNicolson 0.6", 2, (0.125, 0)),
    ],
)
def test_lead_and_lag_follow_the_scheme_and_the_step_that_was_taken(case, scheme, outer, expected):
    write_text(case / "system/fvSchemes", f"ddtSchemes {{ default {scheme}; }}")
    write_text(case / "system/fvSolution", f"PIMPLE {{ nOuterCorrectors {outer}; }}")
    write_text(case / "2.2/uniform/time", "deltaT 0.01;")
    opened = open_case(case)
    assert read_time_stepping(opened, opened.times[-1]) == pytest.approx(0.01 * np.array(expected))
