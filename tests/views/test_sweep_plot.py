import numpy as np
import pytest

from foamrom.views.report.plots import sweep_figure


def sweep(forces):
    points = [
        {"nu": nu, "Re": 3 / nu if forces else None, "frequency": 1 / nu, "St": 0.2, "energy": 2.0}
        | {"meanDrag": 1.4, "liftAmplitude": None, "verdict": "attracting" if nu < 0.05 else "decaying"}
        for nu in (0.02, 0.1, 0.03)
    ]
    return {"model": "eapg-matrix", "trained": [0.025], "points": points}


@pytest.mark.parametrize(("forces", "place"), [(True, lambda nu: 3 / nu), (False, lambda nu: nu)])
def test_training_cases_and_lost_cycles_are_marked(forces, place):
    figure = sweep_figure(sweep(forces))
    assert len(figure.axes) == (4 if forces else 2)
    for axes in figure.axes:
        curve, crosses = axes.lines
        assert curve.get_xdata() == pytest.approx(place(np.array([0.02, 0.03, 0.1])))
        assert np.isnan(curve.get_ydata()[-1])
        assert crosses.get_xdata() == pytest.approx([place(0.1)])
        assert axes.collections[0].get_segments()[0][0, 0] == pytest.approx(place(0.025))
    assert figure.axes[0].lines[0].get_ydata()[0] == (0.2 if forces else 50)
