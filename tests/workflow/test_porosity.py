"""The Darcy term, from the case's dictionaries to the model."""

import shutil

import numpy as np
import pytest
from support import processes
from support.flows import box_mesh, decompose, new_case, write_snapshot, write_text
from support.results import operator_gap
from support.spaces import cyclic_pair

import foamrom
from foamrom.openfoam.case.directory import open_case
from foamrom.openfoam.case.poly_mesh import mesh_geometry
from foamrom.openfoam.setup.physics import inspect_physics

DARCY = "type DarcyForchheimer; d (300 100 -2); f (0 0 0);"
TURNED = "e1 (1 1 0); e2 (0 1 0);"
ROTATIONS = [
    TURNED,
    "rotation { type axes; e3 (0 0 1); e1 (2 2 1); }",
    "type cartesian; coordinateRotation { type axesRotation; e2 (-1 1 0); e3 (0 0 1); }",
    "rotation { type axisAngle; axis (0 0 2); angle 45; }",
    "rotation { type euler; angles (30 0 15); }",
    "type indirect; name turned;",
]
TURNED_RESISTANCE = [[200, 100, 0], [100, 200, 0], [0, 0, 600]]


def option(coefficients=DARCY, frame=TURNED, zone="block", beside=""):
    return f"""filter {{ type explicitPorositySource; {beside} explicitPorositySourceCoeffs {{
        selectionMode cellZone; cellZone {zone}; {coefficients} coordinateSystem {{ origin (0 0 0); {frame} }} }} }}"""


def write_zone(case, cells):
    labels = f"{len(cells)}({' '.join(map(str, cells))})"
    text = f"1(block {{ type cellZone; cellLabels List<label> {labels}; }})"
    write_text(case / "constant/polyMesh/cellZones", text, "regIOobject")


def physics_of(case, text, file="constant/fvOptions"):
    write_zone(case, [3, 4, 20])
    write_text(case / file, text)
    return inspect_physics(open_case(case))


@pytest.mark.parametrize("frame", ROTATIONS)
def test_the_resistance_is_turned_into_the_axes_of_the_mesh(case, frame):
    write_text(case / "constant/coordinateSystems", f"1(turned {{ origin (0 0 0); {TURNED} }})")
    physics = physics_of(case, option(frame=frame))
    np.testing.assert_allclose(physics.porous_zones[0].resistance, TURNED_RESISTANCE, atol=1e-10)
    assert not physics.warnings


@pytest.mark.parametrize("holder", ["porosityForceCoeffs", "porosityForce"])
def test_openfoam_org_is_read(case, holder):
    write_text(
        case / "constant/coordinateSystems", f"turned {{ coordinateRotation {{ type axesRotation; {TURNED} }} }}"
    )
    values = "d [0 -2 0 0 0 0 0] (300 100 600); f (0 0 0) [1/m]; coordinateSystem turned;"
    inner = f"cellZone block; type DarcyForchheimer; DarcyForchheimerCoeffs {{ {values} }}"
    physics = physics_of(case, f"filter {{ type porosityForce; {holder} {{ {inner} }} }}", "constant/fvModels")
    np.testing.assert_allclose(physics.porous_zones[0].resistance, TURNED_RESISTANCE, atol=1e-10)
    assert not physics.warnings


@pytest.mark.parametrize(
    ("text", "zones", "words"),
    [
        (option() + "fan { type rotorDisk; }", 1, "lacks: fan (rotorDisk)."),
        (option("type powerLaw; C0 1; C1 1;"), 0, "its model is powerLaw"),
        (option(zone="elsewhere"), 0, "no cellZone of the mesh"),
        (option(frame="rotation { type cylindrical; e3 (0 0 1); }"), 0, "type cylindrical"),
        (option(beside="timeStart 1; duration 2;"), 0, "for a time only"),
        (option(DARCY.replace("(300 100 -2)", '#calc "1"')), 0, "its d cannot be read"),
    ],
)
def test_what_is_no_darcy_term_draws_the_warning(case, text, zones, words):
    physics = physics_of(case, text)
    assert len(physics.porous_zones) == zones and words in physics.warnings[0]


