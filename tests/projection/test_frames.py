from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from support.flows import warp, warp_plane
from support.spaces import box_case, cyclic_pair, local_mesh, mesh_space, orders, rms

from foamrom.discretisation.cartesian.sampling import MeshSampling
from foamrom.discretisation.mesh.piece import rotation_about
from foamrom.equations.equation import Equation, State, TimeStepping
from foamrom.equations.face_convection import face_convection
from foamrom.equations.frames import Frame, turning_terms
from foamrom.equations.general_apg import GeneralApg
from foamrom.equations.navier_stokes import navier_stokes
from foamrom.model.polynomial import monomials
from foamrom.projection.assembly import galerkin_and_memory, galerkin_operator
from foamrom.workflow.preparation.case_frames import frame_convection, seal_walls

ORIGIN, Z = np.array([0.2, -0.3, 0.0]), np.array([0.0, 0.0, 1.0])
FORMS = ["paper", "linear", "linearUpwind"]


def whole_frame(mesh, speed, axis=Z, origin=ORIGIN, **options):
    return Frame(origin, axis, np.ones(len(mesh.centres), bool), speed, **options)


def equation_in(frame, mesh, space, form, basis, samples, age=0.0):
    terms = list(turning_terms(frame, space, frame.inside[: mesh.size], mesh.axes, age))
    if form == "paper":
        return navier_stokes(space, [*terms, *frame_convection([frame], space, mesh, MeshSampling(mesh))])
    return navier_stokes(space, terms, None, face_convection(mesh, space, form, basis, samples, 1, frames=[frame]))


def rate_of(u, frame, mesh, form, nu=0.0):
    space = mesh_space(mesh)
    u = u[:, list(mesh.axes), None]
    equation = equation_in(frame, mesh, space, form, u, np.ones((2, 1)))
    return equation.residual(State.of_velocity(space, np.dstack([u, u])), {"U": u}, {"nu": nu})["U"][..., 0]


def away_from_the_sides(mesh):
    return np.all(np.abs(mesh.centres[: mesh.size, list(mesh.axes)] - 0.5) < 0.26, axis=1)[:, None]


@pytest.mark.parametrize("form", FORMS)
def test_a_steady_flow_turns_backwards_in_a_frame(tmp_path, form):
    axis = np.array([1.0, 2.0, -2.0]) / 3

    def seen(positions, angle):
        rotation = rotation_about(axis, angle)
        return np.sin(2 * ((positions - ORIGIN) @ rotation.T)[:, [1, 2, 0]] + 0.4) @ rotation

    errors = []
    for count in (8, 16):
        mesh = local_mesh(box_case(tmp_path / str(count), (count,) * 3))
        rates = [rate_of(seen(mesh.centres, 0.0), whole_frame(mesh, speed, axis), mesh, form) for speed in (3.0, 0.0)]
        exact = 3.0 * (seen(mesh.centres, 1e-6) - seen(mesh.centres, -1e-6))[: mesh.size] / 2e-6
        errors.append(rms(mesh, (rates[0] - rates[1] - exact) * away_from_the_sides(mesh)))
    assert errors[1] < 0.002 * rms(mesh, exact)
    assert orders(errors)[0] > 1.8


def sector(points):
    radii, angles = 1 + points[:, 0], points[:, 1] * np.pi / 3
    return np.column_stack([radii * np.cos(angles), radii * np.sin(angles), points[:, 2]])


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("vortex", [0.0, 2.0], ids=["solid body", "Taylor-Couette"])
def test_a_circling_flow_needs_only_its_radial_pressure_in_any_frame(tmp_path, form, vortex):
    errors = []
    for count in (12, 24):
        sides = cyclic_pair("bottom", "top", transform="rotational", rotationAxis=[0, 0, 1], rotationCentre=[0, 0, 0])
        mesh = local_mesh(box_case(tmp_path / str(count), (count, count, 1), move=sector, **sides))
        arms = mesh.centres * [1, 1, 0]
        squares = np.vecdot(arms, arms)[:, None]
        spin = 1.5 + vortex / squares
        rate = rate_of(spin * np.cross(Z, arms), whole_frame(mesh, 4.0, origin=0 * Z), mesh, form, nu=0.1)
        is_inner = np.abs(np.sqrt(squares[: mesh.size]) - 1.5) < 0.25
        errors.append(rms(mesh, (rate - (spin**2 * arms)[: mesh.size, :2]) * is_inner))
    assert errors[1] < 0.01
    assert orders(errors)[0] > 1.8


