"""phi, wallShearStress and the rest of fields/, held against OpenFOAM's own solver and function objects."""

import shutil

import numpy as np
import pytest
from foamlib import FoamFieldFile
from support import processes
from support.flows import box_mesh, decompose, new_case, warp, wave_case, write_text
from support.processes import execute
from support.spaces import cyclic_pair

import foamrom
from foamrom.openfoam.case.directory import open_case
from foamrom.openfoam.case.folders import Time
from foamrom.openfoam.case.poly_mesh import mesh_geometry
from foamrom.openfoam.case.zones import read_flux
from foamrom.workflow.postprocessing import derived_fields

pytestmark = [pytest.mark.openfoam, pytest.mark.xdist_group("derived"), pytest.mark.filterwarnings("ignore")]
WALLS = ("bottom", "body")
FIELDS = ["phi", "wallShearStress"]
SOLVERS = """solvers { "p.*" { solver PCG; preconditioner DIC; tolerance 1e-11; relTol 0; }
    "(U|k|omega).*" { solver PBiCGStab; preconditioner DILU; tolerance 1e-10; relTol 0; } }"""


def initial(case, name, dimensions, value, inlet, outlets, walls):
    write_text(
        case / "0" / name,
        f"dimensions [0 {dimensions} 0 0 0 0]; internalField uniform {value}; boundaryField {{ left {{ {inlet} }}"
        f'"(right|top)" {{ {outlets} }} "(bottom|body)" {{ {walls} }} "(back|front)" {{ type cyclic; }} }}',
        "volVectorField" if name == "U" else "volScalarField",
    )


def duct(case, is_turbulent):
    """Skewed, periodic across the flow, with two outlets, and an inlet that follows a file outside the case."""
    mesh = box_mesh(
        (10, 7, 4),
        move=warp,
        solid=lambda centres: np.all(np.abs(centres[:, :2] - (0.4, 0.35)) < 0.1, axis=1),
        bottom="wall",
        **cyclic_pair("back", "front"),
    )
    new_case(case, mesh, nu=0.05)
    rows = (f"({time:.6g} ({1 + 0.3 * np.sin(2.5 * np.pi * time):.9g} 0 0.2))" for time in np.arange(0, 5.1, 0.02))
    (case.parent / "inlet.dat").write_text(f"({' '.join(rows)})")
    write_text(
        case / "system/controlDict",
        f"application {'pimpleFoam' if is_turbulent else 'icoFoam'}; startFrom startTime; startTime 0; stopAt endTime;"
        "endTime 4; deltaT 0.02; writeControl runTime; writeInterval 0.04; writeFormat ascii; writePrecision 12;",
    )
    with open(case / "system/fvSchemes", "a") as file:
        file.write('divSchemes { "div.phi,(k|omega)." Gauss upwind; } wallDist { method meshWave; }')
    write_text(case / "system/fvSolution", f"{SOLVERS} {'PIMPLE' if is_turbulent else 'PISO'} {{ nCorrectors 2; }}")
    table = 'type uniformFixedValue; uniformValue { type tableFile; file "$FOAM_CASE/../inlet.dat"; }'
    fixed, free = "type fixedValue; value $internalField;", "type zeroGradient;"
    initial(case, "U", "1 -1", "(1 0 0.2)", table, free, "type noSlip;")
    initial(case, "p", "2 -2", "0", free, fixed, free)
    if is_turbulent:
        (case.parent / "fluid").write_text("transportModel Newtonian; nu 1e-3;")
        write_text(case / "constant/transportProperties", '#include "../../fluid"')
        write_text(
            case / "constant/turbulenceProperties", "simulationType RAS; RAS { RASModel kOmegaSST; turbulence on; }"
        )
        computed = "type calculated; value $internalField;"
        initial(case, "k", "2 -2", "0.4", fixed, free, "type kqRWallFunction; value $internalField;")
        initial(case, "omega", "0 -1", "3", fixed, free, "type omegaWallFunction; value $internalField;")
        initial(case, "nut", "2 -1", "0.01", computed, computed, "type nutkWallFunction; value $internalField;")
    execute("pimpleFoam" if is_turbulent else "icoFoam", cwd=case)
    return case


@pytest.fixture(scope="module")
def turbulent(tmp_path_factory):
    case = duct(tmp_path_factory.mktemp("turbulent") / "case", is_turbulent=True)
    foamrom.run(case, "reconstruct", fields=FIELDS, modes=6, time="2.4:")
    return case


