import numpy as np

from foamrom.model.anchoring import anchored
from foamrom.model.operators import Assembled
from foamrom.model.polynomial import Polynomial, monomial_count
from foamrom.model.trajectory import Trajectory
from foamrom.model.variables import Variables

RATES = np.array([1.0, 0.2])
STEADY = np.array([2.0, -1.0])


def affine(degree, constant):
    """constant - RATES a."""
    table = np.zeros((1, 2, monomial_count(2, degree)))
    table[0, :, :3] = np.column_stack([constant, -np.diag(RATES)])
    return Polynomial(Variables(2), degree, ((),), table)


def test_a_biased_equation_gets_the_steady_state_that_the_data_have_not_yet_reached():
    times = np.linspace(0, 8, 161)
    states = STEADY * (1 - np.exp(-np.outer(times, RATES)))
    biased = Assembled(affine(2, RATES * STEADY + 0.3), affine(3, np.ones(2)))
    mended = anchored(biased, [Trajectory({}, times, states, None, "settling")])
    assert np.allclose(mended.galerkin_term.at({})[:, 0] / RATES, STEADY, atol=1e-4)
    assert np.allclose(mended.memory_term.at({})[:, 0] / RATES, states[-20:].mean(axis=0), atol=1e-3)
    assert anchored(biased, [Trajectory({}, times, states, None, "irregular")]) is biased
