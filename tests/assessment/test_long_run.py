from functools import partial

import pytest
from support.systems import mean_field, mean_field_family, mean_field_run

from foamrom.assessment.long_run import assess
from foamrom.assessment.sweep import cycle_point


def verdict_on(function, driven, runs=None):
    family = mean_field_family(function, driven, runs)
    return assess(family.model(), family.runs[0])


def test_the_true_equation_is_attracting_with_its_exact_period_and_energy():
    stability = verdict_on(mean_field, driven=False)
    assert stability.verdict == "attracting"
    assert stability.period == pytest.approx(1, abs=1e-3) and stability.energy_ratio == pytest.approx(1, abs=0.01)


@pytest.mark.parametrize("driven", [False, True])
def test_a_model_that_comes_to_rest_is_decaying_although_it_stays_among_the_data(driven):
    assert verdict_on(partial(mean_field, growth=-0.2), driven).verdict == "decaying"


def test_coming_to_rest_is_right_where_the_data_do():
    damped = partial(mean_field, growth=-1.0)
    run = mean_field_run(lambda t: 0 * t, function=damped)
    settling = type(run)(run.parameters, run.times, run.states, None, "settling")
    assert verdict_on(damped, False, (settling,)).verdict == "attracting"


def test_a_far_larger_cycle_is_drifting():
    assert verdict_on(partial(mean_field, growth=3.0), driven=False).verdict == "drifting"


def test_a_blow_up_under_a_held_input_is_found():
    def runaway(x, y, shift, push):
        return [*mean_field(x, y, 1.0, push)[:2], 0.1 * shift * push]

    stability = verdict_on(runaway, driven=True)
    assert stability.verdict == "blowing up" and "under inputs" in stability.detail


def test_a_sweep_measures_the_cycle_or_the_rest():
    point = cycle_point(mean_field_family(partial(mean_field, growth=0.64)), None, 1.0)
    assert [point.frequency, point.energy, point.mean_drag] == pytest.approx([1, 0.32, 1.64], rel=1e-3)
    point = cycle_point(mean_field_family(partial(mean_field, growth=-1.0)), None, 1.0)
    assert (point.verdict, point.frequency) == ("decaying", None) and point.mean_drag == pytest.approx(1)
