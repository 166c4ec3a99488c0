import numpy as np
import pytest
from numpy.testing import assert_allclose
from support.systems import circle, family_of, hopf_family, oscillator

from foamrom.assessment.long_run import assess
from foamrom.assessment.sweep import sweep
from foamrom.model.trajectory import Trajectory


def judge(function, run):
    return assess(family_of(function, run).model(), run)


def test_period_and_multipliers_are_those_of_the_exact_cycle():
    planar, flat = oscillator(lambda square: 0.05 * (1 - square), 1.01), circle()
    run = Trajectory({"nu": 1.0}, flat.times, np.pad(flat.states, ((0, 0), (0, 1))), flat.period, "periodic")
    result = judge(lambda x, y, z: [*planar(x, y), -0.3 * z], run)
    period = 2 * np.pi / 1.01
    assert result.verdict == "attracting"
    assert result.period == pytest.approx(period, rel=1e-5)
    assert result.energy_ratio == pytest.approx(1, rel=1e-4)
    assert_allclose(result.multipliers, np.exp(period * np.array([-0.1, -0.3])), rtol=1e-4)


@pytest.mark.parametrize(
    ("function", "verdict", "words"),
    [
        (oscillator(lambda square: 0.1 * (1.3 - square)), "drifting", "130%"),
        (oscillator(lambda square: 0.1 * (1 - square), 1.1), "drifting", "90.9%"),
        (oscillator(lambda square: 0.0), "drifting", "no stable cycle"),
        (oscillator(lambda square: -0.02), "decaying", "steady state"),
        # |a|² = 1 / (1 - t/50) passes the bound of 10² at t = 49.5.
        (oscillator(lambda square: 0.01 * square), "blowing up", "7.9 periods"),
    ],
)
def test_a_model_that_leaves_the_data_is_not_attracting(function, verdict, words):
    result = judge(function, circle())
    assert result.verdict == verdict
    assert words in result.detail


def test_an_unstable_cycle_is_found_although_no_run_stays_on_it():
    result = judge(oscillator(lambda square: 0.02 * (square - 0.999)), circle())
    assert result.verdict == "blowing up"
    assert_allclose(result.multipliers, [np.exp(0.04 * 0.999 * 2 * np.pi)], rtol=1e-4)


def test_a_stable_cycle_that_a_disturbed_run_misses_is_not_attracting():
    planar, flat = oscillator(lambda square: 1 - square), circle()
    run = Trajectory({"nu": 1.0}, flat.times, np.c_[flat.states, np.ones(60)], flat.period, "periodic")
    result = judge(lambda x, y, z: [*planar(x, y), (z - 1) * (z - 1.3)], run)
    assert abs(result.multipliers[0]) < 1
    assert result.verdict == "blowing up"
    assert "from 1.5 times" in result.detail


@pytest.mark.parametrize(
    ("function", "regime", "verdict"),
    [
        (lambda a: [1 - a], "settling", "attracting"),
        (lambda a: [1 - 0.6 * a], "settling", "drifting"),
        (lambda a: [1 + a * a], "settling", "blowing up"),
        (lambda a: [1 - a], "growing", "decaying"),
    ],
)
def test_verdicts_without_a_period(function, regime, verdict):
    times = np.linspace(0, 2, 41)
    result = judge(function, Trajectory({"nu": 1.0}, times, 1 - np.exp(-times)[:, None], None, regime))
    assert (result.verdict, result.period, len(result.multipliers)) == (verdict, None, 0)


def test_the_horizon_ends_where_the_error_passes_a_tenth():
    flat = circle(periods=4)
    run = Trajectory({"nu": 1.0}, flat.times, flat.states, None, "irregular")
    result = judge(oscillator(lambda square: 1 - square, 1.01), run)
    assert result.verdict == "drifting"
    assert result.horizon == pytest.approx(10, abs=0.25)


def test_a_sweep_follows_the_hopf_bifurcation():
    *cycles, steady = sweep(hopf_family([0.2, 0.6]), [0.2, 0.45, 0.9, 1.2])
    for point in cycles:
        nu = point.nu
        assert point.verdict == "attracting"
        assert_allclose(
            [point.frequency, point.energy, point.mean_drag, point.lift_amplitude],
            [(3 - nu) / (2 * np.pi), (1 - nu) / 2, 1.0, np.sqrt(5 * (1 - nu))],
            rtol=1e-4,
        )
    assert (steady.verdict, steady.frequency, steady.lift_amplitude) == ("decaying", None, None)
    assert steady.mean_drag == pytest.approx(1.2)
    assert sweep(hopf_family([0.2]), [0.2], "galerkin")[0].verdict == "blowing up"
