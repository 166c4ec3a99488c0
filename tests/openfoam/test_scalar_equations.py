import numpy as np
import pytest
from openfoam import heated_slab
from openfoam.heated_slab import measured, slab, source, temperatures, thermo
from openfoam.small_cases import VELOCITY, put, replace_in, write_case, write_pressure, write_velocity
from support.processes import execute

from foamrom.errors import FoamromError
from foamrom.openfoam.case.directory import open_case
from foamrom.openfoam.case.zones import zone_cells
from foamrom.openfoam.setup.physics import inspect_physics, read_viscosity
from foamrom.openfoam.setup.quantities import function_values
from foamrom.openfoam.setup.scalar_sources import source_strengths
from foamrom.openfoam.setup.transport import Buoyancy
from foamrom.openfoam.syntax.parser import parse_dictionary
from foamrom.parallel.communicator import Communicator
from foamrom.workflow.preparation.cases import open_training_cases
from foamrom.workflow.preparation.common_scalars import physics_warnings
from foamrom.workflow.settings.layers import dictionary_layer, resolve

CONTROLS, TRANSPORT = "system/controlDict", "constant/transportProperties"
PHYSICAL, THERMO = "constant/physicalProperties", "constant/thermophysicalProperties"
BOUSSINESQ = "transportModel Newtonian; nu 0.04; beta 3e-3; TRef 300; Pr 0.8; Prt 0.5;"
BUOYANT = {TRANSPORT: BOUSSINESQ, "constant/g": "value (0 -10 0);"}
SOLVED = 'libs ("libsolverFunctionObjects.so"); field T;'
ORG = {PHYSICAL: "viscosityModel constant; nu 0.04;", "constant/momentumTransport": "simulationType laminar;"}


def function(entries, kind="scalarTransport"):
    return f"heat {{ type {kind}; {SOLVED} {entries} }}"


def in_controls(entries, kind="scalarTransport"):
    return {CONTROLS: f"application pimpleFoam; functions {{ {function(entries, kind)} }}"}


def written_case(root, files, fields=("T",), times=3, version=None, pressure="0 2 -2 0 0 0 0"):
    names = [str(time) for time in range(1, times + 1)]
    write_case(root, times=names)
    for time in names:
        write_pressure(root / time / "p", dimensions=pressure)
        for name in fields:
            write_pressure(root / time / name, dimensions="0 0 0 0 0 0 0")
    if version:
        last = root / names[-1] / "U"
        last.write_bytes(f"/* Version: {version} */\n".encode() + last.read_bytes())
    usual = {"system/fvSchemes": "divSchemes { default Gauss linear; }"}
    for name, text in (usual | ({} if PHYSICAL in files else {TRANSPORT: "nu 0.04;"}) | files).items():
        put(root / name, text)
    return root


def physics_of(root, files, *arguments, **options):
    return inspect_physics(open_case(written_case(root, files, *arguments, **options)))


def training_cases(main, *others):
    settings = resolve(main, dictionary_layer(main), {"with_cases": list(map(str, others))})
    return open_training_cases(main, settings, Communicator())


def diffusion(scalar):
    return pytest.approx((scalar.diffusivity, scalar.of_viscosity, scalar.of_eddy_viscosity))


