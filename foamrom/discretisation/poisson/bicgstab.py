"""Solving Δq = f on a finite-volume space, for several right-hand sides at once."""

import numpy as np

from foamrom.arrays import Floats, Ints
from foamrom.compiler import compiled
from foamrom.discretisation.poisson.multigrid import Multigrid, Rows
from foamrom.discretisation.space import Space
from foamrom.errors import FoamromError
from foamrom.lanes import WIDTH
from foamrom.parallel.threads import over_rows

#: The residual, relative to the right-hand side, at which a solve ends.
TOLERANCE = 1e-8
_MAX_ITERATIONS = 300


class Poisson:
    """q is zero on the space's fixed ghosts. Without any, q is found up to a constant."""

    def __init__(self, space: Space, sources: Ints) -> None:
        """`sources` holds the global index of the cell behind each ghost."""
        self._space = space
        self._closed = space.comm.sum(len(space.ghosts.fixed)) == 0
        self._multigrid = Multigrid(space.comm, _compact_matrix(space, sources))
        self._extended = np.empty((space.gradient.width, WIDTH))
        self._gradients = np.empty((space.gradient.width, space.gradient.weights.shape[1], WIDTH))
        self.iterations = 0

    def solve(self, sources: Floats) -> Floats:
        """BiCGStab, since the non-orthogonal correction is not symmetric. Shape (n, m), m ≤ WIDTH."""
        space, count = self._space, sources.shape[1]
        residual = np.zeros((space.size, WIDTH))
        residual[:, :count] = -space.volumes[:, None] * sources
        size = self._dot(residual, residual)
        if self._closed:
            volume = space.comm.sum(space.volumes.sum())
            residual -= np.outer(space.volumes, space.comm.sum(residual.sum(axis=0)) / volume)
        solution, direction, shadow = np.zeros_like(residual), residual.copy(), residual.copy()
        rho, ones = self._dot(shadow, residual), np.ones(WIDTH)
        for self.iterations in range(_MAX_ITERATIONS):
            active = self._dot(residual, residual) > TOLERANCE**2 * size
            if not active.any():
                return solution[:, :count]
            step = self._multigrid.cycle(direction)
            image = self._operator(step)
            alpha = _ratio(rho, self._dot(shadow, image), active)
            _combine(ones, solution, alpha, step)
            _combine(ones, residual, -alpha, image)
            step = self._multigrid.cycle(residual)
            second_image = self._operator(step)
            omega = _ratio(self._dot(second_image, residual), self._dot(second_image, second_image), active)
            _combine(ones, solution, omega, step)
            _combine(ones, residual, -omega, second_image)
            previous, rho = rho, self._dot(shadow, residual)
            _combine(ones, direction, -omega, image)
            _combine(_ratio(rho * alpha, previous * omega, active), direction, ones, residual)
        raise FoamromError(
            f"The pressure projection did not converge in {_MAX_ITERATIONS} iterations. Run checkMesh, or "
            "set 'pressureProjection off;' in system/foamromDict."
        )

    def _operator(self, fields: Floats) -> Floats:
        """-V Δq. This is `Space.apply`, on buffers that are kept."""
        space = self._space
        self._extended[: space.size] = fields
        extended = space.ghosts.fill(self._extended)
        result = space.laplacian.on_values.times(extended)
        if space.laplacian.on_gradients is not None:
            space.gradient.apply(extended, out=self._gradients[: space.size])
            space.laplacian.on_gradients.add_to(result, space.ghosts.fill(self._gradients))
        over_rows(lambda start, stop: _scale_rows(result, space.volumes, start, stop), space.size)
        return result

    def _dot(self, left: Floats, right: Floats) -> Floats:
        parts = over_rows(lambda start, stop: _column_dots(left, right, start, stop), len(left))
        return self._space.comm.sum(np.sum(parts, axis=0))


def _compact_matrix(space: Space, sources: Ints) -> Rows:
    """-V Δ without the correction, with each ghost replaced by the cell behind it."""
    stencil, size = space.laplacian.on_values, space.size
    first = int(space.ghosts.halo.offsets[space.comm.rank])
    cells = np.concatenate([np.arange(first, first + size), sources])
    kept = np.ones(stencil.width)
    kept[size + space.ghosts.fixed] = 0.0
    values = -stencil.weights[:, 0] * np.repeat(space.volumes, np.diff(stencil.offsets)) * kept[stencil.columns]
    return Rows.from_global(stencil.offsets, cells[stencil.columns], values, first, size)


def _ratio(top: Floats, bottom: Floats, active: np.ndarray) -> Floats:
    return np.divide(top, bottom, out=np.zeros(WIDTH), where=active & (bottom != 0))


def _combine(a: Floats, target: Floats, b: Floats, source: Floats) -> None:
    """target = a target + b source, with one factor for each column."""
    over_rows(lambda start, stop: _combine_rows(a, target, b, source, start, stop), len(target))


@compiled
def _combine_rows(a: Floats, target: Floats, b: Floats, source: Floats, start: int, stop: int) -> None:
    for row in range(start, stop):
        for m in range(WIDTH):
            target[row, m] = a[m] * target[row, m] + b[m] * source[row, m]


@compiled
def _scale_rows(fields: Floats, volumes: Floats, start: int, stop: int) -> None:
    for row in range(start, stop):
        for m in range(WIDTH):
            fields[row, m] *= -volumes[row]


@compiled
def _column_dots(left: Floats, right: Floats, start: int, stop: int) -> Floats:
    sums = np.zeros(WIDTH)
    for row in range(start, stop):
        for m in range(WIDTH):
            sums[m] += left[row, m] * right[row, m]
    return sums
