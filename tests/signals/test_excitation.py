"""The signals of training runs, and what the errors along test runs tell."""

import numpy as np
import pytest

from foamrom.assessment.weakness import ErrorCurve, WeakPart, has_stalled, weakest_frequencies, weakest_levels
from foamrom.model.waveform import Waveform
from foamrom.signals.excitation import INFLOW_BAND, KINDS, OWN_KINDS, Excitation, Focus, Pattern, pattern_band

TIMES = np.linspace(0, 12, 12001)


def beat(times):
    return 0.3 + 1.5 * np.exp(5 * (np.cos(2 * np.pi * (times - 0.2)) - 1))


def pulsing(low=0.3, high=1.8):
    """The record ends on the way up to a peak."""
    times = np.linspace(0, 4.1, 206)
    pattern = Pattern.of_record(Waveform(times, beat(times), period=1.0), times, 1.0)
    return Excitation((low + high) / 2, (high - low) / 2, beat(4.1), pattern_band(pattern, INFLOW_BAND), pattern)


def peaks(values):
    inner = values[1:-1]
    return 1 + np.flatnonzero((inner > values[:-2]) & (inner >= values[2:]) & (inner > 0.9))


@pytest.mark.parametrize(("kind", "rates"), [(OWN_KINDS[0], (1.1, 1.4)), (OWN_KINDS[1], (0.7, 0.9))])
def test_a_pulse_is_played_at_other_rates_and_strengths(kind, rates):
    values = pulsing().signal(kind, TIMES, 0, 0)
    found = peaks(values)[1:]
    assert np.sort(1 / np.diff(TIMES[found]))[[0, -1]] == pytest.approx(rates, abs=0.08)
    assert values[found].max() == pytest.approx(1.8, abs=0.01) and values[found].min() < 1.45
    assert values.min() == pytest.approx(0.3, abs=0.01) and np.median(values) < 0.6


@pytest.mark.parametrize("kind", OWN_KINDS)
def test_a_pulse_goes_on_with_its_value_and_slope_and_then_keeps_to_a_range_beside_it(kind):
    values = pulsing(2, 3).signal(kind, TIMES, 0, 0)
    assert values[0] == pytest.approx(beat(4.1), abs=1e-12)
    assert values[1] - values[0] == pytest.approx(beat(4.101) - beat(4.1), rel=0.03)
    assert 2 <= values[1000:].min() < 2.05 and 2.95 < values[1000:].max() <= 3


@pytest.mark.parametrize("focus", [None, Focus()])
@pytest.mark.parametrize("kind", KINDS)
def test_a_steady_input_is_led_gently_into_its_range(kind, focus):
    values = Excitation(-2.0, 1.0, 1.0, (0.1, 1.0)).signal(kind, TIMES, 3, 3, focus)
    assert values[0] == pytest.approx(1) and abs(values[1] - 1) < 1e-4 and np.abs(np.diff(values)).max() < 0.01
    assert -3 <= values[1000:].min() < -2.6 and -1.4 < values[1000:].max() <= -1


def test_the_harmonics_of_a_pulse_set_the_band():
    """Those of exp(5 cos) are Bessel's I_n(5): 90% of its variance lies in the first three, and 99.5% in five."""
    excitation = pulsing()
    assert (excitation.pattern.frequency(0.9), excitation.pattern.frequency(0.995)) == pytest.approx((3, 5))
    assert excitation.band[1] > 3


def test_a_focus_narrows_the_levels_and_the_frequencies():
    values = Excitation(0.0, 2.0, 1.0, (0.0, 4.0)).signal(KINDS[0], TIMES, 1, 1, Focus((0.5, 1.0), (0.5, 1.0)))[1000:]
    power = np.abs(np.fft.rfft(values - values.mean())) ** 2
    frequencies = np.fft.rfftfreq(len(values), TIMES[1])
    assert values.min() >= 0 and power[(frequencies > 1.9) & (frequencies < 4.1)].sum() > 0.9 * power.sum()


def test_the_errors_show_which_input_is_weak_and_where():
    times = np.linspace(0, 40, 1281)
    levels = 0.5 + 0.5 * np.sin(2 * np.pi * np.column_stack([times**2 / 80, 0.13 * times]))
    bands = [(0.0, 1.0)] * 2
    at_low_levels = [ErrorCurve(times, 1e-4 * (1 + 9 * (levels[:, 1] < 0.2)), levels)]
    assert weakest_levels(at_low_levels) == WeakPart(1, (0.0, 0.5))
    when_quick = [ErrorCurve(times, np.where(times > 30, np.nan, 1e-4), levels)]
    assert weakest_frequencies(when_quick, bands) == WeakPart(0, (0.5, 1.0))
    even = [ErrorCurve(times, np.full(len(times), 1e-4), levels)]
    assert weakest_levels(even) is None and weakest_frequencies(even, bands) is None


@pytest.mark.parametrize(
    ("errors", "is_stalled"), [((0.1, 0.1), False), ((0.1, 0.11, 0.095), True), ((0.1, 0.11, 0.07), False)]
)
def test_only_far_more_data_without_a_gain_end_the_search(errors, is_stalled):
    assert has_stalled((10, 30, 90)[: len(errors)], errors) == is_stalled
