"""Flows that do not repeat, with Lorenz's system standing in for one."""

from dataclasses import replace
from functools import partial
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.ndimage import gaussian_filter1d
from support.systems import polynomial

from foamrom.assessment.forecasts import climate, forecasts, held_to_statistics
from foamrom.assessment.long_run import Stability
from foamrom.basis.training import Reference, Series, Training
from foamrom.calibration.climate import true_to_climate
from foamrom.calibration.fitting import Fit
from foamrom.model.experience import Calibration
from foamrom.model.operators import Assembled
from foamrom.model.polynomial import Polynomial
from foamrom.model.variables import Variables
from foamrom.openfoam.case.folders import Time
from foamrom.signals.stretches import start_up
from foamrom.signals.windows import coordinates
from foamrom.views.report.advice import advise
from foamrom.workflow.preparation.training_plan import plan_training
from foamrom.workflow.stages.fit_stage import _fit
from foamrom.workflow.summary import summarise

SETTINGS = SimpleNamespace(
    hold_out=0.25, hold_out_is_given=False, start_up=None, modes=None, truncation=None, space="mesh"
)
#: What the modes miss of each snapshot, beside a fluctuation of about 15.
MISSED = 0.3


def lorenz(x, y, z, rho=28.0):
    return [10 * (y - x), x * (rho - z) - y, x * y - 8 / 3 * z]


@pytest.fixture(scope="module")
def record():
    """It takes 15 s to reach its full swing, as a wake does that starts from rest."""
    times = np.arange(0, 90, 0.03)
    states = solve_ivp(lambda _, a: lorenz(*a), (0, 90), [3, -5, 20], t_eval=times, rtol=1e-9, method="DOP853").y.T
    return times, np.minimum(times / 15, 1)[:, None] ** 12 * (states - [0, 0, 23]) + [0, 0, 23]


def planned(times, states, **settings):
    names = tuple(Time(f"{time:g}", float(time)) for time in times)
    item = SimpleNamespace(times=names, moving_zones=(), case=SimpleNamespace(times=names))
    records = [(states @ states.T, np.empty((len(times), 0)))]
    return names, plan_training([item], records, [], 1e3, SimpleNamespace(**vars(SETTINGS) | settings))


def training_of(times, states):
    names, plan = planned(times, states)
    reference = Reference.without_plain(states, np.sum(states**2, axis=1) + MISSED**2)
    series = Series(names, plan.windows[0], reference)
    return Training((series,), np.ones(states.shape[1]), 1, 1, 1.0, 1.0, plan.time_scale, planned=plan.decisions)


def assembled_from(equation, modes):
    return Assembled(Polynomial(Variables(modes), 2, ((),), polynomial(equation, modes, 2)[None]), None)


@pytest.fixture(scope="module")
def training(record):
    return training_of(*(part[::2] for part in record))


@pytest.fixture(scope="module")
def fitted(training, tmp_path_factory):
    """From an equation that is a tenth off in its forcing."""
    assembled = assembled_from(lambda x, y, z: lorenz(x, y, z, rho=25.0), 3)
    settings = SimpleNamespace(**vars(SETTINGS) | {"modes": 3})
    outcome = _fit(training, assembled, [Path("lorenz")], [1.0], settings, tmp_path_factory.mktemp("fit"))
    return outcome, outcome.result.family(assembled)


def test_chaos_gets_many_modes_and_loses_its_start_up(record, training):
    windows = training.own.windows
    assert training.decisions.has_spare_modes and windows.regime == "irregular"
    assert 12 < training.own.seconds[windows.fit.start] < 18
    assert not planned(*(part[::2] for part in record), modes=3)[1].decisions.has_spare_modes


@pytest.mark.parametrize("envelope", [lambda t: 1 - np.exp(-t / 3), lambda t: np.exp(t / 9), lambda t: np.exp(-t / 9)])
def test_a_flow_on_its_way_somewhere_keeps_the_small_model(envelope):
    times = np.arange(0, 30, 0.05)
    states = envelope(times)[:, None] * np.column_stack([np.cos(6 * times), np.sin(6 * times)])
    assert not planned(times, states)[1].decisions.has_spare_modes


