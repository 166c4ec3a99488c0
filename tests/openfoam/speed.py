"""Time the readers on a box of a million cells, beside foamlib and a bare read of the same bytes.

    python tests/openfoam/speed.py

Needs blockMesh. Times are the least processor time of three runs, with the files in the page cache.
"""

import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from foamlib import FoamFieldFile

sys.path.insert(0, str(Path(__file__).parents[1]))

from openfoam.small_cases import ASCII, write_case
from support.processes import execute

from foamrom.openfoam.case import Time, open_case
from foamrom.openfoam.field import PatchField
from foamrom.openfoam.geometry import mesh_geometry
from foamrom.openfoam.writing import write_case_skeleton, write_field

BOX = """vertices ((0 0 0) (1 0 0) (1 1 0) (0 1 0) (0 0 1) (1 0 1) (1 1 1) (0 1 1));
blocks (hex (0 1 2 3 4 5 6 7) (100 100 100) simpleGrading (1 2 3));
defaultPatch { name walls; type wall; }
boundary ();"""


def report(what, work):
    seconds = []
    for _ in range(3):
        start = time.process_time()
        result = work()
        seconds.append(time.process_time() - start)
    print(f"{what:32} {min(seconds):7.3f} s", flush=True)
    return result


def main(root):
    write_case_skeleton(open_case(write_case(root / "small")), root, "box.foam")
    ASCII.write(root / "system/blockMeshDict", "dictionary", BOX)
    execute("blockMesh", cwd=root)
    case = open_case(root)
    mesh = report("Binary mesh, with checks", lambda: case.read_mesh(0))
    report("Geometry", lambda: mesh_geometry(mesh))

    velocity = np.random.default_rng(0).normal(size=(mesh.cell_count, 3))
    path, patches = root / "1/U", {"walls": PatchField("noSlip")}

    def read():
        return case.read_field(0, Time("1", 1), "U", mesh.layout).internal

    def compare(form):
        ours = report(f"{form} U", read)
        theirs = report(f"{form} U, foamlib", lambda: FoamFieldFile(path).internal_field)
        assert np.array_equal(ours, theirs)

    report("Writing U", lambda: write_field(path, "U", (0, 1, -1, 0, 0, 0, 0), velocity, patches))
    report("Binary U, bytes alone", lambda: np.fromfile(path, np.uint8))
    compare("Binary")
    for digits in (6, 17):
        rows = "\n".join(f"({x:.{digits}g} {y:.{digits}g} {z:.{digits}g})" for x, y, z in velocity.tolist())
        values = f"internalField nonuniform List<vector>\n{len(velocity)}\n(\n{rows}\n);\n"
        rest = "dimensions [0 1 -1 0 0 0 0];\nboundaryField { walls { type noSlip; } }"
        ASCII.write(path, "volVectorField", values + rest)
        compare(f"ASCII, {digits} digits,")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        main(Path(folder))
