"""Reading cases that rotate: the dictionaries of both forks, and what the real solver wrote."""

import re
import shutil

import numpy as np
import pytest
from support.flows import decompose, write_snapshot, write_text
from support.interfaces import stitched
from support.processes import execute
from support.results import field_of
from support.sliding import ABOUT_Z, SPEED, pump_mesh, sliding_pump

from foamrom.discretisation.mesh.local_mesh import load_local_mesh
from foamrom.discretisation.mesh.mesh_fields import read_at_patches, read_cells, read_extended
from foamrom.errors import FoamromError
from foamrom.openfoam.case.directory import open_case
from foamrom.openfoam.case.poly_mesh import mesh_geometry
from foamrom.openfoam.case.writing import _write_boundary
from foamrom.openfoam.setup.moved_mesh import _last_to_disagree, sliding_couples
from foamrom.openfoam.setup.physics import inspect_physics
from foamrom.openfoam.setup.rotation import rotating_zones
from foamrom.parallel.communicator import Communicator
from foamrom.workflow.preparation.cases import open_training_case, rotation_differences
from foamrom.workflow.preparation.snapshots import SnapshotReader

MOTION, MRF, SRF = "constant/dynamicMeshDict", "constant/MRFProperties", "constant/SRFProperties"
COM = "dynamicFvMesh dynamicMotionSolverFvMesh;"
TURNS = f"solidBodyMotionFunction rotatingMotion; {ABOUT_Z}"
ROTOR = f"{COM} motionSolver solidBody; cellZone rotor;"
RPM = np.pi / 30
RAMP = "table ((0 0) (0.2 9) (0.3 5) (100 5))"
ZONES = "2(rotor { cellLabels List<label> %d(%s); } stator { cellLabels List<label> %d(%s); })"


@pytest.fixture(scope="module")
def unsolved(tmp_path_factory):
    case = sliding_pump(tmp_path_factory.mktemp("unsolved"), solve=False)
    (case / MOTION).unlink()
    mesh, count = pump_mesh()
    lists = [part for cells in np.split(np.arange(mesh.cell_count), [count]) for part in (len(cells), str(cells)[1:-1])]
    write_text(case / "constant/polyMesh/cellZones", ZONES % tuple(lists))
    return case


@pytest.fixture
def case_with(unsolved, tmp_path):
    def build(files):
        case = shutil.copytree(unsolved, tmp_path / "case", dirs_exist_ok=True)
        for name, text in files.items():
            write_text(case / name, text)
        return open_case(case)

    return build


def turned(vectors, angle):
    """About z."""
    flat = (vectors[:, 0] + 1j * vectors[:, 1]) * np.exp(1j * angle)
    return np.column_stack([flat.real, flat.imag, vectors[:, 2]])


def opened(case):
    item = open_training_case(case, {}, Communicator())
    return item, load_local_mesh(item.case, Communicator())


def go_on(case, end, file=MOTION, old="", new=""):
    (case / file).write_text((case / file).read_text().replace(old, new))
    with (case / "system/controlDict").open("a") as controls:
        controls.write(f"endTime {end};\n")
    execute("pimpleFoam", cwd=case)


