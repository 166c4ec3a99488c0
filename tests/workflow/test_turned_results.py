"""What is written of a case that rotates, as OpenFOAM and ParaView see it."""

import shutil

import numpy as np
import pytest
from foamlib import FoamFieldFile, FoamFile
from support.flows import decompose
from support.processes import execute
from support.results import field_of, time_names
from support.sliding import SPEED, pump_mesh, sliding_pump
from views.test_paraview import pvpython

import foamrom
from foamrom.errors import FoamromError
from foamrom.openfoam.case.poly_mesh import mesh_geometry
from foamrom.workflow.cache.archives import load_result
from foamrom.workflow.results import Pictures

pytestmark = pytest.mark.openfoam

MESH, ROTOR_CELLS = pump_mesh()
CENTRES = mesh_geometry(MESH).cell_centres
WANDERING = (
    "table (" + " ".join(f"({t:.2f} {SPEED + np.sin(2.1 * t) * np.cos(0.9 * t):.6f})" for t in np.arange(61) / 10) + ")"
)
SEEN = """
import sys
import numpy as np
from paraview import servermanager, simple
from vtkmodules.util.numpy_support import vtk_to_numpy

centres = simple.CellCenters(simple.MergeBlocks(simple.OpenFOAMReader(FileName=sys.argv[1])))
centres.UpdatePipeline(float(sys.argv[2]))
seen = servermanager.Fetch(centres)
np.save(sys.argv[3], [vtk_to_numpy(part) for part in (seen.GetPoints().GetData(), seen.GetPointData().GetArray("U"))])
"""


def at_angle(vectors, angle):
    """Those of the rotor's cells are turned."""
    flat = (vectors[:, 0] + 1j * vectors[:, 1]) * np.exp(1j * angle * (np.arange(len(vectors)) < ROTOR_CELLS))
    return np.column_stack([flat.real, flat.imag, vectors[:, 2]])


def points_of(folder):
    return np.array(FoamFile(folder / "polyMesh/points")[None])


def gap(case, other, time, name="U"):
    ours, theirs = (FoamFieldFile(folder / time / name).internal_field for folder in (case, other))
    return np.linalg.norm(ours - theirs) / np.linalg.norm(theirs)


def restarted(fields, first, end, target, solver="pimpleFoam"):
    """A copy in which the solver has gone on from a predicted time."""
    shutil.copytree(fields, target)
    for name in time_names(target):
        if float(name) > first + 1e-9:
            shutil.rmtree(target / name)
    with (target / "system/controlDict").open("a") as controls:
        controls.write(f"endTime {end};\n")
    execute(solver, cwd=target)
    return target


@pytest.fixture(scope="module")
def pump(tmp_path_factory):
    case = sliding_pump(tmp_path_factory.mktemp("turned") / "pump")
    foamrom.run(case, "reconstruct", modes=16, time="2:", fields=["wallShearStress"])
    return case


def test_the_fields_are_the_solvers_at_the_solvers_points(pump):
    fields = pump / "rom/fields"
    for time in ("4.2", "6"):
        np.testing.assert_allclose(points_of(fields / time), points_of(pump / time), atol=1e-12)
        assert gap(fields, pump, time) < 0.02 and gap(fields, pump, time, "phi") < 0.02
        ours, theirs, error = (
            field_of(*one) for one in ((fields, time, "U"), (pump, time, "U"), (fields, time, "UError"))
        )
        np.testing.assert_allclose(error.internal, ours.internal - theirs.internal, atol=1e-9)
        np.testing.assert_allclose(ours.patches["blades"].values, theirs.patches["blades"].values, atol=0.15)


def test_the_solver_restarts_and_postprocesses(pump, tmp_path):
    again = restarted(pump / "rom/fields", 5, 5.2, tmp_path / "again")
    np.testing.assert_allclose(points_of(again / "5.2"), points_of(pump / "5.2"), atol=1e-12)
    assert gap(again, pump, "5.04") < 0.02 and gap(again, pump, "5.2") < 0.02
    ours = field_of(again, "5", "wallShearStress").patches["blades"].values
    execute("pimpleFoam", "-postProcess", "-func", "wallShearStress", "-time", "5", cwd=again)
    theirs = field_of(again, "5", "wallShearStress").patches["blades"].values
    assert not np.array_equal(ours, theirs) and np.linalg.norm(ours - theirs) < 0.05 * np.linalg.norm(theirs)
    execute("postProcess", "-func", "writeCellCentres", "-time", "5", cwd=again)
    np.testing.assert_allclose(field_of(again, "5", "C").internal, at_angle(CENTRES, 5 * SPEED), atol=1e-9)


@pytest.mark.paraview
def test_paraview_shows_the_impeller_turned(pump, tmp_path):
    (tmp_path / "seen.py").write_text(SEEN)
    pvpython(tmp_path / "seen.py", pump / "rom/fields/fields.foam", "4.2", tmp_path / "seen.npy")
    centres, velocity = np.load(tmp_path / "seen.npy")
    np.testing.assert_allclose(centres, at_angle(CENTRES, 4.2 * SPEED), atol=0.01)
    np.testing.assert_allclose(velocity, field_of(pump / "rom/fields", "4.2", "U").internal, atol=1e-5)


def test_python_gives_what_is_written(pump):
    basis = foamrom.load_basis(pump)
    state = foamrom.load(pump).predict([4.2])[0]
    fields = basis.fields(state)
    written = pump / "rom/fields"
    np.testing.assert_allclose(fields["U"], field_of(written, "4.2", "U").internal, atol=1e-3)
    on_blades = fields["wallShearStress"][basis.faces["wallShearStress"]["blades"]]
    np.testing.assert_allclose(
        on_blades, field_of(written, "4.2", "wallShearStress").patches["blades"].values, atol=1e-3
    )
    centres = basis.to_pyvista(state).cell_centers().points
    np.testing.assert_allclose(centres, at_angle(CENTRES, 4.2 * SPEED), atol=0.01)
    true = field_of(pump, "4.2", "U").internal
    assert np.linalg.norm(basis.fields(basis.project(4.2))["U"] - true) < 0.02 * np.linalg.norm(true)


