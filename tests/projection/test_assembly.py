from dataclasses import replace

import numpy as np
import pytest
from support.flows import warp, warp_plane
from support.spaces import box_case, cyclic_pair, local_mesh, mesh_space, orders

import foamrom
from foamrom.discretisation.poisson.helmholtz import Helmholtz
from foamrom.equations.darcy import Darcy
from foamrom.equations.eddy_viscosity import EddyViscosity
from foamrom.equations.equation import Equation
from foamrom.equations.general_apg import GeneralApg
from foamrom.equations.navier_stokes import Convection, driving_pressure, navier_stokes
from foamrom.equations.terms import Bilinear, Constant
from foamrom.equations.time_stepping import TimeStepping
from foamrom.equations.upwinding import Upwinding
from foamrom.model.monomials import monomials
from foamrom.model.variables import Variables
from foamrom.projection.assembly import assemble, galerkin_operator

NU = 0.03


def orthonormal(fields, volumes):
    """The mean as it is, and the modes by Gram-Schmidt."""
    overlaps = np.einsum("n,nci,ncj->ij", volumes, fields[:, :, 1:], fields[:, :, 1:])
    return np.dstack([fields[:, :, :1], fields[:, :, 1:] @ np.linalg.inv(np.linalg.cholesky(overlaps)).T])


def parts(operators, state, nu=NU):
    """The Galerkin part of da/dt, and the memory term before T."""
    powers = nu ** np.arange(3)
    return powers[:2] @ (operators.galerkin @ monomials(state, 2)), powers @ (operators.memory @ monomials(state, 3))


def assert_equals_general_apg(equation, basis, inputs=(), tolerance=1e-10):
    rng, r = np.random.default_rng(2), basis.shape[2] - 1 - len(inputs)
    variables = Variables(r, inputs)
    operators = assemble(equation, basis, variables)
    for parameters in ({"nu": NU, "spin": -2.0}, {"nu": 0.5, "spin": 0.3}):
        z, length = rng.normal(size=variables.count), rng.normal(size=(r, r))
        galerkin, memory = (
            term.at(parameters) @ monomials(z, term.degree) for term in (operators.galerkin_term, operators.memory_term)
        )
        for memory_length in (length, 0 * length):
            general = GeneralApg(equation, basis, variables, parameters, memory_length).rhs(z)
            assert np.abs(galerkin + memory_length @ memory - general).max() < tolerance * np.abs(general).max()


def further_terms(space, rng):
    d = space.gradient.weights.shape[1]
    zone = np.flatnonzero(rng.random(space.size) < 0.3)
    return [EddyViscosity(space, rng.random(space.gradient.width)), Darcy(space, zone, 100 * rng.normal(size=(d, d)))]


@pytest.mark.parametrize("shape", [(130, 140), (9, 8, 11)], ids=["2D", "3D"])
@pytest.mark.parametrize("further", [False, True])
def test_eapg_equals_the_general_apg_on_a_grid(shape, further):
    rng = np.random.default_rng(0)
    space = foamrom.grid_space(rng.random(shape) > 0.1, [0.1, 0.2, 0.15][: len(shape)])
    basis = orthonormal(rng.normal(size=(space.size, len(shape), 6)), space.volumes)
    assert_equals_general_apg(navier_stokes(space, further_terms(space, rng) * further), basis)


def random_basis(tmp_path, counts, move, fields):
    rng, periodic = np.random.default_rng(0), cyclic_pair("back", "front") if counts[2] > 1 else {}
    mesh = local_mesh(box_case(tmp_path, counts, move=move, **periodic))
    space = mesh_space(mesh, fixed=["left", "bottom"], slipping=["top"])
    basis = space.ghosts.extend(orthonormal(rng.normal(size=(mesh.size, len(mesh.axes), fields)), mesh.volumes))
    basis[mesh.size + space.ghosts.fixed, :, 0] = 1.0
    return rng, mesh, space, basis


@pytest.mark.parametrize(("counts", "move"), [((14, 12, 1), warp_plane), ((7, 6, 5), warp)], ids=["2D", "3D"])
@pytest.mark.parametrize("projecting", [False, True])
def test_eapg_equals_the_general_apg_on_a_mesh(tmp_path, counts, move, projecting):
    rng, mesh, space, basis = random_basis(tmp_path, counts, move, 11)
    terms, pressure = [Upwinding(mesh, space, basis[:, :, 0], "linearUpwind"), *further_terms(space, rng)], None
    if projecting:
        outlet = mesh.ghosts_on(["right"])
        pressure = Helmholtz(space, mesh, outlet)
        terms.append(driving_pressure(pressure, rng.normal(size=len(outlet))))
    assert_equals_general_apg(navier_stokes(space, terms, pressure), basis, tolerance=1e-6 if projecting else 1e-10)


class SpunConvection(Bilinear):
    """Not known to the compiled loops, and with a parameter of its own."""

    coefficient = ("spin",)

    def __init__(self, space):
        self.convection = Convection(space)

    def apply(self, first, second):
        return self.convection.apply(first, second)

    def transposed(self, about, fields):
        return self.convection.transposed(about, fields)


@pytest.mark.parametrize("alone", [False, True], ids=["beside convection", "in its place"])
def test_any_terms_parameters_and_inputs_are_projected(tmp_path, alone):
    rng, mesh, space, basis = random_basis(tmp_path, (6, 5, 4), warp, 6)
    basis[mesh.size + space.ghosts.fixed, :, 1] = 0.7
    forces = rng.normal(size=(2, space.size, 3, 1))
    terms = [SpunConvection(space), Constant(forces[0], ("spin", "nu"), "jet"), Constant(forces[1], (), "d(jet)/dt")]
    equation = navier_stokes(space, terms, Helmholtz(space, mesh, mesh.ghosts_on(["right"])))
    equation = replace(equation, terms=equation.terms[alone:], stepping=TimeStepping(0.02, 0.05))
    assert_equals_general_apg(equation, basis, ("jet",), 1e-6)


