"""Compiled reading of long ASCII lists: plain numbers, or groups of them such as (1 0 0) and 3(4 5 6)."""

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


def read_numbers(scanner: Scanner) -> tuple[Floats, Ints]:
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
    values, offsets = np.empty(words), np.zeros(groups + 1, np.int64)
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
