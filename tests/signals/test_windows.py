import re

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.integrate import solve_ivp

from foamrom.errors import FoamromError
from foamrom.signals.windows import choose_windows, run_windows, training_count

PERIOD = 0.7312
WAKE = (1, 0.3, 0.2, 0.06, 0.03, 0.008)


def sampled(periods, per_period):
    return np.arange(round(periods * per_period)) * PERIOD / per_period


def wave(times, amplitudes=WAKE, envelope=1.0, period=PERIOD):
    """A travelling wave: two coordinates for each harmonic, and one for the distortion of the mean."""
    envelope = np.broadcast_to(envelope, times.shape)
    columns = [0.4 * envelope**2]
    for order, amplitude in enumerate(amplitudes, 1):
        angle = 2 * np.pi * order * times / period + order**2
        size = amplitude * envelope**order
        columns += [size * np.cos(angle), 0.9 * size * np.sin(angle)]
    return np.column_stack(columns)


def landau(times, rate, initial=0.05):
    """The amplitude of the Stuart-Landau oscillator, which tends to 1 at `rate` a period."""
    return (1 + (initial**-2 - 1) * np.exp(-rate * times / PERIOD)) ** -0.5


def with_noise(states, level):
    padded = np.pad(states, ((0, 0), (0, 200)))
    return padded + level * np.random.default_rng(0).normal(size=padded.shape) / np.sqrt(padded.shape[1])


def choose(times, states, hold_out=0.25):
    states = states - states[0]
    return choose_windows(times, states @ states.T, hold_out, mean_square=30.0)


@settings(max_examples=25)
@given(st.floats(14, 90), st.floats(1.5, 9))
def test_the_basis_is_all_whole_periods(per_period, periods):
    times = sampled(periods, per_period)
    windows = choose(times, wave(times))
    count = training_count(len(times), 0.25)
    assert windows.regime == "periodic"
    assert windows.period == pytest.approx(PERIOD, rel=1e-4)
    assert (windows.fit, windows.held_out) == (slice(0, count), slice(count, len(times)))
    covered = windows.basis.stop / per_period
    assert abs(covered - round(covered)) <= 0.61 / per_period
    assert count / per_period - covered < 1
    assert np.array_equal(windows.weights, np.ones(windows.basis.stop))
    assert not windows.warnings


@pytest.mark.parametrize("per_period", [12, 12.5, 20, 20.001, 40.5])
def test_sampling_in_step_with_the_period_does_not_double_it(per_period):
    times = sampled(9, per_period)
    assert choose(times, wave(times)).period == pytest.approx(PERIOD, rel=1e-4)


@pytest.mark.parametrize("amplitudes", [(0.02, 1, 0.01, 0.3), (0.4, 1), (0.1, 0.1, 1)])
def test_a_weak_fundamental_sets_the_period(amplitudes):
    times = sampled(5, 61.3)
    assert choose(times, wave(times, amplitudes)).period == pytest.approx(PERIOD, rel=1e-6)


def test_a_standing_wave_passes_each_state_twice_a_period():
    times = sampled(6, 33.3)
    windows = choose(times, np.sin(2 * np.pi * times / PERIOD)[:, None])
    assert windows.period == pytest.approx(PERIOD, rel=1e-6)
    assert windows.basis.start == 0


def test_uneven_times_get_weights_that_average_correctly():
    steps = np.random.default_rng(1).uniform(0.6, 1.4, 300) * (1.5 + np.sin(np.arange(300) / 8))
    times = np.cumsum(steps) * PERIOD / 70
    states = wave(times)
    windows = choose(times, states)
    assert windows.period == pytest.approx(PERIOD, rel=1e-6)
    assert windows.weights.mean() == pytest.approx(1)
    fluctuation = states[windows.basis, 1:]
    assert np.abs(np.average(fluctuation, axis=0, weights=windows.weights)).max() < 1e-3
    assert np.abs(fluctuation.mean(axis=0)).max() > 3e-2


@pytest.mark.parametrize(("rate", "periods"), [(2.0, 14), (0.8, 28), (0.25, 75)])
def test_the_transient_is_dropped_and_little_else(rate, periods):
    times = sampled(periods, 24.7)
    envelope = landau(times, rate)
    states = wave(times + 0.3 * PERIOD * (1 - envelope), envelope=envelope)
    windows = choose(times, states)
    assert windows.period == pytest.approx(PERIOD, rel=1e-4)
    assert windows.basis.start == windows.fit.start
    assert 5e-7 < (1 - envelope[windows.basis.start]) ** 2 < 3e-5


def test_the_initial_condition_and_sparse_early_writes_are_dropped():
    times = np.concatenate([np.arange(9) * 1.3, 12 + sampled(6, 40.3)])
    states = wave(times)
    states[0] = 3
    assert choose(times, states).basis.start == 9


