from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from support.systems import mean_field, mean_field_run, mean_field_term, polynomial

from foamrom.calibration.least_squares import calibrations, choose_stretches, most_stable, plainest
from foamrom.calibration.regression import Candidate, PooledRuns, Regression, Score, time_derivatives
from foamrom.model.operators import Assembled
from foamrom.model.polynomial import Polynomial
from foamrom.model.trajectory import Trajectory
from foamrom.model.variables import Variables


def pooled(runs, inputs=1):
    return PooledRuns(runs, [np.sum(run.states**2, axis=1) for run in runs], np.zeros(inputs), 1.0)


@pytest.fixture(scope="module")
def runs():
    pushes = (lambda t: 3 * np.sin(5 * t), lambda t: 2 * np.sin(t * t / 2), lambda t: np.cos(2 * t) - 1)
    return [mean_field_run(push, 12) for push in pushes]


def test_the_correction_is_what_the_equation_lacks(runs):
    def flawed(x, y, shift, push):
        first, second, third = mean_field(x, y, shift, 0.6 * push, growth=1.4)
        return [first, second + 0.3 * x, third + 0.2]

    best = next(calibrations(mean_field_term(flawed), pooled(runs), 3))
    slope = (
        Assembled(mean_field_term(flawed), None).operators(3).slope({}, best.memory["eapg-matrix"][0], best.correction)
    )
    unseen = mean_field_run(lambda t: 2 * np.sin(3 * t))
    values = np.column_stack([unseen.inputs, 6 * np.cos(3 * unseen.times), unseen.states])
    true = np.transpose(mean_field(*unseen.states.T, unseen.inputs[:, 0]))
    assert np.abs(np.transpose(flawed(*unseen.states.T, unseen.inputs[:, 0])) - true).max() > 0.5
    assert_allclose(slope(values), true, atol=0.01)
    assert best.validation_error < 0.005


def test_the_memory_length_of_a_slaved_mode_is_its_time_constant():
    """With the shift left out, its fast equation gives shift = F/rate. So Θ is 1/rate."""
    rate = 60.0

    def slaved(x, y, shift, push=0.0):
        return [*mean_field(x, y, shift)[:2], rate * (x * x + y * y - shift)]

    runs = [mean_field_run(None, 4, (r, 0.0, r * r), slaved) for r in (0.2, 0.6, 1.5)]
    runs = [replace(run, inputs=None) for run in runs]
    regression = Regression(mean_field_term(slaved, ()), 2, pooled(runs, 0))
    (closure,) = regression.closures([Candidate(2, 1e-8)])
    assert rate * closure.fine_map[0, 0] == pytest.approx(1, abs=0.1)


def test_the_closure_never_feeds_a_large_state_whatever_the_data_say(runs):
    """Here the fine mode goes against its own right-hand side, so a free fit would make the cubic term a source."""
    contrary = [replace(run, states=run.states * [1, 1, -1]) for run in runs]
    table = polynomial(lambda g, rate, x, y, z: [g - 6 * y - x * z, 6 * x - y * z, x * x + y * y - z], 5, 2)
    term = Polynomial(Variables(3, ("push",)), 2, ((),), table[None])
    for data, least in ((runs, 0.1), (contrary, 0.0)):
        best = next(calibrations(term, pooled(data), 2))
        operators = Assembled(term, None).operators(2).with_fine_map(best.fine_map)
        *_, cubic = operators.slope({}, best.memory["eapg-matrix"][0], best.correction).tensors()
        for a in np.random.default_rng(0).normal(size=(20, 2)):
            assert a @ cubic @ np.kron(a, np.kron(a, a)) <= 1e-9 - least * (a @ a) ** 2


def test_what_is_left_out_has_no_say(runs):
    left_out, rarest = choose_stretches(pooled(runs))
    assert rarest not in left_out and len(left_out) >= 2
    spoilt = [replace(run, states=run.states.copy()) for run in runs]
    stretch = left_out[0]
    spoilt[stretch.run].states[stretch.snapshots][40:-40] += 0.3
    candidate = [Candidate(3, 1e-6)]
    clean, blind, misled = (
        Regression(mean_field_term(), 3, pooled(data)).closures(candidate, out)[0].correction
        for data, out in ((runs, left_out), (spoilt, left_out), (spoilt, ()))
    )
    assert np.abs(blind - clean).max() < 1e-3 < 0.1 < np.abs(misled - clean).max()


def test_among_equals_the_fewest_modes_and_the_strongest_ridge_win():
    errors = {(8, 1e-4): 0.05, (24, 1e-4): 0.0205, (24, 1e-2): 0.0215, (24, 1.0): 0.03, (32, 1e-4): 0.02}
    scores = {Candidate(modes, ridge): Score(0, error) for (modes, ridge), error in errors.items()}
    assert plainest(scores) == Candidate(24, 1e-2)
    assert plainest(scores, leads_beyond=True) == Candidate(32, 1e-4)


