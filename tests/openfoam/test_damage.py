"""Each kind of damage ends in one message with the file and the cause."""

import gzip

import numpy as np
import pytest
from openfoam.fuzz import fuzz, read_everything
from openfoam.small_cases import (
    ASCII,
    BINARY,
    FORMS,
    VELOCITY,
    collate,
    prisms,
    put,
    replace_in,
    write_case,
    write_velocity,
)

from foamrom.errors import FoamromError
from foamrom.openfoam.case.directory import open_case
from foamrom.openfoam.syntax import files

FILES = [
    "1/U",
    *(f"constant/polyMesh/{name}" for name in ("points", "faces", "owner", "neighbour", "boundary")),
]


@pytest.fixture
def refused(tmp_path):
    def check(pattern):
        with pytest.raises(FoamromError, match=pattern):
            read_everything(tmp_path, tmp_path / "scratch")

    return check


@pytest.mark.parametrize("name", FILES)
@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"", "is empty"),
        (BINARY.header("labelList"), "holds no data"),
        (b"version https://git-lfs.github.com/spec/v1\noid sha256:4d7a\nsize 12345\n", "Git LFS pointer"),
        (bytes(300), "unexpected byte 0x00"),
        (gzip.compress(bytes(range(256)))[:100], "gzip data is truncated"),
    ],
    ids=["empty", "header", "lfs", "zeros", "gzip"],
)
def test_files_without_their_data(tmp_path, refused, name, content, cause):
    put(write_case(tmp_path) / name, content)
    refused(f"{name}.*{cause}")


@pytest.mark.parametrize("name", FILES)
@pytest.mark.parametrize("form", ["ascii", "binary"])
def test_a_file_cut_anywhere_is_refused(tmp_path, refused, name, form):
    path = write_case(tmp_path, FORMS[form]) / name
    content = path.read_bytes()
    end = content.rindex(b"}" if name == "1/U" else b")")
    for size in np.linspace(0, end, 25, dtype=int):
        path.write_bytes(content[:size])
        refused(name)


@pytest.mark.parametrize("form", ["ascii", "binary", "32-bit scalars"])
@pytest.mark.parametrize("value", [np.nan, -np.inf])
def test_values_that_are_not_finite(tmp_path, refused, form, value):
    velocity = VELOCITY.copy()
    velocity[2, 1] = value
    write_case(tmp_path, FORMS[form])
    write_velocity(tmp_path / "1/U", FORMS[form], internal=velocity)
    refused("1/U: internalField holds NaN or infinity, first at index 2")
    write_velocity(tmp_path / "1/U", FORMS[form], inlet=velocity[1:])
    refused("1/U: the value on patch inlet holds NaN or infinity")


