"""The files between the stages: JSON and NumPy archives with a format version, and no pickles.

A result is a dataclass of numbers, words, arrays, slices, lists, dictionaries and other dataclasses. The names of
its fields are thus part of the stored format.
"""

import hashlib
import json
import os
import zipfile
import zlib
from collections.abc import Callable, Mapping
from dataclasses import dataclass, fields, is_dataclass
from functools import cache
from pathlib import Path
from types import UnionType
from typing import Any, Literal, TypeVar, Union, cast, get_args, get_origin, get_type_hints

import numpy as np
from numpy.typing import NDArray

import foamrom
from foamrom.arrays import Floats
from foamrom.discretisation.mesh.local_mesh import LocalMesh
from foamrom.discretisation.mesh.mesh_fields import extend_rows, subdomain_rows
from foamrom.errors import FoamromError
from foamrom.parallel.communicator import on_root

FORMAT = 3
_Result = TypeVar("_Result")
_type_hints: Callable[[Any], dict[str, Any]] = cache(get_type_hints)


def digest(content: Any) -> str:
    return hashlib.sha256(json.dumps(content, sort_keys=True).encode()).hexdigest()[:32]


@cache
def code_version() -> str:
    """The release, and a digest of its source: a correction need not come with a new number."""
    total = hashlib.sha256()
    for path in sorted(Path(foamrom.__file__).parent.rglob("*")):
        if path.suffix in (".py", ".in", ".html"):
            total.update(path.read_bytes())
    return f"{foamrom.__version__}+{total.hexdigest()[:12]}"


def write_json(path: Path, content: dict[str, Any], is_synced: bool = True) -> None:
    """Whole or not at all after a kill, and if it `is_synced` after a loss of power too.

    A stage's arrays and fields are not synced, so nor are its records: beside gigabytes, that can take ten seconds.
    """
    draft = path.with_name(path.name + ".draft")
    with open(draft, "w", encoding="ascii") as file:
        json.dump({"format": FORMAT} | content, file, indent=2, allow_nan=False)
        file.write("\n")
        if is_synced:
            file.flush()
            os.fsync(file.fileno())
    draft.replace(path)


def read_json(path: Path) -> dict[str, Any]:
    try:
        content = json.loads(path.read_bytes())
        _check_format(path, content["format"])
    except (ValueError, KeyError, TypeError) as error:
        raise _damaged(path) from error
    return content


def read_arrays(path: Path) -> dict[str, np.ndarray]:
    try:
        with np.load(path, allow_pickle=False) as archive:
            _check_format(path, int(archive["format"]))
            return {name: archive[name] for name in archive.files if name != "format"}
    except (ValueError, KeyError, EOFError, zipfile.BadZipFile, zlib.error) as error:
        raise _damaged(path) from error


def _map_array(path: Path, mode: Literal["r", "c"] = "r") -> np.ndarray:
    """A large array, read on demand. Its format is that of the stage's record."""
    try:
        return np.asarray(np.load(path, mmap_mode=mode, allow_pickle=False))
    except (ValueError, EOFError) as error:
        raise _damaged(path) from error


def _check_format(path: Path, version: int) -> None:
    if version > FORMAT:
        raise FoamromError(
            f"{path}: has format {version}, and this foamrom reads up to {FORMAT}. "
            "Upgrade foamrom, or give another -output."
        )


def _damaged(path: Path) -> FoamromError:
    return FoamromError(f"{path}: is damaged. Delete it, and the next run computes it again.")


def save_result(folder: Path, result: Any) -> None:
    arrays: dict[str, Any] = {}

    def plain(value: Any) -> Any:
        if isinstance(value, np.ndarray):
            arrays[name := f"array{len(arrays)}"] = value
            return name
        if is_dataclass(value):
            return {item.name: plain(getattr(value, item.name)) for item in fields(value)}
        if isinstance(value, Mapping):
            return {key: plain(item) for key, item in value.items()}
        if isinstance(value, slice):
            return [int(value.start), int(value.stop)]
        if isinstance(value, list | tuple):
            return [plain(item) for item in value]
        return value.item() if isinstance(value, np.generic) else value

    content = plain(result)
    np.savez_compressed(folder / "result.npz", format=FORMAT, **arrays)
    write_json(folder / "result.json", {"result": content}, is_synced=False)


def load_result(folder: Path, kind: type[_Result]) -> _Result:
    arrays = read_arrays(folder / "result.npz")
    content = read_json(folder / "result.json")

    def typed(value: Any, kind: Any) -> Any:
        origin = get_origin(kind) or kind
        arguments = get_args(kind)
        if value is None:
            return None
        if origin in (UnionType, Union):
            return typed(value, arguments[0])
        if origin in (np.ndarray, NDArray):
            return arrays[value]
        if is_dataclass(kind):
            hints = _type_hints(kind)
            return cast(type, kind)(**{name: typed(item, hints[name]) for name, item in value.items()})
        if origin in (dict, Mapping):
            return {key: typed(item, arguments[1]) for key, item in value.items()}
        if origin in (list, tuple):
            return origin(typed(item, arguments[0]) for item in value)
        return slice(*value) if kind is slice else value

    try:
        return typed(content["result"], kind)
    except (KeyError, TypeError, ValueError, AttributeError) as error:
        raise _damaged(folder / "result.json") from error


@dataclass(frozen=True)
class FieldFolder:
    """Fields have a file for each subdomain, so that any number of ranks can take them up."""

    path: Path

    def file(self, name: str, subdomain: int) -> Path:
        return self.path / f"{name}.{subdomain}.npy"

    def rows(self, name: str, subdomain: int) -> Floats:
        """Shape (rows, components, m), read on demand."""
        return _map_array(self.file(name, subdomain))

    def holds(self, mesh: LocalMesh, name: str) -> bool:
        return on_root(mesh.comm, lambda: self.file(name, 0).exists())

    def load(self, mesh: LocalMesh, name: str, count: int | None = None) -> Floats:
        """All its fields or the first `count`, extended. A change to them leaves the files alone. Collective."""
        parts = [_map_array(self.file(name, piece.subdomain.index), "c")[..., :count] for piece in mesh.pieces]
        return extend_rows(mesh, parts)

    def save(self, mesh: LocalMesh, name: str, extended: Floats) -> None:
        """Collective."""
        for subdomain, rows in subdomain_rows(mesh, extended):
            np.save(self.file(name, subdomain.index), rows)
        mesh.comm.barrier()
