"""Long lists of numbers, ASCII or binary, as arrays."""

import mmap
import re
from typing import Any

import numpy as np
from numpy.typing import NDArray

from foamrom.arrays import Floats, Ints
from foamrom.openfoam.syntax.ascii_numbers import read_numbers
from foamrom.openfoam.syntax.tokens import Scanner

COMPONENTS = {"scalar": 1, "sphericalTensor": 1, "vector2D": 2, "vector": 3, "symmTensor": 6, "tensor": 9}
MAX_LIST_LENGTH = 2**40

# What may follow binary data. Its length is known, so this is what shows that the length was right.
_END_OF_BINARY = re.compile(rb"\)(?:\s*+(?:[;)}]|//|/\*|\Z|\d++\s*+\()|\s++[\w\[(])")


def read_values(scanner: Scanner, kind: str) -> Floats:
    """A list of scalars, vectors or tensors, (n, components). It may be a view of the file."""
    width = COMPONENTS[kind]
    count = _count(scanner)
    if scanner.encoding.binary and count is not None and scanner.peek().kind != "{":
        sizes = (scanner.encoding.scalar_bytes,) if scanner.encoding.scalar_bytes else (8, 4)
        with np.errstate(invalid="ignore"):  # Widening a signalling NaN.
            return _binary(scanner, count * width, "f", sizes).astype(float, copy=False).reshape(-1, width)
    return _ascii(scanner, count, width, grouped=kind != "scalar")


def read_labels(scanner: Scanner) -> Ints:
    """A list of integers, (n,), as int32 unless they need more."""
    count = _count(scanner)
    if scanner.encoding.binary and count is not None and scanner.peek().kind != "{":
        sizes = (scanner.encoding.label_bytes,) if scanner.encoding.label_bytes else (4, 8)
        return _narrow(scanner, _binary(scanner, count, "i", sizes))
    return _narrow(scanner, _ascii(scanner, count, 1, grouped=False)[:, 0])


def read_switches(scanner: Scanner) -> Ints:
    """A binary list of booleans, which take a byte each."""
    return _binary(scanner, _count(scanner) or 0, "i", (1,))


def read_faces(scanner: Scanner, compact: bool) -> tuple[Ints, Ints]:
    """Offsets (faces + 1,) and point labels, from a faceCompactList or a faceList."""
    if compact:
        return read_labels(scanner), read_labels(scanner)
    count = _count(scanner)
    start = scanner.expect("(", "the '(' of the list of faces").start
    if scanner.encoding.binary:
        faces = []
        while not scanner.accept(")"):
            faces.append(read_labels(scanner))
            if not 0 < len(faces[-1]) <= len(scanner.data):
                raise scanner.error(f"a face has {len(faces[-1])} points")
        offsets: Ints = np.cumsum([0, *map(len, faces)])
        labels: NDArray[Any] = np.concatenate(faces) if faces else np.empty(0)
    else:
        labels, offsets = read_numbers(scanner)
    _check_count(scanner, count, len(offsets) - 1, start)
    return _narrow(scanner, offsets), _narrow(scanner, labels)


def _count(scanner: Scanner) -> int | None:
    if scanner.peek().kind != "number":
        return None
    token = scanner.take()
    if not isinstance(token.value, int) or not 0 <= token.value <= MAX_LIST_LENGTH:
        raise scanner.error(f"{token} cannot be the length of a list", token.start)
    return token.value


def _check_count(scanner: Scanner, declared: int | None, found: int, start: int) -> None:
    if declared is not None and declared != found:
        raise scanner.error(f"this list declares {declared} items but holds {found}", start)


def _ascii(scanner: Scanner, count: int | None, width: int, grouped: bool) -> Floats:
    if count == 0 and scanner.peek().kind not in ("(", "{"):
        return np.empty((0, width))
    if count is not None and scanner.accept("{"):  # 100{0} repeats one item; a view, so it costs nothing.
        if grouped:
            scanner.expect("(", "'('")
        item = [scanner.expect("number", "a number").value for _ in range(width)]
        if grouped:
            scanner.expect(")", "')'")
        scanner.expect("}", "'}'")
        return np.broadcast_to(np.array(item, float), (count, width))
    start = scanner.expect("(", "the '(' of a list").start
    values, offsets = read_numbers(scanner)
    if grouped and (offsets[-1] != len(values) or np.any(np.diff(offsets) != width)):
        raise scanner.error(f"every item of this list must be {width} numbers in parentheses", start)
    if not grouped and len(offsets) > 1:
        raise scanner.error("every item of this list must be a single number", start)
    _check_count(scanner, count, len(values) // width, start)
    return values.reshape(-1, width)


def _binary(scanner: Scanner, count: int, code: str, sizes: tuple[int, ...]) -> NDArray[Any]:
    """`count` numbers, of the first of the sizes with which the list ends where it should."""
    if count == 0 and scanner.peek().kind != "(":
        return np.empty(0, f"{code}{sizes[0]}")
    start = scanner.expect("(", "the '(' of a binary list").stop
    for size in sizes:
        stop = start + count * size
        if _END_OF_BINARY.match(scanner.data, stop):
            scanner.position = stop + 1
            array = np.frombuffer(scanner.data, f"{scanner.encoding.byte_order}{code}{size}", count, start)
            # A short list is copied, so that it does not keep the whole file in memory.
            usable = array.flags.aligned or isinstance(scanner.data.obj, mmap.mmap)
            if usable and array.dtype.isnative and 2 * array.nbytes > len(scanner.data):
                return array
            return array.astype(f"{code}{size}")
    needed, left = count * sizes[0], len(scanner.data) - start
    if needed >= left:
        cause = f"needs {needed} bytes, but only {left} are left; the file is truncated"
    else:
        cause = "does not end where it should; its count or the header's 'arch' is wrong, or it is damaged"
    raise scanner.error(f"this binary list of {count} numbers {cause}", start)


def _narrow(scanner: Scanner, labels: NDArray[Any]) -> Ints:
    if labels.dtype == np.int32 or len(labels) == 0:
        return labels.astype(np.int32, copy=False)
    if len(labels) > 1 and labels.strides == (0,):
        return np.broadcast_to(_narrow(scanner, labels[:1]), labels.shape)
    largest = max(-float(labels.min()), float(labels.max()))
    if largest < 2**53:
        integers: NDArray[Any] = labels.astype(np.int32 if largest < 2**31 else np.int64)
        if labels.dtype.kind == "i" or np.array_equal(integers, labels):
            return integers
    raise scanner.error("the list that ends here holds a number that cannot be an index")
