"""Explicit SIMD for numba. LLVM maps these vectors onto whatever registers the machine has.

Its automatic vectoriser keeps a running sum of rows in memory; held in `Lanes`, the sum stays in registers.
Arrays are flat and contiguous, and nothing here checks bounds.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, register_model

WIDE_BYTES = 256  # eight AVX registers: enough independent sums to hide the latency of an FMA
NARROW_LANES = 8

_INT32 = ir.IntType(32)


class Lanes(types.Type):
    def __init__(self, dtype: Any, count: int) -> None:
        self.dtype, self.count = dtype, count
        super().__init__(f"Lanes({dtype}, {count})")


@register_model(Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, lanes: Lanes) -> None:
        element = manager.lookup(lanes.dtype).get_value_type()
        super().__init__(manager, lanes, ir.VectorType(element, lanes.count))


def _address(context: Any, builder: Any, signature: Any, arguments: Any, pointee: Any = None) -> Any:
    """The address of `arguments[0][arguments[1]]`."""
    data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
    address = builder.gep(data, [arguments[1]])
    return builder.bitcast(address, pointee.as_pointer()) if pointee else address


def broadcast(builder: Any, value: Any, count: int) -> Any:
    empty = ir.VectorType(value.type, count)(ir.Undefined)
    first = builder.insert_element(empty, value, _INT32(0))
    return builder.shuffle_vector(first, empty, ir.VectorType(_INT32, count)(None))


def _call(builder: Any, name: str, result: Any, arguments: list[Any]) -> Any:
    signature = ir.FunctionType(result, [argument.type for argument in arguments])
    return builder.call(cgutils.get_or_insert_function(builder.module, signature, name), arguments)


def _suffix(lanes: Lanes) -> str:
    return f"v{lanes.count}f{lanes.dtype.bitwidth}"


def _zeros(count_for: Callable[[Any], int]) -> Any:
    @intrinsic
    def zeros(typing: Any, array: Any) -> Any:
        lanes = Lanes(array.dtype, count_for(array.dtype))
        return lanes(array), lambda context, *_: context.get_value_type(lanes)(None)

    return zeros


wide_zeros = _zeros(lambda dtype: 8 * WIDE_BYTES // dtype.bitwidth)
narrow_zeros = _zeros(lambda dtype: NARROW_LANES)


@intrinsic
def load(typing: Any, array: Any, index: Any, like: Any) -> Any:
    """`array[index:]`, as many lanes as `like` has."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_address(context, builder, signature, arguments, arguments[2].type), align=1)

    return like(array, types.intp, like), generate


@intrinsic
def load_strided(typing: Any, array: Any, index: Any, stride: Any, like: Any) -> Any:
    """`array[index::stride]`."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        address, vector = _address(context, builder, signature, arguments), arguments[3]
        for lane in range(like.count):
            vector = builder.insert_element(vector, builder.load(address), _INT32(lane))
            address = builder.gep(address, [arguments[2]])
        return vector

    return like(array, types.intp, types.intp, like), generate


@intrinsic
def store(typing: Any, array: Any, index: Any, vector: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        builder.store(
            arguments[2], _address(context, builder, signature, arguments, arguments[2].type), align=1
        )

    return types.void(array, types.intp, vector), generate


@intrinsic
def multiply_add(typing: Any, weight: Any, vector: Any, total: Any) -> Any:
    """`weight * vector + total`."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        weights = broadcast(builder, arguments[0], vector.count)
        return _call(builder, f"llvm.fmuladd.{_suffix(vector)}", weights.type, [weights, *arguments[1:]])

    return vector(vector.dtype, vector, total), generate


@intrinsic
def fused(typing: Any, a: Any, b: Any, c: Any) -> Any:
    """`a * b + c` on doubles, in one instruction where the machine has one."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return _call(builder, "llvm.fmuladd.f64", ir.DoubleType(), list(arguments))

    return types.float64(types.float64, types.float64, types.float64), generate


@intrinsic
def prefetch(typing: Any, array: Any, index: Any) -> Any:
    """Start loading `array[index]`. An index past the end is harmless."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        address = _address(context, builder, signature, arguments, ir.IntType(8))
        _call(builder, "llvm.prefetch.p0", ir.VoidType(), [address, _INT32(0), _INT32(3), _INT32(1)])

    return types.void(array, types.intp), generate


@intrinsic
def float_bits(typing: Any, value: Any) -> Any:
    return types.int32(types.float32), lambda _, builder, __, arguments: builder.bitcast(arguments[0], _INT32)


@intrinsic
def bits_float(typing: Any, bits: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.bitcast(arguments[0], ir.FloatType())

    return types.float32(types.int32), generate