@pytest.mark.parametrize(("level", "accuracy"), [(1e-3, 1e-5), (3e-2, 3e-4)])
def test_noise_neither_hides_the_period_nor_shortens_the_window(level, accuracy):
    times = sampled(10, 37.2)
    windows = choose(times, with_noise(wave(times), level))
    assert windows.period == pytest.approx(PERIOD, rel=accuracy)
    assert windows.basis.start == 0
    assert any("repeat only" in warning for warning in windows.warnings) == (level > 1e-2)


@pytest.mark.parametrize(("count", "per_period"), [(84, 84.125), (85, 84.125), (84, 83.6), (30, 30), (50, 41)])
def test_one_period_in_all_is_used_whole(count, per_period):
    times = 5 + np.arange(count) * PERIOD / per_period
    windows = choose(times, wave(times))
    assert windows.period == pytest.approx(PERIOD, rel=1e-4)
    assert windows.basis == slice(0, round(per_period))
    assert not len(times[windows.held_out])
    assert "no held-out error" in windows.warnings[-1]


@pytest.mark.parametrize(("periods", "growth"), [(0.6, 0), (0.93, 0), (1, 0.05), (1.6, 0.05)])
def test_a_short_record_that_does_not_close_has_no_period(periods, growth):
    times = sampled(periods, 84)
    windows = choose(times, wave(times, envelope=1 + growth * times / PERIOD))
    assert windows.period is None
    assert len(times[windows.held_out])


@pytest.mark.parametrize("periods", [2, 8])
def test_the_period_is_that_of_the_training_snapshots(periods):
    times = sampled(periods, 31.4)
    states = wave(times)
    before = choose(times, states)
    states[before.held_out] += 1e-4 * np.random.default_rng(2).normal(size=states[before.held_out].shape)
    after = choose(times, states)
    assert (after.period, after.basis, after.notes) == (before.period, before.basis, before.notes)


@pytest.mark.parametrize(
    ("regime", "envelope"),
    [
        ("growing", lambda t: landau(t, 0.3, initial=0.002)),
        ("growing", lambda t: landau(t, 0.42)),
        ("growing", lambda t: landau(t, 0.05, initial=0.8)),
        ("settling", lambda t: np.exp(-0.3 * t / PERIOD)),
        ("settling", lambda t: np.exp(-0.01 * t / PERIOD)),
    ],
)
def test_a_changing_amplitude_is_no_limit_cycle(regime, envelope):
    times = sampled(16, 25.3)
    windows = choose(times, wave(times, envelope=envelope(times)))
    assert (windows.regime, windows.period) == (regime, None)
    assert windows.basis == windows.fit == slice(0, training_count(len(times), 0.25))
    assert windows.warnings


@pytest.mark.parametrize(("strength", "regime"), [(0.5, "irregular"), (0.015, "periodic")])
def test_a_second_frequency(strength, regime):
    times = sampled(16, 30.7)
    other = wave(times, [strength], period=PERIOD * (1 + np.sqrt(5)) / 2)
    windows = choose(times, np.hstack([wave(times), other]))
    assert windows.regime == regime
    assert windows.warnings


def test_chaos_is_irregular():
    def lorenz(_, a):
        return [10 * (a[1] - a[0]), a[0] * (28 - a[2]) - a[1], a[0] * a[1] - 8 / 3 * a[2]]

    times = np.arange(20, 45, 0.03)
    states = solve_ivp(lorenz, (0, 45), [1, 1, 1], t_eval=times, rtol=1e-7).y.T
    assert choose(times, states).regime == "irregular"


@pytest.mark.parametrize("duration", [4, 60])
def test_relaxation_after_an_impulsive_start_is_settling(duration):
    times = np.linspace(0, duration, 200)
    states = np.exp(-np.outer(times, [1, 1.5, 2]))
    states[0] += 4
    windows = choose(times, states, hold_out=0)
    assert (windows.regime, windows.basis, windows.held_out) == ("settling", slice(1, 200), slice(200, 200))


@pytest.mark.parametrize("level", [0, 1e-6, 1e-3])
def test_a_steady_flow_is_refused(level):
    states = with_noise(np.ones((40, 3)), level)
    states[0] = 0
    with pytest.raises(FoamromError, match="steady"):
        choose(np.arange(40.0), states)


def test_few_snapshots_a_period_give_a_warning():
    times = sampled(12, 8.3)
    windows = choose(times, wave(times))
    assert windows.period == pytest.approx(PERIOD, rel=1e-3)
    assert "snapshots a period" in windows.warnings[0]