def test_many_modes_take_several_passes_and_batches_to_the_same_galerkin_part(tmp_path):
    rng, mesh, space, basis = random_basis(tmp_path, (6, 5, 4), warp, 53)
    terms = [Upwinding(mesh, space, basis[:, :, 0], "LUST"), *further_terms(space, rng)]
    equation, variables = replace(navier_stokes(space, terms), stepping=TimeStepping(0.02, 0.05)), Variables(52)
    z, table = rng.normal(size=52), galerkin_operator(equation, basis, variables).at({"nu": NU})
    general = GeneralApg(equation, basis, variables, {"nu": NU}, np.zeros((52, 52))).rhs(z)
    assert np.abs(table @ monomials(z, 2) - general).max() < 1e-10 * np.abs(general).max()


def test_the_general_apg_blows_up_at_the_bound_that_it_is_given():
    space = foamrom.grid_space(np.ones((5, 5)), 0.25)
    basis = np.dstack([np.zeros((25, 2)), np.tile([1.0, 0.0], (25, 1))])
    growth = Equation(space, [Darcy(space, np.arange(25), -np.eye(2))])
    run = GeneralApg(growth, basis, Variables(1), {"nu": 1.0}, np.zeros((1, 1))).run(np.arange(5.0), np.ones(1), 10.0)
    np.testing.assert_allclose(run.states[:, 0], [1, np.e, np.e**2, np.nan, np.nan], rtol=1e-6)
    assert run.blow_up_time == pytest.approx(np.log(10), abs=0.25)


def test_the_eddy_viscosity_term_is_the_divergence_of_its_stress():
    y, x = (part.ravel() for part in np.meshgrid(*[np.linspace(0, 1, 101)] * 2, indexing="ij"))
    space = foamrom.grid_space(np.ones((101, 101)), 0.01)
    mean, mode = np.column_stack([np.sin(x), 0 * x]), np.column_stack([1 + 0 * x, 0 * x])
    basis = np.dstack([mean, mode])
    added = assemble(Equation(space, [EddyViscosity(space, 1 + x**2 + y)]), basis, Variables(1)).galerkin
    # ∫ ∂x((1 + x² + y) cos x) over the square.
    assert added[0, 0, 0] == pytest.approx(2.5 * np.cos(1) - 1.5, abs=3e-4)


def analytic_fields(x, y):
    """A mean and two modes whose components are sin(k·x + phase), with all derivatives up to the fourth."""
    waves = np.random.default_rng(4).uniform(-2.5, 2.5, (3, 2, 3))

    def derivative(along_x, along_y):
        kx, ky, phase = waves
        angles = kx * x[:, None, None] + ky * y[:, None, None] + phase + np.pi / 2 * (along_x + along_y)
        return kx**along_x * ky**along_y * np.sin(angles)

    return derivative


def exact_parts(state):
    """By Gauss quadrature, with every derivative taken by hand. Also the modes' orthonormalising matrix."""
    nodes, weights = np.polynomial.legendre.leggauss(24)
    y, x = (part.ravel() for part in np.meshgrid(*[(nodes + 1) / 2] * 2, indexing="ij"))
    volumes, raw = np.outer(weights, weights).ravel() / 4, analytic_fields(x, y)
    mixing = np.eye(3)
    mixing[1:, 1:] = np.linalg.inv(np.linalg.cholesky(np.einsum("n,nci,ncj->ij", volumes, *[raw(0, 0)[..., 1:]] * 2))).T

    def modes(i, j):
        return (raw(i, j) @ mixing)[..., 1:]

    def u(i, j):
        return raw(i, j) @ mixing @ np.r_[1, state]

    def residual(i, j):
        """∂x^i ∂y^j R(u), by Leibniz's rule; i or j is 0."""
        total = NU * (u(i + 2, j) + u(i, j + 2))
        for k, binomial in enumerate([[1], [1, 1], [1, 2, 1]][i + j]):
            a, b = (k, 0) if i else (0, k)
            total -= binomial * (u(a, b)[:, :1] * u(i - a + 1, j - b) + u(a, b)[:, 1:] * u(i - a, j - b + 1))
        return total

    def project(field):
        return np.einsum("n,nci,nc->i", volumes, modes(0, 0), field)

    galerkin = project(residual(0, 0))
    f, fx, fy, fxx, fyy = (residual(*d) - modes(*d) @ galerkin for d in [(0, 0), (1, 0), (0, 1), (2, 0), (0, 2)])
    transport = f[:, :1] * u(1, 0) + f[:, 1:] * u(0, 1) + u(0, 0)[:, :1] * fx + u(0, 0)[:, 1:] * fy
    return galerkin, project(NU * (fxx + fyy) - transport), mixing


def test_operators_converge_at_second_order_to_those_of_an_analytic_flow():
    state, errors = np.array([0.7, -0.4]), []
    *exact, mixing = exact_parts(state)
    for count in (32, 64, 128):
        y, x = (part.ravel() for part in np.meshgrid(*[np.linspace(0, 1, count + 1)] * 2, indexing="ij"))
        space = foamrom.grid_space(np.ones((count + 1, count + 1)), 1 / count)
        ours = parts(foamrom.assemble(space, analytic_fields(x, y)(0, 0) @ mixing), state)
        errors.append([np.linalg.norm(a - b) / np.linalg.norm(b) for a, b in zip(ours, exact, strict=True)])
    assert np.all(orders(errors) > 1.8) and max(errors[-1]) < 2e-3
