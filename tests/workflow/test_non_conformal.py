"""Real flows across patches whose faces do not match."""

import shutil

import numpy as np
import pytest
from support.duct import duct, from_time, table
from support.flows import box_mesh, decompose, new_case, waves, write_mesh, write_snapshot
from support.interfaces import ABOUT_Z, ami_pair, bent, sector, stitched, two_boxes
from support.processes import execute
from support.results import field_of
from support.spaces import cyclic_pair

import foamrom
from foamrom.errors import FoamromError

ROTATIONAL = {"transform": "rotational"} | ABOUT_Z
WALLS = {"bottom": "wall", "top": "wall"}


def block(centres):
    return np.all(np.abs(centres[:, :2] - (0.25, 0.4)) < (0.05, 0.1), axis=1)


def stretched(points):
    return points * (2, 1, 1)


def speed(time):
    return 1 + 0.1 * (np.sin(1.9 * time) + np.sin(3.1 * time + 1) + np.sin(4.3 * time + 0.1 * time**2))


def solve(case, mesh, inlet):
    """The times from 3 to 10 stay in the case, and those from 10 to 13 go to the one that is returned."""
    duct(case, 13, inlet, solve=False)
    write_mesh(mesh, case / "constant/polyMesh")
    coupled = "".join(f"{patch.name} {{ type {patch.type}; }} " for patch in mesh.patches if "cyclic" in patch.type)
    for file in case.glob("0/*"):
        file.write_text(file.read_text().replace('"(back|front)"', coupled + '"(back|front)"'))
    controls = case / "system/controlDict"
    controls.write_text(controls.read_text().split("functions")[0].replace("writeInterval 0.05", "writeInterval 0.1"))
    execute("pimpleFoam", cwd=case)
    later = from_time(shutil.copytree(case, case.with_name(f"{case.name}-later")), 10)
    for folder in from_time(case, 3).glob("[0-9]*"):
        if float(folder.name) > 10.01:
            shutil.rmtree(folder)
    return later


def errors(case, mesh, inlet):
    later = solve(case, mesh, inlet)
    foamrom.run(case, "fit", modes=10)
    found = foamrom.check(case, later)["rmsErrors"]
    return np.array([found["U"], found["p"]])


def gap(case, other, time, name):
    ours, theirs = (field_of(folder, time, name).internal for folder in (case, other))
    return np.linalg.norm(ours - theirs) / np.linalg.norm(theirs)


@pytest.mark.openfoam
def test_a_cut_duct_is_modelled_as_well_as_a_whole_one_and_the_solver_goes_on_from_the_model(tmp_path):
    inlet = f"type uniformFixedValue; uniformValue {table(speed, 13, '({} 0 0)')};"
    case = tmp_path / "cut"
    cut = errors(case, two_boxes((10, 10, 1), (10, 13, 1), stretched, block, **WALLS), inlet)
    whole = errors(tmp_path / "whole", box_mesh((20, 10, 1), stretched, block, **WALLS), inlet)
    assert np.all(cut < 1.25 * whole) and cut[0] < 0.1

    foamrom.run(case, "reconstruct", modes=10, end_time=9.0)
    fields = case / "rom/fields"
    assert (fields / "9/phi").exists()
    ours, theirs = (field_of(folder, "9", "U").patches["behind"].values for folder in (fields, case))
    np.testing.assert_allclose(ours, theirs, atol=0.01)
    execute("foamDictionary", "system/controlDict", "-entry", "endTime", "-set", "9.1", cwd=fields)
    execute("pimpleFoam", cwd=fields)
    assert gap(fields, case, "9.1", "U") < 0.005


@pytest.mark.openfoam
def test_a_sector_whose_sides_differ_is_modelled_as_well_as_one_whose_sides_match(tmp_path):
    inlet = (
        "type cylindricalInletVelocity; origin (0 0 0); axis (0 0 1); axialVelocity constant 0; "
        f"radialVelocity constant 0.5; rpm {table(lambda time: 6 * speed(time), 13)}; value uniform (0 0 0);"
    )
    counts = 12, 10, 1
    differing = errors(
        tmp_path / "ami", box_mesh(counts, sector, block, **ami_pair("bottom", "top", **ROTATIONAL)), inlet
    )
    matching = errors(
        tmp_path / "cyclic", box_mesh(counts, bent, block, **cyclic_pair("bottom", "top", **ROTATIONAL)), inlet
    )
    assert np.all(differing < 1.25 * matching)


def waves_on(case, mesh):
    new_case(case, mesh)
    conditions = dict.fromkeys(("bottom", "top", "before", "behind"), "slip") | {"right": "zeroGradient"}
    for time in np.round(0.055 * np.arange(1, 41), 6):
        write_snapshot(case, mesh, f"{time:g}", "U", lambda x, time=time: waves(x, time, (0, 1)), conditions)
    return case


@pytest.mark.openfoam
def test_a_decomposed_case_gives_the_same_fields_and_openfoam_joins_them(tmp_path):
    whole = waves_on(tmp_path / "whole", two_boxes((5, 6, 1), (5, 8, 1)))
    parts = decompose(shutil.copytree(whole, tmp_path / "parts"), (1, 3, 1))
    for case in (whole, parts):
        foamrom.run(case, "reconstruct", modes=4, model="galerkin", end_time=0.22)
    execute("reconstructPar", "-time", "0.22", cwd=parts / "rom/fields")
    for processor in parts.glob("rom/fields/processor*"):
        shutil.rmtree(processor)
    ours, theirs = (field_of(case / "rom/fields", "0.22", "U") for case in (parts, whole))
    np.testing.assert_allclose(ours.internal, theirs.internal, atol=1e-6)
    np.testing.assert_allclose(ours.patches["before"].values, theirs.patches["before"].values, atol=1e-6)


def test_stitched_patches_are_read_whatever_values_they_hold_and_written_without_any(tmp_path):
    case = waves_on(tmp_path, stitched(two_boxes((5, 6, 1), (5, 8, 1)), "before", "behind"))
    for file in case.glob("[0-9]*/U"):
        solvers = b"nonConformalCyclic; value nonuniform List<vector> 13(%b);" % np.ones(39).tobytes()
        file.write_bytes(file.read_bytes().replace(b"nonConformalCyclic;", solvers))
    options = {"modes": 4, "model": "galerkin", "end_time": 0.22}
    foamrom.run(case, "reconstruct", **options)
    written = field_of(case / "rom/fields", "0.22", "U").patches
    assert written["nonConformalCyclic_on_before"].entries == {"type": "nonConformalCyclic"}
    assert written["nonConformalError_on_behind"].entries == {"type": "nonConformalError"}
    assert written["before"].type == "slip" and not (case / "rom/fields/0.22/phi").exists()
    with pytest.raises(FoamromError, match="only the solver knows the faces of patch nonConformalCyclic_on_before"):
        foamrom.run(case, "reconstruct", fields=["phi"], **options)
