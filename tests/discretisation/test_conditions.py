import numpy as np
import pytest
from support.flows import SIDES
from support.spaces import box_case, local_mesh

from foamrom.discretisation.finite_volume.conditions import classify, fixed_pressure
from foamrom.discretisation.finite_volume.gauss import unit_normals


@pytest.fixture
def mesh(tmp_path):
    return local_mesh(box_case(tmp_path, (4, 4, 1)))


def stored_flow(mesh):
    """The left side is steady, the right one copies its cells, and the other two slip."""
    in_cell = np.random.default_rng(0).normal(size=(mesh.halo.size, 3, 4))
    normals = unit_normals(mesh)[:, :, None]
    on_face = in_cell - normals * np.sum(normals * in_cell, axis=1, keepdims=True)
    left, right = mesh.ghosts_on(["left"]), mesh.ghosts_on(["right"])
    on_face[left], on_face[right] = in_cell[left] * [2, 0, 0, 0], in_cell[right]
    return np.array([on_face, in_cell])


def test_unknown_types_are_classified_from_their_values_with_a_note(mesh):
    found = classify(mesh, dict.fromkeys(SIDES, "myOwnCondition"), {}, stored_flow(mesh))
    assert np.array_equal(found.fixed, mesh.ghosts_on(["left"]))
    assert np.array_equal(found.slipping, mesh.ghosts_on(["top", "bottom"]))
    assert np.array_equal(fixed_pressure(mesh, {}, found), mesh.ghosts_on(["right"]))
    assert len(found.notes) == 4 and "myOwnCondition is taken as zero gradient" in found.notes[1]
    assert not found.unsteady


def test_inlet_outlet_is_fixed_on_the_faces_with_backflow(mesh):
    flow, right = stored_flow(mesh), mesh.ghosts_on(["right"])
    flow[0, right[0]] = 0.0
    found = classify(mesh, dict.fromkeys(SIDES, "slip") | {"right": "inletOutlet"}, {}, flow)
    assert found.fixed.tolist() == [right[0]] and np.array_equal(
        fixed_pressure(mesh, {"right": "fixedValue"}, found), right
    )
    assert not found.notes and not found.unsteady


def test_prescribed_values_that_vary_are_named(mesh):
    types = dict.fromkeys(SIDES, "slip") | {"left": "fixedValue", "top": "uniformFixedValue"}
    found = classify(mesh, types, {}, stored_flow(mesh))
    assert found.unsteady == ("top",) and not len(fixed_pressure(mesh, dict.fromkeys(SIDES, "zeroGradient"), found))


@pytest.mark.parametrize(("pressure", "unsteady"), [("zeroGradient", ("left",)), ("fixedValue", ())])
def test_values_that_vary_and_follow_no_cell_are_prescribed_unless_the_pressure_is(mesh, pressure, unsteady):
    flow = stored_flow(mesh)
    flow[0, mesh.ghosts_on(["left"]), :, 1] = 1.0
    assert classify(mesh, dict.fromkeys(SIDES, "myOwnCondition"), {"left": pressure}, flow).unsteady == unsteady


def test_a_wall_that_slips_in_part_keeps_its_share(mesh):
    flow, top = stored_flow(mesh), mesh.ghosts_on(["top"])
    flow[0, top] *= np.array([0.0, 0.2, 0.7, 1.0])[:, None, None]
    found = classify(mesh, dict.fromkeys(SIDES, "zeroGradient") | {"top": "partialSlip"}, {}, flow)
    assert found.fixed.tolist() == [top[0]] and found.slip_shares[found.slipping] == pytest.approx([0.2, 0.7, 1])