def test_the_ridge_follows_the_square_of_what_no_closure_can_explain():
    """The flow feels a fast push that is no input, and so is a known share of da/dt."""

    def ridge(hidden, strongest=1.0):
        run = mean_field_run(lambda t: 3 * np.sin(5 * t) + hidden * np.sin(23 * t), 12)
        share = hidden / np.sqrt(2 * np.mean(np.sum(time_derivatives(run)[0] ** 2, axis=1)))
        told = replace(run, inputs=3 * np.sin(5 * run.times)[:, None])
        return Regression(mean_field_term(), 3, pooled([told])).ridge_for_noise(strongest), (5 * share) ** 2

    for hidden in (0.03, 0.3):
        found, wanted = ridge(hidden)
        assert found == pytest.approx(wanted, rel=0.2)
    assert ridge(0.0)[0] == 1e-5
    assert ridge(0.3, strongest=1e-3)[0] == 1e-3


def test_the_first_model_of_many_modes_has_the_ridge_of_the_noise_and_the_next_a_stronger_one(runs, monkeypatch):
    for module in ("least_squares", "regression"):
        monkeypatch.setattr(f"foamrom.calibration.{module}.MANY_MODES", 3)
    term = mean_field_term(lambda x, y, shift, push: mean_field(x, y, shift, push, growth=1.4))
    first, second, *_ = calibrations(term, pooled(runs), 3)
    weak, strong = Regression(term, 3, pooled(runs)).closures([Candidate(3, 1e-5), Candidate(3, 1e-2)])
    assert_allclose(first.correction, weak.correction, atol=1e-5)
    assert_allclose(second.correction, strong.correction, atol=1e-5)
    assert np.abs(weak.correction - strong.correction).max() > 1e-3


@pytest.mark.parametrize(
    ("errors", "faults", "taken"),
    [((1, 2, 3), (2, 0, 0), 1), ((1, 9), (2, 0), 0), ((1, 1, 1), (2, 1, 1), 1), ((1,) * 6, (1, 1, 1, 1, 1, 0), 0)],
)
def test_a_stable_model_wins_unless_it_is_far_worse_or_far_down_the_list(errors, faults, taken):
    candidates = (SimpleNamespace(validation_error=error, number=k) for k, error in enumerate(errors))
    assert most_stable(candidates, lambda one: (one.number, faults[one.number])) == taken


def test_after_an_unstable_model_a_stronger_ridge_competes_with_damping_once(runs, monkeypatch):
    errors = {(1e-3, 0.0): 0.01, (1e-2, 0.0): 0.02, (1e-1, 0.0): 0.03, (1e-2, 1.0): 0.04, (1e-1, 1.0): 0.05}
    scores = {Candidate(3, *settings): Score(error, error) for settings, error in errors.items()}
    monkeypatch.setattr(Regression, "validate", lambda *_: scores)
    offered = calibrations(mean_field_term(), pooled(runs), 3)
    assert [one.validation_error for one in offered] == [0.01, 0.02, 0.04, 0.05]


def test_with_a_viscosity_law_products_are_corrected_however_many_the_modes(runs, monkeypatch):
    monkeypatch.setattr("foamrom.calibration.regression.MOST_MODES_WITH_LOSSES", 2)

    def flawed(x, y, shift, push):
        first, second, third = mean_field(x, y, shift, push)
        return [first + 0.5 * x * y, second, third]

    plain, with_law = (
        next(calibrations(mean_field_term(flawed), replace(pooled(runs), has_viscosity_law=has_law), 3))
        for has_law in (False, True)
    )
    assert with_law.validation_error < 0.005 < plain.validation_error


def test_derivatives_are_not_taken_across_a_gap():
    times = np.r_[np.arange(0, 3, 0.1), np.arange(6, 9, 0.1)]
    derivatives, is_usable = time_derivatives(Trajectory({}, times, np.sin(times)[:, None], None, "irregular"))
    assert np.flatnonzero(~is_usable).tolist() == [0, 1, 28, 29, 30, 31, 58, 59]
    assert_allclose(derivatives[is_usable, 0], np.cos(times[is_usable]), atol=1e-7)


def test_a_start_up_is_not_left_out_beside_driven_runs():
    driven = [mean_field_run(lambda t, k=k: np.sin(k * t)) for k in (2, 5)]
    start_up = replace(mean_field_run(start=(9.0, 0.0, 0.0)), period=None, regime="settling")
    for others, is_chosen in ((driven, False), (driven[:1], True)):
        left_out, rarest = choose_stretches(pooled([start_up, *others]))
        assert any(stretch.run == 0 for stretch in (*left_out, rarest)) == is_chosen
