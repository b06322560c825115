"""Reads one decimal number from bytes, correctly rounded. Each reader gives the place after it, or -1 to refuse.

A number that cannot be rounded surely comes out as NaN. If its place said so, the next one would have to wait for it.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from cgpu.backends._numba.runtime.jit import helper, u64
from cgpu.backends._numba.simd.codegen import address
from cgpu.backends._numba.simd.lanes import high_product

LINE_FEED, SPACE = ord("\n"), ord(" ")
_MINUS, _PLUS, _SMALL_E = map(ord, "-+e")
_WORD = ir.IntType(64)
_EACH_BYTE = 0x0101010101010101
_ZEROS, _ABOVE_NINE, _TOP_BITS = (np.uint64(byte * _EACH_BYTE) for byte in (ord("0"), 0x80 - 10, 0x80))
_LEAST_POWER, _MOST_POWER = -325, 288  # of ten; within them, 19 digits cannot overflow
_MOST_EXACT_POWER = 27  # whose significant bits fit one word


def _power_of_ten(power: int) -> tuple[int, int, int]:
    """A power of ten's first 128 bits, as two words, and the exponent of its leading bit plus 2048."""
    extra_bits = 1300
    scaled = 10**power << extra_bits if power >= 0 else (1 << extra_bits) // 10**-power
    leading = scaled >> scaled.bit_length() - 128
    return leading >> 64, leading % 2**64, scaled.bit_length() - 1 - extra_bits + 2048


POWERS = np.array([_power_of_ten(power) for power in range(_LEAST_POWER, _MOST_POWER + 1)], np.uint64).ravel()
_TENS = np.array([10**power for power in range(20)], np.uint64)


@intrinsic
def _eight_bytes(typing: Any, data: Any, place: Any) -> Any:
    def generate(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        return builder.load(address(context, builder, data, arguments[0], arguments[1], _WORD), align=1)

    return types.uint64(data, types.intp), generate


def _on_a_word(result: Any, operation: Any) -> Any:
    @intrinsic
    def apply(typing: Any, word: Any) -> Any:
        return result(types.uint64), lambda _, builder, __, arguments: operation(builder, arguments[0])

    return apply


_trailing_zeros = _on_a_word(types.intp, lambda builder, word: builder.cttz(word, ir.IntType(1)(0)))
_leading_zeros = _on_a_word(types.intp, lambda builder, word: builder.ctlz(word, ir.IntType(1)(0)))
_as_double = _on_a_word(types.float64, lambda builder, word: builder.bitcast(word, ir.DoubleType()))


@helper
def read_digits(data: Any, place: int, value: Any) -> tuple[int, Any]:
    """Append the digits there to a value, up to eight in one step. `data` must end in eight bytes that are none."""
    while True:
        digits = _eight_bytes(data, place) ^ _ZEROS
        count = _trailing_zeros((digits + _ABOVE_NINE | digits) & _TOP_BITS) >> 3
        if value >= _TENS[u64(19 - count)]:
            return -1, value
        digits = digits << u64(32 - 4 * count) << u64(32 - 4 * count)
        digits = digits * u64(10) + (digits >> u64(8)) & u64(0x00FF00FF00FF00FF)
        digits = digits * u64(100) + (digits >> u64(16)) & u64(0x0000FFFF0000FFFF)
        digits = digits * u64(10000) + (digits >> u64(32)) & u64(0xFFFFFFFF)
        place, value = place + count, value * _TENS[u64(count)] + digits
        if count < 8:
            return place, value


@helper
def _nearest_double(digits: Any, power: int, powers: Any) -> float:
    """Round digits times 10**power, by Eisel and Lemire's method. It is NaN in doubt, or if not normal."""
    if not _LEAST_POWER <= power <= _MOST_POWER:
        return np.nan
    entry, shift = 3 * (power - _LEAST_POWER), _leading_zeros(digits)
    digits <<= u64(shift)
    carried = high_product(digits, powers[u64(entry + 1)])
    low = digits * powers[u64(entry)] + carried
    high = high_product(digits, powers[u64(entry)]) + u64(low < carried)
    # The true product is at most two above `low`, which matters only next to a tie.
    spare = u64(10) + (high >> u64(63))
    half = u64(1) << spare - u64(1)
    rest = high & half + half - u64(1)
    exponent = np.intp(powers[u64(entry + 2)] + spare) - shift - 2048 + 53 + 1023
    is_tie = rest == half and low == u64(0)
    if (is_tie and not 0 <= power <= _MOST_EXACT_POWER) or (rest + u64(1) == half and ~low < u64(4)) or exponent < 1:
        return np.nan
    mantissa = (high >> spare) + u64(rest >= half and not (is_tie and high >> spare & u64(1) == u64(0)))
    return _as_double((u64(exponent - 1) << u64(52)) + mantissa)


@helper
def read_number(data: Any, place: int, point: int, powers: Any) -> tuple[int, float]:
    is_negative = data[u64(place)] == _MINUS
    start = place + (is_negative | (data[u64(place)] == _PLUS))
    place, digits = read_digits(data, start, u64(0))
    power: Any = 0
    count = place - start
    if place >= 0 and data[u64(place)] == point:
        start = place + 1
        place, digits = read_digits(data, start, digits)
        count, power = count + place - start, start - place
    if place < 0 or count == 0:
        return -1, 0.0
    if data[u64(place)] | 0x20 == _SMALL_E:
        is_small = data[u64(place + 1)] == _MINUS
        start = place + 1 + (is_small | (data[u64(place + 1)] == _PLUS))
        place, exponent = read_digits(data, start, u64(0))
        if not start < place <= start + 4:
            return -1, 0.0
        power += -np.intp(exponent) if is_small else np.intp(exponent)
    is_exact = digits == u64(0) or (power == 0 and digits < u64(2**53))
    value = np.float64(np.intp(digits)) if is_exact else _nearest_double(digits, power, powers)
    return place, value * (1 - 2 * is_negative)