@pytest.mark.parametrize(
    ("solver", "files", "functions"),
    [
        ("buoyantBoussinesqPimpleFoam", {TRANSPORT: BOUSSINESQ, "constant/fvOptions": source("T", 0.1)}, ""),
        ("scalarTransportFoam", {TRANSPORT: "DT 0.03;", "system/fvOptions": source("T", 0.1, mode="specific")}, ""),
        ("pimpleFoam", {TRANSPORT: BOUSSINESQ}, function(f"alphaD 2; fvOptions {{ {source('T', 0.1)} }}")),
        ("pimpleFoam", {TRANSPORT: BOUSSINESQ, "constant/fvOptions": source("T", 0.1)}, function("D 0.02;")),
        ("icoFoam", {TRANSPORT: BOUSSINESQ}, function("")),
        (
            "pimpleFoam",
            {TRANSPORT: BOUSSINESQ},
            function(f"Cp 900; kappa 20; rhoInf 1.5; fvOptions {{ {source('T', 50)} }}", "energyTransport"),
        ),
        ("buoyantPimpleFoam", {THERMO: thermo(), "constant/fvOptions": source("h", 50)}, ""),
        (
            "buoyantPimpleFoam",
            {THERMO: thermo(energy="sensibleInternalEnergy"), "system/fvOptions": source("e", 50)},
            "",
        ),
        ("rhoPimpleFoam", {THERMO: thermo("eConst", "sensibleInternalEnergy", "rhoConst")}, ""),
    ],
)
def test_the_equation_is_the_one_that_the_solver_solved(tmp_path, solver, files, functions):
    case = open_case(slab(tmp_path, solver, files, functions, is_in_pascal=THERMO in files))
    physics = inspect_physics(case)
    (scalar,) = physics.transport.scalars
    nu = read_viscosity(case) if scalar.of_viscosity else 0.0
    heating = sum(one.strength * one.to_rate / (0.5 if one.is_absolute else 1.0) for one in scalar.sources)
    expected = scalar.diffusivity + scalar.of_viscosity * nu, heating
    assert not physics.refusals and measured(tmp_path) == pytest.approx(expected, rel=1e-3, abs=1e-8)
    assert physics.transport.is_frozen == (solver == "scalarTransportFoam")
    if any(expected):
        assert scalar.is_a_step_old == np.allclose(temperatures(tmp_path, 1), temperatures(tmp_path, 0), 0, 1e-10)


def test_a_source_acts_in_its_cell_set(tmp_path):
    slab(tmp_path, "scalarTransportFoam", {TRANSPORT: "DT 0;"})
    selection = "{ name hot; type cellSet; action new; source boxToCell; box (0.2 -1 -1) (0.5 2 2); }"
    heated_slab.write_text(tmp_path / "system/topoSetDict", f"actions ({selection});")
    execute("topoSet", "-constant", "-noZero", "-time", "0", cwd=tmp_path)
    heated_slab.write_text(tmp_path / "system/fvOptions", source("T", 1, "selectionMode cellSet; cellSet hot;"))
    execute("scalarTransportFoam", cwd=tmp_path)
    case = open_case(tmp_path)
    (heater,) = inspect_physics(case).transport.scalars[0].sources
    warmed = np.flatnonzero(temperatures(tmp_path, 2) > temperatures(tmp_path, 1) + 1e-6)
    assert len(warmed) == 5 and list(zone_cells(case, 0, heater.cell_zones, heated_slab.CELLS)) == list(warmed)


@pytest.mark.parametrize(
    ("files", "version", "expected", "is_old"),
    [
        (in_controls(""), "v2206", (0, 1, 1), True),
        (in_controls("D 1e-3; alphaD 2;"), "2412", (1e-3, 0, 0), False),
        (in_controls("nut nut;"), "2412", (0, 0, 1), False),
        (in_controls("Cp Cp [J/kg/K] 1e3; kappa 2; rhoInf 2; Prt 0.5;", "energyTransport"), "2412", (1e-3, 0, 2), True),
        ({CONTROLS: "functions { #includeFunc scalarTransport(T) }"}, "2412", (1e-9, 0, 0), False),
        (ORG | in_controls("diffusion none; D 5;"), "10", (0, 0, 0), True),
        (ORG | in_controls("diffusivity viscosity; alphal 2; alphat 3; D 5;"), "12", (0, 2, 3), True),
        (ORG | {"system/functions": "#includeFunc scalarTransport(T)"}, "13", (0, 1, 1), False),
        (
            ORG | {"system/functions": "#includeFunc scalarTransport(T, diffusivity=constant, D = 2)"},
            "dev openfoam.org",
            (2, 0, 0),
            False,
        ),
        (
            ORG | {"system/functions": 'a { #includeEtc "nowhere/scalarTransport.cfg" field T; diffusivity none; }'},
            "13",
            (0, 0, 0),
            False,
        ),
    ],
)
def test_the_spellings_of_function_objects(tmp_path, files, version, expected, is_old):
    physics = physics_of(tmp_path, files, version=version)
    (scalar,) = physics.transport.scalars
    assert (scalar.field, diffusion(scalar), scalar.is_a_step_old, physics.warnings) == ("T", expected, is_old, ())


