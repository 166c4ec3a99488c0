"""The memory fit, on a small wake-like system whose true memory length is known."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp
from support.systems import circle, hopf_family, operators_of, oscillator, outputs_of, polynomial

from foamrom.assessment.long_run import assess, free_run
from foamrom.assessment.sweep import sweep
from foamrom.calibration.field_map import interpolate_forces
from foamrom.calibration.memory_length import FitProblem, fit_memory, leave_one_out
from foamrom.calibration.minimise import Prior, minimise
from foamrom.model.model_file import ModelFamily
from foamrom.model.polynomial import Outputs, monomials
from foamrom.model.trajectory import Trajectory
from foamrom.model.viscosities import viscosity

# Positive definite, and far from symmetric.
TRUE = np.array([[0.2, 0.3, 0.0, 0.0], [-0.3, 0.2, 0.0, 0.0], [0.0, 0.0, 0.4, -0.2], [0.0, 0.0, 0.2, 0.4]])


@cache
def wake():
    """A growing wave (x, y) that drives its second harmonic (u, v). Only the memory term saturates it."""

    def inviscid(x, y, u, v):
        return [0.2 * x - y, 0.2 * y + x, -2 * v + 0.3 * (x * x - y * y), 2 * u + 0.6 * x * y]

    def memory(x, y, u, v):
        square = x * x + y * y
        return [-square * x, -square * y, -square * u, -square * v]

    galerkin = np.array([polynomial(inviscid, 4, 2), polynomial(lambda *a: -np.array(a), 4, 2)])
    return operators_of(galerkin, np.array([1.0, 0.0, 0.0])[:, None, None] * polynomial(memory, 4, 3))


@cache
def solved(nu=0.05, periods=3.0, count=70):
    """Unevenly spaced states of the true cycle, on which x² + y² = (0.2 − ν)/0.2."""
    coefficients = wake().coefficients(nu, TRUE)

    def solve(state, times):
        return solve_ivp(
            lambda t, a: coefficients @ monomials(a, 3), (0, times[-1]), state, "DOP853", times, rtol=1e-9, atol=1e-11
        ).y.T

    start = solve([1.0, 0, 0, 0], [100.0])[0]
    period = 2 * np.pi / (1 + 0.3 * (0.2 - nu) / 0.2)
    times = np.linspace(0, periods * period, count, endpoint=False)
    times[1:] += np.random.default_rng(0).uniform(-0.3, 0.3, count - 1) * times[1]
    return Trajectory({"nu": nu}, times, solve(start, times), period, "periodic")


def fitted(runs, operators=None):
    operators = operators or wake()
    return ModelFamily(
        operators, fit_memory(operators, runs), tuple(runs), Outputs.none(operators.variables), "eapg-matrix"
    )


def error(family, run, name=None):
    misses = free_run(family.model(name, viscosity(run)), run) - run.states
    return np.nan_to_num((misses**2).sum(axis=1).mean() / run.amplitude**2, nan=np.inf)


@cache
def family():
    return fitted([solved()])


def test_each_fit_beats_the_one_before_on_later_periods():
    errors = {name: error(family(), solved(periods=8.0), name) for name in family().memory}
    assert errors["eapg-scalar"] < min(errors["galerkin"], errors["eapg"])
    assert errors["eapg-matrix"] < 1e-6 < 1e-2 < errors["eapg-scalar"]
    assert assess(family().model(), solved()).verdict == "attracting"


def test_the_matrix_is_the_true_one_with_its_skew_part():
    assert_allclose(family().memory["eapg-matrix"][0], TRUE, atol=0.01)


def test_the_unfitted_length_is_one_over_the_spectral_radius():
    galerkin = family().model("galerkin")
    radius = np.abs(np.linalg.eigvals(galerkin.jacobian(galerkin.initial_state))).max()
    assert_allclose(family().memory["eapg"][0], np.eye(4) / radius)


@pytest.mark.parametrize(("periods", "count"), [(1.0, 14), (60.0, 700)])
def test_a_single_period_and_a_long_window_both_fit(periods, count):
    assert error(fitted([solved(periods=periods, count=count)]), solved(periods=8.0)) < 1e-5


def test_the_fit_does_not_depend_on_units():
    size, second, run = 1e3, 1e-3, solved()
    powers = {degree: monomials(np.full(4, 1 / size), degree) for degree in (2, 3)}
    operators = operators_of(wake().galerkin * powers[2] * size / second, wake().memory * powers[3] * size / second**2)
    scaled = replace(run, times=run.times * second, states=run.states * size, period=run.period * second)
    for name, length in fit_memory(operators, [scaled]).items():
        assert_allclose(length / second, family().memory[name], atol=1e-6)


def test_a_growing_run_is_continued_with_no_forced_cycle():
    truth = replace(family(), memory={"eapg-matrix": TRUE[None]}).model()
    times = np.linspace(0, 24, 120)
    whole = Trajectory({"nu": 0.05}, times, truth.predict(times, [0.05, 0, 0, 0]), None, "growing")
    seen = replace(whole, times=times[:90], states=whole.states[:90])
    assert error(fitted([seen]), whole) < 1e-4


def test_of_two_equally_close_fits_the_stable_one_is_chosen():
    # On the data's circle the third row of the memory term is zero, so the data cannot tell whether it
    # holds the third mode down. The best scalar, T = 0.2, does not.
    planar, flat = oscillator(lambda square: 0.2, 1.0), circle()
    galerkin = polynomial(lambda x, y, z: [*planar(x, y), 0.1 * z + 0.05 * (x * x + y * y - 1)], 3, 2)
    memory = polynomial(lambda x, y, z: [*oscillator(lambda square: -square, 0)(x, y), -0.2 * z], 3, 3)
    operators = operators_of(np.array([galerkin, 0 * galerkin]), np.array([memory, 0 * memory, 0 * memory]))
    run = replace(flat, states=np.pad(flat.states, ((0, 0), (0, 1))))
    result = fitted([run], operators)
    assert assess(result.model("eapg-scalar"), run).verdict != "attracting"
    assert assess(result.model(), run).verdict == "attracting"
    assert error(result, run) < 1e-5


def test_derivatives_agree_with_differences():
    problem = FitProblem(wake(), (solved(0.05), solved(0.1)))
    random = np.random.default_rng(0)
    weights = (TRUE + 0.02 * random.normal(size=(2, 4, 4))) / problem.tau
    misfit, prior = problem.misfit(weights, pieces=3, periods=2, cost=1.0), Prior(0.7, 0.1)
    assert [len(run.goals) for run in misfit.runs] == [5, 5, 5]
    shift = 1e-6 * random.normal(size=weights.shape)
    for function, derivative in [
        (misfit.residual, misfit.jacobian),
        (prior.value, lambda at: prior.derivatives(at)[0]),
        (lambda at: prior.derivatives(at)[0], lambda at: prior.derivatives(at)[1]),
    ]:
        difference = (function(weights + shift) - function(weights - shift)) / 2
        assert_allclose(derivative(weights) @ shift.ravel(), difference, atol=1e-6 * np.abs(difference).max())


def test_an_indefinite_optimum_gives_the_nearest_positive_definite_matrix():
    class Distance:
        def residual(self, weights):
            return (weights - [[1.0, 2.0], [-2.0, -1.0]]).ravel()

        def jacobian(self, weights):
            return np.eye(4)

    (result,) = minimise(Distance(), Prior(1.0, 1e-5), np.eye(2)[None], 20, 1e-9)
    assert_allclose(result, [[1.0, 2.0], [-2.0, 0.0]], atol=1e-3)
    assert np.linalg.eigvalsh(result + result.T).min() > 0


def test_a_viscosity_between_two_runs_is_predicted():
    (point,) = sweep(fitted([solved(0.05), solved(0.08)]), [0.06])
    assert point.verdict == "attracting"
    assert point.frequency * solved(0.06).period == pytest.approx(1, abs=0.005)
    assert point.energy == pytest.approx(solved(0.06).energy, rel=0.02)


def test_leaving_out_a_run_shows_when_it_is_unlike_the_others():
    known = hopf_family([0.3, 0.35, 0.4])
    assert leave_one_out(replace(known, runs=known.runs[:2])) == []
    odd = circle(np.sqrt(0.65), 0.35, 1.1 * 2.65)
    results = leave_one_out(replace(known, runs=(known.runs[0], odd, known.runs[2])), "eapg-matrix")
    assert [result.extrapolated for result in results] == [True, False, True]
    assert results[1].period_error == pytest.approx(0.1, abs=0.005)
    assert results[1].energy_error == pytest.approx(0, abs=0.01)


def test_forces_keep_their_amplitude_between_waves_of_different_length():
    # Two travelling waves sin(kx − t) on four orthonormal modes, with the value at x = 0 as the force.
    x, times = np.linspace(0, 1, 50), np.linspace(0, 2 * np.pi, 40, endpoint=False)
    waves = [np.sin(k * x - times[:, None]) for k in (10, 12)]
    modes = np.linalg.svd(np.vstack(waves))[2][:4].T
    runs = [
        Trajectory({"nu": nu}, times, wave @ modes, 2 * np.pi, "periodic")
        for nu, wave in zip((1.0, 2.0), waves, strict=True)
    ]
    coefficients = np.zeros((2, 2, 15))
    coefficients[0, :, 1:5] = modes[0]
    before = outputs_of(("Cl", "probe0_Uy"), coefficients)
    after = interpolate_forces(before, runs)

    def amplitudes(outputs, nu, states):
        return np.sqrt(2) * (monomials(states, 2) @ outputs.polynomial.at({"nu": nu}).T).std(axis=0)

    between = np.sin(11 * x - times[:, None]) @ modes
    assert amplitudes(before, 2**0.5, between)[0] < 0.93
    assert amplitudes(after, 2**0.5, between)[0] == pytest.approx(1, abs=0.02)
    assert amplitudes(after, 2**0.5, between)[1] == amplitudes(before, 2**0.5, between)[1]
    for run in runs:
        assert_allclose(amplitudes(after, viscosity(run), run.states), 1, atol=1e-3)
    assert interpolate_forces(before, runs[:1]) is before


def test_noise_in_a_run_with_no_period_is_not_fitted():
    times = np.linspace(0, 6, 12)
    clean = Trajectory(
        {"nu": 0.05}, times, family().model("eapg-scalar").predict(times, [0.3, 0, 0, 0]), None, "growing"
    )
    noise = 0.1 * clean.amplitude * np.random.default_rng(0).normal(size=clean.states.shape)
    noise[0] = 0
    (length,) = fit_memory(wake(), [replace(clean, states=clean.states + noise)])["eapg-matrix"]
    assert np.linalg.norm(length - np.diag(np.diag(length))) < 0.5 * np.linalg.norm(length)