@pytest.mark.parametrize(
    ("periods", "per_period", "cause"), [(30, 3.3, "a period"), (9, 5.3, "a period"), (0.2, 30, "6 in all")]
)
def test_too_few_snapshots_are_refused(periods, per_period, cause):
    times = sampled(periods, per_period)
    with pytest.raises(FoamromError, match=f"Too few snapshots.*{cause}"):
        choose(times, wave(times))


@pytest.mark.parametrize("hold_out", [-0.1, 1, float("nan")])
def test_the_held_out_share_is_checked(hold_out):
    with pytest.raises(FoamromError, match="holdOut"):
        training_count(100, hold_out)


@pytest.mark.parametrize("rate", [0.7, 1.5, 3.0])
@pytest.mark.parametrize("developed", [3, 3.5, 6])
def test_a_record_from_rest_gets_the_cycle_at_its_end(rate, developed):
    arrived = np.log(400 / 0.02) / rate  # The amplitude is within 1% from here on.
    times = sampled(arrived + developed, 24.7)
    windows = choose(times, wave(times, envelope=landau(times, rate)))
    assert windows.period == pytest.approx(PERIOD, rel=1e-3) and times[windows.basis.start] > arrived * PERIOD
    assert windows.held_out.stop == len(times) and times[windows.fit][-1] - times[windows.fit][0] > 1.9 * PERIOD
    assert any("Left out as start-up" in note for note in windows.notes)


def test_a_flow_that_has_nearly_arrived_is_told_how_far_it_still_moves():
    times = sampled(16, 25.3)
    envelope = landau(times, 0.2, initial=0.75)
    windows = choose(times, wave(times, envelope=envelope))
    to_go = float(re.search(r"about ([\d.]+)% to go", windows.warnings[0])[1]) / 100
    assert windows.regime == "periodic" and to_go == pytest.approx(1 - envelope[-12], rel=0.3)


@pytest.mark.parametrize("missing", [slice(20, 21), slice(30, 47), slice(88, 100), slice(110, 116)])
def test_a_gap_is_named_and_bridged(missing):
    whole = sampled(6, 21.3)
    times = np.delete(whole, missing)
    windows = choose(times, wave(times))
    assert windows.period == pytest.approx(PERIOD, rel=1e-4)
    assert (windows.basis.start, windows.held_out.stop) == (0, len(times))
    assert f"gap from t = {whole[missing.start - 1]:.8g} to {whole[missing.stop]:.8g}" in windows.warnings[0]
    assert np.abs(np.average(wave(times)[windows.basis, 1:], axis=0, weights=windows.weights)).max() < 0.01


@pytest.mark.parametrize("shift", [0.5, 0.04, -0.09])
@pytest.mark.parametrize(("at", "used"), [(40, (40, 128)), (100, (0, 100)), (126, (0, 126))])
def test_a_jump_in_phase_is_named_and_the_longer_side_is_used(at, used, shift):
    times = sampled(6, 21.3)
    windows = choose(times, wave(times + shift * PERIOD * (np.arange(len(times)) >= at)))
    assert windows.period == pytest.approx(PERIOD, rel=1e-4) and (windows.basis.start, windows.held_out.stop) == used
    (warning,) = windows.warnings
    assert f"between t = {times[at - 1]:.8g} and {times[at]:.8g}" in warning and "-time" in warning


@pytest.mark.parametrize(("at", "used"), [(40, (40, 120)), (100, (0, 100))])
def test_a_gap_that_hides_a_jump_is_not_bridged(at, used):
    times = np.delete(sampled(6, 21.3), slice(at, at + 8))
    windows = choose(times, wave(times + 0.3 * PERIOD * (np.arange(len(times)) >= at)))
    assert (windows.basis.start, windows.held_out.stop) == used


def start_up(times):
    """An oscillation of period 1 that passes 5% of its final amplitude at t = 12, and its windows among many runs."""
    size = (1 + 399 * np.exp(-1.5 * (times - 12))) ** -0.5
    states = np.column_stack([size * np.cos(2 * np.pi * times), size * np.sin(2 * np.pi * times), np.exp(-times)])
    gram = states @ states.T
    return lambda choice: run_windows(times, gram, 0.1, choose_windows(times, gram, 0.1, 10.0), False, choice, 1.0)


def test_a_start_up_is_learnt_from_where_it_swings_unless_it_is_to_be_kept():
    windows = start_up(times := np.arange(1, 720) / 24)
    assert times[windows(None).fit.start] == pytest.approx(12, abs=0.2) and windows("keep").fit.start == 0
    assert "has not begun to swing" in windows(None).notes[0]


def test_what_was_written_too_seldom_is_not_learnt():
    times = np.concatenate([np.arange(1, 80) / 5, np.arange(384, 720) / 24])
    windows = start_up(times)("keep")
    assert times[windows.fit.start] == 16 and "written too seldom" in windows.notes[0]