def eddies(count, widths, seed=0):
    """Random coordinates of one size, each smooth over its own number of snapshots."""
    noise = np.random.default_rng(seed).normal(size=(len(widths), count + 2000))
    smooth = np.array([gaussian_filter1d(row, width) for row, width in zip(noise, widths, strict=True)])
    return (smooth / smooth.std(axis=1, keepdims=True)).T[1000:-1000]


def test_slow_eddies_are_no_start_up():
    times = np.arange(800.0)
    for seed in range(3):
        states = eddies(800, [2] * 20 + [100] * 40, seed) * (1 + 2 * np.exp(-times / 20))[:, None]
        assert 15 < start_up(times, states, np.zeros(800, bool)) < 200


def test_turbulence_gets_no_more_than_the_usual_modes(record):
    assert planned(np.arange(400.0), eddies(400, [0.7] * 400))[1].worth_more_states == np.inf
    assert planned(*(part[:1500:3] for part in record))[1].worth_more_states < 1


def test_the_coordinates_of_a_long_record_are_its_leading_modes():
    states = 7 + eddies(2100, [3] * 200) * 0.95 ** np.arange(200)
    found = coordinates(states @ states.T)[:, ::-1]
    left, sizes, _ = np.linalg.svd(states - states.mean(axis=0), full_matrices=False)
    np.testing.assert_allclose(np.abs(found[:, :40]), np.abs(left * sizes)[:, :40], atol=1e-6)


def test_the_errors_of_forecasts_are_those_of_plain_runs(training, fitted):
    model = fitted[1].model("galerkin")
    found = forecasts(model, training)
    series = training.own
    held_out = series.reference.states[series.windows.held_out]
    ahead = 5
    squares = [
        np.sum((solve_ivp(lambda _, a: lorenz(*a, rho=25.0), (0, 0.06 * ahead), start).y[:, -1] - end) ** 2)
        for start, end in zip(held_out, held_out[ahead:], strict=False)
    ]
    variance = series.reference.states[series.used].var(axis=0).sum()
    assert found.errors[0] == pytest.approx(MISSED / variance**0.5, rel=0.01)
    assert found.errors[ahead] == pytest.approx(np.sqrt(np.mean(squares) / variance), rel=0.25)
    assert found.leads[np.argmax(np.array(found.errors) > 0.5) - 1] < found.horizon < found.leads[-1]


def test_the_headline_is_a_horizon_and_the_statistics(training, fitted):
    outcome, family = fitted
    about = {"regime": "irregular", "period": None, "times": {"heldOut": [0, 1]}, "ranks": 1}
    about["prediction"] = {"model": "eapg-matrix", "nu": 1, "atCaseNu": True, "blowUpTime": None, "times": [0, 1]}
    summary = summarise({"fit": SimpleNamespace(summary=outcome.summary | about)})
    entry = summary["models"]["eapg-matrix"]
    assert entry["heldOutRmsError"] > 1 and entry["verdict"] == "attracting"
    assert summary["headline"]["of"] == "forecast" and summary["headline"]["rmsError"] < 0.15
    assert (entry["horizon"] or np.inf) > 2 * forecasts(family.model("galerkin"), training).horizon
    assert entry["statistics"]["energyError"] < 0.05
    assert advise(summary, "eapg-matrix").headline.startswith("The flow does not repeat. Use eapg-matrix for short")
    assert not any("does not predict well" in text for text in summary["warnings"])


def test_a_long_run_with_other_statistics_is_not_vouched_for(training):
    states = training.own.reference.states[training.own.used]
    right = Stability("attracting", "", mean=states.mean(axis=0), energy=states.var(axis=0).sum() / 2)
    assert held_to_statistics(right, training).verdict == "attracting"
    for wrong in (replace(right, energy=1.5 * right.energy), replace(right, mean=right.mean + np.array([0, 0, 12]))):
        assert held_to_statistics(wrong, training).verdict == "drifting"


def ring(*a, friction=1.0):
    """Lorenz's other system, of many alike eddies."""
    return [(a[(k + 1) % len(a)] - a[k - 2]) * a[k - 1] - friction * a[k] + 8 for k in range(len(a))]


