"""Where the faces of two meshes of one surface overlap. From plain arrays, in a time near linear in the faces."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from foamrom.arrays import Floats, Ints
from foamrom.compiler import compiled, inner_loop
from foamrom.parallel.threads import over_rows

# Two meshes of a curved surface lie apart. A face reaches this share of its width: enough for six around a circle.
_REACH = 0.15
# Faces look at each other if the cosine between their normals is below this.
_FACING = -0.5
# An overlap of less than this share of the smaller face comes from rounding.
_SLIVER = 1e-7


@dataclass(frozen=True, eq=False)
class Polygons:
    """Polygon k has the corners from offsets[k] up to offsets[k + 1]. It need be neither flat nor convex."""

    corners: Floats  # (corners, 3)
    offsets: Ints

    @classmethod
    def of_faces(cls, points: Floats, face_offsets: Ints, face_points: Ints, faces: Ints) -> "Polygons":
        counts = face_offsets[faces + 1] - face_offsets[faces]
        offsets = np.append(0, np.cumsum(counts))
        places = np.arange(offsets[-1]) + np.repeat(face_offsets[faces] - offsets[:-1], counts)
        return cls(points[face_points[places]], offsets)

    @classmethod
    def joined(cls, parts: Sequence["Polygons"]) -> "Polygons":
        counts = np.concatenate([np.diff(part.offsets) for part in parts])
        return cls(np.concatenate([part.corners for part in parts]), np.append(0, np.cumsum(counts)))

    def __len__(self) -> int:
        return len(self.offsets) - 1

    def moved(self, rotation: Floats, shift: Floats) -> "Polygons":
        return replace(self, corners=self.corners @ rotation.T + shift)

    @cached_property
    def middles(self) -> Floats:
        """The mean of each one's corners."""
        return np.add.reduceat(self.corners, self.offsets[:-1]) / np.diff(self.offsets)[:, None]

    @cached_property
    def normals(self) -> Floats:
        """Of length 1, by the right-hand rule."""
        return self._areas / np.maximum(self.sizes, 1e-300)[:, None]

    @cached_property
    def sizes(self) -> Floats:
        return np.linalg.norm(self._areas, axis=1)

    @cached_property
    def _areas(self) -> Floats:
        arms = self.corners - np.repeat(self.middles, np.diff(self.offsets), axis=0)
        following = np.arange(1, len(arms) + 1)
        following[self.offsets[1:] - 1] = self.offsets[:-1]
        return np.add.reduceat(np.cross(arms, arms[following]), self.offsets[:-1]) / 2


@dataclass(frozen=True, eq=False)
class Overlaps:
    """One entry for each pair of faces that overlap."""

    first: Ints
    second: Ints
    #: Along the mean of the two normals, the way that the first face looks.
    areas: Floats
    #: Midway between the two faces.
    centres: Floats


def find_overlaps(first: Polygons, second: Polygons, axes: Sequence[int] = (0, 1, 2)) -> Overlaps:
    """Of two sets of faces that look at each other. A 2D mesh's `axes` keep its depth from counting as a width."""
    if not len(first) or not len(second):
        return Overlaps(np.empty(0, int), np.empty(0, int), np.empty((0, 3)), np.empty((0, 3)))
    first_boxes, first_reaches = _boxes(first, axes)
    second_boxes, second_reaches = _boxes(second, axes)
    ours, theirs = _meeting_boxes(first_boxes, second_boxes)
    facing = np.vecdot(first.normals[ours], second.normals[theirs]) < _FACING
    ours, theirs = ours[facing], theirs[facing]
    normals = first.normals[ours] - second.normals[theirs]
    normals /= np.linalg.norm(normals, axis=1, keepdims=True)
    sizes, centres = _common_parts(first, ours, second, theirs, normals)
    own_heights = _heights(first, ours, centres, normals)
    other_heights = _heights(second, theirs, centres, normals)
    is_near = np.abs(own_heights - other_heights) <= first_reaches[ours] + second_reaches[theirs]
    kept = is_near & (sizes > _SLIVER * np.minimum(first.sizes[ours], second.sizes[theirs]))
    centres += normals * (own_heights + other_heights)[:, None] / 2
    return Overlaps(ours[kept], theirs[kept], (sizes[:, None] * normals)[kept], centres[kept])


