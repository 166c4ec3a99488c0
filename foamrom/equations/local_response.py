"""A response w(t) s that is no polynomial of s, such as the stress of a strain, as a quadratic one at each point.

With s̄ the mean and e its direction, x is the part of s - s̄ along e, and y the part across it. The response is taken as

    r(s) = r̄ + a x e + b y + q x² e + β (x y + |y|² e/2).

For any w(|s|) this is the form of the Taylor series about s̄. The five coefficients are those that fit the training
best, so the mean response is exact, and so is the power that the fluctuation loses unless a coefficient is bounded.
A straight line for w alone would not do: times s, that of a shear-thinning fluid falls again within the training.
"""

from collections.abc import Iterator
from dataclasses import dataclass, fields

import numpy as np

from foamrom.arrays import Floats

# It draws what the snapshots leave open towards a constant w. A share of the fluctuation's squared size.
_RIDGE = 1e-6
# A smaller fluctuation, over the size of s, is rounding.
_ROUNDING = 1e-6
# The response must still rise with s beyond the training, at either end by this share of its range or size.
_MARGIN = 0.5
_BOUNDING_PASSES = 3
# Points in one batch.
_POINTS = 2048


@dataclass(frozen=True, eq=False)
class Response:
    """At p points, for an s of c components. Its methods take m values of s side by side, (p, c, m)."""

    mean: Floats  # s̄, (p, c)
    direction: Floats  # e, (p, c). It is 0 where s̄ is.
    at_mean: Floats  # r̄, (p, c)
    along: Floats  # a, (p,)
    across: Floats  # b
    curvature: Floats  # q
    coupling: Floats  # β
    #: The constant w that takes the same power.
    secant: Floats

    def __getitem__(self, points: slice) -> "Response":
        return Response(*(getattr(self, item.name)[points] for item in fields(self)))

    def along_mean(self, values: Floats) -> Floats:
        """(p, 1, m)."""
        return self.direction[:, None] @ values

    def linear(self, values: Floats) -> Floats:
        """It is its own transpose."""
        excess = (self.along - self.across)[:, None] * self.direction
        return self.across[:, None, None] * values + excess[..., None] * self.along_mean(values)

    def offset(self) -> Floats:
        """What the linear part lacks at s̄, (p, c, 1)."""
        return self.at_mean[..., None] - self.linear(self.mean[..., None])

    def quadratic(self, first: Floats, second: Floats) -> Floats:
        """With s - s̄ in both places, the last two terms."""
        lengthwise = self.coupling[:, None, None] / 2 * np.sum(first * second, axis=1, keepdims=True)
        lengthwise += self._excess_curvature * self.along_mean(first) * self.along_mean(second)
        return self.coupling[:, None, None] * self.along_mean(first) * second + self.direction[..., None] * lengthwise

    def add_tested_quadratic(self, total: Floats, tests: Floats, values: Floats) -> None:
        """Adds the sum over the points of tests_i · quadratic(values_j, values_k) to total[i, j, k]."""
        x = self.along_mean(values)
        tests_along = self.along_mean(tests)[:, 0].T
        coupled = self.coupling[:, None, None] * values
        lengthwise = np.concatenate([coupled / 2, self._excess_curvature * x], axis=1)
        with_x = np.concatenate([values, x], axis=1)
        # A row at a time keeps the products of two fields in the cache.
        for j in range(values.shape[2]):
            total[:, j] += tests_along @ (with_x[:, None, :, j] @ lengthwise)[:, 0]
        for i in range(tests.shape[2]):
            total[i] += x[:, 0].T @ (tests[:, None, :, i] @ coupled)[:, 0]

    @property
    def _excess_curvature(self) -> Floats:
        """The factor of x² e, once β's terms are written with all of s - s̄ in the place of y."""
        return (self.curvature - 1.5 * self.coupling)[:, None, None]


