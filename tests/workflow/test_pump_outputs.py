"""Torque, power and the forces on walls that turn, against OpenFOAM's function objects and an exact flow."""

import re

import numpy as np
import pytest
from numpy.testing import assert_allclose
from support.flows import write_snapshot, write_text
from support.processes import execute
from support.sliding import ABOUT_Z, INTERVAL, SPEED, sliding_pump, write_zone
from support.spaces import local_mesh

from foamrom.discretisation.mesh.mesh_fields import read_extended
from foamrom.openfoam.case.directory import open_case
from foamrom.openfoam.setup.rotation import rotating_zones
from foamrom.views.report.curves import order_spectrum
from foamrom.workflow.postprocessing.forces import ForceFrame
from foamrom.workflow.postprocessing.output_maps import OutputMeter
from foamrom.workflow.postprocessing.rotors import find_rotor, rotational_symmetry
from foamrom.workflow.preparation.case_frames import frame_of
from foamrom.workflow.results import OutputPlan

LOADS = "type forces; libs (forces); rho rhoInf; rhoInf 1;"
CENTRE = [0.3, -0.2, 0.5]
FUNCTIONS = f"""functions {{
    both {{ {LOADS} patches (blades vanes); CofR (0.3 -0.2 0.5); }}
    impeller {{ {LOADS} patches (blades); CofR (0 0 0); }}
}}"""


def solved_pump(case, **options):
    sliding_pump(case, solve=False, **options)
    with (case / "system/controlDict").open("a") as controls:
        controls.write(FUNCTIONS)
    execute("pimpleFoam", cwd=case)
    return case


def their_loads(case, name):
    """At the snapshots, which are every fourth step."""
    tables = (next(case.glob(f"postProcessing/{name}/*/{kind}.dat")).read_text() for kind in ("force", "moment"))
    force, moment = (np.loadtxt(re.sub("[()]", " ", text).splitlines())[3::4].T for text in tables)
    return {"Fx": force[1], "Fy": force[2], "Mx": moment[1], "Mz": moment[3]}


def measured(path, nu, forces=None):
    """The zone as it is found from the last snapshot, and the outputs at all but the first."""
    case = open_case(path)
    mesh = local_mesh(path)
    (zone,) = rotating_zones(case)
    last = case.times[-1]
    velocity = read_extended(mesh, case, last, "U")
    rotor = find_rotor(zone, frame_of(zone, case, mesh), mesh, velocity, float(zone.speeds(last.value)))
    meter = OutputMeter(mesh, case, forces, OutputPlan(components={"U": 3, "p": 1}, rotors=[rotor]))
    return rotor, meter.curves([time for time in case.times if time.value], {"nu": nu})


@pytest.mark.openfoam
@pytest.mark.parametrize(("kind", "omega"), [("sliding", "table ((0 -4) (1 -9))"), ("MRF", SPEED)])
def test_the_loads_on_walls_that_turn_are_openfoams(tmp_path, kind, omega):
    case = solved_pump(tmp_path, end=0.4, kind=kind, omega=omega)
    rotor, ours = measured(case, 0.05, ForceFrame(0.0, 0.0, 0.0, CENTRE, [], [], [], ["blades", "vanes"], 0.0))
    assert (rotor.walls, rotor.blades) == (["blades"], 3 if kind == "sliding" else 0)
    impeller = their_loads(case, "impeller")
    speeds = SPEED if kind == "MRF" else -4 - 5 * INTERVAL * np.arange(1, 11)
    theirs = their_loads(case, "both") | {"rotor_Fx": impeller["Fx"], "rotor_Fy": impeller["Fy"]}
    theirs |= {"rotor_torque": -impeller["Mz"], "rotor_power": -impeller["Mz"] * speeds}
    # The blades' tips are one cell from the interface, which at rest is joined by other weights than OpenFOAM's.
    tolerance = 1e-8 if kind == "sliding" else 0.015
    for name, curve in theirs.items():
        assert_allclose(ours[name], curve, atol=tolerance * np.abs(curve).max(), err_msg=name)
    assert ours["rotor_power"][-1] > 0