@pytest.mark.parametrize(
    ("form", "name", "old", "new", "cause"),
    [
        (ASCII, "1/U", b"\n3\n(", b"\n4\n(", "declares 4 items but holds 3"),
        (BINARY, "1/U", b"\n3\n(", b"\n2\n(", "does not end where it should"),
        (BINARY, "1/U", b"\n3\n(", b"\n300000000000\n(", "only .* are left"),
        (BINARY, "1/U", b"scalar=64", b"scalar=32", "does not end where it should"),
        (BINARY, "1/U", b"scalar=64", b"scalar=128", "only 32 and 64 bits"),
        (ASCII, "1/U", b"0.125)\n(0.25 ", b"0.125 0.25)\n(", "must be 3 numbers"),
        (ASCII, "1/U", b"-0.375", b"-0,375", "line 11: expected a number"),
        (ASCII, "1/U", b"nonuniform 0()", b"nonuniform 1()", "declares 1 items but holds 0"),
        (ASCII, "1/U", b"wall_1", b"wall_2", "no entry for the mesh's patch wall_1"),
        (ASCII, "1/U", b"type noSlip;", b"", "wall_1 has no type"),
        (ASCII, "1/U", b"volVectorField", b"volScalarField", "has 3 components"),
        (ASCII, "1/U", b"volVectorField", b"surfaceVectorField", "only cell fields"),
        (ASCII, "1/U", b"0 1 -1 0 0 0 0", b"furlong/s", "not known SI units"),
        (ASCII, "1/p", b"uniform 2", b"uniform nan", "NaN or infinity"),
        (ASCII, "1/p", b"uniform 2", b"uniform #eval{2}", "is code, which foamrom never runs.*-time"),
        (ASCII, "1/p", b"uniform 2", b"nonuniform List<scalar> 99999999999{2}", "the mesh has 3 cells"),
        (ASCII, "polyMesh/points", b"(1.0 -1.0 0.0)", b"(1.0 nan 0.0)", "NaN or infinity"),
        (ASCII, "polyMesh/faces", b"\n19\n", b"\n30\n", "a point beyond the mesh's 30"),
        (ASCII, "polyMesh/faces", b"\n4\n(", b"\n5\n(", "length that it declares"),
        (ASCII, "polyMesh/faces", b"\n19\n", b"\n1.5\n", "cannot be an index"),
        (ASCII, "polyMesh/owner", b"23\n(\n0\n", b"22\n(\n", "22 items for the mesh's 23 faces"),
        (ASCII, "polyMesh/owner", b"(\n0\n", b"(\n-2\n", "out of range"),
        (ASCII, "polyMesh/owner", b"(\n0\n", b"(\n7\n", "leaves cell 3 with only 0 faces"),
        (ASCII, "polyMesh/neighbour", b"(\n1\n", b"(\n0\n", "joins a cell to itself"),
        (ASCII, "polyMesh/boundary", b"nFaces 13", b"nFaces 12", "starts patch unused at face 17"),
        (ASCII, "polyMesh/boundary", b"nFaces 6", b"nFaces 7", "accounts for 24 faces"),
        (ASCII, "polyMesh/boundary", b"nFaces 6;", b"", "no valid nFaces for patch sides"),
        (ASCII, "polyMesh/boundary", b"unused", b"inlet", "names a patch twice"),
    ],
)
def test_wrong_content(tmp_path, refused, form, name, old, new, cause):
    replace_in(write_case(tmp_path, form) / name.replace("polyMesh", "constant/polyMesh"), old, new)
    refused(f"{name}.*{cause}")


def test_a_field_of_another_mesh(tmp_path, refused):
    write_velocity(write_case(tmp_path) / "1/U", internal=VELOCITY[:2])
    refused("1/U: internalField has 2 values, but the mesh has 3 cells")


def test_a_missing_mesh_file(tmp_path, refused):
    (write_case(tmp_path) / "constant/polyMesh/owner").unlink()
    refused("polyMesh/owner: the file is missing")


def test_cells_that_are_inside_out_or_open(tmp_path, refused):
    folder = write_case(tmp_path) / "constant/polyMesh"
    ASCII.write(folder / "points", "vectorField", ASCII.numbers(-prisms()[0]))
    refused("polyMesh: 3 of 3 cells have a volume that is not positive")
    write_case(tmp_path)
    replace_in(folder / "neighbour", b"(\n1\n", b"(\n2\n")
    refused("polyMesh: 2 of 3 cells are not closed")


def test_gzip_expansion_is_bounded(tmp_path, refused, monkeypatch):
    monkeypatch.setattr(files, "GZIP_FREE_BYTES", 2**20)
    put(write_case(tmp_path) / "1/U", gzip.compress(b" " * 2**23))
    refused("1/U: expands to more than 200 times its size")


def test_a_collated_file_without_its_last_block(tmp_path):
    root = collate(tmp_path / "case", [write_case(tmp_path / "part", BINARY)] * 2, "processors2")
    for time in "12":
        path = root / "processors2" / time / "U"
        path.write_bytes(path.read_bytes()[:-100])
    case = open_case(root)
    assert [time.name for time in case.times] == ["0", "1"]
    assert "2/U: block 1 is missing or cut short" in case.warnings[0]
    with pytest.raises(FoamromError, match="1/U: block 1 is missing or cut short"):
        case.read_field(1, case.times[1], "U", case.read_mesh(1).layout)


def test_random_damage_gives_no_traceback(tmp_path):
    outcomes, failures = fuzz(tmp_path, count=300, seed=1)
    assert not failures, "\n".join(failures)
    assert outcomes["refused"] > 100 and outcomes["read"] > 30