def model_of_ring(slope):
    """With the record of the true ring."""
    times = np.arange(3, 63, 0.1)
    states = solve_ivp(lambda _, a: ring(*a), (0, 63), np.arange(10.0), t_eval=times, rtol=1e-4).y.T
    training = training_of(times, states)
    calibration = Calibration(np.zeros((10, 11)), (), training.time_scale, times, np.empty((len(times), 0)), None)
    fit = Fit((training.own.run({"nu": 1.0}),), {"eapg-matrix": np.zeros((1, 10, 10))}, {}, calibration)
    return fit.family(assembled_from(slope, 10)).model(), training, states


def test_a_model_whose_neighbours_lean_together_is_matched_to_the_correlations_of_the_record():
    def leaning(*a):
        return [rate + 0.3 * (a[k - 1] + a[(k + 1) % 10] - a[k - 5] - a[k - 4]) for k, rate in enumerate(ring(*a))]

    model, training, states = model_of_ring(leaning)

    def excess(correction):
        runs = replace(model, correction=correction).predict(np.arange(3, 20, 0.1), states[::50], start_time=0.0)
        return np.std(np.corrcoef(runs.reshape(-1, 10).T) - np.corrcoef(states.T))

    matched, _ = true_to_climate(model, Stability("attracting", "", mean=states.mean(axis=0), energy=1e4), training)
    assert excess(model.correction) > 0.15 and excess(matched) < 0.08


def test_a_model_with_too_little_friction_is_matched_to_the_record():
    model, training, states = model_of_ring(partial(ring, friction=0.6))

    def long_run(correction):
        runs = replace(model, correction=correction).predict(np.arange(3, 12, 0.1), states[::50], start_time=0.0)
        return Stability("attracting", "", mean=runs.mean(axis=(0, 1)), energy=runs.var(axis=(0, 1)).sum() / 2)

    right = Stability("attracting", "", mean=states.mean(axis=0), energy=states.var(axis=0).sum() / 2)
    wrong = long_run(model.correction)
    assert wrong.energy > 1.5 * right.energy
    assert true_to_climate(model, right, training)[0] is model.correction
    matched, verdict = true_to_climate(model, wrong, training)
    assert verdict.verdict == "attracting" and "tuned" in verdict.detail
    assert long_run(matched).energy == pytest.approx(right.energy, rel=0.07)
    # A force and a rate can stand in for each other, but together they must drain what the lacking friction would.
    drained = np.sum(states * (matched[:, 0] + states @ matched[:, 1:].T))
    assert drained / np.sum(states**2) == pytest.approx(-0.4, abs=0.05)


def test_the_sampling_error_is_that_of_independent_snapshots(training):
    noise = np.random.default_rng(0).normal(size=(len(training.own.times), 50))
    series = replace(training.own, reference=Reference.without_plain(noise, np.sum(noise**2, axis=1)))
    found = climate(Stability("attracting", "", mean=np.zeros(50), energy=25.0), replace(training, series=(series,)))
    count = len(noise[series.used])
    assert found.mean_sampling == pytest.approx(2 / count**0.5, rel=0.15)
    assert found.energy_sampling == pytest.approx(2 * (2 / 50 / count) ** 0.5, rel=0.6)


def test_an_ensemble_holds_new_chaos_and_its_spread_grows_with_the_error(fitted, training):
    model = fitted[1].model()
    leads = np.linspace(0, 12 * model.swing_time, 49)
    errors = []
    spreads = []
    for seed, start in enumerate(training.own.reference.states[training.own.windows.held_out][::6]):
        true = solve_ivp(lambda _, a: lorenz(*a), leads[[0, -1]], start, t_eval=leads, rtol=1e-8, method="DOP853").y.T
        runs = model.ensemble(leads, 24, start, start_time=0.0, seed=seed)
        errors.append(np.abs(runs.mean(axis=0) - true))
        spreads.append(runs.std(axis=0, ddof=1))
    for span in (slice(1, 9), slice(9, 25), slice(25, None)):
        error, spread = (np.array(part)[:, span] for part in (errors, spreads))
        assert np.mean(error < 2 * spread) > 0.85
        assert 0.4 < np.linalg.norm(error) / np.linalg.norm(spread) < 1.3
