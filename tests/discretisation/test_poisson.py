import numpy as np
import pytest
from support.flows import warp, warp_plane
from support.spaces import box_case, local_mesh, make_polyhedral, mesh_space, orders, rms

from foamrom.discretisation.helmholtz import Helmholtz
from foamrom.discretisation.poisson import TOLERANCE, Poisson
from foamrom.equations.navier_stokes import driving_pressure


def stretched(points):
    """Cells up to a thousand times as long as they are thick, as in a boundary layer."""
    return np.column_stack([10 * points[:, 0], points[:, 1] ** 2, points[:, 2]])


def warped_inside(points):
    """Orthogonal at the boundary, where zero gradient copies a cell's value along the face's normal."""
    return points + (warp_plane(points) - points) * np.prod(np.sin(np.pi * points[:, :2]) ** 2, axis=1)[:, None]


def assert_solves(mesh, fixed, most_iterations):
    space = mesh_space(mesh, fixed)
    sources = np.random.default_rng(1).normal(size=(mesh.size, 5)) * [1, 1e-9, 1e9, 0, 1]
    sources[:, 4] = np.sin(mesh.centres[: mesh.size, 0])
    if not fixed:
        sources -= mesh.volumes @ sources / mesh.volumes.sum()
    poisson = Poisson(space, mesh.boundary.sources)
    misses = space.apply(space.laplacian, space.ghosts.extend(poisson.solve(sources))) - sources
    sizes = [np.linalg.norm(mesh.volumes[:, None] * part, axis=0) for part in (misses, sources)]
    assert np.all(sizes[0] <= 3 * TOLERANCE * sizes[1])
    assert poisson.iterations <= most_iterations


@pytest.mark.parametrize("fixed", [["right"], []], ids=["open", "closed"])
@pytest.mark.parametrize(
    ("counts", "move"),
    [((96, 96, 1), warp_plane), ((20, 20, 20), warp), ((96, 96, 1), stretched), ((3, 3, 1), warp_plane)],
)
def test_poisson_solves_to_its_tolerance_in_few_iterations(tmp_path, counts, move, fixed):
    assert_solves(local_mesh(box_case(tmp_path, counts, move=move)), fixed, 20)


@pytest.mark.openfoam
def test_poisson_on_polyhedra(tmp_path):
    assert_solves(local_mesh(make_polyhedral(box_case(tmp_path, (9, 9, 9), move=warp))), [], 20)


def test_a_closed_pocket_beside_an_open_region(tmp_path):
    mesh = local_mesh(box_case(tmp_path, (40, 40, 1), solid=lambda centres: np.abs(centres[:, 0] - 0.5) < 0.05))
    pressure = Helmholtz(mesh_space(mesh, ["left", "top", "bottom", "body"]), mesh, mesh.ghosts_on(["right"]))
    stream = np.tile([1.0, 0.0], (mesh.size, 1))[:, :, None]
    # Neither region has an inflow, so pressure cancels a uniform push everywhere but in the cells at the walls.
    assert np.median(np.abs(stream - pressure.gradient_part(stream))[:, 0]) < 1e-6


@pytest.mark.parametrize("closed", [True, False])
def test_the_projection_converges_to_the_helmholtz_decomposition(tmp_path, closed):
    errors = []
    for count in (16, 32, 64):
        mesh = local_mesh(box_case(tmp_path / str(count), (count, count, 1), move=warped_inside))
        walls, outlet = ["left", "top", "bottom"] + ["right"] * closed, ["right"] * (not closed)
        pressure = Helmholtz(mesh_space(mesh, walls), mesh, mesh.ghosts_on(outlet))
        (x, y, _), k = np.pi * mesh.centres[: mesh.size].T, 1.0 if closed else 0.5
        solenoidal = np.column_stack([np.sin(x) * np.cos(y), -np.cos(x) * np.sin(y)])
        gradient = np.column_stack([k * np.sin(k * x) * np.cos(2 * y), 2 * np.cos(k * x) * np.sin(2 * y)])
        errors.append(rms(mesh, pressure.gradient_part((solenoidal + gradient)[:, :, None])[:, :, 0] - gradient))
    assert errors[-1] < 0.01 and np.all(orders(errors) > 1.4)


def test_different_pressures_on_the_boundary_push_the_flow(tmp_path):
    mesh = local_mesh(box_case(tmp_path, (30, 30, 1), move=lambda points: points ** [1.3, 1, 1] * [2, 1, 1]))
    ends = mesh.ghosts_on(["left", "right"])
    pressure = Helmholtz(mesh_space(mesh, ["top", "bottom"]), mesh, ends)
    term = driving_pressure(pressure, 7 - 3 * mesh.centres[mesh.size + ends, 0])
    np.testing.assert_allclose(term.field[:, :, 0], np.tile([3.0, 0.0], (mesh.size, 1)), atol=1e-4)