@pytest.mark.parametrize(
    ("file", "text", "speeds"),
    [
        (MOTION, f"{ROTOR} {TURNS} omega 7;", {"rotor": 7}),
        (
            MOTION,
            f"{COM} solver solidBody; solidBodyCoeffs {{ cellZone rotor; solidBodyMotionFunction rotatingMotion;"
            f"rotatingMotionCoeffs {{ {ABOUT_Z} omega constant -7; }} linearMotionCoeffs {{ velocity (1 0 0); }} }}",
            {"rotor": -7},
        ),
        (MOTION, f"{COM} motionSolver solidBody; {TURNS} omega 7;", {"frame": 7}),
        (
            MOTION,
            f"{COM} solver multiSolidBodyMotionSolver; multiSolidBodyMotionSolverCoeffs {{"
            f"rotor {{ {TURNS} omega 7; }} stator {{ {TURNS} omega -2; }} }}",
            {"rotor": 7, "stator": -2},
        ),
        (
            MOTION,
            f"mover {{ type motionSolver; motionSolver solidBody; select all; {TURNS} rpm 6; }}",
            {"frame": 6 * RPM},
        ),
        (
            MOTION,
            f"mover {{ type motionSolver; motionSolver solidBody; cellZone all; {TURNS} omega 6 [rpm]; }}",
            {"frame": 6 * RPM},
        ),
        (
            MOTION,
            "mover { type motionSolver; motionSolver motionSolverList; solvers {"
            f"a {{ motionSolver solidBody; cellZone stator; {TURNS} omega 1; }}"
            f'b {{ motionSolver solidBody; cellZone "rot.*"; {TURNS} rpm 6 [rpm]; }} }}; }}',
            {"stator": 1, "rotor": 6 * RPM},
        ),
        (
            MOTION,
            "mover { type list; a { type solidBody; cellZone rotor;"
            f"solidBodyMotionFunction {{ type rotatingMotion; {ABOUT_Z} omega 7; }} }} }}",
            {"rotor": 7},
        ),
        (MRF, f"a {{ cellZone rotor; {ABOUT_Z} omega 7; }} b {{ cellZone stator; active no; }}", {"rotor": 7}),
        (MRF, f"a {{ select all; cellZone rotor; {ABOUT_Z} rpm 6; }}", {"frame": 6 * RPM}),
    ],
)
def test_the_forms_of_both_forks(case_with, file, text, speeds):
    zones = rotating_zones(case_with({file: text}))
    assert [zone.name for zone in zones] == list(speeds)
    assert [zone.speeds(1.0) for zone in zones] == pytest.approx(list(speeds.values()))
    assert [zone.angles(3.0) for zone in zones] == pytest.approx([3 * speed for speed in speeds.values()])
    assert {zone.moves_mesh for zone in zones} == {file == MOTION}


@pytest.mark.parametrize(
    ("entry", "angle"),
    [
        ("omega table ((0 0) (1 4) (9 4));", 10),
        ("omega table ((1 2) (2 4));", 9),
        ("omega { type table; values ((0 0) (1 4)); outOfBounds repeat; }", 6),
        ("rpm table ((0 0) (3 60));", 90 * RPM),
        ("omega { type table; units ([ms] [rpm]); values ((0 0) (3000 60)); }", 90 * RPM),
        ("rpm { type table; units ([s] [rpm]); values ((0 0) (3 60)); }", 90 * RPM),
        ("omega table ([s] [rpm]) ((0 0) (3 60));", 90 * RPM),
        ("omega polynomial ((1 0) (3 2));", 30),
        ("omega { type sine; frequency 0.5; amplitude 2; scale 1; level 1; }", 3 + 4 / np.pi),
        ("rpm { type scale; scale { type linearRamp; start 0; duration 2; } value 60; }", 120 * RPM),
        ("omega { type scale; scale { type linearRamp; start 0; duration 2; } value 60 [rpm]; }", 120 * RPM),
    ],
)
def test_the_angle_is_the_integral_from_time_zero(case_with, entry, angle):
    (zone,) = rotating_zones(case_with({MOTION: f"{ROTOR} {TURNS} {entry}"}))
    assert zone.angles([2.5, 3.0])[1] == pytest.approx(angle, rel=1e-6)


@pytest.mark.parametrize(
    ("files", "cause"),
    [
        ({MOTION: f"{ROTOR} solidBodyMotionFunction oscillatingLinearMotion; omega 3;"}, "by oscillatingLinearMotion"),
        ({MOTION: f"{COM} motionSolver sixDoFRigidBodyMotion;"}, "by sixDoFRigidBodyMotion"),
        ({MOTION: "dynamicFvMesh dynamicOversetFvMesh; solver multiSolidBodyMotionSolver;"}, "by dynamicOverset"),
        ({MOTION: f"mover {{ type solidBody; {TURNS} omega 1; }} topoChanger {{ type refiner; }}"}, "by refiner"),
        ({MOTION: f"{ROTOR} {TURNS} omega {{ type coded; }}"}, "omega is a function of the type coded"),
        ({MOTION: f'{ROTOR} {TURNS} omega #calc "2*3";'}, "is code"),
        ({MOTION: f"{ROTOR} {TURNS} axis (0 0 0); omega 1;"}, "the axis is zero"),
        ({MOTION: f"{ROTOR} cellZone fan; {TURNS} omega 1;"}, "no cellZone fan"),
        ({MRF: f"a {{ cellZone {{ type box; }} {ABOUT_Z} omega 1; }}"}, "not given by the name of a cellZone"),
        ({MRF: f"a {{ cellZone rotor; {ABOUT_Z} }}"}, "omega is missing"),
        ({MOTION: f"{ROTOR} {TURNS} omega 1;", MRF: f"a {{ cellZone rotor; {ABOUT_Z} omega 1; }}"}, "the same cells"),
    ],
)
def test_what_is_refused_is_named(case_with, files, cause):
    (refusal,) = inspect_physics(case_with(files)).refusals
    assert cause in refusal and next(iter(files)) in refusal