def test_a_heated_case_of_openfoam_org(tmp_path):
    files = {
        CONTROLS: "solver fluid;",
        PHYSICAL: thermo("eConst", "sensibleInternalEnergy", extra="kappa 20;"),
        "constant/momentumTransport": "simulationType RAS;",
        "constant/thermophysicalTransport": "RAS { model eddyDiffusivity; Prt 0.5; }",
        "constant/g": "value (0 0 -10);",
        "constant/hRef": "value 2;",
        "constant/pRef": "value 1 [bar];",
        "constant/fvModels": "#includeModel stove",
        "constant/stove": "type heatSource; cellZone all; Q table ((0 0) (4 2000));",
    }
    written_case(tmp_path, files, ("T", "p_rgh"), version="13", pressure="1 -1 -2 0 0 0 0")
    for name, value in (("p", "1e5"), ("T", "310")):
        path = tmp_path / "3" / name
        path.write_text(path.read_text().replace("uniform 2", f"uniform {value}"))
    case = open_case(tmp_path)
    physics = inspect_physics(case)
    transport = physics.transport
    assert not physics.refusals and not physics.warnings and read_viscosity(case) == pytest.approx(0.04)
    assert transport.buoyancy == Buoyancy("T", (0, 0, -10), 3e-3, 300, -20)
    assert (transport.solved_pressure, transport.density, transport.pressure_reference) == ("p_rgh", 1.25, 1e5)
    capacity = 1.25 * 800 + 1e5 * 3e-3
    (scalar,) = transport.scalars
    assert diffusion(scalar) == (20 / capacity, 0, 2 * 1000 / capacity)
    (stove,) = scalar.sources
    assert (stove.name, stove.is_absolute, stove.to_rate) == ("stove", True, pytest.approx(1 / capacity))
    assert source_strengths(case, stove, [1, 3]) == pytest.approx([500, 1500])


@pytest.mark.parametrize(
    ("files", "cause"),
    [
        ({THERMO: thermo(state="perfectGas")}, "compressible.*perfectGas"),
        ({THERMO: thermo().replace("pureMixture", "reactingMixture")}, "compressible.*reactingMixture"),
        ({THERMO: thermo(transport="sutherland")}, "sutherland.*transport { T { D"),
        ({THERMO: thermo().replace("rho0 1.25;", "")}, "rho0 is missing"),
    ],
)
def test_a_fluid_that_cannot_be_modelled_is_refused_with_the_cause(tmp_path, files, cause):
    with pytest.raises(FoamromError, match=cause):
        training_cases(written_case(tmp_path, files, pressure="1 -1 -2 0 0 0 0"))


def test_files_left_over_from_a_heated_case_add_nothing(tmp_path):
    files = BUOYANT | {CONTROLS: "application buoyantBoussinesqPimpleFoam;", THERMO: thermo(state="perfectGas")}
    physics = physics_of(tmp_path, files, fields=())
    assert not physics.refusals and not physics.transport.scalars and not physics.transport.weight


