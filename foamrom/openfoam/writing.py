"""Writing fields, meshes and the frame of a case, for OpenFOAM and ParaView to read."""

import shutil
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
from numpy.typing import NDArray

from foamrom.arrays import Floats, Ints
from foamrom.openfoam.case import Case
from foamrom.openfoam.field import FIELD_CLASSES, PatchField
from foamrom.openfoam.folders import Copy, Folder
from foamrom.openfoam.mesh import MESH_FILES, Patch, PolyMesh, read_label_file, read_mesh
from foamrom.openfoam.source import Source
from foamrom.openfoam.values import Quoted, Unevaluated

_ITEM_TYPES = {1: "scalar", 3: "vector", 6: "symmTensor", 9: "tensor"}
_ADDRESSING = tuple(f"{kind}ProcAddressing" for kind in ("point", "face", "cell", "boundary"))
_SCHEMES = {
    "ddtSchemes": {"default": "Euler"},
    "gradSchemes": {"default": ("Gauss", "linear")},
    "divSchemes": {"default": ("Gauss", "linear")},
    "laplacianSchemes": {"default": ("Gauss", "linear", "corrected")},
    "interpolationSchemes": {"default": "linear"},
    "snGradSchemes": {"default": "corrected"},
}
_CONTROLS = {
    "startFrom": "latestTime",
    "startTime": 0,
    "stopAt": "writeNow",
    "endTime": 0,
    "deltaT": 1,
    "writeControl": "timeStep",
    "writeInterval": 1,
    "writeFormat": "binary",
    "writePrecision": 12,
    "timeFormat": "general",
    "timePrecision": 12,
}


def result_patch_type(mesh_patch: Patch) -> str:
    """The condition for a computed field on this patch."""
    return mesh_patch.type if mesh_patch.is_constraint else "calculated"


def write_field(
    path: Path, name: str, dimensions: Sequence[float], internal: Floats, patches: Mapping[str, PatchField]
) -> None:
    """Write (cells, components) values in binary, with each patch's type and, if it has any, values."""
    with _foam_file(path, FIELD_CLASSES[internal.shape[1]], name) as file:
        file.write(f"dimensions      [{' '.join(f'{power:.12g}' for power in dimensions)}];\n\n".encode())
        _write_values(file, "internalField   ", internal)
        file.write(b"\nboundaryField\n{\n")
        for patch_name, patch in patches.items():
            file.write(f"    {patch_name}\n    {{\n        type            {patch.type};\n".encode())
            if patch.values is not None:
                _write_values(file, "        value           ", patch.values)
            file.write(b"    }\n")
        file.write(b"}\n")


def write_mesh(mesh: PolyMesh, polymesh_dir: Path) -> None:
    with _foam_file(polymesh_dir / "points", "vectorField") as file:
        _write_list(file, mesh.points, "<f8")
    bits = _label_bits(mesh.face_offsets, mesh.face_points)
    with _foam_file(polymesh_dir / "faces", "faceCompactList", label_bits=bits) as file:
        _write_list(file, mesh.face_offsets, f"<i{bits // 8}")
        _write_list(file, mesh.face_points, f"<i{bits // 8}")
    _write_labels(polymesh_dir / "owner", mesh.owner)
    _write_labels(polymesh_dir / "neighbour", mesh.neighbour)
    with _foam_file(polymesh_dir / "boundary", "polyBoundaryMesh", form="ascii") as file:
        patches = {
            p.name: p.entries | {"type": p.type, "nFaces": p.size, "startFace": p.start} for p in mesh.patches
        }
        for patch in mesh.patches:
            if patch.groups:
                patches[patch.name]["inGroups"] = list(patch.groups)
        file.write(f"{len(patches)}\n(\n{_entries_text(patches, '    ')})\n".encode())


def copy_mesh(case: Case, subdomain: int, target_polymesh_dir: Path) -> None:
    """Copy a subdomain's mesh with its addressing, rewriting what a usual build could not read."""
    found = {name: case.copy.find(subdomain, *case.mesh_places(name)) for name in _ADDRESSING}
    addressing = {name: source for name, source in found.items() if source and case.decomposed}
    sources = {name: case.copy.require(subdomain, *case.mesh_places(name)) for name in MESH_FILES}
    _copy_mesh_files(sources, target_polymesh_dir)
    for name, source in addressing.items():
        if _is_portable(source):
            shutil.copyfile(source.path, target_polymesh_dir / name)
        else:
            _write_labels(target_polymesh_dir / name, read_label_file(source))


