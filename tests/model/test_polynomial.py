from dataclasses import FrozenInstanceError
from itertools import combinations_with_replacement
from math import prod

import numpy as np
import pytest
from numpy.testing import assert_allclose
from support.processes import python
from support.systems import hopf_family, random_family

from foamrom.errors import FoamromError
from foamrom.model.polynomial import monomials
from foamrom.model.rom import ExtrapolationWarning
from foamrom.model.trajectory import Trajectory


def products(a, degree):
    return np.array([prod(factors) for factors in combinations_with_replacement([1, *a], degree)])


@pytest.mark.parametrize("degree", [1, 2, 3])
def test_monomials_are_the_distinct_products(degree):
    states = np.random.default_rng(0).normal(size=(2, 3, 4))
    assert_allclose(monomials(states, degree)[1, 2], products(states[1, 2], degree))


@pytest.mark.parametrize("name", ["galerkin", "eapg-matrix"])
@pytest.mark.parametrize("modes", [1, 2, 5])
def test_rhs_tensors_and_jacobian_follow_the_operators(name, modes):
    family, nu = random_family(modes), 0.2
    model, operators = family.model(name, nu), family.operators
    a = np.random.default_rng(1).normal(size=modes)
    galerkin = sum(nu**k * part @ products(a, 2) for k, part in enumerate(operators.galerkin))
    memory = sum(nu**k * part @ products(a, 3) for k, part in enumerate(operators.memory))
    expected = galerkin + model.memory_length @ memory
    assert_allclose(model.rhs(a), expected)

    C, L, Q, K = model.tensors()
    assert_allclose(C + L @ a + Q @ np.kron(a, a) + K @ np.kron(a, np.kron(a, a)), expected)

    shifts = 1e-6 * np.eye(modes)
    assert_allclose(model.jacobian(a), (model.rhs(a + shifts) - model.rhs(a - shifts)).T / 2e-6, atol=1e-8)


def test_outputs_follow_the_viscosity():
    outputs = hopf_family([0.2, 0.6]).model(nu=0.5).outputs([[1.0, 2.0], [0.0, 3.0]])
    assert_allclose(outputs["Cd"], [5.5, 9.5])
    assert_allclose(outputs["Cl"], [0.0, -3.0], atol=1e-12)


def test_memory_length_meets_its_ends_and_is_held_beyond_them():
    family = random_family(3)
    low, high = family.memory["eapg-matrix"]
    assert_allclose(family.model(nu=0.1).memory_length, low)
    assert_allclose(family.model(nu=0.03**0.5).memory_length, (low + high) / 2)
    with pytest.warns(ExtrapolationWarning, match="0.1 to 0.3"):
        assert_allclose(family.model(nu=0.9).memory_length, high)


def test_a_model_cannot_be_changed():
    model = random_family(3).model()
    with pytest.raises(FrozenInstanceError):
        model.nu = 1.0
    with pytest.raises(ValueError, match="read-only"):
        model.initial_state[0] = 1.0


@pytest.mark.parametrize(
    ("arguments", "message"),
    [({"name": "best"}, "galerkin, eapg-matrix"), ({"nu": -1}, "positive"), ({"nu": "0.1"}, "positive")],
)
def test_a_wrong_name_or_viscosity_is_refused(arguments, message):
    with pytest.raises(FoamromError, match=message):
        random_family(2).model(**arguments)


def test_energy_is_that_of_whole_cycles_for_any_window():
    times = np.sort(np.random.default_rng(0).uniform(0, 1.4, 300))
    states = np.c_[5 + 2 * np.cos(2 * np.pi * times), np.sin(2 * np.pi * times)]
    assert Trajectory({"nu": 1.0}, times, states, 1.0, "periodic").energy == pytest.approx(1.25, rel=1e-3)


def test_the_model_layer_imports_nothing_heavy():
    heavy = "{'mpi4py', 'vtk', 'scipy.integrate', 'scipy.io', 'foamlib', 'matplotlib'}"
    code = f"import sys, foamrom.model.model_file, foamrom.model.export.writers; assert not {heavy} & set(sys.modules)"
    assert python("-c", code).returncode == 0
