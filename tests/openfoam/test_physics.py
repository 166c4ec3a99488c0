import pytest
from openfoam.small_cases import put, write_case, write_pressure
from support.duct import duct
from support.processes import execute

from foamrom.errors import FoamromError
from foamrom.openfoam.case.directory import open_case
from foamrom.openfoam.setup.force_settings import read_force_sets
from foamrom.openfoam.setup.forks import Release, solver_release
from foamrom.openfoam.setup.physics import Physics, inspect_physics, read_viscosity

TRANSPORT, PHYSICAL = "constant/transportProperties", "constant/physicalProperties"
CONTROLS, MOMENTUM = "system/controlDict", "constant/momentumTransport"


@pytest.fixture
def case_with(tmp_path):
    def build(files):
        for name, text in files.items():
            put(tmp_path / name, text)
        return open_case(write_case(tmp_path))

    return build


@pytest.mark.parametrize("name", [TRANSPORT, PHYSICAL])
@pytest.mark.parametrize(
    "text",
    [
        "nu 1.5e-5;",
        "nu [0 2 -1 0 0 0 0] 1.5e-5;",
        "nu nu [ 0 2 -1 0 0 ] 1.5e-5;",
        "nu 1.5e-05 [m^2/s];",
        "nu [m^2 s^-1] 1.5e-05;",
        "nu 15 [cSt];",
        "nu 15 [mm^2/s];",
        "nu 1.5e-5 [Pa*s/(kg/m^3)];",
        "nu [kinematicViscosity] 1.5e-5;",
        'air 1.5e-5; Re #calc "1/$air"; nu $air;',
        "transportModel Newtonian; NewtonianCoeffs { nu 1.5e-5; }",
    ],
)
def test_spellings_of_the_viscosity(case_with, name, text):
    assert read_viscosity(case_with({name: text})) == pytest.approx(1.5e-5, rel=1e-14)


@pytest.mark.parametrize(
    ("files", "cause"),
    [
        ({}, "no transportProperties or physicalProperties"),
        ({TRANSPORT: "transportModel powerLaw; powerLawCoeffs { k 1; }"}, "no constant viscosity"),
        ({TRANSPORT: 'nu #calc "1.0/100";'}, "is code, which foamrom never runs"),
        ({TRANSPORT: "nu [0 2 -1 0 0 0 0] #eval{ 1/100 };"}, "is code"),
        ({TRANSPORT: "nu $air;"}, "is not defined"),
        ({TRANSPORT: "nu [1 -1 -1 0 0 0 0] 1e-3;"}, "has the units"),
        ({TRANSPORT: "nu 1 [acre/day];"}, "has the units"),
        ({TRANSPORT: "nu 1,5e-5;"}, "one number"),
        ({TRANSPORT: "nu -1;"}, "not negative"),
        ({TRANSPORT: "nu 1e-5"}, "line 1"),
        ({TRANSPORT: "nu 1;", PHYSICAL: "nu 2;"}, "has nu = 2, but transportProperties has 1"),
    ],
)
def test_an_unknown_viscosity_points_to_the_setting(case_with, files, cause):
    with pytest.raises(FoamromError, match=f"{cause}.*caseNu.*system/foamromDict"):
        read_viscosity(case_with(files))


def test_a_plain_case_draws_no_remark(case_with):
    case = case_with(
        {
            CONTROLS: "application foamRun; solver incompressibleFluid;",
            PHYSICAL: "viscosityModel constant; nu 1;",
            MOMENTUM: "simulationType RAS; RAS { viscosityModel Newtonian; } laminar { model Maxwell; }",
            "constant/dynamicMeshDict": "dynamicFvMesh staticFvMesh;",
            "constant/fvOptions": "push { type meanVelocityForce; active no; }",
            "constant/MRFProperties": "rotor { active false; }",
            "system/fvSchemes": "ddtSchemes { default CrankNicolson 0.9; }",
        }
    )
    assert inspect_physics(case) == Physics((), (), ())


