"""The scalars' terms, against exact solutions."""

from types import SimpleNamespace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from support.flows import warp_plane
from support.spaces import box_case, cyclic_pair, local_mesh, mesh_space, orders, rms

from foamrom.discretisation.cartesian.sampling import MeshSampling
from foamrom.equations.equation import BlockBasis, Equation, State
from foamrom.model.inputs import Input
from foamrom.model.polynomial import kronecker_form, monomials
from foamrom.model.variables import Block, Variables
from foamrom.openfoam.setup.schemes import ConvectionScheme
from foamrom.openfoam.setup.transport import Buoyancy, Scalar, ScalarSource, Transport
from foamrom.projection.assembly import galerkin_operator
from foamrom.projection.inner_products import tested as integrals
from foamrom.workflow.preparation.scalar_terms import buoyant_terms, carrying_terms, diffusing_terms, source_terms

PERIODIC = cyclic_pair("left", "right") | cyclic_pair("bottom", "top")


def state_of(space, velocities, scalars, inputs=(), joint=False):
    count = velocities.shape[2] - 1 - len(inputs)
    modes = scalars.shape[2] - 1 - len(inputs)
    flow = Block("U", "U", count)
    variables = Variables(modes, inputs, (Block("T", "T", modes),), flow)
    if joint:
        variables = Variables(modes, inputs, (flow, Block("T", "T", modes, "U")))
    return State(variables, {"U": BlockBasis(space, velocities, count), "T": BlockBasis(space, scalars, modes, 0.4)})


@pytest.mark.parametrize(
    ("scheme", "through_faces", "order"),
    [("linear", True, 2), ("linearUpwind", True, 2), ("upwind", True, 1), ("linearUpwind", False, 2)],
)
def test_the_equation_converges_to_that_of_a_wave_in_a_vortex(tmp_path, scheme, through_faces, order):
    source = ScalarSource("heater", (), strength=7.0, growth=-0.5, to_rate=0.1, is_absolute=True)
    scalar = Scalar("T", ConvectionScheme(scheme), 0.01, 1.5, 0.8, (source,))
    item = SimpleNamespace(transport=Transport((scalar,)))
    heater = Input("heater", "", "T", "W", 2.0, 0.0, 5.0)
    errors = []
    for count in (48, 96):
        mesh = local_mesh(box_case(tmp_path / str(count), (count, count, 1), move=lambda x: x * (1, 1, 4), **PERIODIC))
        space = mesh_space(mesh, [])
        x, y = 2 * np.pi * mesh.centres[:, :2].T
        u = np.column_stack([np.sin(x) * np.cos(y), -np.cos(x) * np.sin(y)])[..., None]
        wave = np.sin(x + 2 * y)
        nut = 0.02 + 0.01 * np.sin(x)
        state = state_of(space, np.tile(u, 2), np.tile(wave[:, None, None], 2))
        typical = np.array([[1.0, 0.0]] * 2) if through_faces else None
        terms = [
            *carrying_terms(scalar, space, mesh, MeshSampling(mesh), state.bases["U"], typical),
            *diffusing_terms(scalar, space, nut),
            *source_terms(item, scalar, space, mesh, MeshSampling(mesh), [heater]),
        ]
        fields = {"U": u, "T": wave[:, None, None]}
        found = Equation(terms).residual(state, fields, {"nu": 0.02, "heater": 1.0})["T"][:, 0, 0]
        slope = 2 * np.pi * np.cos(x + 2 * y)
        exact = -(u[:, 0, 0] + 2 * u[:, 1, 0]) * slope
        exact += -20 * np.pi**2 * (0.01 + 1.5 * 0.02 + 0.8 * nut) * wave + 0.8 * 0.02 * np.pi * np.cos(x) * slope
        exact += (0.1 * 3.0 - 0.5 * wave) / 4
        errors.append(rms(mesh, found - exact[: mesh.size]))
    assert orders(errors)[0] == pytest.approx(order, abs=0.15)


def test_buoyancy_and_its_boundary_pressure_converge_to_the_solvers_form(tmp_path):
    """Against a field that is free of divergence and leaves through one side, the two must equal β gh ∇T."""
    buoyancy = Buoyancy("T", (1.0, -9.0, 0.0), 0.003, 0.0, gh_reference=2.0)
    errors = []
    for count in (16, 32):
        mesh = local_mesh(box_case(tmp_path / str(count), (count, count, 1)))
        space = mesh_space(mesh)
        x, y = mesh.centres[:, :2].T
        # On the right its normal part has no gradient, as at an outlet.
        stream = np.sin(np.pi * x / 2)
        flow = [np.pi * stream * np.cos(np.pi * y), -np.pi / 2 * np.cos(np.pi * x / 2) * np.sin(np.pi * y)]
        tests = BlockBasis(space, np.column_stack(flow)[..., None], 1)
        scalar = (x * x + 3 * y)[:, None, None]
        terms = buoyant_terms(buoyancy, space, mesh, mesh.ghosts_on(["right"]))
        found = sum(integrals(tests, term.apply(scalar), term.cells).item() for term in terms)
        solvers = 0.003 * (x - 9 * y - 2) * (2 * x * flow[0] + 3 * flow[1])
        errors.append(abs(found / (mesh.volumes @ solvers[: mesh.size]) - 1))
    assert errors[1] < 5e-3 and orders(errors)[0] == pytest.approx(2, abs=0.3)


@pytest.mark.parametrize("through_faces", [True, False])
def test_a_passive_scalars_operator_is_the_projection_of_its_field(tmp_path, through_faces):
    mesh = local_mesh(box_case(tmp_path, (7, 6, 1), move=warp_plane))
    space = mesh_space(mesh)
    random = np.random.default_rng(0)
    rows = len(mesh.centres)
    state = state_of(space, random.normal(size=(rows, 2, 32)), random.normal(size=(rows, 1, 40)), ("wall",))
    scalar = Scalar("T", ConvectionScheme("linearUpwind"), 0.01, 1.5)
    typical = random.normal(size=(20, 32)) if through_faces else None
    terms = [*carrying_terms(scalar, space, mesh, MeshSampling(mesh), state.bases["U"], typical)]
    equation = Equation([*terms, *diffusing_terms(scalar, space, None)])
    values = random.normal(size=state.variables.count)
    residual = equation.residual(state, state.fields(np.append(1.0, values)), {"nu": 0.02})["T"]
    found = galerkin_operator(equation, state).at({"nu": 0.02}) @ monomials(values, 2)
    assert_allclose(found, 0.4 * integrals(state.bases["T"], residual)[:, 0], rtol=1e-9)


def test_products_of_joint_modes_make_no_energy_in_a_closed_box(tmp_path):
    mesh = local_mesh(box_case(tmp_path, (7, 6, 1), move=warp_plane))
    space = mesh_space(mesh)
    random = np.random.default_rng(0)
    velocities, scalars = (space.ghosts.extend(random.normal(size=(mesh.size, width, 9))) for width in (2, 1))
    state = state_of(space, velocities, scalars, joint=True)
    scalar = Scalar("T", ConvectionScheme("linearUpwind"))
    terms = carrying_terms(scalar, space, mesh, MeshSampling(mesh), state.bases["U"], random.normal(size=(20, 9)))
    quadratic = kronecker_form(galerkin_operator(Equation(terms), state).tables[0], 8, 2)[2]
    a = random.normal(size=8)
    products = quadratic @ np.kron(a, a)
    assert abs(a @ products) < 1e-12 * np.linalg.norm(products) and np.linalg.norm(products) > 1
