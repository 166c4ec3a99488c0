import numpy as np
import pytest
from scipy.integrate import solve_ivp
from support.systems import polynomial

from foamrom.calibration import rehearsal
from foamrom.calibration.regression import Candidate, PooledRuns, Regression, Stretch
from foamrom.calibration.rehearsal import rehearsed
from foamrom.model.polynomial import Polynomial
from foamrom.model.trajectory import Trajectory
from foamrom.model.variables import Variables

PERIOD = 2 * np.pi


def two_waves(a, b, s, c, d, t, faint, fainter, hidden=0.0, frequency=1.0):
    """Two limit cycles. Their product drives two faint modes, and with `hidden` also the first cycle."""
    return [
        (0.1 - s) * a - frequency * b + hidden * a * c,
        (0.1 - s) * b + frequency * a,
        -s + 0.1 * (a * a + b * b),
        (0.1 - t) * c - 2.3 * d,
        (0.1 - t) * d + 2.3 * c,
        -t + 0.1 * (c * c + d * d),
        -faint + 0.01 * a * c + 0.1 * (fainter + t - s) - 0.01 * a,
        -2 * fainter + 0.01 * b * d,
    ]


def record_of(slope, start, period):
    times = period * np.arange(20, 60, 0.02)
    states = solve_ivp(lambda _, a: slope(*a), (0, times[-1]), start, "DOP853", times, rtol=1e-9, atol=1e-9).y.T
    run = Trajectory({"nu": 1.0}, times, states, None, "irregular")
    return PooledRuns([run], [np.sum(states**2, axis=1)], np.empty(0), period)


def term_of(slope, modes):
    return Polynomial(Variables(modes), 2, ((),), polynomial(slope, modes, 2)[None])


def error_of(term, data, model):
    regression = Regression(term, len(model.correction), data)
    ((states,),) = regression.follow([model.closure], [Stretch(0, slice(None))])
    return np.nan_to_num(np.linalg.norm(states - data.runs[0].states) / np.linalg.norm(data.runs[0].states), nan=np.inf)


def plain(term, data, ridge):
    return Regression(term, term.rows, data).calibrated(Candidate(term.rows, ridge), 0.05)


@pytest.fixture(scope="module")
def torus():
    """The equation lacks a product, and is 3% off in a frequency."""
    data = record_of(lambda *a: two_waves(*a, hidden=0.1, frequency=1.03), [1, 0, 0, 1, 0, 0, 0, 0], PERIOD)
    return term_of(two_waves, 8), data


def test_rehearsal_follows_a_record_that_no_ridge_alone_does(torus):
    term, data = torus
    assert min(error_of(term, data, plain(term, data, 10.0**power)) for power in range(-6, 1)) > 0.1
    assert error_of(term, data, rehearsed(term, data, None, None, plain(term, data, 0.1))) < 0.07


def test_a_model_that_follows_its_record_is_not_rehearsed(monkeypatch):
    monkeypatch.setattr(rehearsal, "_rounds", None)
    term, data = term_of(two_waves, 8), record_of(two_waves, [1, 0, 0, 1, 0, 0, 0, 0], PERIOD)
    assert rehearsed(term, data, None, None, plain(term, data, 0.1)) is None


def test_no_rehearsal_follows_chaos():
    def lorenz(x, y, z):
        return [10 * (y - x), x * (28 - z) - y, x * y - 8 / 3 * z]

    term, data = term_of(lorenz, 3), record_of(lorenz, [3, -5, 20], 0.75)
    assert rehearsed(term, data, 3, None, plain(term, data, 0.1)) is None
