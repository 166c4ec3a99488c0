import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from support.systems import mean_field_family, mean_field_run, random_family

import foamrom

TIMES = np.linspace(0, 2, 65)


@pytest.fixture(scope="module")
def model():
    return mean_field_family().model()


def test_a_driven_prediction_agrees_with_scipy(model):
    true = mean_field_run(np.sin, 2).states
    assert_allclose(model.predict(TIMES, inputs={"push": np.sin}, rtol=1e-9), true, atol=1e-7)
    assert_allclose(model.predict(TIMES, inputs={"push": np.sin}), true, atol=2e-3)


@pytest.mark.parametrize("key", [-1, slice(3, None, 7), slice(None, None, -1), [5, 2, 2], TIMES > 1, (4, slice(None))])
def test_rows_of_a_prediction_keep_their_inputs(model, key):
    """The output `effort` is the input plus twice its rate."""
    states = model.predict(TIMES, inputs={"push": np.sin})
    expected = (np.sin(TIMES) + 2 * np.cos(TIMES))[key[0] if isinstance(key, tuple) else key]
    assert_allclose(model.outputs(states[key])["effort"], expected, atol=1e-8)
    assert_allclose(model.outputs(states.copy()[key].copy())["effort"], expected, atol=1e-8)


def test_rows_of_many_runs_keep_theirs(model):
    states = model.predict(TIMES, inputs=[{"push": np.sin}, {"push": 0.5}])
    expected = np.array([np.sin(TIMES) + 2 * np.cos(TIMES), np.full(65, 0.5)])
    for key in (..., 1, (slice(None), -1), (0, 7), ([1, 0], [3, 9])):
        assert_allclose(model.outputs(states[key])["effort"], expected[key], atol=1e-8)
    assert_allclose([model.outputs(row)["effort"] for row in states[0]], expected[0], atol=1e-8)


def test_what_is_no_longer_a_row_of_states_has_no_inputs(model):
    states = model.predict(TIMES, inputs={"push": np.sin})
    for other in (
        states[:, ::-1],
        states[:3, 0],
        states[[0, 1, 2], [0, 1, 2]],
        states.mean(axis=0),
        np.roll(states, 3),
    ):
        with pytest.raises(foamrom.FoamromError, match="depend on the inputs"):
            model.outputs(other)


@pytest.mark.parametrize("name", ["eapg-matrix", "galerkin"])
@pytest.mark.filterwarnings("ignore::foamrom.model.experience.ExtrapolationWarning")
def test_a_model_saves_itself(tmp_path, name):
    driven = mean_field_family()
    driven.calibration.correction[0, 3] = 0.3
    for model in (driven.model(name), random_family(3).model(name, 0.15)):
        model.save(tmp_path / "one.npz")
        loaded = foamrom.load(tmp_path / "one.npz")
        assert (loaded.name, loaded.nu, loaded.inputs) == (name, model.nu, model.inputs)
        states = model.predict(model.start_time + TIMES / 4)
        assert_array_equal(loaded.predict(model.start_time + TIMES / 4), states)
        assert_array_equal(loaded.outputs(states)["Cd"], model.outputs(states)["Cd"])
