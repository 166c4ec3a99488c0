"""Algorithm 3 of Sommer et al. in plain NumPy, on a full uniform grid, with its N × r³ array.

Fields have the shape (count, components, points). The points come last, so NumPy's inner loops are long.
Differences are central, and one-sided at the edges with the same leading error; each axis needs five points.
"""

from collections.abc import Sequence
from functools import reduce

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]


def trapezoid_volumes(shape: Sequence[int], spacing: Sequence[float]) -> Floats:
    """One for each point. The grid's axes are (z,) y, x, and `spacing` is (dx, dy[, dz])."""
    edges = (np.r_[0.5, np.ones(count - 2), 0.5] for count in shape)
    return np.prod(spacing) * reduce(np.multiply.outer, edges).ravel()


def bytes_per_point(modes: int, dimensions: int) -> int:
    """The peak: the N × r³ array, the residual fields with their gradients, and temporaries of their size."""
    return 8 * dimensions * (1 + modes + modes**2) * (modes + dimensions + 3)


def algorithm3(
    basis: Floats, shape: Sequence[int], spacing: Sequence[float], nu: float
) -> tuple[list[Floats], list[Floats]]:
    """The Galerkin tensors C, L, Q and the memory tensors C, L, Q, K, before the memory length multiplies them.

    `basis` (points, d, r + 1) holds the mean and the orthonormal modes. The tensors have the shapes (r, 1),
    (r, r), (r, r²) and (r, r³), and multiply the Kronecker powers of the state.
    """
    fields = np.ascontiguousarray(basis.T)
    mean, modes, r = fields[0], fields[1:], len(fields) - 1
    tests = (modes * trapezoid_volumes(shape, spacing)).reshape(r, -1)

    def project(many: Floats) -> Floats:
        return tests @ many.reshape(-1, tests.shape[1]).T

    # Steps 1 and 2: the residual's coefficient fields, for 1, a and a ⊗ a.
    slopes = _gradients(fields, shape, spacing)
    residual = np.empty((1 + r + r * r, *mean.shape))
    residual[: r + 1] = nu * _laplacians(fields, shape, spacing) - _carried_by(mean, slopes)
    residual[1 : r + 1] -= _carrying(modes, slopes[:, 0])
    for j, mode in enumerate(modes, 1):
        residual[1 + j * r : 1 + (j + 1) * r] = -_carried_by(mode, slopes[:, 1:])
    galerkin = project(residual)

    # Steps 3 and 4: their fine scales, and the derivatives of those.
    residual -= np.tensordot(galerkin, modes, axes=(0, 0))
    fine_slopes = _gradients(residual, shape, spacing)

    # Step 5: the Jacobian, about the mean and about each mode.
    about_mean = nu * _laplacians(residual, shape, spacing)
    about_mean -= _carried_by(mean, fine_slopes)
    about_mean -= _carrying(residual, slopes[:, 0])
    about_modes = np.empty((r, *residual.shape))
    for j, mode in enumerate(modes):
        _carried_by(-mode, fine_slopes, out=about_modes[j])
        about_modes[j] -= _carrying(residual, slopes[:, j + 1])

    # Step 6: project, and collect equal powers of the state.
    lower = np.split(project(about_mean), [1, r + 1], axis=1)
    by_mode = np.split(project(about_modes).reshape(r, r, -1), [1, r + 1], axis=2)
    higher = [part.reshape(r, -1) for part in by_mode]
    memory = [lower[0], lower[1] + higher[0], lower[2] + higher[1], higher[2]]
    return np.split(galerkin, [1, r + 1], axis=1), memory


def evaluate(tensors: Sequence[Floats], state: Floats) -> Floats:
    """C + L a + Q (a ⊗ a) + ..."""
    return sum(tensor @ reduce(np.kron, [state] * power, np.ones(1)) for power, tensor in enumerate(tensors))


def _carried_by(carrier: Floats, gradients: Floats, out: Floats | None = None) -> Floats:
    """(carrier·∇) of many fields."""
    return np.einsum("kn,kmcn->mcn", carrier, gradients, out=out)


def _carrying(carriers: Floats, gradient: Floats) -> Floats:
    """(carrier·∇) of one field, for many carriers."""
    return np.einsum("mkn,kcn->mcn", carriers, gradient)


def _gradients(fields: Floats, shape: Sequence[int], spacing: Sequence[float]) -> Floats:
    """Shape (d, count, components, points)."""
    result = np.empty((len(shape), *fields.shape))
    for k, step in enumerate(spacing):
        f, slope = _along(k, fields, shape), _along(k, result[k], shape)
        np.subtract(f[2:], f[:-2], out=slope[1:-1])
        slope[0] = -4 * f[0] + 7 * f[1] - 4 * f[2] + f[3]
        slope[-1] = 4 * f[-1] - 7 * f[-2] + 4 * f[-3] - f[-4]
        result[k] /= 2 * step
    return result


def _laplacians(fields: Floats, shape: Sequence[int], spacing: Sequence[float]) -> Floats:
    result = np.zeros(fields.shape)
    for k, step in enumerate(spacing):
        f, total = _along(k, fields, shape), _along(k, result, shape)
        total[1:-1] += (f[2:] - 2 * f[1:-1] + f[:-2]) / step**2
        for end, inward in ((0, f), (-1, f[::-1])):
            total[end] += np.tensordot([3, -9, 10, -5, 1], inward[:5], 1) / step**2
    return result


def _along(axis: int, fields: Floats, shape: Sequence[int]) -> Floats:
    """A view on the grid, with x, y or z first."""
    return np.moveaxis(fields.reshape(-1, *shape), -1 - axis, 0)
