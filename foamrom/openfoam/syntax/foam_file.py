"""OpenFOAM's file syntax on the way out: header, entries and binary lists."""

import ctypes
import math
import sys
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
from numpy.typing import NDArray

from foamrom.openfoam.syntax.values import Quoted, Unevaluated

AddItems = Callable[[NDArray[Any]], object]


def arch(label_bits: int) -> str:
    return f"LSB;label={label_bits};scalar=64"


@contextmanager
def foam_file(path: Path, kind: str, name: str = "", form: str = "binary", label_bits: int = 32) -> Iterator[BinaryIO]:
    header = {"version": "2.0", "format": form, "arch": Quoted(arch(label_bits))}
    header |= {"class": kind, "object": name or path.name}
    path.parent.mkdir(parents=True, exist_ok=True)
    with open(path, "wb") as file:
        file.write(entries_text({"FoamFile": header}, "").encode() + b"\n")
        yield file
        file.write(b"\n// " + b"*" * 73 + b" //\n")


def write_list(file: BinaryIO, array: NDArray[Any], dtype: str) -> None:
    with binary_list(file, len(array), math.prod(array.shape[1:]), dtype) as add:
        add(array)


@contextmanager
def binary_list(file: BinaryIO, count: int, width: int, dtype: str) -> Iterator[AddItems]:
    """The caller adds the `count` items, in as many parts as it likes."""
    opening, closing = (b"(", b")") if count else (b"", b"")  # An empty binary list has no parentheses.
    file.write(b"\n%d\n" % count + opening)
    reserve(file.fileno(), file.tell(), count * np.dtype(dtype).itemsize * width)
    yield lambda items: file.write(np.ascontiguousarray(items, dtype).reshape(-1).data)
    file.write(closing)


def reserve(descriptor: int, offset: int, size: int) -> None:
    """Linux writes faster into space that it has set aside. `os.posix_fallocate` would write zeros where it cannot."""
    if size > 2**17 and sys.platform == "linux":
        ctypes.CDLL(None).fallocate(descriptor, 0, ctypes.c_int64(offset), ctypes.c_int64(size))


def entries_text(entries: Mapping[str, Any], indent: str) -> str:
    lines = []
    for key, value in entries.items():
        if isinstance(value, dict):
            lines.append(f"{indent}{value_text(key)}\n{indent}{{\n{entries_text(value, indent + '    ')}{indent}}}\n")
        elif not isinstance(value, Unevaluated):
            lines.append(f"{indent}{value_text(key):15} {value_text(value)};\n")
    return "".join(lines)


def value_text(value: Any) -> str:
    if isinstance(value, np.ndarray):
        return value_text((value[:, 0] if value.shape[1:] == (1,) else value).tolist())
    if isinstance(value, dict):
        return f"{{\n{entries_text(value, '    ')}}}"
    if isinstance(value, list):
        return f"({value_text(tuple(value))})"
    if isinstance(value, tuple):
        return " ".join(map(value_text, value))
    return '"' + value.replace('"', '\\"') + '"' if isinstance(value, Quoted) else str(value)
