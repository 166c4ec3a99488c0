"""The filter on an oscillator whose cycle is known exactly."""

from dataclasses import replace

import numpy as np
import pytest
from support.systems import circle, hopf_family, tapped_oscillator

NU, RADIUS, FREQUENCY = 0.36, 0.8, 2.64


def estimate_error(training, frequency=FREQUENCY, noise=0.05):
    """Over the size of the cycle, from the fourth period on."""
    model = hopf_family([NU]).model()
    model = replace(model, experience=replace(model.experience, nearest=(training,)))
    estimator, truth = model.estimator(["Cl"], 0.05), circle(RADIUS, NU, frequency, periods=30)
    lift = truth.states @ (2, -1)
    lift += noise * lift.std() * np.random.default_rng(0).standard_normal(len(lift))
    states = np.array([estimator.update(t, [y]) for t, y in zip(truth.times, lift, strict=True)])
    return np.sqrt(np.mean(np.sum((states - truth.states)[90:] ** 2, axis=1))) / RADIUS


def test_errors_that_cancel_round_the_cycle_let_no_more_noise_in():
    exact = circle(RADIUS, NU, FREQUENCY, periods=4)
    ripple = 0.01 * np.cos(5 * FREQUENCY * exact.times)[:, None]
    assert estimate_error(replace(exact, states=exact.states * (1 + ripple))) < 1.1 * estimate_error(exact)


def test_a_model_that_drifts_from_its_training_run_leans_on_the_sensors():
    exact, faster = (circle(RADIUS, NU, factor * FREQUENCY, periods=4) for factor in (1, 1.03))
    warned, unwarned = (estimate_error(run, 1.03 * FREQUENCY, noise=0) for run in (faster, exact))
    assert warned < 0.6 * unwarned


@pytest.mark.parametrize("gap", [0, 90])
def test_a_curved_signal_locks_the_right_phase_from_any_start(gap):
    model, truth = tapped_oscillator(), circle(RADIUS, NU, FREQUENCY, periods=7)
    signal = model.outputs(truth.states)["tap"]
    for first in range(0, 30, 2):
        estimator = model.estimator(["tap"])
        for n in range(first, first + gap + 61):
            state = estimator.update(truth.times[n], [np.nan if first < n <= first + gap else signal[n]])
        assert np.linalg.norm(state - truth.states[n]) < 0.05 * RADIUS and not estimator.misfits()
