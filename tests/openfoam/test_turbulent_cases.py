"""What LES cases have: meanVelocityForce in both forks, and random inlets."""

import numpy as np
import pytest
from support.flows import wave_case, waves, write_snapshot, write_text
from support.results import operator_gap, time_names

import foamrom
from foamrom.openfoam.case.directory import open_case
from foamrom.openfoam.setup.physics import inspect_physics
from foamrom.openfoam.setup.sources import HeldVelocity

FORCE = "drive {{ type meanVelocityForce; {} }}"
COM = "selectionMode all; fields (U); Ubar (2 0 0);"


def write_zone(case, cells):
    labels = f"{len(cells)}({' '.join(map(str, cells))})"
    text = f"1(fan {{ type cellZone; cellLabels List<label> {labels}; }})"
    write_text(case / "constant/polyMesh/cellZones", text, "regIOobject")


def physics_with(case, text, file="constant/fvOptions"):
    write_zone(wave_case(case, (6, 4, 1), snapshots=1), [3, 4])
    write_text(case / file, text)
    return inspect_physics(open_case(case))


@pytest.mark.parametrize(
    ("file", "text", "zones"),
    [
        ("constant/fvOptions", FORCE.format(COM), ()),
        ("system/fvOptions", FORCE.format(f"active on; meanVelocityForceCoeffs {{ {COM} }}"), ()),
        ("system/fvOptions", FORCE.format("selectionMode cellZone; cellZone fan; fields (U); Ubar (2 0 0);"), ("fan",)),
        ("system/fvConstraints", FORCE.format("select all; Ubar (2 0 0); relaxation 0.2;"), ()),
        ("system/fvConstraints", FORCE.format("cellZone all; U U; Ubar (200 0 0) [cm/s];"), ()),
        ("system/fvConstraints", "drive { type patchMeanVelocityForce; cellZone all; patch left; Ubar (2 0 0); }", ()),
    ],
)
def test_the_force_of_either_fork_is_read(tmp_path, file, text, zones):
    physics = physics_with(tmp_path, text, file)
    assert physics.held_velocities == (HeldVelocity("drive", zones, (2.0, 0.0, 0.0)),) and not physics.warnings


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        (COM.replace("(U)", "(U.air)"), "it does not act on U"),
        (COM.replace("(2 0 0)", "(0 0 0)"), "its Ubar has no direction"),
        (COM.replace("(2 0 0)", "table ((0 (1 0 0)) (1 (2 0 0)))"), "Ubar must be a vector"),
        (COM.replace("all", "cellZone; cellZone elsewhere"), "does not store its cells"),
    ],
)
def test_a_force_that_the_model_cannot_have_is_named_with_the_cause(tmp_path, settings, cause):
    physics = physics_with(tmp_path, FORCE.format(settings))
    assert not physics.held_velocities and "drive (meanVelocityForce), since" in physics.warnings[0]
    assert cause in physics.warnings[0]


def test_a_force_that_the_snapshots_do_not_bear_out_is_left_out(tmp_path):
    case = wave_case(tmp_path / "case")
    foamrom.run(case, "fit", modes=2, output=tmp_path / "without")
    write_text(case / "system/fvConstraints", FORCE.format("cellZone all; Ubar (1 0 0);"))
    summary = foamrom.run(case, "fit", modes=2)
    assert any("drive is to hold varies in the snapshots" in text for text in summary["warnings"])
    assert operator_gap(case / "rom", tmp_path / "without") == 0


def test_the_noise_of_a_random_inlet_with_two_faces_is_no_input(tmp_path):
    case = wave_case(tmp_path, (12, 2, 1), solid=None)
    mesh = open_case(case).read_mesh(0)
    random = np.random.default_rng(0)
    conditions = {"left": "turbulentInlet", "right": "zeroGradient", "bottom": "slip", "top": "slip"}
    for name in time_names(case):

        def gusty(x, t=float(name)):
            return waves(x, t, (0, 1)) + (x[:, :1] < 1e-9) * random.normal(0, 0.02, x.shape) * (1, 1, 0)

        write_snapshot(case, mesh, name, "U", gusty, conditions)
    info = foamrom.info(case)
    assert not info["inputs"] and not info["problems"]
    assert any("on patch left at random (turbulentInlet)" in text for text in info["warnings"])
