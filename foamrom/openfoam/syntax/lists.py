"""Long lists of numbers as arrays: binary ones, and ASCII ones by compiled loops."""

import mmap
import re
from typing import Any

import numpy as np
from numpy.typing import NDArray

from foamrom.arrays import Floats, Ints
from foamrom.compiler import compiled, inner_loop
from foamrom.openfoam.syntax.tokens import Scanner

_Bytes = NDArray[np.uint8]

_OPEN, _CLOSE, _STAR, _PLUS, _MINUS, _POINT, _SLASH, _ZERO, _NINE = b"()*+-./09"
_NEWLINE, _SPACE, _SEMICOLON, _LETTER_E, _LOWER_CASE = b"\n ;e\x20"
_NAN, _INF = (int.from_bytes(word) for word in (b"nan", b"inf"))
_POWERS_OF_TEN = np.array([float(10**power) for power in range(23)])
_SOUND, _NO_NUMBER, _WRONG_COUNT, _WRONG_NESTING = range(4)
_FAULTS = {
    _NO_NUMBER: "expected a number in this list",
    _WRONG_COUNT: "an item of this list does not have the length that it declares",
    _WRONG_NESTING: "the parentheses of this list do not match",
}
COMPONENTS = {"scalar": 1, "sphericalTensor": 1, "vector2D": 2, "vector": 3, "symmTensor": 6, "tensor": 9}
_MAX_LIST_LENGTH = 2**40

# What may follow binary data. Its length is known, so this is what shows that the length was right.
_END_OF_BINARY = re.compile(rb"\)(?:\s*+(?:[;)}]|//|/\*|\Z|\d++\s*+\()|\s++[\w\[(])")


def _read_numbers(scanner: Scanner) -> tuple[Floats, Ints]:
    """Read from just after a list's '(' to just after its ')'.

    Returns the numbers, and the offsets (groups + 1,) of the groups among them: [0] if there are none.
    """
    text = np.frombuffer(scanner.data, np.uint8)
    start = scanner.position
    stop, words, groups = _measure(text, start)
    if stop == len(text):
        raise scanner.error("the file ends inside this list; it is truncated", start)
    if text[stop] != _CLOSE:
        raise scanner.error("a list is not closed before this ';'", stop)
    values = np.empty(words)
    offsets = np.zeros(groups + 1, np.int64)
    hard = np.empty(stop - start + 1, np.uint8)
    fault, position, count, hard_size = _convert(text[: stop + 1], start, values, offsets, hard)
    if fault != _SOUND:
        raise scanner.error(_FAULTS[fault], position)
    values = values[:count]
    if hard_size:
        values[np.isnan(values)] = np.fromstring(hard[:hard_size].tobytes(), sep=" ")
    scanner.position = stop + 1
    return values, offsets


@inner_loop
def _after_comment(text: _Bytes, i: int) -> int:
    """The end of the comment that starts at the slash at i; i itself if there is none."""
    size = len(text)
    if i + 1 < size and text[i + 1] == _SLASH:
        while i < size and text[i] != _NEWLINE:
            i += 1
    elif i + 1 < size and text[i + 1] == _STAR:
        i += 3
        while i < size and not (text[i] == _SLASH and text[i - 1] == _STAR):
            i += 1
        i = min(i + 1, size)
    return i


@compiled
def _measure(text: _Bytes, i: int) -> tuple[int, int, int]:
    """Where the list stops, and how many words and groups come before that."""
    depth, words, groups, in_word = 1, 0, 0, False
    while i < len(text):
        byte = text[i]
        if byte == _SLASH and _after_comment(text, i) > i:
            i, in_word = _after_comment(text, i), False
            continue
        depth += (byte == _OPEN) - (byte == _CLOSE)
        groups += byte == _OPEN
        if depth == 0 or byte == _SEMICOLON:
            break
        part_of_word = byte > _SPACE and byte != _OPEN and byte != _CLOSE
        words += part_of_word and not in_word
        in_word = part_of_word
        i += 1
    return i, words, groups