def write_case_skeleton(case: Case, target: Path, foam_file_name: str) -> None:
    """Write system/, the .foam file and, for a decomposed case that has it, the undecomposed mesh."""
    parts = {"numberOfSubdomains": case.subdomains, "method": "simple"}
    for name, entries in (
        ("controlDict", _CONTROLS),
        ("fvSchemes", _SCHEMES),
        ("fvSolution", {"solvers": {}}),
        ("decomposeParDict", parts | {"simpleCoeffs": {"n": [case.subdomains, 1, 1], "delta": 0.001}}),
    ):
        with _foam_file(target / "system" / name, "dictionary", form="ascii") as file:
            file.write(_entries_text(entries, "").encode())
    (target / "constant").mkdir(exist_ok=True)
    (target / foam_file_name).touch()
    whole = Copy(case.path, 1, (Folder(case.path, range(1)),))
    sources = {name: source for name in MESH_FILES if (source := whole.find(0, *case.mesh_places(name)))}
    if case.decomposed and len(sources) == len(MESH_FILES):
        _copy_mesh_files(sources, target / "constant/polyMesh")


def _copy_mesh_files(sources: dict[str, Source], target: Path) -> None:
    if all(map(_is_portable, sources.values())):
        target.mkdir(parents=True, exist_ok=True)
        for name, source in sources.items():
            shutil.copyfile(source.path, target / name)
    else:
        write_mesh(read_mesh(sources), target)


def _is_portable(source: Source) -> bool:
    """Whether the header shows that every release reads the file as it is."""
    if source.block is not None or source.path.suffix == ".gz":
        return False
    header = source.peek_header()
    usual = header.get("format") == "ascii" or header.get("arch") == _arch(32)
    return usual and "version" in header


def _arch(label_bits: int) -> str:
    return f"LSB;label={label_bits};scalar=64"


@contextmanager
def _foam_file(
    path: Path, kind: str, name: str = "", form: str = "binary", label_bits: int = 32
) -> Iterator[BinaryIO]:
    header = {"version": "2.0", "format": form, "arch": Quoted(_arch(label_bits))}
    header |= {"class": kind, "object": name or path.name}
    path.parent.mkdir(parents=True, exist_ok=True)
    with open(path, "wb") as file:
        file.write(_entries_text({"FoamFile": header}, "").encode() + b"\n")
        yield file
        file.write(b"\n// " + b"*" * 73 + b" //\n")


def _write_values(file: BinaryIO, keyword: str, values: Floats) -> None:
    file.write(f"{keyword}nonuniform List<{_ITEM_TYPES[values.shape[1]]}> ".encode())
    _write_list(file, values, "<f8")
    file.write(b";\n")


def _write_list(file: BinaryIO, array: NDArray[Any], dtype: str) -> None:
    file.write(b"\n%d\n" % len(array))
    if len(array):  # An empty binary list has no parentheses.
        file.write(b"(")
        file.write(np.ascontiguousarray(array, dtype).data)
        file.write(b")")


def _write_labels(path: Path, labels: Ints) -> None:
    bits = _label_bits(labels)
    with _foam_file(path, "labelList", label_bits=bits) as file:
        _write_list(file, labels, f"<i{bits // 8}")


def _label_bits(*arrays: Ints) -> int:
    return 32 if all(array.max(initial=0) < 2**31 for array in arrays) else 64


def _entries_text(entries: Mapping[str, Any], indent: str) -> str:
    lines = []
    for key, value in entries.items():
        if isinstance(value, dict):
            lines.append(
                f"{indent}{_text(key)}\n{indent}{{\n{_entries_text(value, indent + '    ')}{indent}}}\n"
            )
        elif not isinstance(value, Unevaluated):
            lines.append(f"{indent}{_text(key):15} {_text(value)};\n")
    return "".join(lines)


def _text(value: Any) -> str:
    if isinstance(value, np.ndarray):
        return _text((value[:, 0] if value.shape[1:] == (1,) else value).tolist())
    if isinstance(value, dict):
        return f"{{\n{_entries_text(value, '    ')}}}"
    if isinstance(value, list):
        return f"({_text(tuple(value))})"
    if isinstance(value, tuple):
        return " ".join(map(_text, value))
    return '"' + value.replace('"', '\\"') + '"' if isinstance(value, Quoted) else str(value)
