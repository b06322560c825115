"""The generator's way from states to normals, in explicit vectors. It mirrors `_base.generator.normal_pairs`.

LLVM would vectorise plain loops as well, but takes a second over it. Each intrinsic is one stage for LANES words. The
stages get a loop each, since one long chain of dependent steps outgrows the processor's look-ahead.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from cgpu._base import generator

from .codegen import INT32, address, broadcast, call, shuffle

LANES = 16
_WORDS, _HALVES, _FLOATS = (ir.VectorType(element, LANES) for element in (ir.IntType(64), INT32, ir.FloatType()))


class _Vector:
    """A value in the code that is being written. Its operators write more."""

    def __init__(self, builder: Any, value: Any) -> None:
        self.builder, self.value = builder, value

    def _with(self, on_integers: str, on_floats: str, other: Any) -> _Vector:
        kind = self.value.type
        is_float = kind == _FLOATS
        operand = other.value if isinstance(other, _Vector) else kind([(float if is_float else int)(other)] * LANES)
        return _Vector(self.builder, getattr(self.builder, on_floats if is_float else on_integers)(self.value, operand))

    __add__ = functools.partialmethod(_with, "add", "fadd")
    __sub__ = functools.partialmethod(_with, "sub", "fsub")
    __mul__ = functools.partialmethod(_with, "mul", "fmul")
    __truediv__ = functools.partialmethod(_with, "", "fdiv")
    __and__ = functools.partialmethod(_with, "and_", "")
    __xor__ = functools.partialmethod(_with, "xor", "")
    __lshift__ = functools.partialmethod(_with, "shl", "")
    __rshift__ = functools.partialmethod(_with, "lshr", "")
    shifted_with_sign = functools.partialmethod(_with, "ashr", "")

    def to(self, conversion: str, kind: Any) -> _Vector:
        return _Vector(self.builder, getattr(self.builder, conversion)(self.value, kind))


def _series(coefficients: tuple[Any, ...], x: Any) -> Any:
    total = x * coefficients[0] + coefficients[1]
    for coefficient in coefficients[2:]:
        total = total * x + coefficient
    return total


def _stage(*formats: Any) -> Callable[[Callable[..., Any]], Any]:
    """Makes a function of vectors into `stage(sources, k, targets)`, which reads and writes tuples of arrays at k."""

    def decorate(function: Callable[..., Any]) -> Any:
        @intrinsic
        def stage(typing: Any, sources: Any, k: Any, targets: Any) -> Any:
            def generate(context: Any, builder: Any, _: Any, arguments: Any) -> None:
                def pointer(kinds: Any, arrays: Any, place: int, vector: Any) -> Any:
                    array = builder.extract_value(arrays, place)
                    return address(context, builder, kinds[place], array, arguments[1], vector)

                given = (pointer(sources, arguments[0], *each) for each in enumerate(formats))
                for place, result in enumerate(function(*(_Vector(builder, builder.load(p, align=1)) for p in given))):
                    builder.store(result.value, pointer(targets, arguments[2], place, result.value.type), align=1)

            return types.void(sources, types.intp, targets), generate

        return stage

    return decorate


@_stage(_WORDS)
def first_round(state: Any) -> tuple[Any]:
    return ((state ^ state >> 30) * generator.FIRST_MULTIPLIER,)


@_stage(_WORDS)
def second_round(z: Any) -> tuple[Any, Any]:
    """The high and the low halves of the finished words."""
    z = (z ^ z >> 27) * generator.SECOND_MULTIPLIER
    z = z ^ z >> 31
    return (z >> 32).to("trunc", _HALVES), z.to("trunc", _HALVES)


@_stage(_HALVES, _HALVES)
def logarithm_terms(high: Any, low: Any) -> tuple[Any, Any]:
    coarse, fine = (high >> 8).to("sitofp", _FLOATS), ((high & 0xFF) << 8 ^ low >> 24).to("sitofp", _FLOATS)
    uniform = (coarse * 2.0**-24 + (fine + 0.5) * 2.0**-40).to("bitcast", _HALVES)
    exponent = (uniform - generator.SQRT_HALF_BITS).shifted_with_sign(23)
    mantissa = (uniform - (exponent << 23)).to("bitcast", _FLOATS)
    return exponent.to("sitofp", _FLOATS), (mantissa - 1) / (mantissa + 1)


@_stage(_FLOATS, _FLOATS)
def radii(exponent: Any, t: Any) -> tuple[Any]:
    square = exponent * generator.MINUS_TWO_LN2 + t * _series(generator.LOG_SERIES, t * t)
    return (_Vector(t.builder, call(t.builder, f"llvm.sqrt.v{LANES}f32", _FLOATS, [square.value])),)


@_stage(_HALVES, _FLOATS)
def normal_pairs(low: Any, radius: Any) -> tuple[Any, Any]:
    angle = ((low & 0x3FFFFF).to("sitofp", _FLOATS) - (2.0**21 - 0.5)) * generator.ANGLE_STEP
    cosine, sine = (
        _series(generator.COSINE_SERIES, angle * angle),
        _series(generator.SINE_SERIES, angle * angle) * angle,
    )
    radius = (radius.to("bitcast", _HALVES) ^ (low & 0x800000) << 8).to("bitcast", _FLOATS)
    swap = low.builder.icmp_signed("<", (low << 9).value, _HALVES(None))
    first, second = (low.builder.select(swap, a.value, b.value) for a, b in ((sine, cosine), (cosine, sine)))
    return radius * _Vector(low.builder, first), radius * _Vector(low.builder, second)


@intrinsic
def store_pairs(typing: Any, firsts: Any, seconds: Any, k: Any, scale: Any, out: Any, start: Any) -> Any:
    """The LANES pairs at k, interleaved and times `scale`, to `out[start:]`."""

    def generate(context: Any, builder: Any, _: Any, arguments: Any) -> None:
        halves = (address(context, builder, firsts, array, arguments[2], _FLOATS) for array in arguments[:2])
        first, second = (builder.load(pointer, align=1) for pointer in halves)
        pairs = shuffle(builder, first, second, [place // 2 + place % 2 * LANES for place in range(2 * LANES)])
        factor = broadcast(builder, arguments[3], 2 * LANES)
        pairs = builder.fmul(pairs if pairs.type == factor.type else builder.fpext(pairs, factor.type), factor)
        builder.store(pairs, address(context, builder, out, arguments[4], arguments[5], pairs.type), align=1)

    return types.void(firsts, seconds, types.intp, out.dtype, out, types.intp), generate
