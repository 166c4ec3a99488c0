"""Eight numbers as one vector value, for compiled loops.

Numba vectorises long loops, but leaves a sum over eight fields side by side scalar. These operations say it
outright, which makes sparse products faster. Indices count from the start of a contiguous
array of any shape, and are not checked.
"""

import math
from itertools import combinations_with_replacement
from typing import Any

import numpy as np
from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import intrinsic, models, register_model

from foamrom.arrays import Floats
from foamrom.compiler import compiled

WIDTH = 8
_VECTOR = ir.VectorType(ir.DoubleType(), WIDTH)
_SINGLES = ir.VectorType(ir.FloatType(), WIDTH)


class _Lanes(types.Type):
    def __init__(self, number: Any, vector: Any) -> None:
        super().__init__(name=f"Lanes({number})")
        self.number, self.vector = number, vector


@register_model(_Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, kind.vector)


_LANES = _Lanes(types.float64, _VECTOR)
#: As many bytes of each precision.
_UNWIDENED = {types.float64: _LANES, types.float32: _Lanes(types.float32, ir.VectorType(ir.FloatType(), 2 * WIDTH))}


def _address(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
    return builder.bitcast(builder.gep(data, [arguments[1]]), _stored(signature.args[0]).as_pointer())


def _stored(array: Any) -> Any:
    return _SINGLES if array.dtype == types.float32 else _VECTOR


def _is_contiguous(array: Any, *kinds: Any) -> bool:
    return array.dtype in (types.float64, *kinds) and array.layout == "C"


@intrinsic
def zeros(typing: Any) -> Any:
    return _LANES(), lambda context, builder, signature, arguments: ir.Constant(_VECTOR, [0.0] * WIDTH)


@intrinsic
def load(typing: Any, array: Any, index: Any) -> Any:
    """Like `store`, it also takes an array in single precision."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        lanes = builder.load(_address(context, builder, signature, arguments), align=4)
        return lanes if _stored(array) is _VECTOR else builder.fpext(lanes, _VECTOR)

    return (_LANES(array, types.int64), emit) if _is_contiguous(array, types.float32) else None


@intrinsic
def zeros_like(typing: Any, array: Any) -> Any:
    """For sums of what `load_unwidened` gives."""
    lanes = _UNWIDENED[array.dtype]
    return lanes(array), lambda context, builder, signature, arguments: ir.Constant(lanes.vector, None)


@intrinsic
def load_unwidened(typing: Any, array: Any, index: Any) -> Any:
    """In single precision, twice as many numbers. Only `add_scaled` and `store` take those."""
    lanes = _UNWIDENED[array.dtype]

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        address = _address(context, builder, signature, arguments)
        return builder.load(builder.bitcast(address, lanes.vector.as_pointer()), align=4)

    return (lanes(array, types.int64), emit) if array.layout == "C" else None


@intrinsic
def store(typing: Any, array: Any, index: Any, lanes: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        values = arguments[2] if array.dtype == lanes.number else builder.fptrunc(arguments[2], _SINGLES)
        address = _address(context, builder, signature, arguments)
        builder.store(values, builder.bitcast(address, values.type.as_pointer()), align=4)

    is_valid = _is_contiguous(array, types.float32) and array.dtype.bitwidth <= lanes.number.bitwidth
    return (types.void(array, types.int64, lanes), emit) if is_valid else None


def _masked(builder: Any, name: str, result: Any, *arguments: Any) -> Any:
    """Call LLVM's masked load or store. It completes the name by itself, as each of its versions spells it."""
    kind = ir.FunctionType(result, [argument.type for argument in arguments])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, f"llvm.masked.{name}.v8f64.p0"), arguments)


def _first_lanes(builder: Any, count: Any) -> Any:
    numbers = ir.Constant(ir.VectorType(count.type, WIDTH), list(range(WIDTH)))
    return builder.icmp_signed("<", numbers, _in_every_lane(builder, count))


def _in_every_lane(builder: Any, value: Any, width: int = WIDTH) -> Any:
    first = builder.insert_element(ir.Constant(ir.VectorType(value.type, width), None), value, ir.IntType(32)(0))
    return builder.shuffle_vector(first, first, ir.Constant(ir.VectorType(ir.IntType(32), width), None))


