"""Small cases in every encoding, written without any of foamrom's code."""

import gzip
from dataclasses import dataclass

import numpy as np

FOOTER = b"\n// " + b"*" * 73 + b" //\n"


@dataclass(frozen=True)
class Form:
    binary: bool = False
    order: str = "<"
    label: int = 32
    scalar: int = 64
    arch: bool = True
    compact: bool = True
    gzipped: bool = False

    def header(self, kind):
        arch = f'arch "{"LSB" if self.order == "<" else "MSB"};label={self.label};scalar={self.scalar}";'
        form = "binary" if self.binary else "ascii"
        details = f"version 2.0; {arch}" if self.arch else ""
        return f"FoamFile\n{{\n    format {form}; {details}\n    class {kind};\n    object x;\n}}\n".encode()

    def numbers(self, array):
        array = np.asarray(array)
        if self.binary:
            code = f"f{self.scalar // 8}" if array.dtype.kind == "f" else f"i{self.label // 8}"
            return b"\n%d\n(%s)" % (len(array), array.astype(self.order + code).tobytes())
        rows = [f"({' '.join(map(repr, r))})" if array.ndim == 2 else repr(r) for r in array.tolist()]
        return b"\n%d\n(\n%s\n)\n" % (len(array), "\n".join(rows).encode())

    def write(self, path, kind, body):
        path.parent.mkdir(parents=True, exist_ok=True)
        content = self.header(kind) + (body.encode() if isinstance(body, str) else body) + FOOTER
        if self.gzipped:
            path.with_name(path.name + ".gz").write_bytes(gzip.compress(content, mtime=0))
        else:
            path.write_bytes(content)


ASCII, BINARY = Form(), Form(binary=True)
FORMS = {
    "ascii": ASCII,
    "binary": BINARY,
    "ascii gzip": Form(gzipped=True),
    "binary gzip": Form(binary=True, gzipped=True),
    "64-bit labels": Form(binary=True, label=64),
    "32-bit scalars": Form(binary=True, scalar=32),
    "big-endian": Form(binary=True, order=">"),
    "big-endian 64/32": Form(binary=True, order=">", label=64, scalar=32),
    "no arch": Form(binary=True, arch=False),
    "no arch 64/32": Form(binary=True, arch=False, label=64, scalar=32),
    "binary faceList": Form(binary=True, compact=False),
}

# A twelve-sided polygon, a square and a triangle, side by side. Every coordinate is exact in 32 bits.
CORNERS = [
    (0, 0),
    (1, -1),
    (2, -1),
    (3, 0),
    (3, 1),
    (2, 2),
    (1, 2),
    (0, 3),
    (-1, 3),
    (-2, 2),
    (-2, 1),
    (-1, 0),
]
CORNERS += [(4, 0), (4, 1), (5, 0.5)]
POLYGONS = [list(range(12)), [3, 12, 13, 4], [12, 14, 13]]
AREAS = np.array([13.0, 1.0, 0.5])
DEPTH = 0.25
VELOCITY = np.arange(9).reshape(3, 3) / 8 - 0.5
INLET = np.array([[1.5, 0, 0], [2.5, 0.25, 0]])


def prisms(normal=2):
    """Points, faces, owner and neighbour of the polygons, extruded along an axis."""
    n = len(CORNERS)
    points = np.roll([(x, y, z) for z in (0, DEPTH) for x, y in CORNERS], normal - 2, axis=1)
    edges = {(a, b): cell for cell, p in enumerate(POLYGONS) for a, b in zip(p, p[1:] + p[:1], strict=True)}
    inner = [edge for edge, cell in edges.items() if edges.get(edge[::-1], -1) > cell]
    outer = [edge for edge in edges if edge[::-1] not in edges]
    faces = [[a, b, b + n, a + n] for a, b in inner + outer]
    faces += [polygon[::-1] for polygon in POLYGONS] + [[k + n for k in polygon] for polygon in POLYGONS]
    owner = [edges[edge] for edge in inner + outer] + [0, 1, 2] * 2
    return points, faces, owner, [edges[edge[::-1]] for edge in inner]


BOUNDARY = """4
(
    inlet

    { type patch; nFaces 2; startFace 2; }
    wall_1 { type wall; inGroups List<word> 2(wall solid); nFaces 13; startFace 4; }
    unused { type patch; inGroups 1 (solid); nFaces 0; startFace 17; }
    sides { type empty; inGroups 1(empty); nFaces 6; startFace 17; }
)
"""


def write_mesh(folder, form=ASCII, normal=2):
    points, faces, owner, neighbour = prisms(normal)
    form.write(folder / "points", "vectorField", form.numbers(points))
    if form.binary and form.compact:
        offsets = np.cumsum([0, *map(len, faces)])
        form.write(folder / "faces", "faceCompactList", form.numbers(offsets) + form.numbers(np.hstack(faces)))
    else:
        body = b"".join(map(form.numbers, faces))
        form.write(folder / "faces", "faceList", b"%d\n(%s\n)" % (len(faces), body))
    form.write(folder / "owner", "labelList", form.numbers(owner))
    form.write(folder / "neighbour", "labelList", form.numbers(neighbour))
    form.write(folder / "boundary", "polyBoundaryMesh", BOUNDARY)


def write_velocity(path, form=ASCII, internal=VELOCITY, inlet=INLET):
    body = b"""dimensions [0 1 -1 0 0 0 0];
internalField nonuniform List<vector> %s;
boundaryField
{
    inlet { type myOwnInflow; value nonuniform List<vector> %s; }
    wall_1 { type noSlip; }
    unused { type calculated; value nonuniform 0(); }
    sides { type empty; }
}
"""
    form.write(path, "volVectorField", body % (form.numbers(internal), form.numbers(inlet)))


def write_pressure(path, form=ASCII, dimensions="0 2 -2 0 0 0 0"):
    body = f'dimensions [{dimensions}];\ninternalField uniform 2;\nboundaryField {{ ".*" {{ type slip; }} }}'
    form.write(path, "volScalarField", body)


def write_case(root, form=ASCII, times=("0", "1", "2"), normal=2):
    write_mesh(root / "constant/polyMesh", form, normal)
    for time in times:
        write_velocity(root / time / "U", form)
        write_pressure(root / time / "p", form)
    return root


def collate(root, parts, folder, style="old"):
    """Join the files of several whole cases, as the blocks of one collated case."""
    for path in (path for path in sorted(parts[0].rglob("*")) if path.is_file()):
        contents = [(part / path.relative_to(parts[0])).read_bytes() for part in parts]
        header = contents[0][: contents[0].index(b"}\n") + 2]
        form, kind = (header.split(key)[1].split(b";")[0] for key in (b"format ", b"class "))
        extra = b"data.format %s; data.class %s;" % (form, kind) if style != "old" else b""
        text = b"FoamFile { format binary; class decomposedBlockData; %s }\n" % extra
        for rank, content in enumerate(contents):
            block = content if rank == 0 and style != "bare" else content[len(header) :]
            if style == "keyed":
                text += b"\nprocessor%d List<char>\n%d\n(%s);\n" % (rank, len(block), block)
            else:
                text += b"\n// Processor%d\n\n%d\n(%s)" % (rank, len(block), block)
        target = root / folder / path.relative_to(parts[0])
        target.parent.mkdir(parents=True, exist_ok=True)
        target.write_bytes(text)
    return root


def put(path, text):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(text.encode() if isinstance(text, str) else text)
    return path


def replace_in(path, old, new):
    content = path.read_bytes()
    assert old in content
    path.write_bytes(content.replace(old, new, 1))
