import numpy as np
import scipy.sparse

from foamrom.discretisation.stencil import Stencil


def test_transposes_agree_with_scipy_however_often_they_are_taken():
    random = np.random.default_rng(0)
    matrix = scipy.sparse.random_array((13, 7), density=0.4, random_state=random, format="csr")
    stencil = Stencil.from_matrix(matrix)
    for _ in range(4):
        fields = random.normal(size=(matrix.shape[1], 19))
        assert np.allclose(stencil.times(fields), matrix @ fields, rtol=0, atol=1e-14)
        stencil, matrix = stencil.transposed, matrix.T
