import numpy as np
import pytest

from foamrom.discretisation.mesh import overlaps
from foamrom.discretisation.mesh.overlaps import Polygons, find_overlaps
from foamrom.discretisation.mesh.piece import rotation_about


def polygons(*faces):
    return Polygons(np.vstack(faces).astype(float), np.cumsum([0, *map(len, faces)]))


def quadrilaterals(xs, ys, flipped=False, move=lambda x, y: (x, y, 0 * x)):
    grid = np.stack(move(*np.meshgrid(xs, ys, indexing="ij")), axis=2)
    corners = [grid[:-1, :-1], grid[1:, :-1], grid[1:, 1:], grid[:-1, 1:]]
    corners = np.stack(corners[::-1] if flipped else corners, axis=2).reshape(-1, 3)
    return Polygons(corners, np.arange(0, len(corners) + 1, 4))


def cylinder(x, y):
    return np.cos(2 * np.pi * x), np.sin(2 * np.pi * x), y


def test_rectangles_in_a_tilted_plane_overlap_as_their_intervals_do():
    random = np.random.default_rng(0)
    edges = [np.sort([0, *random.random(count), 1]) for count in (6, 4, 9, 2)]
    tilt = rotation_about(np.array([0.6, 0.0, 0.8]), 1.0)
    first = quadrilaterals(*edges[:2]).moved(tilt, np.ones(3))
    second = quadrilaterals(*edges[2:], flipped=True).moved(tilt, np.ones(3))
    found = find_overlaps(first, second)
    ends = [(np.maximum.outer(a[:-1], b[:-1]), np.minimum.outer(a[1:], b[1:])) for a, b in (edges[::2], edges[1::2])]
    exact = np.kron(*(np.maximum(high - low, 0) for low, high in ends))
    assert len(found.first) == np.count_nonzero(exact)
    np.testing.assert_allclose(found.areas, np.outer(exact[found.first, found.second], tilt[:, 2]), atol=1e-14)
    middles = np.kron((ends[0][0] + ends[0][1]) / 2, np.ones_like(ends[1][0]))
    np.testing.assert_allclose((found.centres - 1) @ tilt[:, 0], middles[found.first, found.second], atol=1e-12)


@pytest.mark.parametrize("start", range(6))
def test_faces_need_not_be_convex(start):
    corner = np.roll([(0, 0, 0), (2, 0, 0), (2, 1, 0), (1, 1, 0), (1, 2, 0), (0, 2, 0)], start, axis=0)
    opposite = ((2, 2, 0) - corner)[::-1]
    found = find_overlaps(polygons(corner), polygons(opposite))
    np.testing.assert_allclose([*found.areas, *found.centres], [(0, 0, 2), (1, 1, 0)], atol=1e-14)


def test_faces_that_look_the_same_way_or_lie_apart_do_not_overlap():
    square = quadrilaterals([0.0, 1.0], [0.0, 1.0])
    facing = quadrilaterals([0.0, 1.0], [0.0, 1.0], flipped=True)
    others = [facing, square, facing.moved(np.eye(3), np.array([0, 0, 0.6])), facing.moved(np.eye(3), np.eye(3)[0])]
    assert [len(find_overlaps(square, other).first) for other in others] == [1, 0, 0, 0]


@pytest.mark.parametrize("angle", [0.0, 0.013, 1.0, np.pi])
def test_two_meshes_of_a_cylinder_cover_each_other_at_any_angle(angle):
    inner = quadrilaterals(np.linspace(0, 1, 25), np.linspace(0, 1, 4), move=cylinder)
    outer = quadrilaterals(np.linspace(0, 1, 61), np.linspace(0, 1, 6), flipped=True, move=cylinder)
    found = find_overlaps(inner.moved(rotation_about(np.eye(3)[2], angle), np.zeros(3)), outer)
    sizes = np.linalg.norm(found.areas, axis=1)
    np.testing.assert_allclose(np.bincount(found.first, sizes), inner.sizes, rtol=0.01)
    np.testing.assert_allclose(np.bincount(found.second, sizes), outer.sizes, rtol=0.01)


def test_the_pairs_that_are_tried_grow_as_the_faces_do_also_in_a_deep_2d_mesh(monkeypatch):
    tried = []
    common_parts = overlaps._common_parts
    monkeypatch.setattr(overlaps, "_common_parts", lambda *given: tried.append(len(given[1])) or common_parts(*given))
    inner = quadrilaterals(np.linspace(0, 1, 3001), [0.0, 50.0], move=cylinder)
    outer = quadrilaterals(np.linspace(0, 1, 4001) ** 2, [0.0, 50.0], flipped=True, move=cylinder)
    found = find_overlaps(inner, outer, axes=(0, 1))
    assert np.linalg.norm(found.areas, axis=1).sum() == pytest.approx(100 * np.pi, rel=1e-5)
    assert tried[0] < 3 * (len(inner) + len(outer))