@intrinsic
def load_first(typing: Any, array: Any, index: Any, count: Any) -> Any:
    """At most `count` numbers, and then zeros."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        address, mask = _address(context, builder, signature, arguments), _first_lanes(builder, arguments[2])
        return _masked(builder, "load", _VECTOR, address, ir.IntType(32)(8), mask, ir.Constant(_VECTOR, None))

    return (_LANES(array, types.int64, types.int64), emit) if _is_contiguous(array) else None


@intrinsic
def store_first(typing: Any, array: Any, index: Any, lanes: Any, count: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        address = _address(context, builder, signature, arguments)
        lanes, count = arguments[2:]
        # Without AVX-512, a masked store is many times slower than a branch.
        with builder.if_else(builder.icmp_signed(">=", count, count.type(WIDTH))) as (whole, part):
            with whole:
                builder.store(lanes, address, align=8)
            with part, builder.if_then(builder.icmp_signed(">", count, count.type(0))):
                _masked(
                    builder, "store", ir.VoidType(), lanes, address, ir.IntType(32)(8), _first_lanes(builder, count)
                )

    return (types.void(array, types.int64, _LANES, types.int64), emit) if _is_contiguous(array) else None


@intrinsic
def add_scaled(typing: Any, total: Any, factor: Any, lanes: Any) -> Any:
    """total + factor lanes."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        factors = _in_every_lane(builder, arguments[1], total.vector.count)
        return builder.fadd(arguments[0], builder.fmul(factors, arguments[2], flags=["contract"]), flags=["contract"])

    return total(total, total.number, total), emit


@intrinsic
def add_product(typing: Any, total: Any, first: Any, second: Any) -> Any:
    """total + first second, lane by lane."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        product = builder.fmul(arguments[1], arguments[2], flags=["contract"])
        return builder.fadd(arguments[0], product, flags=["contract"])

    return _LANES(_LANES, _LANES, _LANES), emit


@intrinsic
def larger(typing: Any, first: Any, second: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.select(builder.fcmp_ordered(">", *arguments), *arguments)

    return _LANES(_LANES, _LANES), emit


@intrinsic
def sums_of_three(typing: Any, first: Any, second: Any, third: Any) -> Any:
    """Of the numbers of all three in a row: from the components of eight vectors, a number for each."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        def picked(left: Any, right: Any, places: range) -> Any:
            mask = ir.Constant(ir.VectorType(ir.IntType(32), len(places)), list(places))
            return builder.shuffle_vector(left, right, mask)

        start, end = (picked(arguments[k], arguments[min(k + 1, 2)], range(2 * WIDTH)) for k in (0, 2))
        x, y, z = (picked(start, end, range(component, 3 * WIDTH, 3)) for component in range(3))
        return builder.fadd(builder.fadd(x, y), z)

    return _LANES(_LANES, _LANES, _LANES), emit


@intrinsic(prefer_literal=True)
def cubic(typing: Any, table: Any, values: Any, count: Any) -> Any:
    """Σ_q table[q] m_q over the monomials of the first `count` values up to degree 3, by rising degree.

    `count` is a constant. Horner's scheme is written out for it, so that the values stay in registers.
    """

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        rows, given = (context.make_array(signature.args[k])(context, builder, arguments[k]).data for k in (0, 1))
        rows, numbers, index = builder.bitcast(rows, _VECTOR.as_pointer()), range(count.literal_value), ir.IntType(64)
        factors = [_in_every_lane(builder, builder.load(builder.gep(given, [index(k)]))) for k in numbers]
        order = [term for degree in range(4) for term in combinations_with_replacement(numbers, degree)]

        def nested(term: tuple[int, ...]) -> Any:
            total = builder.load(builder.gep(rows, [index(order.index(term))]), align=8)
            for k in reversed(numbers[max(term, default=0) :] if len(term) < 3 else ()):
                product = builder.fmul(factors[k], nested((*term, k)), flags=["contract"])
                total = builder.fadd(total, product, flags=["contract"])
            return total

        return nested(())

    is_valid = isinstance(count, types.IntegerLiteral) and _is_contiguous(table) and _is_contiguous(values)
    return (_LANES(table, values, count), emit) if is_valid else None


def aligned_zeros(*shape: int) -> Floats:
    """Lanes that straddle two cache lines take twice as long to load."""
    spare = np.zeros(math.prod(shape) + WIDTH)
    first = -spare.ctypes.data // 8 % WIDTH
    return spare[first : first + len(spare) - WIDTH].reshape(shape)


@compiled
def move_columns(source: Floats, first: int, target: Floats, place: int, count: int, adding: bool) -> None:
    """Copy or add `count` columns of one matrix to another. NumPy is slow where they are few."""
    for row in range(len(source)):
        for k in range(0, count, WIDTH):
            at = row * target.shape[1] + place + k
            values = load_first(source, row * source.shape[1] + first + k, count - k)
            store_first(target, at, add_scaled(load_first(target, at, (count - k) * adding), 1.0, values), count - k)
