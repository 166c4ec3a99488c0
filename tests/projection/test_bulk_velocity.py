"""The force that holds a mean velocity, against exact flows in a periodic channel."""

import numpy as np
import pytest
from support.spaces import box_case, cyclic_pair, local_mesh, mesh_space, orders, rms

from foamrom.discretisation.helmholtz import Helmholtz
from foamrom.equations.bulk_velocity import holding_means
from foamrom.equations.equation import State
from foamrom.equations.navier_stokes import Darcy, navier_stokes
from foamrom.model.polynomial import monomials
from foamrom.projection.assembly import galerkin_and_memory
from foamrom.projection.pressure import forms, pressure_tests

NU = 0.05
NOWHERE = np.empty(0, int)


def channel(folder, counts):
    return local_mesh(box_case(folder, (*counts, 1), **cyclic_pair("left", "right"), bottom="wall", top="wall"))


def along_x(*profiles):
    """As fields (points, 2, m)."""
    return np.stack([np.column_stack([profile, 0 * profile]) for profile in profiles], axis=2)


def poiseuille(mesh):
    """On 24 cells. The wall's half cell makes the discrete solution a little fuller than the parabola."""
    y = mesh.centres[:, 1]
    return np.where((y > 0) & (y < 1), 6 * y * (1 - y) + 1.5 / 24**2, 0.0)


def test_a_force_in_a_part_of_the_channel_keeps_up_a_poiseuille_flow_in_all_of_it(tmp_path):
    errors = []
    for cells in (16, 32):
        mesh = channel(tmp_path / str(cells), (cells, 24))
        space = mesh_space(mesh, ["bottom", "top"])
        flow = along_x(poiseuille(mesh))
        state = State.of_velocity(space, np.concatenate([flow, flow], axis=2))
        free = navier_stokes(space, pressure=Helmholtz(space, mesh, NOWHERE))
        held = holding_means(free, space, along_x(np.sin(np.pi * mesh.centres[: mesh.size, 0]) ** 2))
        braking, left = (equation.residual(state, {"U": flow}, {"nu": NU})["U"] for equation in (free, held))
        np.testing.assert_allclose(braking[:, 0], -12 * NU, rtol=1e-6)
        errors.append(rms(mesh, left) / (12 * NU))
    assert errors[-1] < 0.01 and orders(errors) > 1.8


@pytest.mark.parametrize("has_pressure", [False, True])
def test_the_memory_term_does_not_take_the_force_for_a_fine_scale(tmp_path, has_pressure):
    """About Poiseuille's flow, R is uniform. The mode has no bulk velocity, but friction on a uniform flow feeds it."""
    mesh = channel(tmp_path, (4, 24))
    y = mesh.centres[:, 1]
    space = mesh_space(mesh, ["bottom", "top"])
    mode = np.sin(np.pi * y) - 3 * np.sin(3 * np.pi * y)
    mode = np.where((y > 0) & (y < 1), mode - mode[: mesh.size].mean(), 0.0)
    state = State.of_velocity(space, along_x(poiseuille(mesh), mode / rms(mesh, mode[: mesh.size])))
    free = navier_stokes(space, pressure=Helmholtz(space, mesh, NOWHERE) if has_pressure else None)
    force = along_x(np.ones(mesh.size))
    # The same force twice is what a file that is left over would give.
    held = holding_means(free, space, np.concatenate([force, force], axis=2))
    without, with_force = (galerkin_and_memory(equation, state)[1].at({"nu": NU})[0, 0] for equation in (free, held))
    assert abs(without) > 0.1 and abs(with_force) < 1e-9


def test_the_pressure_rises_where_the_force_acts_and_falls_in_a_filter(tmp_path):
    """Without the force, the equation would find half of it."""
    mesh = channel(tmp_path, (256, 2))
    x = mesh.centres[:, 0] % 1
    space = mesh_space(mesh, [], ["bottom", "top"])
    state = State.of_velocity(space, along_x(np.ones(len(x)), np.cos(np.pi * mesh.centres[:, 1])))

    def rise(start, end):
        return np.clip((x - start) / (end - start), 0, 1)

    def cells(start, end):
        return ((x > start) & (x < end))[: mesh.size]

    exact = 30 * NU * 0.25 * (rise(0.0, 0.25) - rise(0.5, 0.75))
    exact -= exact[: mesh.size].mean()
    mode = exact / rms(mesh, exact[: mesh.size])
    terms = [Darcy(space, np.flatnonzero(cells(0.5, 0.75)), 30 * np.eye(2))]
    tests = pressure_tests(mesh, state, mode[:, None], NOWHERE, along_x(1.0 * cells(0.0, 0.25)))
    (size,) = monomials(np.zeros(1), 2) @ forms(terms, state, tests, {"nu": NU})
    assert size == pytest.approx(rms(mesh, exact[: mesh.size]), rel=0.01)
