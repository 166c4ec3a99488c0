"""The small files between the stages: JSON and NumPy archives with a format version, and no pickles."""

import json
import os
import zipfile
import zlib
from pathlib import Path
from typing import Any, Literal

import numpy as np

from foamrom.errors import FoamromError

FORMAT = 2


def write_json(path: Path, content: dict[str, Any]) -> None:
    """Whole or not at all."""
    draft = path.with_name(path.name + ".draft")
    with open(draft, "w", encoding="ascii") as file:
        json.dump({"format": FORMAT} | content, file, indent=2, allow_nan=False)
        file.write("\n")
        file.flush()
        os.fsync(file.fileno())
    draft.replace(path)


def read_json(path: Path) -> dict[str, Any]:
    try:
        content = json.loads(path.read_bytes())
        _check_format(path, content["format"])
    except (ValueError, KeyError, TypeError) as error:
        raise damaged(path) from error
    return content


def write_arrays(path: Path, **arrays: Any) -> None:
    np.savez_compressed(path, format=FORMAT, **arrays)


def read_arrays(path: Path) -> dict[str, np.ndarray]:
    try:
        with np.load(path, allow_pickle=False) as archive:
            _check_format(path, int(archive["format"]))
            return {name: archive[name] for name in archive.files if name != "format"}
    except (ValueError, KeyError, EOFError, zipfile.BadZipFile, zlib.error) as error:
        raise damaged(path) from error


def map_array(path: Path, mode: Literal["r", "c"] = "r") -> np.ndarray:
    """A large array, read on demand. Its format is that of the stage's record."""
    try:
        return np.asarray(np.load(path, mmap_mode=mode, allow_pickle=False))
    except (ValueError, EOFError) as error:
        raise damaged(path) from error


def _check_format(path: Path, found: int) -> None:
    if found > FORMAT:
        raise FoamromError(
            f"{path}: has format {found}, and this foamrom reads up to {FORMAT}. "
            "Upgrade foamrom, or give another -output."
        )


def damaged(path: Path) -> FoamromError:
    return FoamromError(f"{path}: is damaged. Delete it, and the next run computes it again.")