def _boxes(faces: Polygons, axes: Sequence[int]) -> tuple[Floats, Floats]:
    """Around all that each face reaches, (faces, 2, 3), and how far that is along its normal."""
    low = np.minimum.reduceat(faces.corners, faces.offsets[:-1])
    high = np.maximum.reduceat(faces.corners, faces.offsets[:-1])
    reaches = _REACH * np.linalg.norm((high - low)[:, list(axes)], axis=1)
    margins = reaches[:, None] * np.abs(faces.normals)
    return np.stack([low - margins, high + margins], axis=1), reaches


def _meeting_boxes(first: Floats, second: Floats) -> tuple[Ints, Ints]:
    """All pairs, found by going down two trees side by side."""
    depth = (max(len(first), len(second)) - 1).bit_length()
    first_order, first_levels = _tree(first, depth)
    second_order, second_levels = _tree(second, depth)
    ours = theirs = np.zeros(1, np.int64)
    for own, other in zip(first_levels, second_levels, strict=True):
        if len(own) > 1:
            ours = (2 * ours[:, None] + (0, 0, 1, 1)).ravel()
            theirs = (2 * theirs[:, None] + (0, 1, 0, 1)).ravel()
        for axis in range(3):
            meet = (own[ours, 0, axis] <= other[theirs, 1, axis]) & (other[theirs, 0, axis] <= own[ours, 1, axis])
            ours, theirs = ours[meet], theirs[meet]
    return first_order[ours], second_order[theirs]