def stress_in(folder):
    field = FoamFieldFile(folder / "wallShearStress")
    return np.vstack([field.boundary_field[patch].value for patch in WALLS])


def openfoams_stress(case, time, to):
    shutil.copytree(case, to, ignore=shutil.ignore_patterns("rom", "wallShearStress"))
    execute("pimpleFoam", "-postProcess", "-func", "wallShearStress", "-time", time, cwd=to)
    return to


def flux_in(case, time):
    opened = open_case(case)
    return read_flux(opened, 0, Time(time, float(time)), opened.read_mesh(0).layout)[:, 0]


def imbalance(case, flux):
    mesh = open_case(case).read_mesh(0)
    sums = np.bincount(mesh.owner, flux) - np.bincount(mesh.neighbour, flux[: len(mesh.neighbour)], mesh.cell_count)
    return np.abs(sums).max() / np.abs(flux).max()


def gap(ours, theirs):
    return np.linalg.norm(ours - theirs) / np.linalg.norm(theirs)


def test_the_stress_is_what_openfoam_finds_in_the_result_and_in_the_case(turbulent, tmp_path):
    ours = stress_in(turbulent / "rom/fields/3.6")
    moved = openfoams_stress(turbulent / "rom/fields", "3.6", tmp_path / "far/away")
    # OpenFOAM takes nut from the predicted k, and the model from its own fit.
    assert gap(ours, stress_in(moved / "3.6")) < 0.005
    solved = openfoams_stress(turbulent, "2.4:", turbulent.with_name("copy"))
    times = sorted((path.name for path in (turbulent / "rom/fields").glob("[0-9]*")), key=float)
    predicted, true = (
        np.array([stress_in(case / time) for time in times]) for case in (turbulent / "rom/fields", solved)
    )
    assert gap(predicted, true) < 0.02
    mesh = open_case(turbulent).read_mesh(0)
    areas = mesh_geometry(mesh).face_areas
    faces = np.hstack([patch.start + np.arange(patch.size) for patch in mesh.patches if patch.name in WALLS])
    roots = np.linalg.norm(areas[faces], axis=1, keepdims=True) ** 0.5
    error = np.linalg.norm(roots * (predicted - true)) / np.linalg.norm(roots * (true - true.mean(axis=0)))
    checked = foamrom.check(turbulent, turbulent, time="2.4:")["rmsErrors"]
    assert checked["wallShearStress"] == pytest.approx(error, rel=0.05)
    assert checked.keys() >= {"top_flowRate", "left_p"}


def test_the_flux_is_the_solvers_and_the_solver_goes_on_from_it(turbulent, tmp_path):
    ours = flux_in(turbulent / "rom/fields", "3.6")
    assert imbalance(turbulent, ours) < 1e-6
    assert gap(ours, flux_in(turbulent, "3.6")) < 0.005
    restart = shutil.copytree(turbulent / "rom/fields", tmp_path / "restart")
    for folder in restart.glob("[0-9]*"):
        if float(folder.name) > 3.61:
            shutil.rmtree(folder)
    execute("pimpleFoam", cwd=restart)
    for name in ("U", "k"):
        assert (
            gap(*(np.array(FoamFieldFile(case / "4" / name).internal_field) for case in (restart, turbulent))) < 0.005
        )


