"""Writing fields, meshes and the frame of a case, for OpenFOAM and ParaView to read."""

import io
import shutil
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

import numpy as np

from foamrom.arrays import Floats, Ints
from foamrom.errors import FoamromError
from foamrom.openfoam.case.directory import Case
from foamrom.openfoam.case.field import FIELD_CLASSES, PatchField
from foamrom.openfoam.case.folders import Copy, Folder
from foamrom.openfoam.case.poly_mesh import (
    MESH_FILES,
    Patch,
    read_face_file,
    read_label_file,
    read_patches,
    read_point_file,
)
from foamrom.openfoam.case.source import Source
from foamrom.openfoam.syntax.foam_file import (
    AddItems,
    arch,
    binary_list,
    entries_text,
    foam_file,
    value_text,
    write_list,
)
from foamrom.openfoam.syntax.values import Entries, as_items

_ITEM_TYPES = {1: "scalar", 3: "vector", 6: "symmTensor", 9: "tensor"}
_ADDRESSING = tuple(f"{kind}ProcAddressing" for kind in ("point", "face", "cell"))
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
    with field_file(path, name, dimensions, internal.shape, patches) as add:
        add(internal)


@contextmanager
def field_file(
    path: Path,
    name: str,
    dimensions: Sequence[float],
    shape: tuple[int, ...],
    patches: Mapping[str, PatchField],
    conditions: Mapping[str, bytes] | None = None,
) -> Iterator[AddItems]:
    """The same, for a caller that adds the cells' values a block at a time.

    Where `conditions` has a patch's `condition_text`, that takes the place of its type.
    """
    with _field(path, FIELD_CLASSES[shape[1]], name, dimensions, patches, conditions or {}) as file:  # noqa: SIM117
        with _values(file, "internalField   ", shape) as add:
            yield add


def write_flux(path: Path, inner: Floats, patches: Mapping[str, PatchField], has_density: bool = False) -> None:
    dimensions = (1, 0, -1, 0, 0, 0, 0) if has_density else (0, 3, -1, 0, 0, 0, 0)
    with _field(path, "surfaceScalarField", path.name, dimensions, patches, {}) as file:
        # By this openfoam.com knows that the sign turns with the face. openfoam.org passes over it.
        file.write(b"oriented        oriented;\n\n")
        with _values(file, "internalField   ", inner.shape) as add:
            add(inner)


def write_wall_stress(path: Path, patches: Mapping[str, PatchField], has_density: bool = False) -> None:
    dimensions = (1, -1, -2, 0, 0, 0, 0) if has_density else (0, 2, -2, 0, 0, 0, 0)
    with _field(path, FIELD_CLASSES[3], path.name, dimensions, patches, {}) as file:
        file.write(b"internalField   uniform (0 0 0);\n")


def condition_text(entries: Entries) -> bytes:
    """Those of a boundary condition, as a binary file has them."""
    text = io.BytesIO()
    for key, entry in entries.items():
        items = as_items(entry)
        if isinstance(entry, dict):
            text.write(f"        {value_text(key)}\n        {{\n".encode() + condition_text(entry) + b"        }\n")
        elif items and isinstance(values := items[-1], np.ndarray) and values.ndim == 2:
            kind = _ITEM_TYPES[values.shape[1]]
            text.write(f"        {value_text((key, *items[:-1]))} List<{kind}> {len(values)}".encode())
            text.write(b"(%b);\n" % values.astype("<f8").tobytes() if len(values) else b";\n")
        else:
            text.write(entries_text({key: entry}, " " * 8).encode())
    return text.getvalue()


@contextmanager
def _field(
    path: Path,
    kind: str,
    name: str,
    dimensions: Sequence[float],
    patches: Mapping[str, PatchField],
    conditions: Mapping[str, bytes],
) -> Iterator[BinaryIO]:
    """The caller writes the internalField."""
    with foam_file(path, kind, name) as file:
        file.write(f"dimensions      [{' '.join(f'{power:.12g}' for power in dimensions)}];\n\n".encode())
        yield file
        file.write(b"\nboundaryField\n{\n")
        for patch_name, patch in patches.items():
            file.write(f"    {patch_name}\n    {{\n".encode())
            file.write(conditions.get(patch_name) or f"        type            {patch.type};\n".encode())
            if patch.values is not None:
                with _values(file, "        value           ", patch.values.shape) as add:
                    add(patch.values)
            file.write(b"    }\n")
        file.write(b"}\n")