def test_an_interface_that_covers_only_in_part_is_refused(case_with):
    case = case_with({MOTION: f"{ROTOR} {TURNS} omega 1;"})
    boundary = case.path / "constant/polyMesh/boundary"
    boundary.write_text(boundary.read_text().replace("cyclicAMI", "cyclicACMI"))
    assert "rotorAMI is of type cyclicACMI" in inspect_physics(case).refusals[0]


@pytest.mark.parametrize(
    ("solver", "file", "text"),
    [
        ("pisoFoam", MOTION, f"{ROTOR} {TURNS} omega 1;"),
        ("icoFoam", MRF, f"a {{ cellZone rotor; {ABOUT_Z} omega 1; }}"),
        ("pimpleFoam", SRF, f"SRFModel rpm; {ABOUT_Z} rpmCoeffs {{ rpm 1; }}"),
    ],
)
def test_a_file_that_the_solver_does_not_read_is_passed_over(case_with, solver, file, text):
    physics = inspect_physics(case_with({"system/controlDict": f"application {solver};", file: text}))
    assert not physics.rotating_zones and not physics.refusals
    assert physics.warnings == (f"{file} is passed over, as the case's solver does not read it.",)


def test_a_couple_slides_only_between_zones(case_with):
    def sides(files):
        return [[zone and zone.name for zone in one.zones] for one in sliding_couples(case_with(files))]

    assert sides({MRF: f"a {{ cellZone rotor; {ABOUT_Z} omega 1; }}"}) == []
    assert sides({MRF: "", MOTION: f"{COM} motionSolver solidBody; {TURNS} omega 1;"}) == []
    assert sides({MOTION: f"{ROTOR} cellZone stator; {TURNS} omega 1;"}) == [[None, "stator"]]
    case = case_with({MOTION: f"{ROTOR} {TURNS} omega 1;"})
    _write_boundary(case.path / "constant/polyMesh/boundary", stitched(pump_mesh()[0], "rotorAMI", "statorAMI").patches)
    (found,) = sliding_couples(case)
    assert found.couple.sides == ("rotorAMI", "statorAMI") and found.zones[0].name == "rotor" and not found.zones[1]


@pytest.mark.parametrize(
    ("change", "difference"),
    [
        ("omega 9; origin (0 0 5);", None),
        ("origin (0.01 0 0);", "another origin"),
        ("axis (0 0 -1);", "another axis"),
        ("cellZone stator;", "are stator (moving mesh), not rotor"),
    ],
)
def test_runs_share_all_but_their_speeds(case_with, change, difference):
    ours, theirs = (rotating_zones(case_with({MOTION: f"{ROTOR} {TURNS} omega 1; {text}"})) for text in ("", change))
    assert [difference in text for text in rotation_differences(ours, theirs)] == [True] * bool(difference)


def test_a_scalar_has_no_equation_across_a_sliding_interface(case_with):
    stated = {"T": {"D": 0.1}}
    case = case_with({MRF: f"a {{ cellZone rotor; {ABOUT_Z} omega 1; }}"})
    write_snapshot(case.path, pump_mesh()[0], 0, "T", lambda x: x[:, 0])
    assert [scalar.field for scalar in inspect_physics(case, stated).transport.scalars] == ["T"]
    physics = inspect_physics(case_with({MRF: "", MOTION: f"{ROTOR} {TURNS} omega 1;"}), stated)
    assert not physics.transport.scalars and physics.transport.regressed == ("T",)
    assert "no equation for T, since the mesh has a sliding interface" in physics.warnings[0]


@pytest.mark.parametrize("first_right", [0, 1, 2, 137, 498, 499, 500])
def test_the_last_wrong_time_is_found_among_a_few(first_right):
    """Every seventh is right by chance."""
    wrong = [k for k in range(first_right) if k % 7 != 2]
    assert _last_to_disagree(wrong.__contains__, range(500), 6) == (wrong[-1] if wrong else None)


