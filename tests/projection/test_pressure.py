"""The projected Poisson equation alone, with no snapshot and no correction, against exact pressures."""

import numpy as np
import pytest
from support.flows import warp_plane
from support.spaces import box_case, local_mesh, mesh_space, orders, rms

from foamrom.equations.equation import State
from foamrom.equations.navier_stokes import Convection, Darcy, uniform_pressure
from foamrom.model.polynomial import monomials
from foamrom.projection.pressure import acceleration_forms, forms, pressure_tests

NU = 0.05


def orthonormal(mesh, fields):
    """Extended scalar fields (points, k), in their order."""
    return fields @ np.linalg.inv(np.linalg.qr(np.sqrt(mesh.volumes)[:, None] * fields[: mesh.size])[1])


def pressure(mesh, state, terms, modes, fixed, values):
    tests = pressure_tests(mesh, state, modes, mesh.ghosts_on(fixed))
    table = forms(terms, state, tests, {"nu": NU}) + acceleration_forms(state, tests)
    return modes[: mesh.size] @ (monomials(np.array(values), 2) @ table)


def vortices(folder, cells):
    """Two Taylor-Green cells of one wavelength in a closed box. Any mix of them solves the equations.

    Its pressure is -(|u|² + k² ψ²) / 2. Returns the mesh, the state, and the pressures of the three products.
    """
    mesh = local_mesh(box_case(folder / str(cells), (cells, cells, 1), move=warp_plane))
    x, y = np.pi * mesh.centres[:, :2].T
    waves = [(1, 2), (2, 1)]
    streams = [np.sin(m * x) * np.sin(n * y) for m, n in waves]
    flows = [np.column_stack([n * np.sin(m * x) * np.cos(n * y), -m * np.cos(m * x) * np.sin(n * y)]) for m, n in waves]
    products = [-(np.vecdot(flows[j], flows[k]) + 5 * streams[j] * streams[k]) / 2 for j, k in ((0, 0), (1, 1), (0, 1))]
    state = State.of_velocity(mesh_space(mesh), np.stack([0 * flows[0], *flows], axis=2))
    pressures = np.column_stack(products)
    return mesh, state, pressures - np.average(pressures[: mesh.size], axis=0, weights=mesh.volumes)


def test_the_pressure_of_vortices_in_a_closed_box_converges_to_the_exact_one(tmp_path):
    a, b = 0.7, -1.3
    errors = []
    for cells in (16, 32, 64):
        mesh, state, pressures = vortices(tmp_path, cells)
        space = state.bases["U"].space
        found = pressure(mesh, state, [Convection(space)], orthonormal(mesh, pressures), [], [a, b])
        exact = pressures[: mesh.size] @ [a * a, b * b, 2 * a * b]
        errors.append(rms(mesh, found - exact) / rms(mesh, exact))
    assert errors[-1] < 0.01 and (orders(errors) > 1.7).all()


def test_what_the_modes_of_the_pressure_do_not_hold_leaves_the_rest_alone(tmp_path):
    mesh, state, pressures = vortices(tmp_path, 48)
    # It mixes a long wave with a short one, which its gradient makes much more of.
    x, y = np.pi * mesh.centres[:, :2].T
    mode = orthonormal(mesh, (np.cos(2 * x) + 0.5 * np.cos(4 * y))[:, None])
    found = pressure(mesh, state, [Convection(state.bases["U"].space)], mode, [], [1.0, 0.0])
    nearest = mode[: mesh.size, 0] * (mesh.volumes @ (mode[:, 0] * pressures[:, 0])[: mesh.size])
    assert rms(mesh, found - nearest) < 0.02 * rms(mesh, nearest)


def test_a_level_that_no_patch_sets_is_left_out(tmp_path):
    mesh, state, pressures = vortices(tmp_path, 16)
    terms = [Convection(state.bases["U"].space)]
    with_level = np.column_stack([pressures, np.ones(len(pressures))])
    found = [pressure(mesh, state, terms, orthonormal(mesh, one), [], [1.0, 0.5]) for one in (pressures, with_level)]
    np.testing.assert_allclose(*found, atol=1e-5)


@pytest.mark.parametrize("speed, level, rate", [(0.0, 0.0, 2.0), (1.5, 0.0, 0.0), (0.0, -3.0, 0.0), (1.0, 2.0, -4.0)])
def test_a_plug_flow_needs_the_pressure_of_its_inertia_its_resistance_and_its_outlet(tmp_path, speed, level, rate):
    mesh = local_mesh(box_case(tmp_path, (12, 4, 1)))
    space = mesh_space(mesh, ["left"], ["top", "bottom"])
    x, y = mesh.centres[:, :2].T
    basis = np.zeros((len(x), 2, 4))
    basis[:, 0, 1] = 1.0
    basis[:, 0, 3] = np.cos(np.pi * y)
    state = State.of_velocity(space, basis, ("inlet", "outlet"))
    outlet = mesh.ghosts_on(["right"])
    cells = mesh.owners[mesh.boundary_faces][outlet]
    terms = [
        Convection(space),
        Darcy(space, np.arange(mesh.size), 30 * np.eye(2)),
        uniform_pressure(space, cells, mesh.areas[mesh.boundary_faces][outlet, :2], 1.0, ("outlet",)),
    ]
    modes = orthonormal(mesh, np.column_stack([x, x**0, x * y]))
    found = pressure(mesh, state, terms, modes, ["right"], [speed, level, rate, 0.0, 0.0])
    np.testing.assert_allclose(found, level + (rate + 30 * NU * speed) * (1 - x[: mesh.size]), atol=1e-9)