def couette_torque(case, cells):
    """Of the exact flow between radii of 1 and 2, of which the inner turns at 3 rad/s."""
    corners = [(radius * x, radius * y) for radius in (1, 2) for x, y in ((1, 0), (0, 1), (-1, 0), (0, -1))]
    quarters = [(k, (k + 1) % 4) for k in range(4)]
    points = " ".join(f"({x} {y} {z})" for z in (0, 0.1) for x, y in corners)
    blocks = " ".join(
        f"hex ({a} {a + 4} {b + 4} {b} {a + 8} {a + 12} {b + 12} {b + 8}) ({cells} {cells} 1) simpleGrading (1 1 1)"
        for a, b in quarters
    )
    arcs = " ".join(
        f"arc {a + first} {b + first} ({radius * np.cos(middle)} {radius * np.sin(middle)} {z})"
        for (a, b), middle in zip(quarters, np.pi / 2 * (np.arange(4) + 0.5), strict=True)
        for first, radius, z in ((0, 1, 0), (4, 2, 0), (8, 1, 0.1), (12, 2, 0.1))
    )
    inner, outer = (" ".join(f"({a + k} {b + k} {b + k + 8} {a + k + 8})" for a, b in quarters) for k in (0, 4))
    walls = f"inner {{ type wall; faces ({inner}); }} outer {{ type wall; faces ({outer}); }}"
    write_text(
        case / "system/blockMeshDict", f"vertices ({points}); blocks ({blocks}); edges ({arcs}); boundary ({walls});"
    )
    write_text(case / "system/controlDict", "deltaT 1; writeInterval 1; writePrecision 12;")
    write_text(case / "constant/MRFProperties", f"gap {{ cellZone rotor; {ABOUT_Z} omega 3; }}")
    execute("blockMesh", cwd=case)
    write_zone(case, "rotor", range(4 * cells**2))

    def velocity(places):
        return np.cross((0, 0, 1), places) * (4 / np.sum(places[:, :2] ** 2, axis=1, keepdims=True) - 1)

    mesh = open_case(case).read_mesh(0)
    write_snapshot(case, mesh, 1, "U", velocity)
    write_snapshot(case, mesh, 1, "p", lambda places: 5 + places[:, 0] ** 2)
    rotor, ours = measured(case, 0.02)
    assert rotor.walls == ["inner"] and ours["rotor_power"] == pytest.approx(3 * ours["rotor_torque"])
    return ours["rotor_torque"][0]


@pytest.mark.openfoam
def test_the_torque_between_two_cylinders_converges_to_the_exact_one(tmp_path):
    exact = 4 * np.pi * 0.02 * 0.1 * 3 * 4 / (4 - 1)
    coarse, fine = (couette_torque(tmp_path / str(cells), cells) for cells in (8, 16))
    # The solver's gradient at a wall is of the first order.
    assert fine == pytest.approx(exact, rel=0.05) and 2 * fine - coarse == pytest.approx(exact, rel=0.005)


@pytest.mark.parametrize(
    ("blades", "splitters", "expected"), [(7, False, 7), (6, True, 6), (1, False, 0), (0, False, 0)]
)
def test_blades_are_counted_though_their_faces_differ(blades, splitters, expected):
    random = np.random.default_rng(0)
    starts = [(2 * np.pi * k / blades, 0.0) for k in range(blades)]
    starts += [(angle + np.pi / blades, 0.5) for angle, _ in starts if splitters]
    # A large hub, and swept blades. Each has faces of its own.
    angles = np.linspace(0, 2 * np.pi, 500, endpoint=False)
    places = [np.exp(1j * angles)]
    areas = [places[0]]
    for angle, first in starts:
        along = np.linspace(first, 1, random.integers(40, 60))
        curve = (1 + along) * np.exp(1j * (angle + 1.5 * along))
        places.append((curve[1:] + curve[:-1]) / 2)
        areas.append(1j * np.diff(curve))
    axis, across, up = np.linalg.qr(random.normal(size=(3, 3)))[0].T
    places, areas = (np.outer(part.real, across) + np.outer(part.imag, up) for part in map(np.hstack, (places, areas)))
    assert rotational_symmetry(places, areas, np.full(len(places), 0.05), axis) == expected


def test_a_peak_keeps_its_height_while_the_speed_changes():
    times = np.linspace(0, 8, 700)
    angles = 2 * np.pi * (times + 0.2 * np.sin(times))
    pressures = 40 + 3 * np.cos(5 * angles + 1) + 0.1 * np.sin(10 * angles)
    pressures[[3, 4]] = np.nan
    assert_allclose(order_spectrum(angles, pressures, np.array([2.5, 5, 7.5, 10])), [0, 3, 0, 0.1], atol=2e-3)
