"""A prediction is an array like any other, and its parts keep the inputs that they were predicted under."""

import copy
import pickle

import numpy as np
import pytest

from foamrom.errors import FoamromError
from foamrom.model.experience import Calibration
from foamrom.model.factors import FactoredOperators
from foamrom.model.inputs import Input
from foamrom.model.model_file import ModelFamily
from foamrom.model.polynomial import Outputs, Polynomial
from foamrom.model.trajectory import Trajectory
from foamrom.model.variables import VISCOSITY, Variables

TIMES = np.linspace(0, 1, 5)


@pytest.fixture(scope="module")
def model():
    """da/dt = -a. Its two outputs are its two inputs, which were 0 in training."""
    names = ("left", "right")
    whole = Polynomial.collect(Variables(3, names), 2, 3, [((), np.arange(5, 8)[:, None], -np.eye(3))])
    operators = FactoredOperators.split(whole, 2)
    outputs = Outputs(names, Polynomial.collect(operators.variables, 2, 2, [((), np.array([[1], [2]]), np.eye(2))]))
    at_rest = np.zeros((5, 2))
    run = Trajectory({VISCOSITY: 1.0}, TIMES, np.outer(1 - 2 * TIMES, [1.0, 2.0]), None, "driven", at_rest)
    inputs = tuple(Input(name, name, "U", "m/s", 0.0, -9.0, 9.0) for name in names)
    calibration = Calibration(np.zeros((2, 0)), inputs, 1.0, TIMES, at_rest)
    return ModelFamily(operators, {"only": np.zeros((1, 2, 2))}, (run,), outputs, "only", {}, calibration).model()


def test_an_input_that_is_not_named_stays_as_it_was_predicted(model):
    states = model.predict(TIMES, inputs={"left": 1.0, "right": lambda t: 3 * t})
    assert model.outputs(states[-1], {"left": 2.0}) == pytest.approx({"left": 2.0, "right": 3.0})


def test_values_over_time_serve_each_run_and_are_not_taken_for_one_a_run(model):
    states = model.predict(TIMES, inputs=[{"right": 1.0}, {"right": 2.0}])
    outputs = model.outputs(states, {"left": TIMES})
    np.testing.assert_allclose(outputs["left"], [TIMES, TIMES], atol=1e-12)
    np.testing.assert_allclose(outputs["right"][:, 0], [1.0, 2.0])
    np.testing.assert_allclose(model.outputs(states[::-1, -1])["right"], [2.0, 1.0])
    with pytest.raises(FoamromError, match="'left' must be"):
        model.outputs(states[:, -1], {"left": [1.0, 2.0]})


@pytest.mark.parametrize("copied", [copy.copy, copy.deepcopy])
def test_a_copy_keeps_its_inputs_when_the_callers_times_move_on(model, copied):
    times = TIMES.copy()
    states = copied(model.predict(times, inputs={"left": lambda t: t}))
    times += 1
    np.testing.assert_allclose(model.outputs(states)["left"], TIMES)


def test_indexing_arithmetic_and_pickling_are_those_of_an_array(model):
    states = model.predict(TIMES, inputs=[{"left": lambda t: t}, None])
    plain = np.array(states)
    for key in np.s_[0, ..., None, (), [], plain > 1, (0, 1, 1), ([0, 1], 2, [0, 1]), (..., None), (0, slice(2), 0)]:
        np.testing.assert_array_equal(states[key], plain[key], strict=True)
    np.testing.assert_array_equal((2 * states).T[0], 2 * plain.T[0])
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(states))[1], plain[1])
    assert "PredictedStates" in repr(states)