def test_vectors_and_tensors_are_turned_back_on_every_path(case_with, tmp_path):
    """They are made from the position, and so are the same at every time in the rotor's own frame."""
    case = case_with({MOTION: f"{ROTOR} {TURNS} omega 0.7;"})
    whole, count = pump_mesh()
    centres = mesh_geometry(whole).cell_centres

    def moved(x):
        return np.where(np.hypot(x[:, 0], x[:, 1])[:, None] < 0.98, turned(x, 1.4), x)

    def outer(x):
        return (x[:, :, None] * np.cross([0, 0, 1], x)[:, None]).reshape(-1, 9)

    def symmetric(x):
        return x[:, [0, 0, 0, 1, 1, 2]] * x[:, [0, 1, 2, 1, 2, 2]]

    mesh = load_local_mesh(case, Communicator())
    blades = mesh.size + mesh.ghosts_on(["blades", "vanes"])
    write_snapshot(case.path, whole, 2, "p", lambda x: x[:, 0])
    for name, formula in {"U": np.copy, "R": symmetric, "G": outer}.items():
        write_snapshot(case.path, whole, 2, name, lambda x, formula=formula: formula(moved(x)))
        case = open_case(case.path)
        snapshot = case, case.times[-1]
        extended = read_extended(mesh, *snapshot, name)
        np.testing.assert_allclose(extended[: mesh.size], formula(centres), atol=1e-12)
        np.testing.assert_allclose(extended[blades], formula(mesh.centres[blades]), atol=1e-12)
        np.testing.assert_array_equal(read_at_patches(mesh, *snapshot, name)[blades], extended[blades])
        np.testing.assert_array_equal(read_cells(mesh, *snapshot, name, np.arange(count)), extended[:count])
        streamed = SnapshotReader(mesh, tmp_path).combined(name, [snapshot], np.ones((1, 1)))
        np.testing.assert_allclose(streamed[..., 0], extended, atol=1e-12)


@pytest.fixture(scope="module")
def ramped(tmp_path_factory):
    """With six digits."""
    return sliding_pump(tmp_path_factory.mktemp("ramped"), end=0.6, omega=RAMP, form="ascii")


@pytest.mark.openfoam
def test_the_solvers_fields_in_the_rotors_frame(ramped):
    item, mesh = opened(ramped)
    assert len(item.times) == 15 and not item.warnings
    np.testing.assert_array_equal(item.case.read_mesh(0).points, pump_mesh()[0].points)
    velocity = read_extended(mesh, item.case, item.times[-1], "U")
    blades = mesh.size + mesh.ghosts_on(["blades"])
    # The solver's wall lags by half a step, which is 0.025 rad.
    np.testing.assert_allclose(velocity[blades], np.cross([0, 0, 5], mesh.centres[blades]), atol=0.025 * 5)
    stored = field_of(ramped, "0.6", "U").internal
    count = pump_mesh()[1]
    np.testing.assert_allclose(velocity[:count], turned(stored[:count], -3.1), atol=1e-12)
    np.testing.assert_array_equal(velocity[count : mesh.size], stored[count:])
    interface = mesh.ghosts_on(["rotorAMI", "statorAMI"])
    behind = mesh.owners[mesh.boundary_faces][interface]
    for values in (velocity, read_extended(mesh, item.case, item.times[-1], "p")):
        assert len(interface) == 58 and np.array_equal(values[mesh.size + interface], values[behind])


@pytest.mark.openfoam
@pytest.mark.mpi
def test_a_decomposed_run_reads_as_the_serial_one(ramped, tmp_path):
    case = decompose(sliding_pump(tmp_path, end=0.12, omega=RAMP, solve=False), (2, 1, 1))
    execute("pimpleFoam", "-parallel", ranks=2, cwd=case)
    found = []
    for item, mesh in map(opened, (ramped, case)):
        order = np.lexsort(mesh.centres[: mesh.size].round(6).T)
        found.append(read_extended(mesh, item.case, item.times[2], "U")[order])
    assert item.case.subdomains == 2
    np.testing.assert_allclose(*found, atol=2e-3)


@pytest.mark.openfoam
def test_a_speed_that_was_edited_is_noticed(ramped, tmp_path):
    case = shutil.copytree(ramped, tmp_path / "case")
    go_on(case, 0.6, MOTION, RAMP, "5.1")
    with pytest.raises(FoamromError, match=r"At time 0.6, rotor stands at 177.6°, but omega in .* puts it at 175.3°"):
        opened(case)
    go_on(case, 0.8)
    item, _ = opened(case)
    assert item.times[0].name == "0.64" and "The times before 0.64 are left out" in item.warnings[0]