def test_the_frames_flux_leaves_no_cell_of_its_zone_and_reaches_no_further_than_its_faces(tmp_path):
    mesh = local_mesh(box_case(tmp_path, (9, 8, 1), move=warp_plane))
    inside = mesh.centres[:, 0] < 0.5
    fluxes = replace(whole_frame(mesh, 1.0), inside=inside).fluxes(mesh)
    outflows = np.bincount(mesh.owners, fluxes, len(inside)) - np.bincount(mesh.neighbours, fluxes, len(inside))
    assert_allclose(outflows[: mesh.size][inside[: mesh.size]], 0, atol=1e-14)
    assert np.array_equal(fluxes != 0, inside[mesh.owners] | inside[mesh.neighbours])


def test_upwinding_damps_nothing_in_a_fluid_that_turns_with_the_frame_at_any_speed(tmp_path):
    mesh = local_mesh(box_case(tmp_path, (8, 8, 1)))
    space = mesh_space(mesh)
    frame = whole_frame(mesh, 2.0, input="rotor", lifting=1)
    motion = frame.motion(mesh)[:, :2]
    basis = np.dstack([2 * motion, motion, 0 * motion])
    samples = np.column_stack([np.ones(9), np.linspace(-3, 3, 9), np.ones(9)])
    carried = np.random.default_rng(0).normal(size=(len(motion), 1, 1))
    convection, damping, steady, driven = face_convection(mesh, space, "upwind", basis, samples, 1, "T", [frame])
    assert_allclose(damping.apply(carried), 0, atol=1e-12)
    relative = convection.apply(3.5 * motion[..., None], carried) + steady.apply(carried) + 1.5 * driven.apply(carried)
    assert_allclose(relative, 0, atol=1e-12)


def driven_state(tmp_path):
    mesh = local_mesh(box_case(tmp_path, (5, 4, 3), move=warp))
    space = mesh_space(mesh, ["left", "bottom"], ["top"])
    rng = np.random.default_rng(0)
    fields = rng.normal(size=(mesh.size, 3, 7))
    overlaps = np.einsum("n,nci,ncj->ij", mesh.volumes, fields[..., 2:], fields[..., 2:])
    fields[..., 2:] = fields[..., 2:] @ np.linalg.inv(np.linalg.cholesky(overlaps)).T
    frame = Frame(ORIGIN, np.array([0.6, 0.0, 0.8]), mesh.centres[:, 1] < 0.6, 2.0, "rotor", 1)
    return mesh, space, State.of_velocity(space, space.ghosts.extend(fields), ("rotor",)), frame, rng


@pytest.mark.parametrize("form", FORMS)
def test_the_projection_equals_the_general_apg_with_the_speed_as_an_input(tmp_path, form):
    mesh, space, state, frame, rng = driven_state(tmp_path)
    equation = equation_in(frame, mesh, space, form, state.bases["U"].fields, rng.normal(size=(20, 7)))
    equation = replace(equation, stepping=TimeStepping(0.02, 0.05))
    z = rng.normal(size=7)
    if form == "paper":
        length = rng.normal(size=(5, 5))
        galerkin, memory = (
            part.at({"nu": 0.1}) @ monomials(z, part.degree) for part in galerkin_and_memory(equation, state)
        )
        expected = GeneralApg(equation, state, {"nu": 0.1}, length).rhs(z)
        assert_allclose(galerkin + length @ memory, expected, rtol=1e-9)
    else:  # The balance of energy changes the products of states.
        linear = Equation(equation.terms[1:], stepping=equation.stepping)
        expected = GeneralApg(linear, state, {"nu": 0.1}, np.zeros((5, 5))).rhs(z)
        assert_allclose(galerkin_operator(linear, state).at({"nu": 0.1}) @ monomials(z, 2), expected, rtol=1e-9)


def test_nothing_passes_through_a_sealed_wall(tmp_path):
    mesh, _, state, frame, rng = driven_state(tmp_path)
    fields = state.bases["U"].fields
    wall = mesh.ghosts_on(["bottom"])
    seal_walls(fields, mesh, wall, [frame])
    factors = np.append(1.0, rng.normal(size=6))
    fluxes = np.vecdot(mesh.areas[mesh.boundary_faces][wall], fields[mesh.size + wall] @ factors)
    assert_allclose(fluxes, (2.0 + factors[1]) * frame.fluxes(mesh)[mesh.boundary_faces][wall], atol=1e-14)