@pytest.mark.parametrize(
    ("entries", "cause", "has_equation"),
    [
        ("fvOptions { cap { type scalarFixedValueConstraint; } }", "cap (scalarFixedValueConstraint)", True),
        (f"fvOptions {{ {source('T', 1, 'selectionMode cellSet; cellSet gone;')} }}", "cellSet gone", True),
        (f"fvOptions {{ {source('T', 1, 'selectionMode cellZone; cellZone gone;')} }}", "as a cellZone", True),
        (f"fvOptions {{ {source('T', 1, mode='other')} }}", "volumeMode", True),
        (f"fvOptions {{ {source('T', '$unknown')} }}", "no pair of numbers", True),
        ("phi phiMean;", "carried by phiMean", False),
        ("nut alphat;", "the field alphat", False),
        ("executeInterval 5;", "some steps only", False),
        ("timeEnd 2;", "only up to time 2", False),
        ("D -1;", "not negative", False),
        ('D #calc "1/3";', "is code", False),
    ],
)
def test_what_a_function_object_has_beyond_the_model_is_named(tmp_path, entries, cause, has_equation):
    physics = physics_of(tmp_path, in_controls(entries))
    (warning,) = physics.warnings
    assert cause in warning and bool(physics.transport.scalars) == has_equation


@pytest.mark.parametrize(
    ("files", "cause"),
    [
        (BUOYANT | {"constant/radiationProperties": "radiationModel P1;"}, "lacks radiation"),
        ({"constant/g": "value (0 -10 0);"}, "lacks any buoyancy"),
        (in_controls("") | {"system/fvSolution": 'relaxationFactors { equations { ".*" 0.7; } }'}, "relaxes T by 0.7"),
        (in_controls("") | {"system/fvSchemes": ""}, "div(phi,T) cannot be read"),
    ],
)
def test_what_other_files_do_to_a_scalar_is_named(tmp_path, files, cause):
    (warning,) = physics_of(tmp_path, files, ("T",) if CONTROLS in files else ("T", "p_rgh")).warnings
    assert cause in warning


def test_a_source_on_a_variable_that_is_not_solved_is_named(tmp_path):
    files = BUOYANT | {"constant/fvOptions": source("T", 1).replace("T (1 0);", "T (1 -2); k (1 0);")}
    physics = physics_of(tmp_path, files, ("T", "p_rgh"))
    assert physics.transport.scalars[0].sources[0].growth == -2 and "heater" in physics.warnings[0]


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("f 2 [kW];", [2000, 2000]),
        ("f { type constant; value 2; }", [2, 2]),
        ("f table ((0 0) (1 4));", [1, 3]),
        ("f polynomial ((1 0) (16 2));", [2, 10]),
        ("f { type sine; frequency 1; amplitude 2; scale 3; level 1; }", [7, -5]),
        ("f square; fCoeffs { period 1; amplitude 2; level 1; }", [3, -1]),
        ("f { type scale; scale { type linearRamp; start 0.5; duration 1; } value 8; }", [0, 2]),
    ],
)
def test_functions_of_time(tmp_path, text, expected):
    entries = parse_dictionary(text, tmp_path)
    values = function_values(entries, "f", open_case(write_case(tmp_path)), np.array([0.25, 0.75]))
    assert values == pytest.approx(expected)


def test_foamromdict_gives_an_equation_or_takes_one_away(tmp_path):
    stated = "transport { T off; c { Sc 4; Sct 0.5; } }"
    files = BUOYANT | {
        "system/foamromDict": stated,
        "system/fvSchemes": "divSchemes { div(phi,c) bounded Gauss upwind; }",
    }
    (item,) = training_cases(written_case(tmp_path, files, ("T", "p_rgh", "c")))
    (scalar,) = item.transport.scalars
    assert (scalar.field, scalar.scheme.name, diffusion(scalar)) == ("c", "upwind", (0, 0.25, 2))
    assert item.transport.buoyancy is None and "lacks its buoyancy" in item.warnings[0]


@pytest.mark.parametrize(
    ("missing", "times", "advice"),
    [([1, 2], 18, None), (range(1, 9), 20, "-time 9:"), ([7], 20, "such as 7"), (range(1, 21), 20, "write it with U")],
)
def test_a_passive_scalar_is_stored_throughout_or_left_out(tmp_path, missing, times, advice):
    written_case(tmp_path, in_controls(""), times=20)
    for time in missing:
        (tmp_path / f"{time}/T").unlink()
    (item,) = training_cases(tmp_path)
    assert len(item.times) == times and bool(item.transport.scalars) == (advice is None)
    assert advice is None or advice in item.warnings[0]


