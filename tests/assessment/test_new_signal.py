import numpy as np
import pytest
from support.systems import mean_field, mean_field_family, mean_field_run

from foamrom.assessment.measures import new_signal_error
from foamrom.basis.training import Reference, Series
from foamrom.signals.excitation import training_signal
from foamrom.signals.windows import Windows


def series_of(states, held_out, missed=0.0):
    """`missed` is the squared part of each snapshot that lies outside the modes."""
    squares = np.sum(states**2, axis=1) + missed
    learnt = slice(0, len(states) - held_out)
    windows = Windows("driven", None, learnt, learnt, slice(learnt.stop, len(states)), np.ones(learnt.stop), (), ())
    return Series((), windows, Reference(states, squares, states, squares, np.eye(states.shape[1])))


def ring(radii):
    angles = 2 * np.pi * np.arange(len(radii)) / 10
    return np.asarray(radii)[:, None] * np.column_stack([np.cos(angles), np.sin(angles)])


@pytest.mark.filterwarnings("ignore::foamrom.ExtrapolationWarning")
def test_it_foretells_what_other_signals_measure():
    def damped(x, y, shift, push=0.0):
        return mean_field(x, y, shift, push, growth=-1.0)

    def flawed(x, y, shift, push=0.0):
        return damped(x, y, shift, 1.05 * push)

    model = mean_field_family(flawed).model()
    times = np.linspace(0, 18, 18 * 32 + 1)

    def solved_and_predicted(seed):
        for kind in range(3):
            signal = 3 * training_signal(kind, times, (0.1, 1.7), seed + kind)
            run = mean_field_run(lambda t, signal=signal: np.interp(t, times, signal), 18, (0.0, 0.0, 0.0), damped)
            yield run.states, np.asarray(model.predict(times, run.states[0], inputs={"push": signal}))

    estimate = new_signal_error([(series_of(true, 58), ours) for true, ours in solved_and_predicted(0)])
    true, ours = map(np.array, zip(*solved_and_predicted(100), strict=True))
    measured = np.sqrt(np.sum((ours - true) ** 2) / np.sum((true - true.mean(axis=1, keepdims=True)) ** 2))
    assert measured > 0.02
    # This model is as wrong on its own runs as on new ones, so both parts see the same error.
    assert measured < estimate < 1.7 * measured


def test_a_quiet_end_is_measured_against_the_whole_run():
    states = ring([1.0] * 90 + [0.1] * 10)
    series = series_of(states, 10, np.array([0.0] * 90 + [0.03**2] * 10))
    assert new_signal_error([(series, states)]) == pytest.approx(0.03 / np.sqrt(0.901), rel=1e-3)


def test_an_easy_end_does_not_hide_the_error_before_it():
    states = ring(np.ones(100))
    predicted = states + np.array([0.1] * 50 + [0.0] * 50)[:, None] * (1, 0)
    assert new_signal_error([(series_of(states, 10), predicted)]) == pytest.approx(0.1 / np.sqrt(2))


def test_an_error_that_begins_where_the_fit_ends_counts_for_the_whole_run():
    states = ring(np.ones(1000))
    predicted = states + np.array([0.0] * 990 + [0.1] * 10)[:, None] * (1, 0)
    assert new_signal_error([(series_of(states, 10), predicted)]) == pytest.approx(0.1, rel=0.01)


def test_a_run_that_is_hardly_driven_has_hardly_a_say():
    strong, weak = ring(np.ones(100)), ring(np.full(100, 0.01))
    missed = np.array([0.0] * 90 + [0.02**2] * 10)
    runs = [(series_of(states, 10, missed), states) for states in (strong, weak)]
    assert new_signal_error(runs) == pytest.approx(0.02 * np.sqrt(2), rel=1e-3)


def test_one_blow_up_leaves_no_figure():
    states = ring(np.ones(100))
    blown = np.where(np.arange(100)[:, None] < 95, states, np.nan)
    assert new_signal_error([(series_of(states, 10), states), (series_of(states, 10), blown)]) is None
