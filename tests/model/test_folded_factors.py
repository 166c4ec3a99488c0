import numpy as np
import pytest

from foamrom.model.operators import Assembled
from foamrom.model.polynomial import Polynomial, monomial_indices
from foamrom.model.variables import Variables


@pytest.mark.parametrize(("rtol", "runs"), [(1e-8, 1), (1e-4, 1), (1e-4, 2)], ids=["double", "folded", "single"])
@pytest.mark.parametrize(("modes", "fine"), [(1, 1), (7, 0), (6, 5), (20, 8)])
def test_every_form_gives_the_galerkin_term_plus_the_memory_of_the_fine_modes(modes, fine, rtol, runs):
    random, count = np.random.default_rng(0), modes + fine
    pairs = monomial_indices(count, 2)
    table = random.standard_normal((count, len(pairs)))
    length, state = random.standard_normal((modes, modes)), random.standard_normal(modes)

    def galerkin(beyond):
        return table @ np.r_[1, state, beyond][pairs].prod(axis=1)

    now = galerkin(np.zeros(fine))
    # A central difference is exact for a quadratic.
    memory = (galerkin(now[modes:]) - galerkin(-now[modes:]))[:modes] / 2
    expected = now[:modes] + length @ memory
    whole = Polynomial.collect(Variables(count), 2, count, [((), pairs, table)])
    slope = Assembled(whole, None).operators(modes).slope({}, length).system(rtol, runs).slope
    np.testing.assert_allclose(slope(state[None])[0], expected, atol=rtol / 10 * np.abs(expected).max())