@pytest.mark.mpi
@pytest.mark.parametrize("ranks", [1, 3])
def test_a_decomposed_case_gives_the_same_on_any_ranks(turbulent, tmp_path, ranks):
    """The cut runs across the periodic direction. Of three ranks, two share a subdomain."""
    parts = shutil.copytree(turbulent, turbulent.with_name(f"parts{ranks}"), ignore=shutil.ignore_patterns("rom"))
    decompose(parts, (1, 1, 2))
    words = ["-fields", "(phi wallShearStress)", "-modes", 6, "-time", "2.4:"]
    processes.foamrom("reconstruct", "-case", parts, *words, *["-parallel"] * (ranks > 1), ranks=ranks)
    fields = parts / "rom/fields"
    if ranks == 1:
        execute(
            "pimpleFoam", "-postProcess", "-func", "wallShearStress", "-time", "3.6", "-parallel", cwd=fields, ranks=2
        )
    execute("reconstructPar", "-time", "3.6", cwd=fields)
    whole = turbulent / "rom/fields"
    assert gap(stress_in(fields / "3.6"), stress_in(whole / "3.6")) < (0.005 if ranks == 1 else 1e-4)
    shutil.rmtree(fields / "processor0")
    shutil.rmtree(fields / "processor1")
    assert gap(flux_in(fields, "3.6"), flux_in(whole, "3.6")) < 1e-4
    basis = foamrom.load_basis(parts)
    at_that_time = basis.fields(foamrom.load(parts).predict([2.4, 3.6])[-1])
    assert gap(at_that_time["phi"], flux_in(whole, "3.6")) < 1e-3
    assert gap(at_that_time["wallShearStress"], stress_in(whole / "3.6")) < 1e-3
    for patch in open_case(turbulent).read_patches(0):
        assert basis.faces["phi"][patch.name] == slice(patch.start, patch.start + patch.size)
    assert list(basis.faces["wallShearStress"]) == list(WALLS)


def test_a_case_of_icofoam_without_phi_under_new_inputs_and_another_viscosity(tmp_path):
    case = duct(tmp_path / "case", is_turbulent=False)
    true = flux_in(case, "3.6")
    for file in case.glob("*/phi"):
        file.unlink()
    foamrom.run(case, "reconstruct", modes=8, time="2.4:", model="galerkin")
    fields = case / "rom/fields"
    assert imbalance(case, flux_in(fields, "3.6")) < 1e-6
    basis = foamrom.load_basis(case)
    assert gap(basis.fields(basis.project(3.6), {"left": 1.0}, 3.6)["phi"], true) < 0.03
    assert not (fields / "3.6/wallShearStress").exists()

    (tmp_path / "steady.dat").write_text("time left\n0 1.1\n5 1.1\n")
    foamrom.run(case, "reconstruct", inputs=tmp_path / "steady.dat", nu=0.055, model="galerkin")
    execute("pimpleFoam", "-postProcess", "-func", "wallShearStress", "-time", "3.6", cwd=fields)
    states = foamrom.load(case, "galerkin", nu=0.055).predict([2.4, 3.6], inputs={"left": 1.1})
    assert gap(basis.fields(states[-1], nu=0.055)["wallShearStress"], stress_in(fields / "3.6")) < 1e-4
    log = execute("postProcess", "-func", "patchAverage(name=left,U)", "-time", "3.6", cwd=fields).stdout
    velocity = np.array(log.split("of U = (")[1].split(")")[0].split(), float)
    assert velocity[0] == pytest.approx(-flux_in(fields, "3.6")[basis.faces["phi"]["left"]].sum())


@pytest.mark.parametrize(
    ("name", "message"),
    [("vorticity", "no field 'vorticity'.*postProcess"), ("wallShearStress", "no patch of type wall")],
)
def test_a_field_that_cannot_be_had_is_refused_before_any_stage(tmp_path, name, message):
    case = wave_case(tmp_path / "case", snapshots=12, solid=None)
    with pytest.raises(foamrom.FoamromError, match=message):
        foamrom.run(case, fields=[name])
    assert not (case / "rom").exists()


def test_a_large_mesh_gets_phi_only_when_asked(case, monkeypatch):
    monkeypatch.setattr(derived_fields, "MOST_CELLS_UNASKED", 50)
    foamrom.run(case, "reconstruct", modes=2)
    assert not list(case.glob("rom/fields/*/phi"))
    with pytest.raises(foamrom.FoamromError, match="must be named in -fields"):
        foamrom.load_basis(case).fields(np.zeros(2))["phi"]
    foamrom.run(case, "reconstruct", modes=2, fields=["phi"])
    assert list(case.glob("rom/fields/*/phi"))


def test_damage_to_a_field_that_nobody_asked_for_costs_only_that_field(turbulent):
    case = shutil.copytree(turbulent, turbulent.with_name("damaged"), ignore=shutil.ignore_patterns("rom"))
    (case / "3/omega").write_bytes((case / "3/omega").read_bytes()[:2000])
    warnings = foamrom.run(case, "reconstruct", modes=4, time="2.4:")["warnings"]
    assert [text.split()[0] for text in warnings if "is not written" in text] == ["omega"]
    assert {path.name for path in (case / "rom/fields/3").iterdir()} == {"U", "UError", "p", "phi", "k", "nut"}
