import sys
from pathlib import Path

import numpy as np
import pytest
import pyvista
from support import processes

from foamrom.discretisation.cartesian.grid import Grid
from foamrom.parallel.communicator import world
from foamrom.views.files import write_image

ODD_NAME = 'ULift_"in"<&>'


def is_fluid(points):
    """With solids at both ends of the file, and between."""
    return (points[:, 2] > -0.9) & (np.hypot(points[:, 0] - 0.6, points[:, 1] - 2.4) > 0.3) & (points[:, 1] < 2.9)


def write(path):
    """The first rank has no points, and the others have every so-manyth."""
    comm, grid = world(), Grid(np.array([0.1, 2.0, -1.0]), np.array([1 / 7, 0.25, 1 / 3]), np.array([7, 5, 4]))
    indices = np.flatnonzero(is_fluid(grid.positions(np.arange(grid.size))))
    if comm.size > 1:
        indices = indices[comm.rank - 1 :: comm.size - 1] if comm.rank else indices[:0]
    points = grid.positions(indices)
    write_image(path, comm, grid, indices, {"U": points**2, "x": points[:, 0], ODD_NAME: points[:, ::-1]})


@pytest.mark.parametrize("ranks", [1, pytest.param(3, marks=pytest.mark.mpi)])
def test_vtk_finds_each_value_at_its_point(tmp_path, ranks):
    processes.warm_python(__file__, tmp_path / "grid.vti", ranks=ranks)
    image = pyvista.read(tmp_path / "grid.vti")
    assert image.dimensions == (7, 5, 4)
    points = np.array(image.points) * is_fluid(image.points)[:, None]
    for name, expected in {"U": points**2, "x": points[:, 0], ODD_NAME: points[:, ::-1]}.items():
        np.testing.assert_allclose(image[name], expected, atol=1e-13)


if __name__ == "__main__":
    write(Path(sys.argv[1]))
