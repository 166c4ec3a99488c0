import numpy as np
import pytest
from support.flows import decompose, warp, warp_plane, wave_case
from support.spaces import box_case, local_mesh, make_polyhedral, orders

import foamrom
from foamrom.discretisation.cartesian.grid import choose_grid
from foamrom.discretisation.cartesian.sampling import GridSampling
from foamrom.discretisation.mesh.mesh_fields import read_extended
from foamrom.errors import FoamromError
from foamrom.openfoam.case.directory import open_case


def square_with_hole(count):
    y, x = np.meshgrid(*[np.linspace(0, 1, count + 1)] * 2, indexing="ij")
    fluid = (np.abs(x - 0.5) > 0.13) | (np.abs(y - 0.5) > 0.13)
    return foamrom.grid_space(fluid, 1 / count), x[fluid], y[fluid]


def test_derivatives_are_second_order_up_to_edges_and_solids():
    first, second = [], []
    for count in (32, 64, 128):
        space, x, y = square_with_hole(count)
        field = np.sin(2 * x + 0.3) * np.exp(y)
        exact = np.column_stack([2 * np.cos(2 * x + 0.3) * np.exp(y), field])
        first.append(np.abs(space.gradient.apply(field) - exact).max())
        second.append(np.abs(space.apply(space.laplacian, field[:, None])[:, 0] + 3 * field).max())
    assert np.all(orders(first) > 1.9) and np.all(orders(second) > 1.9)


def test_narrow_gaps_fall_back_to_the_points_that_they_have():
    fluid = np.tile(np.array([1, 0, 1, 1, 0, 1, 1, 1], bool), (4, 1))
    x = np.tile(np.arange(8.0), (4, 1))[fluid]
    slopes = foamrom.grid_space(fluid, 1.0).gradient.apply(3 * x)[:, 0]
    np.testing.assert_allclose(slopes, np.where(x == 0, 0.0, 3.0))


def linear(positions):
    return positions @ np.array([[1.0, -2, 0.5], [3, 0.25, 1], [-1, 2, 4]]) + 7


def assert_exact_for_linear_fields(mesh, spacing):
    sampling = GridSampling.build(mesh, choose_grid(mesh, np.full(3, spacing)))
    exact = linear(sampling.grid.positions(sampling.indices))
    np.testing.assert_allclose(sampling.sample(linear(mesh.centres)), exact, atol=1e-9)
    return sampling


@pytest.mark.parametrize(("counts", "move"), [((9, 7, 1), warp_plane), ((7, 6, 5), warp), ((1, 5, 5), lambda p: p)])
def test_resampling_is_exact_for_linear_fields_and_misses_no_point(tmp_path, counts, move):
    sampling = assert_exact_for_linear_fields(local_mesh(box_case(tmp_path, counts, move=move)), 0.05)
    assert len(sampling.indices) == sampling.grid.size == 21 ** np.count_nonzero(np.array(counts) > 1)
    assert sampling.volumes.sum() == pytest.approx(1)


def test_a_single_layer_without_empty_patches_uses_its_boundary_values(tmp_path):
    assert_exact_for_linear_fields(local_mesh(box_case(tmp_path, (5, 5, 1), back="patch", front="patch")), 0.1)


@pytest.mark.openfoam
def test_resampling_on_polyhedra(tmp_path):
    sampling = assert_exact_for_linear_fields(
        local_mesh(make_polyhedral(box_case(tmp_path, (5, 5, 5), move=warp))), 0.05
    )
    assert len(sampling.indices) == sampling.grid.size


def test_points_in_a_round_body_are_masked(tmp_path):
    def ring(points):
        radius, angle = 0.4 + 0.6 * points[:, 0] ** 2, 1.5 * np.pi * points[:, 1]
        return np.column_stack([radius * np.cos(angle), radius * np.sin(angle), points[:, 2]])

    mesh = local_mesh(box_case(tmp_path, (20, 90, 1), move=ring))
    sampling = GridSampling.build(mesh, choose_grid(mesh, np.full(3, 0.007)))
    x, y, _ = sampling.grid.positions(np.arange(sampling.grid.size)).T
    depth = np.min([np.hypot(x, y) - 0.4, 1 - np.hypot(x, y), np.maximum(-x, y)], axis=0)
    clear = np.abs(depth) > 5e-4
    assert np.array_equal(np.isin(range(len(x)), sampling.indices)[clear], depth[clear] > 0)


@pytest.mark.openfoam
@pytest.mark.parametrize("move", [warp, lambda points: points], ids=["warped", "points on faces"])
def test_resampling_does_not_depend_on_the_decomposition(tmp_path, move):
    def resampled():
        case, mesh = open_case(tmp_path), local_mesh(tmp_path)
        sampling = GridSampling.build(mesh, choose_grid(mesh, np.full(3, 1 / 16)))
        return sampling.indices, sampling.sample(read_extended(mesh, case, case.times[0], "U"))

    wave_case(tmp_path, (8, 8, 4), snapshots=2, move=move)
    indices, values = resampled()
    decompose(tmp_path, (2, 2, 2))
    assert open_case(tmp_path).subdomains == 8
    assert np.array_equal(resampled()[0], indices)
    np.testing.assert_allclose(resampled()[1], values, atol=1e-13)


def test_the_grid_follows_the_cells_the_spacing_and_the_box(tmp_path):
    mesh = local_mesh(box_case(tmp_path, (10, 20, 1), move=lambda points: points * (1.7, 0.41, 0.2)))
    assert choose_grid(mesh).counts.tolist() == [11, 21, 1]
    assert choose_grid(mesh, np.array([0.0085, 0.005, 1])).counts.tolist() == [201, 83, 1]
    grid = choose_grid(mesh, np.full(3, 0.1), np.array([[1.0, -5, 0], [9, 0.3, 0]]))
    np.testing.assert_allclose(grid.positions(np.array([0, grid.size - 1])), [[1, 0, 0.1], [1.7, 0.3, 0.1]])


@pytest.mark.parametrize(
    ("spacing", "box", "message"),
    [(1e-7, None, "the limit is"), (0.6, None, "fewer than 4"), (0.1, [[2, 2, 0], [3, 3, 1]], "outside the mesh")],
)
def test_a_senseless_grid_is_refused(tmp_path, spacing, box, message):
    with pytest.raises(FoamromError, match=message):
        choose_grid(local_mesh(box_case(tmp_path, (4, 4, 1))), np.full(3, spacing), box and np.array(box, float))