@pytest.mark.parametrize(
    ("name", "text", "cause"),
    [
        ("constant/dynamicMeshDict", "dynamicFvMesh dynamicMotionSolverFvMesh;", "mesh moves"),
        ("constant/dynamicMeshDict", "mover { type motionSolver; }", "mesh moves"),
        ("1/polyMesh/points", "0()", "time 1 has a polyMesh"),
        ("constant/thermophysicalProperties", "", "is compressible"),
        (PHYSICAL, "thermoType { type hePsiThermo; }", "is compressible"),
        (CONTROLS, "application rhoPimpleFoam;", "is compressible"),
        (CONTROLS, "application foamRun; solver fluid;", "is compressible"),
        (CONTROLS, "application interFoam;", "is multiphase"),
        (CONTROLS, "solver incompressibleVoF;", "is multiphase"),
        (TRANSPORT, "phases (water air);", "is multiphase"),
        ("constant/phaseProperties", "", "is multiphase"),
    ],
)
def test_refusals(case_with, name, text, cause):
    (refusal,) = inspect_physics(case_with({name: text})).refusals
    assert cause in refusal


@pytest.mark.parametrize(
    ("controls", "schemes", "is_steady"),
    [
        ("application pimpleFoam;", "default steadyState;", True),
        ("application pimpleFoam;", 'default none; "ddt\\(U.*" bounded localEuler;', True),
        ("application simpleFoam; deltaT 1;", "default none;", True),
        ("application porousSimpleFoam; deltaT 1;", "default Euler;", True),
        ("application simpleFoam; deltaT 0.01;", "default backward;", False),
        ("application pimpleFoam; deltaT 1;", "default steadyState; ddt(U) Euler;", False),
    ],
)
def test_iterations_are_told_from_times(case_with, controls, schemes, is_steady):
    case = case_with({CONTROLS: controls, "system/fvSchemes": f"ddtSchemes {{ {schemes} }}"})
    assert ["are iterations" in text for text in inspect_physics(case).refusals] == [True] * is_steady


def banner(version, site, title="OpenFOAM: The Open Source CFD Toolbox"):
    return f"/*---*\\\n| F ield | {title} |\n| O peration | Version:  {version}   |\n| A nd | Web: {site} |\n\\*---*/\n"


@pytest.mark.parametrize(
    ("head", "release"),
    [
        (banner("2312", "www.openfoam.com"), Release(True, 2312)),
        (banner("v1912", "www.openfoam.com"), Release(True, 1912)),
        (banner("v1606+", "www.OpenFOAM.com"), Release(True, 1606)),
        (banner("v3.0+", "www.OpenFOAM.com"), Release(True, 1601)),
        (banner("com", "www.openfoam.com"), Release(True)),
        (banner("1.7.1", "www.OpenFOAM.com"), Release(False)),
        (banner("13", "https://openfoam.org"), Release(False)),
        (banner("dev", "https://openfoam.org"), Release(False)),
        (banner("1.6-ext", "www.extend-project.de", "OpenFOAM Extend Project"), Release(False)),
    ],
)
@pytest.mark.parametrize("place", ["2/U", "2/p", "log.pimpleFoam"])
def test_the_release_is_that_of_the_solvers_banner(tmp_path, head, release, place):
    write_case(tmp_path)
    for name, text in {"0/U": banner("v1712", "www.OpenFOAM.com"), place: head}.items():
        file = tmp_path / name
        file.write_bytes(text.encode() + (file.read_bytes() if file.exists() else b"Exec : pimpleFoam"))
    assert solver_release(open_case(tmp_path)) == release


@pytest.mark.openfoam
def test_the_release_of_the_installed_solver(tmp_path):
    case = duct(tmp_path, end=0.05, solve=False)
    log = execute("pimpleFoam", cwd=case).stdout
    (case / "log.pimpleFoam").write_text(log)
    assert solver_release(open_case(case)) == Release(True, int(log.split("OPENFOAM=")[1][:4]))


def test_a_file_of_function_objects_makes_no_case_one_of_openfoam_org(case_with):
    assert solver_release(case_with({"system/functions": ""})).is_com


def test_a_pressure_in_pascal_is_refused(tmp_path):
    write_pressure(write_case(tmp_path) / "2/p", dimensions="1 -1 -2 0 0 0 0")
    assert "p is in Pa" in inspect_physics(open_case(tmp_path)).refusals[0]


