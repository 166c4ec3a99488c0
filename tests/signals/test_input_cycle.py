"""The period of prescribed values, and their continuation past the record."""

import numpy as np
import pytest

from foamrom.model.waveform import Waveform
from foamrom.signals.input_cycle import find_input_cycle
from foamrom.signals.windows import choose_windows, cycle_windows, run_windows

# No round number, as a period or as a rate.
PERIOD = 0.8312345


def pulse(phase):
    return np.exp(5 * np.cos(2 * np.pi * phase) - 5)


def clipped(phase):
    return np.maximum(np.sin(2 * np.pi * phase), 0)


def recorded(shape, per_cycle, cycles, period=PERIOD):
    phases = np.arange(int(per_cycle * cycles)) / per_cycle
    return 3 + period * phases, shape(phases).round(6)[:, None]


@pytest.mark.parametrize(
    ("shape", "per_cycle", "cycles", "period", "bound"),
    [
        (pulse, 50, 4, PERIOD, 1e-4),
        (pulse, 37.31, 1.5, PERIOD, 1e-3),
        (pulse, 8.37, 12, PERIOD, 1e-3),  # No one cycle resolves it.
        (lambda phase: pulse(phase) * np.minimum(phase, 1), 37.31, 4, PERIOD, 1e-3),
        (lambda phase: pulse(phase) * (1 + 0.05 * np.cos(np.pi * phase)), 37.31, 6, PERIOD, 1e-3),
        (clipped, 42.857, 6, 60 / 70, 0.02),
    ],
)
def test_a_cycle_is_in_phase_after_three_hundred_more(shape, per_cycle, cycles, period, bound):
    cycle = find_input_cycle(*recorded(shape, per_cycle, cycles, period), is_table=False)
    phases = np.linspace(300, 302, 999)
    miss = Waveform(cycle.times, cycle.values[:, 0], period=cycle.period)(3 + period * phases) - shape(phases)
    assert np.sqrt(np.mean(miss**2)) < bound * shape(phases).std()


def test_a_period_that_the_snapshots_leave_open_comes_with_its_doubt():
    cycle = find_input_cycle(*recorded(clipped, 37.31, 4), is_table=False)
    assert 0 < abs(cycle.period / PERIOD - 1) < cycle.doubt < 0.01


def test_gaps_and_a_start_that_was_seldom_written_do_not_hide_a_cycle():
    times, values = recorded(pulse, 37.31, 7)
    kept = np.r_[0:150:30, 150:200, 206 : len(times)]
    assert find_input_cycle(times[kept], values[kept], is_table=False).period == pytest.approx(PERIOD, rel=1e-6)


@pytest.mark.parametrize("is_table", [False, True])
@pytest.mark.parametrize(
    "signal",
    [
        lambda t: np.exp(-3 * (t - 5) ** 2),
        lambda t: np.sin(3 * t) + 0.5 * np.sin(3 * np.sqrt(2) * t),
        lambda t: np.exp(-t / 9) * np.sin(5 * t),
        lambda t: np.sin(6 * np.minimum(t, 4)),
    ],
)
def test_what_does_not_repeat_has_no_period(signal, is_table):
    times = np.linspace(0, 10, 400)
    assert find_input_cycle(times, signal(times)[:, None], is_table) is None


@pytest.mark.parametrize(("order", "just_after"), [(1, 0.0), (2, -0.5)])
def test_the_rate_at_a_kink_is_the_solvers(order, just_after):
    """The slope goes from 1 to -1, and the third time lies half a step after that."""
    tent = Waveform(np.array([0.0, 1, 2]), np.array([0.0, 1, 0]), False, 2.0, step=0.1, order=order)
    assert tent.with_rates(200 + np.array([0.5, 1, 1.05, 1.5]), 1e-3)[1] == pytest.approx([1, 1, just_after, -1])


@pytest.mark.parametrize(("cycles", "held_out"), [(1, 0), (2, 8), (5, 40)])
def test_a_whole_cycle_is_held_out_where_one_can_be_spared(cycles, held_out):
    times, values = recorded(pulse, 40, cycles)
    windows = cycle_windows(run_windows(times, values @ values.T, 0.1, None, True, None, PERIOD), times, PERIOD, True)
    assert len(times[windows.held_out]) == held_out and bool(windows.warnings) == (not held_out)


def test_a_driven_record_ends_where_another_run_takes_over():
    times = np.arange(300) / 40
    phases = 2 * np.pi * (times + 0.4 * (times >= 6))
    states = np.column_stack([np.cos(phases), np.sin(phases), 0.3 * np.sin(2 * phases)])
    gram = states @ states.T
    windows = run_windows(times, gram, 0.1, choose_windows(times, gram, 0.1, 1.0), True, None, 1.0)
    assert (windows.regime, windows.held_out.stop) == ("driven", 240) and "jumps" in windows.warnings[0]
