"""Non-Newtonian fluids and Forchheimer's resistance, from the case's dictionaries to the model's outputs."""

import shutil

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp
from support import processes
from support.duct import duct
from support.flows import box_mesh, decompose, new_case, warp_plane, write_mesh, write_snapshot, write_text
from support.results import field_of, time_names
from support.spaces import cyclic_pair, local_mesh, mesh_space

import foamrom
from foamrom.basis.training import Training
from foamrom.discretisation.finite_volume.gauss import strain_rates
from foamrom.discretisation.mesh.mesh_fields import read_extended
from foamrom.equations.friction import Strain
from foamrom.model.operators import Assembled
from foamrom.model.polynomial import monomials
from foamrom.openfoam.case.directory import open_case
from foamrom.openfoam.setup.physics import inspect_physics, read_viscosity
from foamrom.workflow.cache.archives import load_result

TRANSPORT, TURBULENCE = "constant/transportProperties", "constant/turbulenceProperties"
MOMENTUM = "constant/momentumTransport"
LAWS = {
    "powerLaw": "k 0.02; n 0.5; nuMin 0.006; nuMax 0.03;",
    "CrossPowerLaw": "nu0 0.03; nuInf 0.002; m 0.4; n 0.8;",
    "BirdCarreau": "nu0 nu0 [0 2 -1 0 0 0 0] 0.03; nuInf 0.002; k 2; n 0.4; a 1.3; tauStar 7;",
    "HerschelBulkley": "nu0 0.03; tau0 0.02; k 0.01; n 0.7;",
    "Casson": "m 0.005; tau0 0.01; nuMin 0.008; nuMax 0.03;",
}
CARREAU = "nu0 0.05; nuInf 0.002; k 3; n 0.5;"
POROUS = """filter { type explicitPorositySource; explicitPorositySourceCoeffs { selectionMode cellZone; cellZone block;
    type DarcyForchheimer; d (50 50 50); f (9 2 0); coordinateSystem { origin (0 0 0); e1 (1 0 0); e2 (0 1 0); } } }"""


def transport(name, constants):
    return f"transportModel {name}; nu 9; {name}Coeffs {{ {constants} }} powerLawsCoeffs {{ k 1; }}"


def generalised(name, constants, model="model generalisedNewtonian;"):
    return f"simulationType laminar; laminar {{ {model} viscosityModel {name}; {constants} }}"


def physics_with(case, files):
    for name, text in files.items():
        write_text(case / name, text)
    return inspect_physics(open_case(case))


def in_the_block(centres):
    return np.all(np.abs(centres[:, :2] - (0.25, 0.4)) < 0.1, axis=1)


def add_porous_zone(case, cells):
    labels = f"{len(cells)}({' '.join(map(str, cells))})"
    zones = f"1(block {{ type cellZone; cellLabels List<label> {labels}; }})"
    write_text(case / "constant/polyMesh/cellZones", zones, "regIOobject")
    write_text(case / "constant/fvOptions", POROUS)


@pytest.mark.openfoam
@pytest.mark.parametrize("name", LAWS)
def test_each_law_gives_the_field_that_openfoam_writes(tmp_path, name):
    case = duct(tmp_path / "case", end=0.05, lid="type slip;", solve=False)
    write_mesh(box_mesh((14, 10, 1), lambda x: warp_plane(x) * (2, 1, 1), in_the_block), case / "constant/polyMesh")
    write_text(case / TRANSPORT, transport(name, LAWS[name]))
    processes.execute("pimpleFoam", "-noFunctionObjects", cwd=case)
    opened = open_case(case)
    mesh = local_mesh(case)
    u, written = (read_extended(mesh, opened, opened.times[-1], field) for field in ("U", "nu"))
    gradients = Strain.on_mesh(mesh_space(mesh), mesh).gradients(np.ascontiguousarray(u[:, :2, None]))
    assert written.max() > 3 * written.min()
    assert_allclose(inspect_physics(opened).viscosity_law.at(strain_rates(gradients)), written, rtol=1e-8)


@pytest.mark.parametrize(
    ("file", "text", "at_four"),
    [
        (MOMENTUM, generalised("powerLaw", "k 0.5; n 0.5; nuMin 0; nuMax 9;"), 0.25),
        (MOMENTUM, generalised("HerschelBulkley", "k 0.001; n 0.5; tau0 0.01;"), 0.003),
        (MOMENTUM, generalised("BirdCarreau", "nuInf 0; tauStar 0.03; k 99; n 0;"), 0.006),
        (MOMENTUM, generalised("CrossPowerLaw", "CrossPowerLawCoeffs { nuInf 1000 [cSt]; m 0.5; n 1; }"), 0.004),
        (MOMENTUM, "simulationType RAS; RAS { model kOmega; viscosityModel CrossPowerLaw; nuInf 0; m 1; n 1; }", 0.002),
        # openfoam.com takes nu for k, and has no tauStar in BirdCarreau.
        (TURBULENCE, generalised("powerLaw", "k 7; n 0.5; nuMin 0; nuMax 9;", "model generalizedNewtonian;"), 0.005),
        (TURBULENCE, generalised("HerschelBulkley", "n 0.5; tau0 0.01;", "laminarModel generalizedNewtonian;"), 0.0075),
        (
            TURBULENCE,
            generalised("CrossPowerLaw", "nuInf 0; m 9; tauStar 0.04; n 1;", "model generalizedNewtonian;"),
            0.005,
        ),
    ],
)
def test_a_momentum_transport_model_takes_nu_for_nu0(case, file, text, at_four):
    physics = physics_with(case, {TRANSPORT: "transportModel Newtonian; nu 0.01;", file: text})
    assert not physics.warnings and read_viscosity(open_case(case)) == 0.01
    assert physics.viscosity_law.at(np.array([4.0])) == pytest.approx(at_four)
    assert not physics.viscosity_law.is_transport_model