def _tree(boxes: Floats, depth: int) -> tuple[Ints, list[Floats]]:
    """The box in each leaf, and the nodes' boxes level by level from the root. Spare leaves hold NaN, and meet none."""
    boxes = np.concatenate([boxes, np.full((2**depth - len(boxes), 2, 3), np.nan)])
    middles = boxes.mean(axis=1).T
    order = np.arange(len(boxes))
    for level in range(depth):
        nodes = order.reshape(2**level, -1)
        places = middles[:, nodes]
        widest = np.argmax(np.fmax.reduce(places, axis=2) - np.fmin.reduce(places, axis=2), axis=0)
        halves = np.argpartition(places[widest, np.arange(len(nodes))], nodes.shape[1] // 2, axis=1)
        order = np.take_along_axis(nodes, halves, axis=1).ravel()
    levels = [boxes[order]]
    for _ in range(depth):
        left, right = levels[-1][::2], levels[-1][1::2]
        levels.append(np.stack([np.fmin(left[:, 0], right[:, 0]), np.fmax(left[:, 1], right[:, 1])], axis=1))
    return order, levels[::-1]


def _heights(faces: Polygons, chosen: Ints, places: Floats, directions: Floats) -> Floats:
    """How far it is from each place to its face's plane."""
    normals = faces.normals[chosen]
    return np.vecdot(faces.middles[chosen] - places, normals) / np.vecdot(directions, normals)


def _common_parts(
    first: Polygons, ours: Ints, second: Polygons, theirs: Ints, normals: Floats
) -> tuple[Floats, Floats]:
    """The area and the centre of what each pair of faces shares, seen along its normal."""
    along = np.cross(normals, np.eye(3)[np.abs(normals).argmin(axis=1)])
    along /= np.linalg.norm(along, axis=1, keepdims=True)
    origins = first.middles[ours]
    frames = np.stack([origins, along, np.cross(normals, along)], axis=1)
    moments = np.zeros((len(ours), 3))
    most_corners = max(int(np.diff(faces.offsets).max()) for faces in (first, second))
    sides = (first.corners, first.offsets, ours), (second.corners, second.offsets, theirs)

    def integrate(start: int, stop: int) -> None:
        # Each of three cuts adds at most half as many corners again.
        _integrate(*sides, frames, moments, np.empty((4, 4 * most_corners, 2)), start, stop)

    over_rows(integrate, len(ours))
    in_plane = moments[:, 1:] / np.where(moments[:, :1] > 0, moments[:, :1], np.inf)
    return moments[:, 0], origins + np.einsum("pk,pkx->px", in_plane, frames[:, 1:])


@compiled
def _integrate(
    first: tuple[Floats, Ints, Ints],
    second: tuple[Floats, Ints, Ints],
    frames: Floats,
    moments: Floats,
    room: Floats,
    start: int,
    stop: int,
) -> None:
    """The integrals of 1, x and y over each pair's common part.

    The second face is a fan of triangles, each of which cuts the first. Where it is not convex, some count negatively.
    """
    own, other, cut, spare = room[0], room[1], room[2], room[3]
    for pair in range(start, stop):
        own_count = _flatten(first, pair, frames, own)
        for k in range(1, _flatten(second, pair, frames, other) - 1):
            # The second face looks the other way, so its corners go clockwise.
            sign = -np.sign(_leftness(other, 0, k, other[k + 1, 0], other[k + 1, 1]))
            count = _keep_side(own, own_count, other, 0, k, -sign, cut)
            count = _keep_side(cut, count, other, k, k + 1, -sign, spare)
            count = _keep_side(spare, count, other, k + 1, 0, -sign, cut)
            for corner in range(1, count - 1):
                area = sign * _leftness(cut, 0, corner, cut[corner + 1, 0], cut[corner + 1, 1]) / 2
                moments[pair, 0] += area
                for axis in range(2):
                    moments[pair, 1 + axis] += area * (cut[0, axis] + cut[corner, axis] + cut[corner + 1, axis]) / 3


@inner_loop
def _flatten(side: tuple[Floats, Ints, Ints], pair: int, frames: Floats, flat: Floats) -> int:
    """Put the corners of a pair's face into its plane. Returns their number."""
    corners, offsets, faces = side
    first = offsets[faces[pair]]
    count = offsets[faces[pair] + 1] - first
    for corner in range(count):
        for k in range(2):
            flat[corner, k] = 0.0
            for axis in range(3):
                flat[corner, k] += frames[pair, 1 + k, axis] * (corners[first + corner, axis] - frames[pair, 0, axis])
    return count


@inner_loop
def _leftness(corners: Floats, start: int, end: int, x: float, y: float) -> float:
    """Twice the area of the triangle of an edge and a point. It is positive on the edge's left."""
    along_x = corners[end, 0] - corners[start, 0]
    along_y = corners[end, 1] - corners[start, 1]
    return along_x * (y - corners[start, 1]) - along_y * (x - corners[start, 0])


@inner_loop
def _keep_side(polygon: Floats, count: int, corners: Floats, start: int, end: int, side: float, kept: Floats) -> int:
    """The part to the left of an edge, or with a `side` of -1 to its right. Returns its number of corners."""
    made = 0
    for here in range(count):
        there = (here + 1) % count
        depth = side * _leftness(corners, start, end, polygon[here, 0], polygon[here, 1])
        next_depth = side * _leftness(corners, start, end, polygon[there, 0], polygon[there, 1])
        if depth > 0:
            kept[made, 0], kept[made, 1] = polygon[here, 0], polygon[here, 1]
            made += 1
        if (depth > 0) != (next_depth > 0):
            share = depth / (depth - next_depth)
            for axis in range(2):
                kept[made, axis] = polygon[here, axis] + share * (polygon[there, axis] - polygon[here, axis])
            made += 1
    return made
