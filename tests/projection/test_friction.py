"""Friction that is no polynomial, on arrays."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from support.flows import warp
from support.spaces import box_case, cyclic_pair, local_mesh, mesh_space, orders, rms

from foamrom.discretisation.finite_volume.gauss import strain_rates
from foamrom.equations.friction import QuadraticResponse, Strain, Zone, resistance_terms, stress_terms
from foamrom.equations.local_response import ResponseFit
from foamrom.equations.terms import Linear
from foamrom.openfoam.setup.viscosity import ViscosityLaw

CARREAU = ViscosityLaw("BirdCarreau", 1.0, {"nu0": 1.0, "nuInf": 0.01, "k": 0.2, "n": 0.4, "a": 2.0})
RESISTANCE = np.array([[2.0, 0.5], [0.5, 1.0]])


def fitted(values, weights):
    fit = ResponseFit(values.mean(axis=2))
    fit.add(values, weights)
    return fit.response()


def response_to(response, values):
    change = values - response.mean[..., None]
    return response.offset() + response.linear(values) + response.quadratic(change, change)


def viscous_terms(mesh, space, velocities, law=CARREAU):
    strain = Strain.on_mesh(space, mesh)
    viscosities = law.at(strain_rates(strain.gradients(velocities)))
    return stress_terms(strain, fitted(strain.arguments(velocities), viscosities))


def forchheimer_terms(zone, velocities):
    values = zone.arguments(velocities)
    return resistance_terms(zone, fitted(values, np.linalg.norm(values, axis=1)))


def force(terms, space, velocities):
    total = np.zeros((space.size, *velocities.shape[1:]))
    for term in terms:
        field = term.apply(*[velocities] * len(term.reads))
        if term.cells is None:
            total += field
        else:
            total[term.cells] += field / space.volumes[term.cells, None, None]
    return total


def vortex(x):
    x, y = 2 * np.pi * x[:, :2].T
    return np.column_stack([np.sin(x) * np.cos(y) + np.sin(y), -np.cos(x) * np.sin(y)])


def derivatives(function, x, step=1e-4):
    return np.stack([function(x + step * e) - function(x - step * e) for e in np.eye(3)[:2]], axis=1) / (2 * step)


def exact_stress(x):
    gradients = derivatives(vortex, x)
    strains = gradients + gradients.mT
    squared_rates = np.sum(strains**2, axis=(1, 2), keepdims=True) / 2
    return (0.01 + 0.99 * (1 + 0.04 * squared_rates) ** -0.3) * strains


def test_the_viscous_force_converges_at_second_order(tmp_path):
    errors = []
    for count in (32, 64):
        patches = cyclic_pair("left", "right") | cyclic_pair("bottom", "top")
        mesh = local_mesh(box_case(tmp_path / str(count), (count, count, 1), **patches))
        space = mesh_space(mesh, [])
        u = vortex(mesh.centres)[..., None]
        terms = viscous_terms(mesh, space, u * [0.99, 1.0, 1.01])
        exact = np.einsum("nkkc->nc", derivatives(exact_stress, mesh.centres[: mesh.size]))
        errors.append(rms(mesh, force(terms, space, u)[..., 0] - exact) / rms(mesh, exact))
    assert orders(errors)[0] == pytest.approx(2, abs=0.15) and errors[-1] < 0.01


def test_a_thinning_fluid_in_a_pipe_feels_a_uniform_force(tmp_path):
    """With ν = γ^(-1/2) and u = 1 - r³, the stress is -√3 r. The mesh is a wedge."""
    law = ViscosityLaw("powerLaw", 1.0, {"k": 1.0, "n": 0.5, "nuMin": 0.0, "nuMax": 1e3})

    def wedge(points):
        radii = 0.5 + points[:, 1] / 2
        angles = 0.04 * (points[:, 2] - 0.5)
        return np.column_stack([points[:, 0], radii * np.cos(angles), radii * np.sin(angles)])

    patches = cyclic_pair("left", "right") | {"back": "wedge", "front": "wedge"}
    mesh = local_mesh(box_case(tmp_path, (2, 20, 1), move=wedge, **patches))
    space = mesh_space(mesh, ["bottom", "top"])
    u = np.outer(1 - np.linalg.norm(mesh.centres[:, 1:], axis=1) ** 3, [1, 0, 0])[..., None]
    inner = np.abs(mesh.centres[: mesh.size, 1] - 0.75) < 0.2
    found = force(viscous_terms(mesh, space, u, law), space, u)[inner, :, 0]
    assert_allclose(found, np.outer(np.ones(len(found)), [-2 * np.sqrt(3), 0, 0]), atol=0.01)


@pytest.mark.parametrize("weight", [lambda size: size, lambda size: size**-0.7], ids=["Forchheimer", "power law"])
def test_the_response_errs_at_third_order_in_the_swing(weight):
    rng = np.random.default_rng(0)
    mean = rng.normal(size=(20, 4, 1))
    mean /= np.linalg.norm(mean, axis=1, keepdims=True)
    swings = rng.uniform(-1, 1, size=(20, 4, 400))
    errors = []
    for amplitude in (0.1, 0.05):
        values = mean + amplitude * swings
        weights = weight(np.linalg.norm(values, axis=1))
        response = fitted(values[..., :300], weights[:, :300])
        errors.append(np.linalg.norm((response_to(response, values) - weights[:, None] * values)[..., 300:]))
    assert orders(errors)[0] == pytest.approx(3, abs=0.15)


def test_forchheimer_is_exact_for_a_flow_that_keeps_its_direction(tmp_path):
    mesh = local_mesh(box_case(tmp_path, (5, 4, 1)))
    space = mesh_space(mesh)
    zone = Zone(space, np.arange(3, 12), RESISTANCE)
    shape = np.random.default_rng(0).normal(size=(len(mesh.centres), 2, 1))
    terms = forchheimer_terms(zone, shape * np.linspace(0.5, 1.5, 9))
    u = shape * [0.1, 3.0]
    exact = np.zeros((mesh.size, 2, 2))
    exact[3:12] = -RESISTANCE @ (np.linalg.norm(u, axis=1, keepdims=True) * u)[3:12]
    assert_allclose(force(terms, space, u), exact, atol=1e-3 * np.abs(exact).max())


@pytest.mark.parametrize("lowest", [-1.0, -0.2, 0.0, 0.7])
def test_the_stress_of_a_thinning_fluid_keeps_rising_beyond_the_training(lowest):
    values = np.linspace(lowest, 1, 50)[None, None]
    response = fitted(values, (1e-4 + values[:, 0] ** 2) ** -0.45)
    beyond = np.linspace(min(lowest, 0), 1 + (1 - lowest) / 2, 200)[None, None]
    assert np.diff(response_to(response, beyond)).min() > 0


def test_a_point_that_never_changes_has_a_constant_viscosity():
    values = np.array([[[1.0], [2.0]], [[0.0], [0.0]]]).repeat(5, axis=2)
    response = fitted(values, np.full((2, 5), 3.0))
    other = np.random.default_rng(0).normal(size=(2, 2, 4))
    assert_allclose(response_to(response, other), 3 * other, rtol=1e-6)


@pytest.fixture(scope="module")
def rough(tmp_path_factory):
    """All terms on a warped mesh with every kind of boundary, fitted to random fields."""
    mesh = local_mesh(box_case(tmp_path_factory.mktemp("box"), (9, 8, 8), move=warp, **cyclic_pair("back", "front")))
    space = mesh_space(mesh, ["left", "bottom"], ["top"])
    fields = np.random.default_rng(0).normal(size=(len(mesh.centres), 3, 7))
    velocities = fields[..., :1] + 0.3 * fields[..., 1:]
    zone = Zone(space, np.arange(20, 570), np.diag([1.0, 2.0, 3.0]) + np.eye(3, k=1))
    return space, fields, [*viscous_terms(mesh, space, velocities), *forchheimer_terms(zone, velocities)]


def test_the_linear_terms_have_their_transposes(rough):
    space, fields, terms = rough
    tests = np.random.default_rng(1).normal(size=(space.size, 3, 7))
    linear = [term for term in terms if isinstance(term, Linear) and term.cells is None]
    assert len(linear) == 3
    for term in linear:
        assert np.vdot(tests, term.apply(fields)) == pytest.approx(np.vdot(term.transposed(tests), fields), rel=1e-10)


def test_the_sums_over_pairs_are_those_of_the_fields(rough):
    _, fields, terms = rough
    tests = fields[..., 4:]
    products = [term for term in terms if isinstance(term, QuadraticResponse)]
    assert len(products) == 2
    for term in products:
        pairs = np.concatenate([term.apply(fields[..., [j]], fields) for j in range(7)], axis=2)
        expected = np.tensordot(tests[term.cells], pairs, ([0, 1], [0, 1]))
        assert_allclose(term.tested(fields, tests), expected, atol=1e-11 * np.abs(expected).max())
