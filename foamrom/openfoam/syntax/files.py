"""The bytes of a case's files: plain or gzipped, in whatever encoding an editor left them."""

import codecs
import gzip
import io
import mmap
import os
import re
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

import numpy as np

from foamrom.errors import FoamromError

HEAD_BYTES = 8192
# A gzipped file may always reach the first size; beyond it, it may grow by this factor at most.
GZIP_FREE_BYTES = 256 * 2**20
GZIP_MAX_RATIO = 200

_FIRST_LIST = re.compile(rb"[\n>][ \t]*\d+\s*\(")


def locate(path: Path) -> Path | None:
    """The file itself or its gzipped form, preferring the plain one as OpenFOAM does."""
    if os.path.isfile(path):
        return path
    return Path(packed) if os.path.isfile(packed := f"{path}.gz") else None


def entry_names(folder: Path) -> list[str]:
    """What a folder holds; nothing if there is no such folder."""
    try:
        return os.listdir(folder)
    except (FileNotFoundError, NotADirectoryError):
        return []
    except OSError as error:
        raise FoamromError(f"{folder}: cannot be listed ({error.strerror}).") from None


@contextmanager
def opened(path: Path) -> Iterator[tuple[BinaryIO, int]]:
    """A seekable stream of the file's uncompressed content, and its size."""
    try:
        with open(path, "rb") as file:
            size = os.fstat(file.fileno()).st_size
            stream: BinaryIO = file
            if file.peek(2)[:2] == b"\x1f\x8b":
                stream = _expand(path, file, size)
                size = stream.tell()
                stream.seek(0)
            if stream.read(40).startswith(b"version https://git-lfs"):
                raise FoamromError(f"{path}: is a Git LFS pointer, not the data. Run 'git lfs pull'.")
            stream.seek(0)
            yield stream, size
    except OSError as error:
        raise FoamromError(f"{path}: cannot be read ({error.strerror or error}).") from None


def _expand(path: Path, file: BinaryIO, size: int) -> BinaryIO:
    limit = max(GZIP_FREE_BYTES, GZIP_MAX_RATIO * size)
    content = io.BytesIO()
    try:
        with gzip.GzipFile(fileobj=file) as archive:
            while piece := archive.read(2**22):
                content.write(piece)
                if content.tell() > limit:
                    raise FoamromError(
                        f"{path}: expands to more than {GZIP_MAX_RATIO} times its size. "
                        "If it is sound, unpack it with gunzip."
                    )
    except (EOFError, zlib.error, gzip.BadGzipFile) as error:
        raise FoamromError(f"{path}: the gzip data is truncated or damaged ({error}).") from None
    return content


def read_range(stream: BinaryIO, start: int, size: int) -> memoryview:
    """Read so that the first list lands on an aligned address and can be used without a copy."""
    stream.seek(start)
    first_list = _FIRST_LIST.search(stream.read(min(size, HEAD_BYTES)))
    buffer = np.empty(size + 16, np.uint8)
    shift = -(buffer.ctypes.data + (first_list.end() if first_list else 0)) % 16
    stream.seek(start)
    count = stream.readinto(buffer.data[shift : shift + size])  # type: ignore[attr-defined]
    return buffer.data[shift : shift + count]


def read_content(path: Path) -> memoryview:
    """The whole file, with text in UTF-16 or UTF-32 turned into UTF-8 and no byte-order mark."""
    with opened(path) as (stream, size):
        data = read_range(stream, 0, size)
    if encoding := _wide_encoding(bytes(data[:4])):
        data = memoryview(bytes(data).decode(encoding, "replace").encode())
    while data[:3] == codecs.BOM_UTF8:
        data = data[3:]
    return data


def map_content(path: Path) -> memoryview | None:
    """The file without reading it, if it is plain, starts with plain text and can be mapped."""
    with suppress(OSError, ValueError), open(path, "rb") as file:
        if re.fullmatch(rb"[\t\n\r -~]{64}", start := file.read(64)) and not start.startswith(b"version"):
            return memoryview(mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_COPY))
    return None


def _wide_encoding(start: bytes) -> str | None:
    if start in (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE):
        return "utf-32"
    if start[:2] in (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE):
        return "utf-16"
    zeros = tuple(byte == 0 for byte in start)
    unmarked: dict[tuple[bool, ...], str] = {
        (False, True, False, True): "utf-16-le",
        (True, False, True, False): "utf-16-be",
    }
    return unmarked.get(zeros)
