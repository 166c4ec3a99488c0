"""A stale `application` gives way to what the logs and the fields show."""

import pytest
from openfoam.small_cases import put, write_case

from foamrom.openfoam.case.directory import open_case
from foamrom.openfoam.setup.physics import inspect_physics
from foamrom.openfoam.setup.schemes import read_time_stepping

FILTER = """filter { type explicitPorositySource; explicitPorositySourceCoeffs {
    cellZone inside; type DarcyForchheimer; d (5 5 5); f (0 0 0); } }"""


def solved_case(folder, application, logged=(), reached=1e6):
    write_case(folder)
    put(folder / "system/controlDict", f"application {application}; deltaT 1;")
    put(folder / "system/fvSchemes", "ddtSchemes { default Euler; }")
    put(folder / "system/fvSolution", "PISO { nCorrectors 2; } PIMPLE { nOuterCorrectors 3; }")
    put(folder / "constant/fvOptions", FILTER)
    put(folder / "constant/polyMesh/cellZones", "1(inside { type cellZone; cellLabels 1(0); })")
    for solver in logged:
        steps = f"\nTime = {reached:g}\n\nCourant Number mean: 0.1 max: 0.2\n"
        (folder / f"log.{solver}").write_text(f"Build  : 1\nExec   : {solver}\n{steps}")
    return open_case(folder)


@pytest.mark.parametrize(
    ("application", "logged", "lag", "zones", "is_told"),
    [
        ("icoFoam", [], 1, 0, False),
        ("icoFoam", ["pimpleFoam"], 0, 1, True),
        ("icoFoam", ["icoFoam", "pimpleFoam"], 1, 0, False),
        ("pimpleFoam", ["pisoFoam"], 1, 1, True),
        ("pimpleFoam", ["nonNewtonianIcoFoam"], 1, 0, True),
        ("pimpleFoam", ["foamRun"], 0, 1, False),
    ],
)
def test_the_steps_and_the_sources_are_those_of_the_logged_solver(tmp_path, application, logged, lag, zones, is_told):
    case = solved_case(tmp_path, application, logged)
    physics = inspect_physics(case)
    assert read_time_stepping(case, case.times[-1]) == (0.5, lag)
    assert len(physics.porous_zones) == zones
    assert any("names the application" in text for text in physics.warnings) == is_told


def test_a_log_that_ends_before_the_last_time_shows_nothing(tmp_path):
    assert not inspect_physics(solved_case(tmp_path, "icoFoam", ["pimpleFoam"], reached=-1)).porous_zones


def test_an_eddy_viscosity_rules_out_a_laminar_solver(tmp_path):
    case = solved_case(tmp_path, "icoFoam")
    for time in case.times:
        (tmp_path / time.name / "nut").touch()
    assert inspect_physics(case).porous_zones and read_time_stepping(case, case.times[-1])[1] == 0


@pytest.mark.parametrize(
    ("application", "logged", "is_refused"),
    [
        ("interFoam", [], True),
        ("interFoam", ["interFoam"], True),
        ("interFoam", ["pimpleFoam"], False),
        ("simpleFoam", [], True),
        ("simpleFoam", ["pimpleFoam"], False),
        ("pimpleFoam", ["rhoPimpleFoam"], False),
    ],
)
def test_a_log_can_clear_a_name_but_refuses_nothing(tmp_path, application, logged, is_refused):
    assert bool(inspect_physics(solved_case(tmp_path, application, logged)).refusals) == is_refused
