"""The term that hands the velocity across a sliding interface, and the model that has it."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from support.flows import new_case, write_text
from support.sliding import ABOUT_Z, pump_mesh, write_zone
from support.spaces import local_mesh, mesh_space

from foamrom.equations.equation import BlockBasis, State
from foamrom.errors import FoamromError
from foamrom.model.operators import Assembled
from foamrom.model.polynomial import Polynomial, monomial_count, monomials
from foamrom.model.sliding import Handover
from foamrom.model.steppers import Stepping, System, integrate
from foamrom.model.variables import Shaft, Variables
from foamrom.projection.assembly import polynomial_of
from foamrom.projection.handover import Crossing, Sliding, projected_handover, turning

Z = np.array([0.0, 0.0, 1.0])
ROTOR = Shaft("rotor", 6.0, 1e-3)
NU = 0.01


def ring_mesh(folder, count):
    mesh, cells = pump_mesh((count // 6, count), (count // 6, count + 4))
    new_case(folder, mesh)
    write_zone(folder, "rotor", range(cells))
    motion = "dynamicFvMesh dynamicMotionSolverFvMesh; motionSolver solidBody; cellZone rotor;"
    motion += f"solidBodyMotionFunction rotatingMotion; {ABOUT_Z} omega 6;"
    write_text(folder / "constant/dynamicMeshDict", motion)
    return local_mesh(folder)


def wave(points):
    return np.column_stack([np.sin(2 * points[:, 1] + 0.3), np.cos(points[:, 0] - points[:, 1])])


def turned(vectors, angle):
    return vectors[:, :2] @ np.array([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]])


def handed_over(mesh, axis=Z):
    """A source, with a wave in the rotor and one in the stator as modes. Each tests its own zone."""
    points = mesh.centres[:, :2]
    in_rotor = np.linalg.norm(points, axis=1, keepdims=True) < 1
    source = points / np.sum(points**2, axis=1, keepdims=True)
    fields = np.dstack([source, 0 * source, 0 * source, wave(points) * in_rotor, wave(points) * ~in_rotor])
    variables = Variables(4, shafts=(ROTOR,))
    state = State(variables, {"U": BlockBasis(mesh_space(mesh), fields, 4)})
    random = np.random.default_rng(0)
    states = variables.with_angles(0.01 * random.normal(size=(200, 4)), random.uniform(0, 7, (200, 1)))
    ((rotor, stator),) = mesh.interfaces.sliding
    crossings = [Crossing(rotor, stator, 0 * Z, axis, -np.ones(1)), Crossing(stator, rotor, 0 * Z, axis, np.ones(1))]
    sliding = Sliding(mesh, crossings, np.full(mesh.size, NU), monomials(states, 1), np.array([0.1]))
    own, handover = projected_handover(sliding, state, state.bases["U"])
    assembled = Assembled(polynomial_of(variables, 4, [own]), None, handover=handover)
    return variables, assembled.operators(4).slope({}, np.zeros((4, 4)))


def test_each_side_takes_up_what_the_other_has_at_that_angle(tmp_path):
    around = np.linspace(0, 2 * np.pi, 400, endpoint=False)
    circle = np.column_stack([np.cos(around), np.sin(around)])
    errors = []
    for count in (30, 60):
        variables, slope = handed_over(ring_mesh(tmp_path / str(count), count))
        conductance = NU * 2 * count / 6
        misses = []
        for angle in (0.0, 0.83, -2.9):
            # The states' own part, without the source's.
            rates = slope(variables.with_angles([[0, 0, 1.0, 0.5], [0, 0, 0, 0]], np.full((2, 1), angle)))
            in_stator = turned(wave(turned(circle, -angle)), angle) - 0.5 * wave(circle)
            in_rotor = 0.5 * turned(wave(turned(circle, angle)), -angle) - wave(circle)
            # The flux of 1 enters the stator alone. The mesh is 0.1 deep.
            jumps = conductance * in_rotor, (1 + conductance) * in_stator
            exact = [0.2 * np.pi * np.mean(np.vecdot(wave(circle), jump)) for jump in jumps]
            misses.append(np.linalg.norm((rates[0] - rates[1])[2:] - exact) / np.linalg.norm(exact))
        errors.append(max(misses))
    assert errors[1] < 0.1 and errors[1] < 0.6 * errors[0]


def test_an_interface_that_does_not_go_round_the_axis_is_refused(tmp_path):
    with pytest.raises(FoamromError, match="rotorAMI and statorAMI part as the mesh turns"):
        handed_over(ring_mesh(tmp_path, 30), np.array([1.0, 0.0, 0.0]))


def random_model(modes=9, fine=3, traces=5):
    """Two shafts, of which the second has its speed as an input."""
    random = np.random.default_rng(1)
    variables = Variables(modes + fine, ("inlet", "outer"), shafts=(ROTOR, Shaft("outer", -2.0, 1e-3)))
    rows = variables.modes
    table = random.normal(size=(1, rows, monomial_count(variables.count, 2)))
    table[:, :4] = 0.0
    whole = polynomial_of(variables, rows, [*Polynomial(variables, 2, ((),), table).parts(), *turning(variables)])
    phases = np.linspace(0, 2 * np.pi, 200, endpoint=False)[:, None] * np.arange(1, traces + 1)[:, None, None]
    amplitudes, shifts = random.normal(size=(2, traces, 1, 1 + variables.count))
    senses = random.integers(-1, 2, (traces, 2)).astype(float)
    columns = random.normal(size=(rows, 3 * traces)) * (np.arange(rows) >= 4)[:, None]
    handover = Handover(amplitudes * np.cos(phases + shifts), senses, columns)

    def exact(values):
        z = np.r_[1, values, np.zeros(fine)]
        angles = np.arange(1, traces + 1) * (senses @ variables.angles(values[4:]))
        seen = (amplitudes[:, 0] * np.cos(angles[:, None] + shifts[:, 0])) @ z
        return whole.tables[0] @ monomials(z[1:], 2) + columns @ np.outer(z[:3], seen).ravel()

    operators = Assembled(whole, None, handover=handover).operators(modes)
    values = random.normal(size=operators.variables.count)
    values[4:] = variables.with_angles(values[4:], np.array([2.0, -0.7]))
    return operators, exact, values


@pytest.mark.parametrize(("rtol", "runs"), [(1e-8, 1), (1e-4, 1), (1e-4, 10**6)], ids=["double", "folded", "single"])
def test_every_form_of_the_slope_has_the_traces_in_the_states_and_in_the_fine_modes(rtol, runs):
    operators, exact, values = random_model()
    both = exact(values)
    coupling = (operators.coupling_term.at({}) @ np.r_[1, values]).reshape(9, 3)
    expected = both[:9] + 0.3 * coupling @ both[9:]
    found = operators.slope({}, 0.3 * np.eye(9)).system(rtol, runs).slope(values[None])[0]
    assert_allclose(found, expected, atol=1e-4 * np.abs(expected).max())


def test_the_jacobian_has_the_angles():
    operators, _, values = random_model()
    slope = operators.slope({}, 0.3 * np.eye(9))
    steps = np.diag(np.r_[np.zeros(4), np.full(4, 1e-9), np.full(5, 1e-6)])[4:]
    differences = (slope(values + steps) - slope(values - steps)).T / (2 * steps.sum(axis=1))
    found = slope.jacobians(values)
    assert_allclose(found, differences, atol=1e-5 * np.abs(differences).max(axis=0).min(), rtol=1e-4)


def test_an_angle_is_the_integral_of_its_speed():
    operators, _, values = random_model()
    variables = operators.variables
    slope = replace(operators, handover=None).slope({}, np.zeros((9, 9)))
    times = np.linspace(0, 20, 7)

    def given(moments, runs):
        return np.stack([0 * moments, np.sin(moments), 0 * moments, np.cos(moments)], axis=2)

    system = System(lambda rows: slope(rows) * (np.arange(9) < 4), given, longest_step=0.04)
    (states,) = integrate(system, times, values[None, 4:], 0.0, np.array([1e3]), Stepping(1e-4, 1e-6))
    exact = np.column_stack([2.0 + 6 * times, -0.7 - 2 * times + 1 - np.cos(times)])
    assert_allclose(np.exp(1j * variables.angles(states)), np.exp(1j * exact), atol=1e-4)
