import numpy as np
import pytest
from numpy.testing import assert_array_equal
from support.systems import random_family

from foamrom.errors import FoamromError
from foamrom.model.model_file import load_family, save_family
from foamrom.model.viscosities import viscosity


@pytest.fixture
def path(tmp_path):
    save_family(random_family(3), tmp_path / "model.npz")
    return tmp_path / "model.npz"


@pytest.mark.parametrize("names", [(), ("Cd", "probe0_p")])
def test_a_stored_family_predicts_the_same(tmp_path, names):
    family = random_family(3, names)
    save_family(family, tmp_path / "no suffix")
    loaded = load_family(tmp_path / "no suffix")
    assert [(viscosity(run), run.period, run.regime) for run in loaded.runs] == [
        (0.3, 0.7, "periodic"),
        (0.1, None, "growing"),
    ]
    for name in (None, "galerkin"):
        before, after = family.model(name, 0.15), loaded.model(name, 0.15)
        states = before.predict([5.5])
        assert_array_equal(after.predict([5.5]), states)
        assert after.outputs(states) == before.outputs(states)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"format": 4}, "Upgrade foamrom"),
        ({"memory": np.zeros((3, 3, 19))}, "damaged"),
        ({"galerkin": np.full((2, 3, 10), np.nan)}, "galerkin is not finite"),
        ({"states_1": np.zeros((3, 4))}, "damaged"),
        ({"default": "other"}, "damaged"),
        ({"nu": np.array([0.3, None])}, "damaged"),
    ],
)
def test_wrong_contents_are_refused(path, change, message):
    with np.load(path) as stored:
        arrays = dict(stored)
    np.savez(path, **(arrays | change))
    with pytest.raises(FoamromError, match=message) as caught:
        load_family(path)
    assert str(path) in str(caught.value)


def test_damage_is_refused_or_harmless(path):
    whole, expected = path.read_bytes(), load_family(path).model().predict([5.5])
    for place in np.random.default_rng(0).integers(len(whole), size=100):
        path.write_bytes(whole[:place])
        with pytest.raises(FoamromError, match="damaged"):
            load_family(path)
        path.write_bytes(whole[:place] + bytes([whole[place] ^ 4]) + whole[place + 1 :])
        try:
            family = load_family(path)
        except FoamromError:
            continue
        assert_array_equal(family.model().predict([5.5]), expected)


def test_a_missing_file_says_how_to_make_it(tmp_path):
    with pytest.raises(FoamromError, match="foamrom run"):
        load_family(tmp_path / "model.npz")