@pytest.mark.openfoam
def test_a_motion_that_was_switched_on_at_a_restart(tmp_path):
    case = sliding_pump(tmp_path, end=0.12, solve=False)
    go_on(case, 0.12, MOTION, "dynamicMotionSolverFvMesh", "staticFvMesh")
    go_on(case, 0.12, MOTION, "staticFvMesh", "dynamicMotionSolverFvMesh")
    with pytest.raises(FoamromError, match="rotor has not moved"):
        opened(case)
    go_on(case, 0.24)
    item, _ = opened(case)
    assert [time.name for time in item.times] == ["0.16", "0.2", "0.24"]


@pytest.mark.openfoam
def test_the_walls_of_an_mrf_zone_turn_and_its_flux_tells_the_speed(tmp_path):
    case = sliding_pump(tmp_path, end=0.2, kind="MRF")
    go_on(case, 0.4, MRF, f"omega {SPEED}", "omega 8")
    item, mesh = opened(case)
    assert item.times[0].name == "0.24" and re.search("phi shows rotor turning at (5.9|6)", item.warnings[0])
    blades, vanes = (mesh.size + mesh.ghosts_on([name]) for name in ("blades", "vanes"))
    velocity = read_at_patches(mesh, item.case, item.times[-1], "U")
    np.testing.assert_allclose(velocity[blades], np.cross([0, 0, 8], mesh.centres[blades]), atol=1e-12)
    assert not velocity[vanes].any()

    def on_blades(file, old, new):
        content = (case / file).read_bytes()
        (case / file).write_bytes(content.replace(old, new, 1))
        values = read_at_patches(mesh, open_case(case), item.times[-1], "U")[blades]
        (case / file).write_bytes(content)
        return values

    assert not on_blades(MRF, b"(inlet ", b'(inlet "bl.*" ').any()
    np.testing.assert_array_equal(on_blades("0.4/U", b"noSlip", b"MRFnoSlip"), velocity[blades])
    assert not on_blades("0.4/U", b"zeroGradient", b"MRFslip").any()


@pytest.mark.openfoam
def test_an_srf_case_has_the_solvers_absolute_velocity_without_its_file(tmp_path):
    case = sliding_pump(tmp_path, end=0.12, kind="SRF")
    stored = field_of(case, "0.12", "U")
    for file in case.glob("*/U"):
        file.unlink()
    item, mesh = opened(case)
    ours = mesh.pieces[0].subdomain.read(item.case, item.times[-1], "U", in_place=True)
    assert [zone.name for zone in item.rotating_zones] == ["frame"] and len(item.times) == 3
    np.testing.assert_allclose(ours.internal, stored.internal, atol=1e-12)
    for patch, kind in {"vanes": "noSlip", "inlet": "uniformNormalFixedValue", "outlet": "zeroGradient"}.items():
        assert ours.patches[patch].type == kind
        np.testing.assert_allclose(ours.patches[patch].values, stored.patches[patch].values, atol=1e-9)
    (case / SRF).unlink()
    with pytest.raises(FoamromError, match="has Urel but no U"):
        read_extended(mesh, open_case(case), item.times[-1], "U")


@pytest.mark.openfoam
@pytest.mark.parametrize(("cells", "name"), [("", "frame"), ("cellSet spun;", "spun")])
def test_a_whole_mesh_or_a_set_of_cells_turns(tmp_path, cells, name):
    case = sliding_pump(tmp_path, end=0.08, solve=False)
    labels = range(pump_mesh()[1])
    write_text(case / "constant/polyMesh/sets/spun", f"{len(labels)}({' '.join(map(str, labels))})", "cellSet")
    go_on(case, 0.08, MOTION, "cellZone rotor;", cells)
    item, mesh = opened(case)
    assert [zone.name for zone in item.rotating_zones] == [name] and bool(mesh.overlap_count) == (name == "frame")
    count = len(labels) if cells else mesh.size
    ours = read_extended(mesh, item.case, item.times[-1], "U")[:count]
    np.testing.assert_allclose(turned(ours, 0.08 * SPEED), field_of(case, "0.08", "U").internal[:count], atol=1e-12)


def test_a_zone_that_drags_its_neighbours_along_is_refused(case_with):
    files = {MOTION: f"{ROTOR} {TURNS} omega 1;", "constant/polyMesh/cellZones": "1(rotor { cellLabels 2(0 1); })"}
    with pytest.raises(FoamromError, match="shares faces with cells outside it"):
        opened(case_with(files).path)