def test_a_start_has_the_angle_of_its_mesh_and_a_restart_keeps_to_it(pump, tmp_path):
    """The start is the solver's time 5 under another name, so that no speed tells its angle."""
    other = tmp_path / "other"
    for name, source in {"constant": "constant", "system": "system", "0.3": "5"}.items():
        shutil.copytree(pump / source, other / name)
    output = shutil.copytree(pump / "rom", tmp_path / "rom")
    options = {"modes": 16, "time": "2:", "fields": ["wallShearStress"], "output": output}
    foamrom.run(pump, "reconstruct", start=other / "0.3", end_time=0.7, **options)
    np.testing.assert_allclose(points_of(output / "fields/0.7"), points_of(pump / "5.4"), atol=1e-4)
    again = restarted(output / "fields", 0.5, 0.7, tmp_path / "again")
    last = time_names(again)[-1]
    np.testing.assert_allclose(points_of(again / last), points_of(pump / f"{float(last) + 4.7:g}"), atol=1e-4)
    (again / last).rename(again / "5.4")
    assert last == "0.7" and gap(again, pump, "5.4") < 0.02

    # A check starts at its run's angle too.
    assert foamrom.check(pump, output / "fields", **options | {"time": None})["rmsErrors"]["U"] < 0.01


def test_the_film_shows_the_blades_where_they_are(pump):
    film = load_result(pump / "rom/work/reconstruct", Pictures).film
    assert len(film.times) == 20 and np.ptp(film.times) == pytest.approx(2 * np.pi / SPEED, rel=0.1)
    x, y = np.meshgrid(*(np.linspace(*film.extent[k : k + 2], film.pixels.shape[2 - k // 2]) for k in (0, 2)))
    places = (x + 1j * y)[np.abs(np.hypot(x, y) - 0.75) < 0.1]
    for time, pixels in zip(film.times, film.pixels, strict=True):
        solid = places[pixels[np.abs(np.hypot(x, y) - 0.75) < 0.1] < 0]
        # Three blades, of which the first lies at 30° in the first mesh.
        assert abs(np.angle(np.sum(solid**3) * np.exp(-3j * (np.pi / 6 + SPEED * time)))) < 0.05
        # The interface's two polygons leave slivers between them.
        assert np.mean(pixels[np.abs(np.hypot(x, y) - 1) < 0.05] < 0) < 0.02


def test_the_grid_cannot_move(pump, tmp_path):
    with pytest.raises(FoamromError, match="its mesh moves"):
        foamrom.run(pump, "pod", space="cartesian", output=tmp_path / "rom")


def test_info_names_the_zone_and_its_terms(pump):
    about = foamrom.info(pump)
    assert "+ omega ((k x r).grad(U) - k x U)" in about["equations"][0] and not about["problems"]
    assert about["equations"][1] == (
        "rotor: moving mesh, from constant/dynamicMeshDict; omega = 6 rad/s about k = (0 0 1) through (0 0 0); "
        "slides along rotorAMI and statorAMI"
    )


@pytest.mark.mpi
def test_a_decomposed_result_under_a_new_speed_restarts(tmp_path):
    case = sliding_pump(tmp_path / "pump", end=3.4, omega=WANDERING)
    for name in time_names(case)[1:25]:
        shutil.rmtree(case / name)
    decompose(case, (2, 1, 1))
    (tmp_path / "speed.csv").write_text("time,rotor\n1,6\n1.2,6.6\n3,6.6\n")
    foamrom.run(case, "reconstruct", modes=16, inputs=tmp_path / "speed.csv", end_time=2)
    fields = case / "rom/fields"
    execute("reconstructPar", "-time", "2", cwd=fields)
    predicted = shutil.move(fields / "2", tmp_path / "2")
    for folder in fields.glob("processor*/[0-9]*"):
        if float(folder.name) > 1.61:
            shutil.rmtree(folder)
    with (fields / "system/controlDict").open("a") as controls:
        controls.write("endTime 2;\n")
    execute("pimpleFoam", "-parallel", ranks=2, cwd=fields)
    execute("reconstructPar", "-time", "2", cwd=fields)
    np.testing.assert_allclose(points_of(fields / "2"), points_of(predicted), atol=1e-9)
    # Two turns train a poor model, but the blades' velocity rests on the speed and the angle alone.
    ours, theirs = (FoamFieldFile(time / "U").boundary_field["blades"].value for time in (predicted, fields / "2"))
    assert np.linalg.norm(ours - theirs) < 0.03 * np.linalg.norm(theirs)


@pytest.mark.parametrize(("kind", "solver", "solved"), [("MRF", "pimpleFoam", "U"), ("SRF", "SRFPimpleFoam", "Urel")])
def test_a_rotating_frame_restarts(tmp_path, kind, solver, solved):
    inflow = "{ type sine; frequency 2; amplitude 0.3; scale 1; level -3; }"
    case = sliding_pump(tmp_path / "pump", end=4, omega=2.0, inflow=inflow, kind=kind)
    foamrom.run(case, "reconstruct", time="2.5:")
    fields = case / "rom/fields"
    assert all(gap(fields, case, "3.8", name) < 0.01 for name in ("U", "phi", solved))
    assert gap(restarted(fields, 3.8, 4, tmp_path / "again", solver), case, "4", solved) < 0.01
