"""Small cases for tests: box meshes with a flow given by a formula, and copies of the demo."""

import shutil
from pathlib import Path

import numpy as np
from support.processes import execute

import foamrom
from foamrom.openfoam.case import writing
from foamrom.openfoam.case.field import PatchField
from foamrom.openfoam.case.poly_mesh import Patch, PolyMesh, mesh_geometry
from foamrom.openfoam.case.writing import write_field

DEMO = Path(foamrom.__file__).parent / "demo" / "cylinder"
SIDES = ("left", "right", "bottom", "top", "back", "front")
DIMENSIONS = {"U": (0, 1, -1, 0, 0, 0, 0), "p": (0, 2, -2, 0, 0, 0, 0), "nut": (0, 2, -1, 0, 0, 0, 0)}
PERIOD = 0.83


def write_text(path, text, kind="dictionary"):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(f"FoamFile {{ version 2.0; format ascii; class {kind}; object {path.name}; }}\n{text}\n")


def box_mesh(counts, move=lambda points: points, solid=None, **patches):
    """The unit cube in hexahedra, less the cells whose centres are `solid`, with its points moved.

    A side's patch is given as its type, or as (type, entries). One cell along an axis makes its sides empty.
    """
    counts = np.array(counts)
    numbers = np.arange(np.prod(counts + 1)).reshape(counts + 1)
    places = np.indices(counts).reshape(3, -1).T
    fluid = np.ones(len(places), bool) if solid is None else ~solid((places + 0.5) / counts)
    cells = np.pad(np.where(fluid, np.cumsum(fluid) - 1, -1).reshape(counts), 1, constant_values=-2)
    places, steps, groups = (
        places[fluid],
        np.eye(3, dtype=int),
        {name: [] for name in ("inner", *SIDES, "body")},
    )
    for axis in range(3):
        a, b = steps[(axis + 1) % 3], steps[(axis + 2) % 3]
        for high in (0, 1):
            beyond = cells[tuple((places + 1 + (2 * high - 1) * steps[axis]).T)]
            corners = [numbers[tuple((places + high * steps[axis] + c).T)] for c in (0 * a, a, a + b, b)]
            faces = np.column_stack([np.arange(len(places)), beyond, *corners[:: 2 * high - 1]])
            groups["inner"].append(faces[(beyond >= 0) & bool(high)])
            groups[SIDES[2 * axis + high]].append(faces[beyond == -2])
            groups["body"].append(faces[beyond == -1])
    groups = {name: np.vstack(parts) for name, parts in groups.items()}
    inner = groups.pop("inner")
    faces, listed = [inner[np.lexsort(inner[:, 1::-1].T)]], []
    for number, (name, part) in enumerate(groups.items()):
        default = "wall" if name == "body" else "empty" if counts[number // 2] == 1 else "patch"
        kind = patches.get(name, default)
        kind, entries = (kind, {}) if isinstance(kind, str) else kind
        if len(part):
            start = sum(map(len, faces))
            entries = {"type": kind, "nFaces": len(part), "startFace": start} | entries
            listed.append(Patch(name, kind, start, len(part), (), entries))
            faces.append(part)
    faces = np.vstack(faces).astype(np.int32)
    used, corners = np.unique(faces[:, 2:], return_inverse=True)
    points = move(np.indices(counts + 1).reshape(3, -1).T[used] / counts)
    offsets, corners = np.arange(0, corners.size + 1, 4, dtype=np.int32), corners.ravel().astype(np.int32)
    return PolyMesh(points, offsets, corners, faces[:, 0].copy(), faces[: len(inner), 1].copy(), tuple(listed))


def warp(points, axes=(0, 1, 2)):
    """A smooth distortion that leaves the box, and the likeness of its opposite sides, as they are."""
    moved, waves = points.copy(), np.sin(2 * np.pi * points[:, axes])
    for k, axis in enumerate(axes):
        moved[:, axis] += 0.05 * waves[:, k] * (0.4 + np.delete(waves, k, axis=1).sum(axis=1) / 2)
    return moved


def warp_plane(points):
    return warp(points, (0, 1))


def write_snapshot(case, mesh, time, name, formula, conditions=None):
    """`formula` maps positions (n, 3) to values. Patches hold its values, unless `conditions` names a type."""
    geometry, patches = mesh_geometry(mesh), {}

    def values(positions):
        return np.ascontiguousarray(formula(positions).reshape(len(positions), -1))

    for patch in mesh.patches:
        kind = patch.type if patch.is_constraint else (conditions or {}).get(patch.name, "fixedValue")
        stored = not patch.is_constraint and kind not in ("zeroGradient", "slip", "noSlip")
        centres = geometry.face_centres[patch.start : patch.start + patch.size]
        patches[patch.name] = PatchField(kind, values(centres) if stored else None)
    dimensions = DIMENSIONS.get(name, (0,) * 7)
    write_field(case / str(time) / name, name, dimensions, values(geometry.cell_centres), patches)


def write_mesh(mesh, folder):
    writing._write_points(folder / "points", mesh.points)
    writing._write_faces(folder / "faces", mesh.face_offsets, mesh.face_points)
    writing._write_labels(folder / "owner", mesh.owner)
    writing._write_labels(folder / "neighbour", mesh.neighbour)
    writing._write_boundary(folder / "boundary", mesh.patches)


def new_case(case, mesh, nu=0.01):
    write_mesh(mesh, case / "constant/polyMesh")
    write_text(case / "constant/transportProperties", f"nu {nu};")
    write_text(
        case / "system/controlDict",
        "application pimpleFoam; startFrom latestTime; startTime 0; stopAt endTime; endTime 1; deltaT 1;"
        "writeControl timeStep; writeInterval 1; writeFormat binary; writePrecision 14; timePrecision 12;",
    )
    write_text(
        case / "system/fvSchemes",
        "ddtSchemes { default Euler; } gradSchemes { default Gauss linear; }"
        "divSchemes { default Gauss linear; } laplacianSchemes { default Gauss linear corrected; }"
        "interpolationSchemes { default linear; } snGradSchemes { default corrected; }",
    )
    write_text(case / "system/fvSolution", "solvers {}")
    return case


def waves(positions, time, axes=(0, 1, 2)):
    """A uniform stream with three travelling waves, which vanish at the inlet. It solves no equation."""
    x, across = positions[:, axes[0]], positions[:, axes[1:]]
    velocity = np.zeros_like(positions)
    velocity[:, axes[0]] = 1.0
    for k in (1, 2, 3):
        phase = 2 * np.pi * k * (x - time / PERIOD) + across.sum(axis=1) * k
        for number, axis in enumerate(axes):
            velocity[:, axis] += 0.3**k * x * np.sin(phase + number) * np.cos(across[:, 0] + number)
    return velocity


def wave_case(case, counts=(12, 8, 1), snapshots=40, nu=0.01, conditions=None, **mesh_options):
    """A small periodic flow past a block, with U and p, at 15.1 snapshots a period."""
    axes = tuple(axis for axis in range(3) if counts[axis] > 1)
    options = {
        "move": lambda points: warp(points, axes),
        "solid": lambda centres: np.all(np.abs(centres[:, axes[:2]] - (0.3, 0.5)) < 0.12, axis=1),
    }
    mesh = box_mesh(counts, **options | mesh_options)
    new_case(case, mesh, nu)
    inlet, outlet = SIDES[2 * axes[0] : 2 * axes[0] + 2]
    velocity = dict.fromkeys(SIDES, "slip") | {inlet: "fixedValue", outlet: "zeroGradient", "body": "noSlip"}
    pressure = dict.fromkeys((*SIDES, "body"), "zeroGradient") | {outlet: "fixedValue"}
    for step in range(1, snapshots + 1):
        time = round(0.055 * step, 6)

        def flow(positions, time=time):
            return waves(positions, time, axes)

        write_snapshot(case, mesh, f"{time:g}", "U", flow, velocity | (conditions or {}))
        write_snapshot(case, mesh, f"{time:g}", "p", lambda x: -np.sum(flow(x) ** 2, axis=1) / 2, pressure)
    return case


def demo_case(case):
    return Path(shutil.copytree(DEMO, case))


def decompose(case, parts, *options):
    """With real decomposePar, into parts (nx, ny, nz). The undecomposed times are removed."""
    counts = " ".join(map(str, parts))
    write_text(
        case / "system/decomposeParDict",
        f"numberOfSubdomains {np.prod(parts)}; method simple; simpleCoeffs {{ n ({counts}); delta 0.001; }}",
    )
    execute("decomposePar", "-time", "0:", *options, cwd=case)
    for folder in case.glob("[0-9]*"):
        shutil.rmtree(folder)
    return case
