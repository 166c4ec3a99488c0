"""Meshes of two parts whose faces do not match where they meet."""

from dataclasses import replace

import numpy as np
from support.flows import box_mesh

from foamrom.openfoam.case.poly_mesh import Patch, PolyMesh


def ami_pair(first, second, **entries):
    return {a: ("cyclicAMI", {"neighbourPatch": b} | entries) for a, b in ((first, second), (second, first))}


def two_boxes(counts, other_counts, move=lambda points: points, solid=None, **patches):
    """The unit cube as `box_mesh` makes it, cut at x = 0.5 by the cyclicAMI pair of patches before and behind."""
    halves = [
        box_mesh(counts, lambda points: points * (0.5, 1, 1), solid and (lambda x: solid(x * (0.5, 1, 1))), **patches),
        box_mesh(other_counts, lambda points: points * (0.5, 1, 1) + (0.5, 0, 0), **patches),
    ]
    first = halves[0]
    corners = np.vstack([first.face_points.reshape(-1, 4), halves[1].face_points.reshape(-1, 4) + len(first.points)])
    owner = np.append(first.owner, halves[1].owner + first.cell_count)
    neighbour = np.append(first.neighbour, halves[1].neighbour + first.cell_count)
    order = [*range(len(first.neighbour)), *(first.face_count + np.arange(len(halves[1].neighbour)))]
    kinds = ami_pair("before", "behind") | patches
    groups = {}
    for half, start, names in zip(
        halves, (0, first.face_count), ({"right": "before"}, {"left": "behind"}), strict=True
    ):
        for patch in half.patches:
            name = names.get(patch.name, patch.name)
            kinds.setdefault(name, patch.type)
            groups.setdefault(name, []).extend(start + patch.start + np.arange(patch.size))
    listed = []
    for name, faces in groups.items():
        kind, entries = (kinds[name], {}) if isinstance(kinds[name], str) else kinds[name]
        listed.append(Patch(name, kind, len(order), len(faces), tuple(entries.get("inGroups", ())), entries))
        order += faces
    points = move(np.vstack([half.points for half in halves]))
    offsets = np.arange(0, corners.size + 1, 4)
    return PolyMesh(points, offsets, corners[order].ravel(), owner[order], neighbour, tuple(listed))


def stitched(mesh, first, second, entries=None, other_entries=None):
    """With those two patches coupled as openfoam.org's createNonConformalCouples does it."""
    patches = [replace(p, type="patch", entries={}) if p.name in (first, second) else p for p in mesh.patches]
    for side, other, transform in ((first, second, entries), (second, first, other_entries)):
        own = {"neighbourPatch": f"nonConformalCyclic_on_{other}", "originalPatch": side}
        own |= transform or {"transformType": "none"}
        patches.append(Patch(f"nonConformalCyclic_on_{side}", "nonConformalCyclic", mesh.face_count, 0, (), own))
    for side in (first, second):
        own = {"originalPatch": side}
        patches.append(Patch(f"nonConformalError_on_{side}", "nonConformalError", mesh.face_count, 0, (), own))
    return replace(mesh, patches=tuple(patches))


def bent(points, angle=np.pi / 3):
    """x becomes the radius, from 1 to 2, and y the angle."""
    radii = 1 + points[:, 0]
    return np.column_stack([radii * np.cos(angle * points[:, 1]), radii * np.sin(angle * points[:, 1]), points[:, 2]])


def sector(points):
    """One of 60°, whose two straight sides are divided differently."""
    x, y, z = points.T
    return bent(np.column_stack([x + 0.12 * y * np.sin(np.pi * x), y, z]))


ABOUT_Z = {"rotationAxis": [0, 0, 1], "rotationCentre": [0, 0, 0]}
