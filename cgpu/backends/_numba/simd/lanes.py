"""Explicit SIMD for numba. LLVM maps these vectors onto whatever registers the machine has.

Its automatic vectoriser keeps a running sum of rows in memory; held in `Lanes`, the sum stays in registers.
Arrays are flat and contiguous, and nothing here checks bounds.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic, models, register_model

from cgpu.backends._numba.runtime.buffers import CACHE_LINE

from .codegen import INT32, address, broadcast, fused_multiply_add, load_widened, shuffle, start_loading

WIDE_BYTES = 256  # eight AVX registers: enough independent sums to hide the latency of an FMA
NARROW_LANES = 8
STRIPE_BYTES = 32


class Lanes(types.Type):
    def __init__(self, dtype: Any, count: int) -> None:
        self.dtype, self.count = dtype, count
        super().__init__(f"Lanes({dtype}, {count})")


@register_model(Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, lanes: Lanes) -> None:
        element = manager.lookup(lanes.dtype).get_value_type()
        super().__init__(manager, lanes, ir.VectorType(element, lanes.count))


def _zeros(count_for: Callable[[Any], int]) -> Any:
    @intrinsic
    def make(typing: Any, array: Any) -> Any:
        lanes = Lanes(array.dtype, count_for(array.dtype))
        return lanes(array), lambda context, *_: context.get_value_type(lanes)(None)

    return make


wide_zeros = _zeros(lambda dtype: 8 * WIDE_BYTES // dtype.bitwidth)
narrow_zeros = _zeros(lambda dtype: NARROW_LANES)
line_zeros = _zeros(lambda dtype: 8 * CACHE_LINE // dtype.bitwidth)
stripe_zeros = _zeros(lambda dtype: 8 * STRIPE_BYTES // dtype.bitwidth)


def zeros_of(count: int) -> Any:
    return _zeros(lambda dtype: count)


@intrinsic
def lane_count(typing: Any, vector: Any) -> Any:
    return types.intp(vector), lambda context, *_: context.get_constant(types.intp, vector.count)


@intrinsic
def lane_sum(typing: Any, vector: Any) -> Any:
    """The sum of the lanes, whose number is a power of two."""

    def generate(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        (lanes,) = arguments
        while half := lanes.type.count // 2:
            lanes = builder.fadd(*(shuffle(builder, lanes, lanes, range(first, first + half)) for first in (0, half)))
        return builder.extract_element(lanes, INT32(0))

    return vector.dtype(vector), generate


@intrinsic
def load(typing: Any, array: Any, index: Any, like: Any) -> Any:
    """`array[index:]`, as many lanes as `like` has, and of its type."""

    def generate(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        values, start, vector = arguments
        return load_widened(builder, address(context, builder, array, values, start), vector.type)

    return like(array, types.intp, like), generate


@intrinsic
def load_transposed(typing: Any, array: Any, index: Any, stride: Any, like: Any) -> Any:
    """The vectors `array[index + i :: stride]`, for half as many i as `like` has lanes."""
    half = like.count // 2
    result = types.UniTuple(like, half)

    def generate(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        values, start, step, vector = arguments
        piece = ir.VectorType(vector.type.element, half)
        starts = [builder.add(start, builder.mul(step, step.type(line))) for line in range(like.count)]
        pieces = [builder.load(address(context, builder, array, values, at, piece), align=1) for at in starts]
        vectors = [shuffle(builder, pieces[k], pieces[k + half], range(like.count)) for k in range(half)]
        # Each round interleaves within the halves of a register, which x86 does in one instruction.
        low = [base + k // 2 + k % 2 * like.count for base in (0, half) for k in range(half)]
        for _ in range(half.bit_length() - 1):
            vectors = [
                shuffle(builder, vectors[k], vectors[k + half // 2], [lane + skip for lane in low])
                for k in range(half // 2)
                for skip in (0, half // 2)
            ]
        return context.make_tuple(builder, result, vectors)

    return result(array, types.intp, types.intp, like), generate


@intrinsic
def store(typing: Any, array: Any, index: Any, vector: Any) -> Any:
    def generate(context: Any, builder: Any, _: Any, arguments: Any) -> None:
        values, start, lanes = arguments
        builder.store(lanes, address(context, builder, array, values, start, lanes.type), align=1)

    return types.void(array, types.intp, vector), generate


@intrinsic
def multiply_add(typing: Any, weight: Any, vector: Any, total: Any) -> Any:
    """`weight * vector + total`."""

    def generate(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        return fused_multiply_add(builder, broadcast(builder, arguments[0], vector.count), *arguments[1:])

    return vector(vector.dtype, vector, total), generate


@intrinsic
def fused(typing: Any, a: Any, b: Any, c: Any) -> Any:
    """`a * b + c` in the type of `c`, in one instruction where the machine has one."""

    def generate(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        return fused_multiply_add(builder, *arguments)

    return c(c, c, c), generate


@intrinsic
def prefetch(typing: Any, array: Any, index: Any) -> Any:
    """Start loading `array[index]`. An index past the end is harmless."""

    def generate(context: Any, builder: Any, _: Any, arguments: Any) -> None:
        start_loading(builder, address(context, builder, array, arguments[0], arguments[1]))

    return types.void(array, types.intp), generate


@intrinsic
def prefetch_vectors(typing: Any, array: Any, index: Any, like: Any) -> Any:
    """`prefetch` for twice as many entries as `like` has lanes."""

    def generate(context: Any, builder: Any, _: Any, arguments: Any) -> None:
        first = address(context, builder, array, arguments[0], arguments[1])
        for offset in range(0, 2 * like.count, 8 * CACHE_LINE // array.dtype.bitwidth):
            start_loading(builder, builder.gep(first, [INT32(offset)]))

    return types.void(array, types.intp, like), generate


@intrinsic
def high_product(typing: Any, first: Any, second: Any) -> Any:
    """The upper half of the 128-bit product of two words."""

    def generate(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        product = builder.mul(*(builder.zext(word, ir.IntType(128)) for word in arguments))
        return builder.trunc(builder.lshr(product, product.type(64)), ir.IntType(64))

    return types.uint64(types.uint64, types.uint64), generate
