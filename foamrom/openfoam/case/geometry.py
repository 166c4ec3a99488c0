"""Centres, areas and volumes, by the decomposition into triangles and pyramids that OpenFOAM uses."""

from dataclasses import dataclass

import numpy as np

from foamrom.arrays import Floats, Ints
from foamrom.compiler import compiled
from foamrom.errors import FoamromError
from foamrom.openfoam.case.poly_mesh import PolyMesh
from foamrom.parallel.threads import over_rows

# The area vectors of a closed cell sum to nothing. Rounding stays far below this share of their lengths.
_MAX_OPENNESS = 1e-4


@dataclass(frozen=True, eq=False)
class Geometry:
    face_centres: Floats  # (faces, 3)
    face_areas: Floats  # (faces, 3), pointing out of the owner
    cell_centres: Floats  # (cells, 3)
    cell_volumes: Floats  # (cells,)


def mesh_geometry(mesh: PolyMesh) -> Geometry:
    faces, cells = mesh.face_count, mesh.cell_count
    face_centres, areas = np.empty((faces, 3)), np.empty((faces, 3))
    centres, volumes, openness = np.zeros((cells, 3)), np.zeros(cells), np.zeros(cells)
    outline = mesh.points, mesh.face_offsets, mesh.face_points
    over_rows(lambda start, stop: _faces(*outline, face_centres, areas, start, stop), faces)
    sides = mesh.owner, mesh.neighbour, face_centres, areas

    def add_cells(start: int, stop: int) -> None:
        room = np.zeros((2, stop - start, 3)), np.zeros((2, stop - start))
        _cells(*sides, centres, volumes, openness, *room, start, stop)

    over_rows(add_cells, cells)
    for sound, fault in (
        ((volumes > 0) & np.isfinite(volumes), "have a volume that is not positive and finite"),
        (openness < _MAX_OPENNESS, "are not closed by their faces"),
    ):
        if not sound.all():
            raise FoamromError(
                f"{mesh.location}: {np.count_nonzero(~sound)} of {cells} cells {fault}; "
                f"the first is cell {sound.argmin()}. Run checkMesh, and mend the mesh."
            )
    return Geometry(face_centres, areas, centres, volumes)


@compiled
def _faces(points: Floats, offsets: Ints, labels: Ints, centres: Floats, areas: Floats, start: int, stop: int) -> None:
    """Each edge makes a triangle with the mean point m. S = Σ Sₜ, and the centre is Σ |Sₜ| cₜ / Σ |Sₜ|."""
    for face in range(start, stop):
        first, last = offsets[face], offsets[face + 1]
        mx = my = mz = 0.0
        for k in range(first, last):
            point = labels[k]
            mx, my, mz = mx + points[point, 0], my + points[point, 1], mz + points[point, 2]
        mx, my, mz = mx / (last - first), my / (last - first), mz / (last - first)
        sx = sy = sz = cx = cy = cz = total = 0.0
        point = labels[last - 1]
        ax, ay, az = points[point, 0] - mx, points[point, 1] - my, points[point, 2] - mz
        for k in range(first, last):
            point = labels[k]
            bx, by, bz = points[point, 0] - mx, points[point, 1] - my, points[point, 2] - mz
            nx, ny, nz = ay * bz - az * by, az * bx - ax * bz, ax * by - ay * bx
            size = np.sqrt(nx * nx + ny * ny + nz * nz)
            sx, sy, sz, total = sx + nx, sy + ny, sz + nz, total + size
            cx, cy, cz = cx + size * (ax + bx), cy + size * (ay + by), cz + size * (az + bz)
            ax, ay, az = bx, by, bz
        scale = 1 / (3 * total) if total > 1e-150 else 0.0
        centres[face, 0], centres[face, 1], centres[face, 2] = (
            mx + scale * cx,
            my + scale * cy,
            mz + scale * cz,
        )
        areas[face, 0], areas[face, 1], areas[face, 2] = sx / 2, sy / 2, sz / 2


@compiled
def _cells(
    owner: Ints,
    neighbour: Ints,
    face_centres: Floats,
    areas: Floats,
    centres: Floats,
    volumes: Floats,
    openness: Floats,
    vectors: Floats,
    numbers: Floats,
    start: int,
    stop: int,
) -> None:
    """Each face makes a pyramid with the mean face centre e: V = S·(c − e)/3, centred at e + ¾(c − e).

    A thread visits every face but adds only to its own cells, so no two threads write to one place.
    """
    apex, area_sum, sides, surface = vectors[0], vectors[1], numbers[0], numbers[1]
    for cells, sign in ((owner, 1.0), (neighbour, -1.0)):
        for face in range(len(cells)):
            if start <= cells[face] < stop:
                row = cells[face] - start
                sides[row] += 1
                for axis in range(3):
                    apex[row, axis] += face_centres[face, axis]
                    area_sum[row, axis] += sign * areas[face, axis]
                    surface[row] += abs(areas[face, axis])
    for row in range(stop - start):
        for axis in range(3):
            apex[row, axis] /= sides[row]
            openness[start + row] += abs(area_sum[row, axis]) / surface[row]
    for cells, sign in ((owner, 1.0), (neighbour, -1.0)):
        for face in range(len(cells)):
            cell = cells[face]
            if start <= cell < stop:
                volume = 0.0
                for axis in range(3):
                    volume += sign / 3 * areas[face, axis] * (face_centres[face, axis] - apex[cell - start, axis])
                volumes[cell] += volume
                for axis in range(3):
                    centres[cell, axis] += volume * (face_centres[face, axis] - apex[cell - start, axis])
    for cell in range(start, stop):
        for axis in range(3):
            centres[cell, axis] = apex[cell - start, axis] + 0.75 * centres[cell, axis] / volumes[cell]
