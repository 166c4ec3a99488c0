import numpy as np
import pytest

from foamrom.signals.turns import turn_windows
from foamrom.signals.windows import run_windows


def windows_of(further, per_turn=83.8, turns=9, keeps=False):
    """Five blades and seven vanes, at a turn a second, with a `further` wave of that size."""
    times = np.arange(0, turns, 1 / per_turn)
    phases = 2 * np.pi * times[:, None] * [5, 7, 2.37]
    sizes = np.column_stack([np.ones((len(times), 2)), further(times)])
    states = np.hstack([sizes * np.cos(phases), sizes * np.sin(phases)])
    gram = states @ states.T
    return times, turn_windows(run_windows(times, gram, 0.1, None, False, "keep", 1.0), times, gram, 1.0, keeps)


def test_a_start_up_is_left_out_and_the_noise_of_the_interface_is_let_pass():
    times, windows = windows_of(lambda t: 0.03 + 3 * np.exp(-1.5 * t))
    assert (windows.regime, windows.period, windows.warnings) == ("periodic", 1.0, ())
    assert 2.5 < times[windows.fit.start] < 4.5 and windows.held_out.stop == len(times)
    assert windows_of(lambda t: 0.03 + 3 * np.exp(-1.5 * t), keeps=True)[1].fit.start == 0


@pytest.mark.parametrize(
    ("further", "regime", "said"),
    [(lambda t: 0.4 + 0 * t, "irregular", "as in a stall"), (lambda t: np.exp(-t / 5), "growing", "solve for longer")],
)
def test_a_flow_that_changes_from_turn_to_turn_is_told_so(further, regime, said):
    times, windows = windows_of(further)
    (warning,) = windows.warnings
    assert (windows.regime, windows.period) == (regime, None) and said in warning
    size = further(times[-1] - 1)
    change = 2 * np.sin(np.pi * 0.37) * size / np.sqrt(2 + size**2)
    assert float(warning.split("by ")[1].split("%")[0]) == pytest.approx(100 * change, abs=1.5)


def test_too_few_snapshots_for_each_blade_draw_a_warning_and_are_no_stall():
    _, windows = windows_of(lambda t: 0 * t, per_turn=20.3)
    assert windows.regime == "periodic" and "Lower writeInterval" in windows.warnings[0]