@pytest.mark.parametrize(
    "files",
    [
        {TRANSPORT: f"transportModel Newtonian; nu 0.01; BirdCarreauCoeffs {{ {CARREAU} }}"},
        {MOMENTUM: "simulationType RAS; RAS { model kOmega; } laminar { model Maxwell; }"},
        {TRANSPORT: transport("BirdCarreau", CARREAU), "system/controlDict": "application icoFoam;"},
    ],
)
def test_a_law_that_the_solver_does_not_use_is_ignored(case, files):
    physics = physics_with(case, files)
    assert physics.viscosity_law is None and not physics.warnings


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (transport("strainRateFunction", "function table ((0 1) (1 2));"), "no formula"),
        (transport("BirdCarreau", CARREAU.replace("k 3;", 'k #calc "3";')), "k is needed"),
        (transport("BirdCarreau", CARREAU.replace("k 3;", "k -3;")), "k is negative"),
    ],
)
def test_without_a_formula_the_written_field_serves_or_the_law_is_named(case, text, cause):
    physics = physics_with(case, {TRANSPORT: text})
    assert physics.viscosity_law is None and cause in physics.warnings[0]
    last = case / time_names(case)[-1]
    shutil.copy(last / "p", last / "nu")
    physics = inspect_physics(open_case(case))
    assert physics.viscosity_law.source == "nu" and "from the field nu" in physics.warnings[0]
    with pytest.raises(foamrom.FoamromError, match="too few snapshots have the field nu"):
        foamrom.run(case, "assemble", modes=2)


def test_runs_of_another_fluid_are_refused(case, tmp_path):
    other = shutil.copytree(case, tmp_path / "other")
    write_text(case / TRANSPORT, transport("BirdCarreau", CARREAU))
    write_text(other / TRANSPORT, transport("BirdCarreau", CARREAU.replace("n 0.5", "n 0.6")))
    with pytest.raises(foamrom.FoamromError, match="law of viscosity differs"):
        foamrom.run(case, "pod", with_cases=[other])


def test_a_scalar_diffuses_with_the_local_viscosity(case, tmp_path):
    """The law is held at 0.02, far from its k, which is the model's ν."""
    for time in time_names(case):
        shutil.copy(case / time / "p", case / time / "s")
    controls = case / "system/controlDict"
    controls.write_text(controls.read_text() + "deltaT 0.001; functions { dye { type scalarTransport; field s; } }")
    tables = []
    for nu, fluid in ((0.02, "nu 0.02;"), (5, transport("powerLaw", "k 5; n 0.5; nuMin 0.02; nuMax 0.02;"))):
        write_text(case / TRANSPORT, fluid)
        foamrom.run(case, "assemble", modes=2, pressure_projection=False, output=tmp_path / "rom")
        (passive,) = load_result(tmp_path / "rom/work/assemble", Assembled).passive
        tables.append(passive.galerkin_term.at({"nu": nu}))
    assert not np.allclose(passive.galerkin_term.at({"nu": 0}), tables[0])
    assert_allclose(*tables, atol=1e-9)


def settling_channel(case, fluid, is_porous=False):
    """pimpleFoam's flow under a moving lid, periodic along x, from a profile that is not the steady one."""
    mesh = box_mesh((2, 40, 1), bottom="wall", top="wall", **cyclic_pair("left", "right"))
    new_case(case, mesh)

    def start(x):
        return np.outer(x[:, 1] + 0.25 * np.sin(np.pi * x[:, 1] ** 2), [1, 0, 0])

    write_snapshot(case, mesh, 0, "U", start)
    write_snapshot(case, mesh, 0, "p", lambda x: 0 * x[:, 0], dict.fromkeys(("top", "bottom"), "zeroGradient"))
    if is_porous:
        add_porous_zone(case, range(30, 56))
    write_text(case / TRANSPORT, fluid)
    write_text(case / TURBULENCE, "simulationType laminar;")
    solver = "solver PBiCGStab; preconditioner diagonal; tolerance 1e-12; relTol 0;"
    write_text(case / "system/fvSolution", f'solvers {{ ".*" {{ {solver} }} }} PIMPLE {{ pRefCell 0; pRefValue 0; }}')
    functions = """functions {
        drag { type forces; libs ("libforces.so"); patches (bottom); rho rhoInf; rhoInf 1; CofR (0 0 0); log no; }
        shear { type wallShearStress; libs ("libfieldFunctionObjects.so"); writeControl writeTime; log no; } }"""
    end, step = (2, 0.005) if is_porous else (10, 0.01)
    controls = case / "system/controlDict"
    controls.write_text(controls.read_text() + f"endTime {end}; deltaT {step}; writeInterval 10; {functions}")
    processes.execute("pimpleFoam", cwd=case)
    return case