def copy_mesh(case: Case, subdomain: int, target_polymesh_dir: Path) -> None:
    """Copy a subdomain's mesh with its addressing, rewriting what a usual build could not read."""
    for name in MESH_FILES:
        _copy_mesh_file(case.copy.require(subdomain, *case.mesh_places(name)), target_polymesh_dir / name)
    if not case.decomposed:
        return
    for name in _ADDRESSING:
        if source := case.copy.find(subdomain, *case.mesh_places(name)):
            _copy_mesh_file(source, target_polymesh_dir / name)
    # Newer openfoam.org releases do without this file, but the reconstructPar of the others needs it.
    patches = case.read_patches(subdomain)
    numbers = [-1 if patch.type.startswith("processor") else k for k, patch in enumerate(patches)]
    _write_labels(target_polymesh_dir / "boundaryProcAddressing", np.array(numbers, np.int32))


def write_moved_points(time_folder: Path, points: Floats) -> None:
    _write_points(time_folder / "polyMesh/points", points)


def write_case_skeleton(case: Case, target: Path, foam_file_name: str) -> None:
    """Write system/, the .foam file and, for a decomposed case that has it, the undecomposed mesh."""
    parts = {"numberOfSubdomains": case.subdomains, "method": "simple"}
    for name, entries in (
        ("controlDict", _CONTROLS),
        ("fvSchemes", _SCHEMES),
        ("fvSolution", {"solvers": {}}),
        ("decomposeParDict", parts | {"simpleCoeffs": {"n": [case.subdomains, 1, 1], "delta": 0.001}}),
    ):
        with foam_file(target / "system" / name, "dictionary", form="ascii") as file:
            file.write(entries_text(entries, "").encode())
    (target / "constant").mkdir(exist_ok=True)
    (target / foam_file_name).touch()
    whole = Copy(case.path, 1, (Folder(case.path, range(1)),))
    sources = {name: source for name in MESH_FILES if (source := whole.find(0, *case.mesh_places(name)))}
    if case.decomposed and len(sources) == len(MESH_FILES):
        try:
            for name, source in sources.items():
                _copy_mesh_file(source, target / "constant/polyMesh" / name)
        except FoamromError:  # The results do not rest on this mesh, so damage to it must not cost them.
            shutil.rmtree(target / "constant/polyMesh", ignore_errors=True)


def _copy_mesh_file(source: Source, target: Path) -> None:
    if target.name == "boundary":  # It may lean on includes, which would not be found from the target.
        _write_boundary(target, read_patches(source))
    elif _is_portable(source):
        target.parent.mkdir(parents=True, exist_ok=True)
        shutil.copyfile(source.path, target)
    elif target.name == "points":
        _write_points(target, read_point_file(source))
    elif target.name == "faces":
        _write_faces(target, *read_face_file(source))
    else:
        _write_labels(target, read_label_file(source))


def _is_portable(source: Source) -> bool:
    """Whether the header shows that every release reads the file as it is."""
    if source.block is not None or source.path.suffix == ".gz":
        return False
    header = source.peek_header()
    usual = header.get("format") == "ascii" or header.get("arch") == arch(32)
    return usual and "version" in header


@contextmanager
def _values(file: BinaryIO, keyword: str, shape: tuple[int, ...]) -> Iterator[AddItems]:
    file.write(f"{keyword}nonuniform List<{_ITEM_TYPES[shape[1]]}> ".encode())
    with binary_list(file, shape[0], shape[1], "<f8") as add:
        yield add
    file.write(b";\n")


def _write_points(path: Path, points: Floats) -> None:
    with foam_file(path, "vectorField") as file:
        write_list(file, points, "<f8")


def _write_faces(path: Path, offsets: Ints, labels: Ints) -> None:
    bits = _label_bits(offsets, labels)
    with foam_file(path, "faceCompactList", label_bits=bits) as file:
        write_list(file, offsets, f"<i{bits // 8}")
        write_list(file, labels, f"<i{bits // 8}")


def _write_boundary(path: Path, patches: Sequence[Patch]) -> None:
    entries = {
        patch.name: patch.entries
        | {"type": patch.type, "inGroups": list(patch.groups), "nFaces": patch.size, "startFace": patch.start}
        for patch in patches
    }
    with foam_file(path, "polyBoundaryMesh", form="ascii") as file:
        file.write(f"{len(entries)}\n(\n{entries_text(entries, '    ')})\n".encode())


def _write_labels(path: Path, labels: Ints) -> None:
    bits = _label_bits(labels)
    with foam_file(path, "labelList", label_bits=bits) as file:
        write_list(file, labels, f"<i{bits // 8}")


def _label_bits(*arrays: Ints) -> int:
    return 32 if all(array.max(initial=0) < 2**31 for array in arrays) else 64