def test_a_buoyant_scalar_must_be_stored_throughout(tmp_path):
    (written_case(tmp_path, BUOYANT, ("T", "p_rgh"), times=6) / "3/T").unlink()
    with pytest.raises(FoamromError, match=r"needs T.*such as 3"):
        training_cases(tmp_path)


@pytest.mark.parametrize(("old", "new", "cause"), [("beta 3e-3", "beta 1e-3", "beta"), ("Pr 0.8", "Pr 7", "Prandtl")])
def test_buoyant_runs_with_other_physics_do_not_go_together(tmp_path, old, new, cause):
    main = written_case(tmp_path / "a", BUOYANT, ("T", "p_rgh"))
    other = written_case(tmp_path / "b", BUOYANT | {TRANSPORT: BOUSSINESQ.replace(old, new)}, ("T", "p_rgh"))
    with pytest.raises(FoamromError, match=f"does not go with.*{cause}"):
        training_cases(main, other)


def test_a_run_to_check_against_is_told_apart_by_its_diffusivity(tmp_path):
    model = physics_of(tmp_path / "a", in_controls("alphaD 0.5; alphaDt 0;")).transport
    other = physics_of(tmp_path / "b", in_controls("D 0.02;")).transport
    assert not physics_warnings(model, other, 0.04) and "diffusivity" in physics_warnings(model, other, 0.05)[0]


def test_runs_need_alike_conditions_for_a_scalar(tmp_path):
    main, other = (written_case(tmp_path / name, BUOYANT, ("T", "p_rgh")) for name in "ab")
    replace_in(other / "3/T", b"type slip;", b"type fixedValue; value uniform 1;")
    with pytest.raises(FoamromError, match="condition for T on patch inlet"):
        training_cases(main, other)


def test_a_frozen_flow_needs_no_viscosity(tmp_path):
    written_case(tmp_path, {TRANSPORT: "DT 0.5;"})
    for path in tmp_path.glob("*/p"):
        path.unlink()
    (item,) = training_cases(tmp_path)
    assert item.transport.is_frozen and item.nu > 0 and diffusion(item.transport.scalars[0]) == (0.5, 0, 0)
    write_velocity(tmp_path / "1/U", internal=2 * VELOCITY)
    assert not inspect_physics(open_case(tmp_path)).transport.is_frozen


def test_a_diffusivity_may_differ_between_runs_only_with_the_viscosity(tmp_path):
    main = written_case(tmp_path / "a", in_controls("D 0.02;"))
    alike = written_case(tmp_path / "b", in_controls("D 0.01;") | {TRANSPORT: "nu 0.02;"})
    other = written_case(tmp_path / "c", in_controls("D 0.01;"))
    assert diffusion(training_cases(main, alike)[0].transport.scalars[0]) == (0, 0.5, 0)
    first, second = training_cases(main, other)
    assert not first.transport.scalars and not second.transport.scalars and "diffusivity" in first.warnings[0]


@pytest.mark.parametrize(
    ("controls", "is_frozen"),
    [("solver functions; subSolver incompressibleFluid;", True), ("solver incompressibleFluid;", False)],
)
def test_a_frozen_flow_is_stored_once(tmp_path, controls, is_frozen):
    files = ORG | {CONTROLS: controls, "system/functions": "#includeFunc scalarTransport(T)"}
    written_case(tmp_path, files | {"system/fvSchemes": "ddtSchemes { default steadyState; ddt(T) Euler; }"}, times=6)
    for path in [*tmp_path.glob("[3-6]/[Up]"), tmp_path / "6/T"]:
        path.unlink() if path.name != "T" else path.write_text("")
    case = open_case(tmp_path)
    assert [time.name for time in case.times] == (["3", "4", "5"] if is_frozen else ["1", "2"])
    assert case.field_file(0, case.times[-1], "U") == tmp_path / "2/U"
    physics = inspect_physics(case)
    assert physics.transport.is_frozen == is_frozen != bool(physics.refusals)
