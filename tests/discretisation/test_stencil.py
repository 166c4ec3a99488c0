import numpy as np
import scipy.sparse

from foamrom.discretisation.stencil import Stencil, add_composed
from foamrom.parallel.halo import Returned


def test_transposes_agree_with_scipy_however_often_they_are_taken():
    random = np.random.default_rng(0)
    matrix = scipy.sparse.random_array((13, 7), density=0.4, random_state=random, format="csr")
    stencil = Stencil.from_matrix(matrix)
    for _ in range(4):
        fields = random.normal(size=(matrix.shape[1], 19))
        assert np.allclose(stencil.times(fields), matrix @ fields, rtol=0, atol=1e-14)
        part, fields = stencil.part(slice(2, 6)).transposed, random.normal(size=(4, 3))
        assert np.allclose(part.times(fields), matrix.toarray()[2:6].T @ fields, rtol=0, atol=1e-14)
        stencil, matrix = stencil.transposed, matrix.T


def test_one_stencil_after_another_agrees_with_scipy_over_many_blocks_of_scattered_rows():
    random, rows = np.random.default_rng(1), 40_000
    outer, inner = (
        scipy.sparse.random_array(shape, density=3 / rows, random_state=random, format="csr")
        for shape in ((rows, rows + 50), (rows, 900))
    )
    fields, target = random.normal(size=(900, 2)), random.normal(size=(rows, 2))
    # Some of these rows repeat, and some lie beyond those of the inner stencil.
    places, added = random.integers(rows - 50, rows + 50, 300), random.normal(size=(300, 2))
    between = np.vstack([inner @ fields, np.zeros((50, 2))])
    np.add.at(between, places, added)
    expected = target + outer @ between
    add_composed(
        target,
        Stencil.from_matrix(outer),
        Stencil.from_matrix(inner),
        fields,
        [Returned(places, added[::-1].copy(), np.arange(len(added))[::-1])],
    )
    assert np.allclose(target, expected, rtol=0, atol=1e-13)