class ResponseFit:
    """Least squares at each point, over snapshots that are added a few at a time. `mean` is s̄, (p, c)."""

    def __init__(self, mean: Floats) -> None:
        points, components = mean.shape
        self._mean = mean
        self._size = np.linalg.norm(mean, axis=1)
        self._direction = mean / np.maximum(self._size, 1e-300)[:, None]
        self._count = 0
        # Of the factors of a, b, q and β, and then of the response: their sums, and those of their inner products.
        self._sums = np.zeros((points, 5, components))
        self._products = np.zeros((points, 5, 5))
        # Of w |s|², |s|² and w.
        self._powers = np.zeros((3, points))
        # The largest -x, x and |y|.
        self._reaches = np.zeros((3, points))

    def add(self, values: Floats, weights: Floats) -> None:
        """s, (p, c, m), and w, (p, m)."""
        self._count += values.shape[2]
        for at in self._batches():
            e = self._direction[at, :, None]
            change = values[at] - self._mean[at, :, None]
            x = e.mT @ change
            y = change - x * e
            across = np.sum(y**2, axis=1, keepdims=True)
            response = weights[at, None] * values[at]
            terms = np.stack([x * e, y, x**2 * e, x * y + across * e / 2, response], axis=1)
            self._sums[at] += terms.sum(axis=3)
            flat = terms.reshape(len(terms), 5, -1)
            self._products[at] += flat @ flat.mT
            squares = np.sum(values[at] ** 2, axis=1)
            self._powers[:, at] += np.sum([weights[at] * squares, squares, weights[at]], axis=2)
            self._reaches[:, at] = np.maximum(self._reaches[:, at], np.max([-x, x, np.sqrt(across)], axis=(2, 3)))

    def response(self) -> Response:
        parts = [self._solved(at) for at in self._batches()]
        coefficients = np.concatenate([np.empty((0, 5)), *parts])
        factors = np.column_stack([-coefficients[:, :4], np.ones(len(coefficients))])
        at_mean = (factors[:, None] @ self._sums)[:, 0] / self._count
        return Response(self._mean, self._direction, at_mean, *coefficients.T)

    def _batches(self) -> Iterator[slice]:
        return (slice(first, first + _POINTS) for first in range(0, len(self._mean), _POINTS))

    def _solved(self, at: slice) -> Floats:
        """Rows of a, b, q, β and the secant."""
        means = self._sums[at] / self._count
        covariances = self._products[at] / self._count - means @ means.mT
        power, squares, weight = self._powers[:, at] / self._count
        secant = np.divide(power, squares, out=weight, where=squares > 0)
        swing = np.sqrt(np.maximum(covariances[:, 0, 0] + covariances[:, 1, 1], 0.0))
        swing = np.hypot(swing, _ROUNDING * np.sqrt(squares)) + 1e-60
        # In these units a and b count from the secant, and all four unknowns are of its size.
        units = np.column_stack([swing, swing, swing**2, swing**2])
        matrix = covariances[:, :4, :4] / (units[:, :, None] * units[:, None]) + _RIDGE * np.eye(4)
        unexplained = covariances[:, :4, 4] - secant[:, None] * covariances[:, :4, :2].sum(axis=2)
        right = (unexplained / units)[..., None]
        solution = np.linalg.solve(matrix, right)
        for _ in range(_BOUNDING_PASSES):
            curved = self._bounded(at, secant, solution[..., 0] / units)[:, 2:] * units[:, 2:]
            solution[:, :2] = np.linalg.solve(matrix[:, :2, :2], right[:, :2] - matrix[:, :2, 2:] @ curved[..., None])
        return np.column_stack([self._bounded(at, secant, solution[..., 0] / units), secant])

    def _bounded(self, at: slice, secant: Floats, fitted: Floats) -> Floats:
        """The coefficients nearest to these with which the response rises with s, and so drains any disturbance."""
        along, across = np.maximum(secant + fitted[:, :2].T, 0.0)
        below, above, sideways = self._reaches[:, at] + 1e-60
        margin = _MARGIN * np.maximum(below + above, self._size[at])
        above = above + margin
        # Beyond s = 0 a law turns round, which no parabola can follow.
        below = np.maximum(below, np.minimum(below + margin, self._size[at]))
        curvature = np.clip(fitted[:, 2], -along / (2 * above), along / (2 * below))
        most = np.sqrt(along * across) / sideways
        coupling = np.clip(fitted[:, 3], -np.minimum(across / above, most), np.minimum(across / below, most))
        return np.column_stack([along, across, curvature, coupling])
