"""A uniform Cartesian grid, and the choice of one for a mesh."""

import math
from dataclasses import dataclass

import numpy as np

from foamrom.arrays import Floats, Ints
from foamrom.discretisation.mesh.local_mesh import LocalMesh, cell_count
from foamrom.errors import FoamromError
from foamrom.limits import MAX_GRID_POINTS

# A default grid has at most this many points a cell, or a small fixed number.
_DEFAULT_POINTS_PER_CELL, _DEFAULT_POINTS = 2, 200_000


@dataclass(frozen=True, eq=False)
class Grid:
    """Point (i, j, k) has the index i + nx (j + ny k), as in VTK. An unused axis has one point."""

    origin: Floats
    spacing: Floats
    counts: Ints

    @classmethod
    def spanning(cls, box: Floats, counts: Ints) -> "Grid":
        """With points on both ends of each used axis, and in the middle of an unused one."""
        spacing = (box[1] - box[0]) / np.maximum(counts - 1, 1)
        return cls(np.where(counts > 1, box[0], box.mean(axis=0)), spacing, counts.astype(np.int64))

    @property
    def size(self) -> int:
        return math.prod(self.counts.tolist())

    def stride(self, axis: int) -> int:
        return math.prod(self.counts[:axis].tolist())

    def steps(self, indices: Ints, axis: int) -> Ints:
        return indices // self.stride(axis) % self.counts[axis]

    def positions(self, indices: Ints) -> Floats:
        return self.origin + self.spacing * np.stack([self.steps(indices, axis) for axis in range(3)], axis=1)

    def volumes(self, indices: Ints) -> Floats:
        """The trapezoidal rule's weights, which keep integrals second order."""
        volumes = np.full(len(indices), self.spacing.prod())
        for axis in np.flatnonzero(self.counts > 1).tolist():
            volumes[self.steps(indices, axis) % (self.counts[axis] - 1) == 0] /= 2
        return volumes


def _typical_cell_size(mesh: LocalMesh) -> Floats:
    """Per axis, the geometric mean of the cells' extents: it follows the refined part of the mesh."""
    logs = [np.log(mesh.bounds[:, 1, axis] - mesh.bounds[:, 0, axis]).sum() for axis in range(3)]
    return np.exp(mesh.comm.sum(np.array(logs)) / cell_count(mesh))


def choose_grid(mesh: LocalMesh, spacing: Floats | None = None, box: Floats | None = None) -> Grid:
    """The spacing is adjusted slightly, so that the grid ends on the box."""
    axes = list(mesh.axes)
    corners = mesh.box.copy()
    if box is not None:
        corners[:, axes] = np.clip(box, mesh.box[0], mesh.box[1])[:, axes]
    lengths = (corners[1] - corners[0])[axes]
    if np.any(lengths <= 0):
        raise FoamromError(f"The box lies outside the mesh, which spans {_shown(mesh.box)}. Change -box.")
    if spacing is None:
        steps = lengths / _typical_cell_size(mesh)[axes]
        most = max(_DEFAULT_POINTS, _DEFAULT_POINTS_PER_CELL * cell_count(mesh))
        steps = np.maximum(steps * min(1.0, (most / steps.prod()) ** (1 / len(axes))), 3)
    else:
        steps = lengths / spacing[axes]
    if np.prod(steps + 1) > MAX_GRID_POINTS:
        raise FoamromError(
            f"The grid would have {np.prod(steps + 1):.3g} points, and the limit is {MAX_GRID_POINTS:.0e}. "
            "Give a larger -spacing or a smaller -box."
        )
    counts = np.ones(3, np.int64)
    # The offset keeps a tie from being decided by rounding, which differs between decompositions.
    counts[axes] = np.floor(steps + 0.5 + 1e-6) + 1
    if counts[axes].min() < 4:
        raise FoamromError(
            f"The spacing leaves fewer than 4 points across the box {_shown(corners)}. Give a smaller -spacing."
        )
    return Grid.spanning(corners, counts)


def _shown(box: Floats) -> str:
    return " ".join("(" + " ".join(f"{value:g}" for value in corner) + ")" for corner in box)