@pytest.mark.parametrize(
    ("files", "cause"),
    [
        ({"system/fvOptions": "push { type meanVelocityForce; }"}, "push (meanVelocityForce)"),
        ({"constant/fvModels": "#includeModel buoyancyForce(U=U)"}, "buoyancyForce"),
        ({"system/fvConstraints": "cap { type limitMag; }"}, "cap (limitMag)"),
        ({TRANSPORT: "transportModel BirdCarreau;"}, "non-Newtonian model BirdCarreau"),
        ({MOMENTUM: "simulationType laminar; laminar { model Maxwell; }"}, "non-Newtonian model Maxwell"),
        (
            {MOMENTUM: "simulationType laminar; laminar { model generalisedNewtonian; viscosityModel Casson; }"},
            "non-Newtonian model Casson",
        ),
        ({"constant/fvOptions": "push {"}, "could not be checked"),
    ],
)
def test_warnings(case_with, files, cause):
    physics = inspect_physics(case_with(files))
    assert physics.refusals == () and len(physics.warnings) == 1
    assert cause in physics.warnings[0]


def test_force_settings(case_with):
    text = """D 0.1; functions {
        off { type forceCoeffs; enabled no; lRef 7; }
        plain { type forces; patches (inlet); }
        drag { type forceCoeffs; patches ("wall_.*" inlet); magUInf 30; lRef $D; Aref #calc "$D*2";
               CofR (0 1 0); dragDir (1 0 0); liftDir (0 1); } }"""
    settings = read_force_sets(case_with({CONTROLS: text}))[0]
    known = {"patches": ["inlet", "wall_1"], "magUInf": 30, "lRef": 0.1, "CofR": [0, 1, 0], "dragDir": [1, 0, 0]}
    assert settings.entries == known and "Aref (#calc" in settings.warnings[0] and "liftDir" in settings.warnings[0]


def test_force_settings_from_a_template(case_with):
    files = {
        "system/functions": "#includeFunc forceCoeffsIncompressible\n(\n patches=(solid),\n magUInf=2\n)",
        "system/forceCoeffsIncompressible": 'magUInf 1; lRef 3; #includeEtc "absent.cfg"',
    }
    settings = read_force_sets(case_with(files))[0]
    assert settings.entries == {"patches": ["wall_1", "unused"], "magUInf": 2, "lRef": 3}


@pytest.mark.parametrize("text", ["", "functions { p { type probes; } }", "functions {", "functions 3;"])
def test_no_force_settings(case_with, text):
    settings = read_force_sets(case_with({CONTROLS: text}))[0]
    assert not settings.entries and bool(settings.warnings) == (text == "functions {")


@pytest.mark.parametrize(
    "files",
    [
        {CONTROLS: "functions { #includeFunc loads }", "system/loads": "loads { type forceCoeffs; magUInf 20; }"},
        {CONTROLS: "far 20; functions { #includeFunc forceCoeffs(patches=(), magUInf=$far) }"},
        {
            CONTROLS: "functions { a { type forceCoeffs; magUInf $../0/sizes!far/speed; } }",
            "0/sizes": "far { speed 20; }",
        },
        {CONTROLS: 'functions { a { #includeEtc "absent/forceCoeffsIncompressible.cfg" magUInf 20; } }'},
    ],
)
def test_force_settings_that_come_from_elsewhere(case_with, files):
    assert read_force_sets(case_with(files))[0].entries["magUInf"] == 20


@pytest.mark.parametrize(("files", "axis"), [({}, [0, 0, -1]), ({PHYSICAL: "nu 1;"}, [0, 0, 1])], ids=["com", "org"])
def test_the_pitch_axis_is_that_of_the_fork(case_with, files, axis):
    text = "functions { a { type forceCoeffs; CofR (0 0 0); dragDir (1 0 0); liftDir (0 1 0); pitchAxis (0 0 1); } }"
    assert read_force_sets(case_with(files | {CONTROLS: text}))[0].entries["pitchAxis"] == axis