def test_a_zone_that_does_not_fit_the_mesh_is_refused(case):
    physics_of(case, option())
    write_zone(case, [3, 90])
    with pytest.raises(foamrom.FoamromError, match="cellZones: the zone block"):
        foamrom.run(case, "assemble")


@pytest.fixture(scope="module")
def decay(tmp_path_factory):
    """pimpleFoam's shear layer, periodic along x, that dies down across a porous strip with turned axes."""
    sides = cyclic_pair("left", "right")
    mesh = box_mesh((4, 60, 1), **sides)
    case = new_case(tmp_path_factory.mktemp("decay") / "case", mesh, nu=0.01)
    walls = {"top": "noSlip", "bottom": "noSlip"}
    write_snapshot(case, mesh, 0, "U", lambda x: np.outer(np.sin(np.pi * x[:, 1] ** 2), [1, 0, 0]), walls)
    write_snapshot(case, mesh, 0, "p", lambda x: 0 * x[:, 0], dict.fromkeys(walls, "zeroGradient"))
    write_zone(case, np.flatnonzero(np.abs(mesh_geometry(mesh).cell_centres[:, 1] - 0.6) < 0.2))
    write_text(
        case / "constant/fvOptions",
        option("type DarcyForchheimer; d (900 150 0); f (0 0 0);", "e1 (0 1 0); e2 (-1 0 0);"),
    )
    write_text(case / "constant/transportProperties", "transportModel Newtonian; nu 0.01;")
    write_text(case / "constant/turbulenceProperties", "simulationType laminar;")
    solver = "solver PBiCGStab; preconditioner diagonal; tolerance 1e-12; relTol 0;"
    write_text(case / "system/fvSolution", f'solvers {{ ".*" {{ {solver} }} }} PIMPLE {{ pRefCell 0; pRefValue 0; }}')
    controls = case / "system/controlDict"
    controls.write_text(controls.read_text() + "deltaT 0.0002; writeInterval 100;")
    processes.execute("pimpleFoam", cwd=case)
    return case


@pytest.mark.openfoam
@pytest.mark.parametrize(
    ("options", "error"), [({}, 1e-4), ({"spacing": (0.25, 0.002, 1)}, 1e-3)], ids=["mesh", "grid"]
)
def test_the_unfitted_model_follows_openfoam_through_a_porous_zone(decay, tmp_path, options, error):
    def galerkin_error(case):
        return foamrom.run(case, "fit", modes=3, output=tmp_path / case.name, **options)["models"]["galerkin"][
            "romError"
        ]

    without = shutil.copytree(decay, tmp_path / "cases/without", ignore=shutil.ignore_patterns("fvOptions"))
    assert galerkin_error(decay) < error and galerkin_error(without) > 0.5


@pytest.mark.openfoam
@pytest.mark.mpi
@pytest.mark.parametrize("words", [["-pressureProjection", "off"], ["-spacing", "0.05"]], ids=["mesh", "grid"])
def test_the_term_does_not_depend_on_the_ranks(case, tmp_path, words):
    physics_of(case, option())
    write_text(
        case / "system/controlDict", (case / "system/controlDict").read_text().partition("}")[2] + "deltaT 0.01;"
    )
    parts = decompose(shutil.copytree(case, tmp_path / "parts"), (2, 1, 1))
    for name, folder, ranks in [("serial", case, 1), ("shared", case, 2), ("decomposed", parts, 3)]:
        processes.foamrom("fit", "-case", folder, "-output", tmp_path / name, "-modes", 2, *words, ranks=ranks)
    assert max(operator_gap(tmp_path / "serial", tmp_path / name) for name in ("shared", "decomposed")) < 1e-10