@inner_loop
def _number(text: _Bytes, i: int) -> tuple[float, int]:
    """The number at i and its end, or -1 for the end. The text ends in ')', which stops every loop.

    An integer below 2⁵³ times or over a power of ten up to 10²² is rounded once, and so correctly
    (Clinger's fast path). Any other number comes back as NaN, for a slower conversion.
    """
    sign = -1.0 if text[i] == _MINUS else 1.0
    i += text[i] == _MINUS or text[i] == _PLUS
    mantissa, digits, power, fraction = 0, 0, 0, False
    while _ZERO <= text[i] <= _NINE or (text[i] == _POINT and not fraction):
        if text[i] == _POINT:
            fraction = True
        else:
            mantissa = min(10 * mantissa + (int(text[i]) - _ZERO), 2**53)
            digits += 1
            power -= fraction
        i += 1
    if digits == 0:
        word = 0
        for byte in text[i : i + 3]:
            word = 256 * word + (int(byte) | _LOWER_CASE)
        return np.nan, i + 3 if word in (_NAN, _INF) and not fraction else -1
    if text[i] | _LOWER_CASE == _LETTER_E:
        direction = -1 if text[i + 1] == _MINUS else 1
        i += 1 + (text[i + 1] == _MINUS or text[i + 1] == _PLUS)
        if not _ZERO <= text[i] <= _NINE:
            return np.nan, -1
        exponent = 0
        while _ZERO <= text[i] <= _NINE:
            exponent = min(10 * exponent + (int(text[i]) - _ZERO), 2**40)
            i += 1
        power += direction * exponent
    if mantissa == 2**53 or abs(power) > 22:
        return np.nan, i
    scale = _POWERS_OF_TEN[abs(power)]
    return sign * (mantissa / scale if power < 0 else mantissa * scale), i


@compiled
def _convert(text: _Bytes, i: int, values: Floats, offsets: Ints, hard: _Bytes) -> tuple[int, int, int, int]:
    """Fill values and offsets, and copy to `hard` the text of the numbers left as NaN.

    Returns the fault, its position, the count of values and the bytes used in `hard`.
    """
    count, group, hard_size, inside, declared = 0, 0, 0, False, -1.0
    while i < len(text) - 1:
        byte = text[i]
        if byte <= _SPACE and byte != 0:
            i += 1
        elif byte == _SLASH and _after_comment(text, i) > i:
            i = _after_comment(text, i)
        elif byte == _OPEN:
            if inside or count > offsets[group] + 1:
                return _WRONG_NESTING, i, 0, 0
            declared = values[count - 1] if count > offsets[group] else -1.0
            count, inside = offsets[group], True
            i += 1
        elif byte == _CLOSE:
            if declared != -1.0 and declared != count - offsets[group]:
                return _WRONG_COUNT, i, 0, 0
            group, inside = group + 1, False
            offsets[group] = count
            i += 1
        else:
            value, stop = _number(text, i)
            if stop < 0 or (text[stop] > _SPACE and text[stop] not in (_OPEN, _CLOSE, _SLASH)):
                return _NO_NUMBER, i, 0, 0
            if np.isnan(value):
                for k in range(i, stop):
                    hard[hard_size + k - i] = text[k]
                hard_size += stop - i + 1
                hard[hard_size - 1] = _SPACE
            values[count] = value
            count += 1
            i = stop
    return _WRONG_NESTING if group and count != offsets[group] else _SOUND, i, count, hard_size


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
        labels, offsets = _read_numbers(scanner)
    _check_count(scanner, count, len(offsets) - 1, start)
    return _narrow(scanner, offsets), _narrow(scanner, labels)


def _count(scanner: Scanner) -> int | None:
    if scanner.peek().kind != "number":
        return None
    token = scanner.take()
    if not isinstance(token.value, int) or not 0 <= token.value <= _MAX_LIST_LENGTH:
        raise scanner.error(f"{token} cannot be the length of a list", token.start)
    return token.value


def _check_count(scanner: Scanner, declared: int | None, held: int, start: int) -> None:
    if declared is not None and declared != held:
        raise scanner.error(f"this list declares {declared} items but holds {held}", start)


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
    values, offsets = _read_numbers(scanner)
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
    needed = count * sizes[0]
    left = len(scanner.data) - start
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
