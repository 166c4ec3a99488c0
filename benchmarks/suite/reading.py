"""The readers, beside foamlib and a bare read of the same bytes."""

from collections.abc import Iterator

import numpy as np
from foamlib import FoamFieldFile
from harness.bench import Bench
from harness.comparing import fastest, require_agreement
from harness.processes import measure
from harness.tables import Cell, Table

from foamrom.openfoam.case.directory import open_case
from foamrom.openfoam.case.field import PatchField
from foamrom.openfoam.case.folders import Time
from foamrom.openfoam.case.poly_mesh import mesh_geometry
from foamrom.openfoam.case.writing import write_field
from foamrom.openfoam.syntax.foam_file import foam_file


def tables(bench: Bench) -> Iterator[Table]:
    bench.extruded(bench.size)
    cells, rows = measure("suite.reading:timed", bench, threads=1).value
    note = "One thread, files in the page cache, the least of three runs. The values are random."
    yield Table(f"Reading and writing {cells:,} cells", ["Task", "foamrom, s", "foamlib, s"], rows, note)


def timed(bench: Bench) -> tuple[int, list[list[Cell]]]:
    source, root = bench.extruded(bench.size), bench.scratch("reading")
    extruded = open_case(source)
    mesh_seconds, mesh = fastest(lambda: extruded.read_mesh(0))
    velocity, path = np.random.default_rng(0).normal(size=(mesh.cell_count, 3)), root / "1/U"
    types = {patch.name: patch.type if patch.is_constraint else "zeroGradient" for patch in mesh.patches}
    patches = {name: PatchField(kind) for name, kind in types.items()}
    write_seconds = fastest(lambda: write_field(path, "U", (0, 1, -1, 0, 0, 0, 0), velocity, patches))[0]
    for name in ("constant", "system"):
        (root / name).symlink_to(source / name)
    case = open_case(root)

    def compare(task: str) -> list[Cell]:
        ours, field = fastest(lambda: case.read_field(0, Time("1", 1), "U", mesh.layout).internal)
        theirs, reference = fastest(lambda: FoamFieldFile(path).internal_field)
        require_agreement(task, field, reference, 0)
        return [task, ours, theirs]

    rows = [["Binary `U`, its bytes alone", fastest(path.read_bytes)[0], None], compare("Binary `U`")]
    boundary = "".join(f"{name} {{ type {kind}; }}\n" for name, kind in types.items())
    for digits in (6, 17):
        lines = "\n".join(f"({x:.{digits}g} {y:.{digits}g} {z:.{digits}g})" for x, y, z in velocity.tolist())
        values = f"internalField nonuniform List<vector>\n{len(velocity)}\n(\n{lines}\n);\n"
        with foam_file(path, "volVectorField", form="ascii") as file:
            file.write(f"dimensions [0 1 -1 0 0 0 0];\n{values}boundaryField\n{{\n{boundary}}}\n".encode())
        rows.append(compare(f"ASCII `U`, {digits} digits"))
    return mesh.cell_count, [
        *rows,
        ["Binary mesh, with its checks", mesh_seconds, None],
        ["Centres, areas and volumes", fastest(lambda: mesh_geometry(mesh))[0], None],
        ["Writing binary `U`", write_seconds, None],
    ]
