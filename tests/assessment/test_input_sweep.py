"""Held inputs on a wake of three modes, whose cycle and steady states are known."""

import numpy as np
import pytest
from support.systems import mean_field, mean_field_family

from foamrom.assessment import input_sweep
from foamrom.assessment.input_sweep import held_points


@pytest.fixture(autouse=True)
def few_stretches(monkeypatch):
    monkeypatch.setattr(input_sweep, "_STRETCHES", (4, 8, 16, 32))


def growing_with_the_input(x, y, shift, push=0.0):
    """Its cycle has shift = 1 + push, and ends where that is 0."""
    return mean_field(x, y, shift, growth=1 + push)


def test_each_point_is_the_cycle_or_the_steady_flow_of_its_setting():
    pushes = np.array([-2.0, -0.75, 0.0, 0.5, 4.0])
    points = held_points(mean_field_family(growing_with_the_input).model(), pushes[:, None])
    assert [point.verdict for point in points] == ["settled"] * 5
    assert [point.means["Cd"] for point in points] == pytest.approx(np.maximum(2 + pushes, 1), abs=1e-3)
    assert [point.means["effort"] for point in points] == pytest.approx(pushes)
    assert max(point.swings["Cd"] for point in points) < 1e-3
    assert points[1].periods > points[2].periods
    assert [point.is_extrapolated for point in points][2::2] == [False, True]


def test_the_swing_is_the_rms_value_whatever_the_period_is():
    def pushed(x, y, shift, push=0.0):
        """A circle of another frequency, whose second coordinate stands where Cd reads it."""
        return [-push * shift, -y, push * x]

    points = held_points(mean_field_family(pushed).model(), np.array([[2.7], [6.0]]))
    assert [point.swings["Cd"] for point in points] == pytest.approx([1, 1], rel=1e-3)
    assert [point.means["Cd"] for point in points] == pytest.approx([1, 1], abs=1e-3)


def test_a_drift_and_a_blow_up_are_told_and_spare_the_other_points():
    def runaway(x, y, shift, push=0.0):
        return [0, 0, push * (shift - 0.5)]

    points = held_points(mean_field_family(runaway).model(), np.array([[-1.0], [0.01], [1.0]]))
    assert [point.verdict for point in points] == ["settled", "unsettled", "blowing up"]
    assert points[0].means["Cd"] == pytest.approx(1.5) and not points[2].means