@pytest.fixture(scope="module")
def thinning(tmp_path_factory):
    return settling_channel(tmp_path_factory.mktemp("thinning") / "case", transport("BirdCarreau", CARREAU))


def galerkin_error(case, output, **options):
    """Of the projected equation alone, in a free run over the snapshots. Nothing is fitted to the motion."""
    foamrom.run(case, "assemble", modes=5, output=output, **options)
    run = load_result(output / "work/pod", Training).own.run({})
    table = load_result(output / "work/assemble", Assembled).galerkin_term.at({"nu": read_viscosity(open_case(case))})
    span = run.times[[0, -1]]
    free = solve_ivp(lambda _, a: table @ monomials(a, 2), span, run.states[0], t_eval=run.times, rtol=1e-6, atol=1e-9)
    return np.linalg.norm(free.y.T - run.states) / np.linalg.norm(run.states)


@pytest.mark.openfoam
def test_the_unfitted_model_follows_a_thinning_fluid(thinning, tmp_path):
    assert galerkin_error(thinning, tmp_path / "mesh") < 0.02
    assert galerkin_error(thinning, tmp_path / "grid", spacing=(0.25, 0.004, 1)) < 0.02
    newtonian = shutil.copytree(thinning, tmp_path / "newtonian")
    write_text(newtonian / TRANSPORT, "nu 0.03;")
    assert galerkin_error(newtonian, tmp_path / "without") > 0.2


@pytest.mark.openfoam
@pytest.mark.parametrize(
    ("fluid", "error"),
    # The second's Darcy term has a viscosity that the velocity in the cell hardly tells.
    [("transportModel Newtonian; nu 0.02;", 0.01), (transport("BirdCarreau", CARREAU), 0.05)],
    ids=["Newtonian", "thinning"],
)
def test_the_unfitted_model_follows_a_forchheimer_zone(tmp_path, fluid, error):
    case = settling_channel(tmp_path / "case", fluid, is_porous=True)
    assert galerkin_error(case, tmp_path / "with") < error
    write_text(case / "constant/fvOptions", POROUS.replace("(9 2 0)", "(0 0 0)"))
    assert galerkin_error(case, tmp_path / "without") > 0.3


@pytest.mark.openfoam
@pytest.mark.parametrize("name", ["BirdCarreau", "OfOnesOwn"], ids=["formula", "written field"])
def test_the_walls_have_the_local_viscosity(thinning, tmp_path, name):
    case = shutil.copytree(thinning, tmp_path / "case")
    write_text(case / TRANSPORT, transport(name, CARREAU))
    foamrom.run(case, "reconstruct", modes=5, fields=["wallShearStress"])
    table = next(case.glob("postProcessing/drag/0/force*.dat")).read_text().replace("(", " ").replace(")", " ")
    model = foamrom.load(case)
    snapshots = model.training[0].part(slice(1, None))
    drag = np.interp(snapshots.times, *np.loadtxt(table.splitlines(), usecols=(0, 1)).T)
    assert_allclose(model.outputs(snapshots.states)["Fx"], drag, atol=0.02 * np.ptp(drag))
    ours, theirs = (
        [field_of(folder, time, "wallShearStress").patches["top"].values[0, 0] for time in time_names(case)[1:]]
        for folder in (case / "rom/fields", case)
    )
    assert_allclose(ours, theirs, atol=0.05 * np.ptp(theirs))
    assert foamrom.check(case, case)["rmsErrors"]["wallShearStress"] < 0.05


@pytest.mark.openfoam
@pytest.mark.mpi
def test_the_terms_do_not_depend_on_the_ranks(case, tmp_path):
    write_text(case / TRANSPORT, transport("BirdCarreau", CARREAU))
    add_porous_zone(case, [3, 4, 20])
    parts = decompose(shutil.copytree(case, tmp_path / "parts"), (2, 1, 1))
    words = ["-modes", 2, "-pressureProjection", "off", "-timeStepError", "off"]
    tables = {}
    for name, folder, ranks in [("serial", case, 1), ("decomposed", parts, 3)]:
        processes.foamrom("assemble", "-case", folder, "-output", tmp_path / name, *words, ranks=ranks)
        assembled = load_result(tmp_path / name / "work/assemble", Assembled)
        tables[name] = assembled.galerkin_term.tables, assembled.memory_term.tables
        for found, serial in zip(tables[name], tables["serial"], strict=True):
            assert_allclose(found, serial, atol=1e-9 * np.abs(serial).max())
