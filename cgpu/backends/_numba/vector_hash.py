"""S's hash on eight entries at once, as one step that a scalar loop can take.

A loop that alternates it with scattering keeps the vector and the memory units busy together. LLVM will only
vectorise the hash as a loop of its own, during which the memory units idle.
"""

from __future__ import annotations

from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from .._generator import FIRST_MULTIPLIER, GAMMA, SECOND_MULTIPLIER
from .lanes import broadcast

STEP = 8

_WORDS = ir.VectorType(ir.IntType(64), STEP)
_LOW = 2**32 - 1


def _each(value: Any) -> Any:
    return _WORDS([int(value)] * STEP)


def _words(builder: Any, key: Any, counters: Any) -> Any:
    z = builder.add(builder.mul(counters, _each(GAMMA)), builder.add(key, _each(GAMMA)))
    for shift, multiplier in ((30, FIRST_MULTIPLIER), (27, SECOND_MULTIPLIER)):
        z = builder.mul(builder.xor(z, builder.lshr(z, _each(shift))), _each(multiplier))
    return builder.xor(z, builder.lshr(z, _each(31)))


@intrinsic
def hash_step(
    typing: Any,
    key: Any,
    size: Any,
    n: Any,
    rows: Any,
    values: Any,
    start: Any,
    buckets: Any,
    weights: Any,
    slot: Any,
) -> Any:
    """Store the buckets and signed values of entries from `start` at `slot`; say whether their rows are below n.

    `size` must be below 2³².
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        def vector_at(array: int, index: int) -> Any:
            data = context.make_array(signature.args[array])(context, builder, arguments[array]).data
            element = context.get_value_type(signature.args[array].dtype)
            return builder.bitcast(
                builder.gep(data, [arguments[index]]), ir.VectorType(element, STEP).as_pointer()
            )

        keys, sizes = (broadcast(builder, argument, STEP) for argument in arguments[:2])
        indices = builder.load(vector_at(3, 5), align=1)
        counters = builder.zext(indices, _WORDS)  # known zero bits save a multiply
        bits, sizes, half = _words(builder, keys, counters), builder.and_(sizes, _each(_LOW)), _each(32)
        carry = builder.lshr(builder.mul(builder.and_(bits, _each(_LOW)), sizes), half)
        product = builder.add(builder.mul(builder.lshr(bits, half), sizes), carry)
        builder.store(builder.lshr(product, half), vector_at(6, 8), align=1)

        entries, width = builder.load(vector_at(4, 5), align=1), values.dtype.bitwidth
        raw = ir.VectorType(ir.IntType(width), STEP)
        signs = builder.shl(builder.trunc(bits, raw), raw([width - 1] * STEP))
        flipped = builder.bitcast(builder.xor(builder.bitcast(entries, raw), signs), entries.type)
        builder.store(flipped, vector_at(7, 8), align=1)

        # One sign bit or the other is set if a row is negative or above the last.
        last, largest = (
            builder.sub(arguments[2], _WORDS.element(1)),
            _WORDS.element(2 ** (rows.dtype.bitwidth - 1) - 1),
        )
        last = builder.trunc(
            builder.select(builder.icmp_signed("<", last, largest), last, largest), indices.type.element
        )
        slack = builder.or_(indices, builder.sub(broadcast(builder, last, STEP), indices))
        outside = builder.bitcast(builder.icmp_signed("<", slack, slack.type(None)), ir.IntType(STEP))
        return builder.icmp_unsigned("==", outside, outside.type(0))

    integer, word = types.intp, types.uint64
    return types.boolean(word, word, integer, rows, values, integer, buckets, weights, integer), generate
