from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from support.flows import warp, warp_plane
from support.spaces import box_case, cyclic_pair, local_mesh, mesh_space, orders, rms

from foamrom.discretisation.finite_volume.fluxes import Continuity
from foamrom.discretisation.helmholtz import Helmholtz
from foamrom.equations.equation import Equation, State, TimeStepping
from foamrom.equations.face_convection import face_convection
from foamrom.equations.navier_stokes import navier_stokes
from foamrom.model.polynomial import kronecker_form, monomials
from foamrom.projection.assembly import galerkin_operator, project

SCHEMES = ["linear", "linearUpwind", "LUST", "upwind"]


def convected(mesh, space, scheme, u):
    """With the damping fitted to this very field."""
    convection, *damping = face_convection(mesh, space, scheme, u, np.ones((2, 1)), 1)
    return convection.apply(u, u) + sum(term.apply(u) for term in damping)


def random_state(mesh, space, modes):
    fields = np.random.default_rng(0).normal(size=(mesh.size, len(mesh.axes), 1 + modes))
    overlaps = np.einsum("n,nci,ncj->ij", mesh.volumes, fields[..., 1:], fields[..., 1:])
    fields[..., 1:] = fields[..., 1:] @ np.linalg.inv(np.linalg.cholesky(overlaps)).T
    samples = np.random.default_rng(1).normal(size=(50, 1 + modes)) * 0.7 ** np.arange(1 + modes)
    return State.of_velocity(space, space.ghosts.extend(fields)), samples


@pytest.mark.parametrize(("scheme", "order"), [("linear", 2), ("linearUpwind", 2), ("upwind", 1)])
def test_it_converges_to_the_convection_of_a_vortex(tmp_path, scheme, order):
    errors = []
    for count in (24, 48):
        patches = cyclic_pair("left", "right") | cyclic_pair("bottom", "top")
        mesh = local_mesh(box_case(tmp_path / str(count), (count, count, 1), **patches))
        x, y = 2 * np.pi * mesh.centres[:, :2].T
        u = np.column_stack([np.sin(x) * np.cos(y), -np.cos(x) * np.sin(y)])[..., None]
        exact = -np.pi * np.column_stack([np.sin(2 * x), np.sin(2 * y)])[: mesh.size, :, None]
        errors.append(rms(mesh, convected(mesh, mesh_space(mesh, []), scheme, u) - exact))
    assert orders(errors)[0] == pytest.approx(order, abs=0.15)


def test_a_steady_flux_takes_the_value_extrapolated_from_upstream(tmp_path):
    mesh = local_mesh(box_case(tmp_path, (5, 4, 3), move=warp))
    space = mesh_space(mesh)
    u = np.random.default_rng(0).normal(size=(len(mesh.centres), 3, 1))
    slopes = space.gradient.apply(u)[..., 0]
    expected = np.zeros((len(u), 3))
    for own, other, area, centre in zip(mesh.owners, mesh.neighbours, mesh.areas, mesh.face_centres, strict=True):
        share = area @ (mesh.centres[other] - centre) / (area @ (mesh.centres[other] - mesh.centres[own]))
        flux = area @ (share * u[own, :, 0] + (1 - share) * u[other, :, 0])
        upstream = own if flux > 0 else other
        value = u[other, :, 0]
        if other < mesh.size:
            value = u[upstream, :, 0] + (centre - mesh.centres[upstream]) @ slopes[upstream]
        expected[own] -= flux * (value - u[own, :, 0])
        expected[other] += flux * (value - u[other, :, 0])
    found = convected(mesh, space, "linearUpwind", u)[..., 0] * mesh.volumes[:, None]
    assert_allclose(found, expected[: mesh.size], atol=1e-8)


