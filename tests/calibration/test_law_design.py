import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp
from support.systems import mean_field, mean_field_family

from foamrom.calibration.law_design import cross_entropy, design_law, regulator_gains, steady_state
from foamrom.model.feedback.law import Law, close_loop


@pytest.fixture(scope="module")
def model():
    return mean_field_family().model()


def test_the_steady_state_is_the_unstable_one_inside_the_cycle(model):
    assert_allclose(steady_state(model, np.zeros(1)), 0, atol=1e-8)
    assert_allclose(mean_field(*steady_state(model, np.array([2.0])), 2.0), 0, atol=1e-8)


def test_regulators_stabilise_it(model):
    law = Law(np.zeros(1), np.array([3.0]), 0.05, np.zeros(3), np.zeros((1, 3)))
    gains = regulator_gains(model, law)
    assert len(gains) == 2 and np.linalg.eigvals(model.jacobian(np.zeros(3))).real.max() == pytest.approx(1)
    for gain in gains:
        assert np.linalg.eigvals(model.jacobian(np.zeros(3)) + np.outer([3, 0, 0], gain)).real.max() < 0


def test_cross_entropy_finds_the_bottom_of_a_bowl():
    bottom = np.array([0.4, -0.3, 0.2])
    assert_allclose(cross_entropy(lambda x: np.sum((x - bottom) ** 2, axis=1), np.zeros((1, 3)), 0), bottom, atol=0.05)


def test_the_law_stops_the_true_swing_within_its_limit(model):
    start = np.array([1.0, 0.0, 1.0])
    law = design_law(model, "Cd", np.zeros(1), np.array([3.0]), start[None], seed=0)

    def closed(t, joined):
        push, state = joined[0], joined[1:]
        return [(3 * np.tanh(law.gain[0] @ (state - law.target)) - push) / law.lag, *mean_field(*state, push)]

    times = np.linspace(0, 12, 1201)
    true = solve_ivp(closed, (0, 12), [0, *start], t_eval=times, rtol=1e-9, atol=1e-11).y.T
    assert np.abs(true[-100:, 1:]).max() < 0.02 and 1 < np.abs(true[:, 0]).max() <= 3
    ours = close_loop(model, law, np.r_[0, start][None], 0.01, np.zeros((2401, 1)))[:, 0]
    assert_allclose(np.delete(ours, 1, axis=1), true, atol=2e-3)