@pytest.mark.parametrize(
    ("scheme", "modes", "tolerance"), [*((scheme, 40, 1e-11) for scheme in SCHEMES), ("linearUpwind", 70, 1e-6)]
)
def test_its_projection_is_that_of_its_field(tmp_path, monkeypatch, scheme, modes, tolerance):
    # Two threads, with a batch of cells each.
    monkeypatch.setenv("OMP_NUM_THREADS", "2")
    monkeypatch.setattr("foamrom.equations.terms._BATCH_VALUES", 1)
    mesh = local_mesh(box_case(tmp_path, (7, 6, 5), move=warp, **cyclic_pair("back", "front")))
    space = mesh_space(mesh, ["left", "bottom"], ["top"])
    state, samples = random_state(mesh, space, modes)
    basis = state.bases["U"]
    terms = face_convection(mesh, space, scheme, basis.fields, samples, modes)
    a = np.random.default_rng(2).normal(size=modes)
    field = Equation(terms).residual(state, state.fields(np.append(1.0, a)), {})["U"][..., 0]
    expected = np.einsum("n,nci,nc->i", mesh.volumes, basis.modes[: mesh.size], field)
    found = project(terms, state, basis).at({}) @ monomials(a, 2)
    assert_allclose(found, expected, rtol=0, atol=tolerance * np.abs(expected).max())


@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.parametrize("outlet", [[], ["right"]], ids=["closed", "open"])
def test_the_states_make_no_energy_but_what_they_carry_across_the_boundary(tmp_path, scheme, outlet):
    mesh = local_mesh(box_case(tmp_path, (9, 8, 1), move=warp_plane))
    space = mesh_space(mesh, {"left", "right", "bottom", "top"} - set(outlet))
    state, samples = random_state(mesh, space, 12)
    basis = state.bases["U"]
    ghosts = mesh.ghosts_on(outlet)
    terms = face_convection(mesh, space, scheme, basis.fields, samples, 12)
    equation = replace(navier_stokes(space, (), Helmholtz(space, mesh, ghosts), terms), stepping=TimeStepping(0.1, 0.2))
    raw, kept = (
        kronecker_form(term.at({"nu": 0.3}), 12, 2)[2]
        for term in (project(terms, state, basis), galerkin_operator(equation, state))
    )
    a = np.random.default_rng(2).normal(size=12)
    u = basis.modes[mesh.size + ghosts] @ a
    carried = -np.vecdot(mesh.areas[mesh.boundary_faces][ghosts, :2], u) @ np.vecdot(u, u) / 2
    assert a @ kept @ np.kron(a, a) == pytest.approx(carried, abs=1e-9)
    assert abs(a @ raw @ np.kron(a, a) - carried) > 0.1


def test_with_continuity_convection_only_moves_momentum_about(tmp_path):
    """In a closed box, whatever the divergence of the cells' velocities."""
    mesh = local_mesh(box_case(tmp_path, (9, 8, 1), move=warp_plane))
    space = mesh_space(mesh, ["left", "right", "bottom", "top"])
    state, samples = random_state(mesh, space, 12)
    fields = state.bases["U"].fields
    totals = []
    for continuity in (None, Continuity(mesh, np.empty(0, int))):
        (term,) = face_convection(mesh, space, "linear", fields, samples, 12, continuity=continuity)
        totals.append(np.abs(np.tensordot(mesh.volumes, term.apply(fields, fields), 1)).max())
    assert totals[1] < 1e-6 * totals[0]


def test_a_mode_that_is_a_gradient_dies_away_and_a_vortex_does_not(tmp_path):
    mesh = local_mesh(box_case(tmp_path, (24, 24, 1), **cyclic_pair("left", "right"), **cyclic_pair("bottom", "top")))
    space = mesh_space(mesh, [])
    fields = np.zeros((len(mesh.centres), 2, 3))
    fields[:, 0, 1:] = np.sqrt(2) * np.sin(2 * np.pi * mesh.centres[:, :2])
    pressure = Helmholtz(space, mesh, np.empty(0, int))
    equation = replace(navier_stokes(space, (), pressure), relaxation=50.0)
    table = galerkin_operator(equation, State.of_velocity(space, fields)).at({"nu": 0.0})
    assert_allclose(table[:, 1:3], [[-50, 0], [0, 0]], atol=1)
