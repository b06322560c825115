"""S's hash on eight entries at once, as one step that a scalar loop can take.

A loop that alternates it with scattering keeps the vector and the memory units busy together. The hash is a
long chain of dependent steps, so it is cut into a pipeline, whose stages work on different entries.

AVX2 multiplies only 32-bit numbers. Eight words are therefore held either as two vectors of four, or as
vectors of their eight low and eight high halves, in the order that x86 moves between the two forms fastest.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from cgpu._base.generator import FIRST_MULTIPLIER, GAMMA, SECOND_MULTIPLIER
from cgpu.backends._numba.runtime.buffers import aligned_zeros

from .codegen import INT32, address, shuffle
from .lanes import Lanes

STEP = 8
DEPTH = 3 * STEP  # entries inside the pipeline

_WORDS = ir.VectorType(ir.IntType(64), 4)
_HALVES = ir.VectorType(INT32, STEP)
_ORDER = (0, 1, 4, 5, 2, 3, 6, 7)  # of the words in a vector of halves; it is its own inverse
_LOW = 2**32 - 1
_PIPELINE = types.Tuple([Lanes(types.uint64, 4)] * 4 + [Lanes(types.uint32, STEP)] * 2)


class _Constants(NamedTuple):
    """A table of the hash's constants, which outnumber the registers. As literals, each costs two instructions."""

    origin: Any
    last_row: Any
    gamma_low: Any
    gamma_high: Any
    first_low: Any
    first_high: Any
    second_low: Any
    second_high: Any
    size: Any
    margin: Any
    top_bits: Any
    sign_bit: Any


def constant_table(key: int, size: int, n: int, index_type: np.dtype) -> np.ndarray:
    """What `hash_step` needs to know of a layer of S, and of the rows of X."""
    twice = 2**32 + 1  # copies a half into both halves of a word
    last_row = min(max(n - 1, 0), np.iinfo(index_type).max) * (twice if index_type.itemsize == 4 else 1)
    factors = [part for word in (GAMMA, FIRST_MULTIPLIER, SECOND_MULTIPLIER) for part in divmod(int(word), 2**32)[::-1]]
    halves = [*factors, size & _LOW, ~(2 * size) & _LOW, _LOW - 1, 2**31]
    constants = _Constants((key + int(GAMMA)) % 2**64, last_row, *(half * twice for half in halves))
    table = aligned_zeros((len(constants), _WORDS.count), np.dtype(np.uint64))
    table[:] = np.array(constants, np.uint64)[:, None]
    return table.ravel()


class _Stages:
    """Writes the code of each stage."""

    def __init__(self, builder: Any, table: Any) -> None:
        self.build = builder
        vectors = (builder.gep(table, [INT32(k)]) for k in range(len(_Constants._fields)))
        self.given = _Constants(*(builder.load(vector, align=1) for vector in vectors))

    def _by_halves(self, operation: Any, halves: Any, constant: Any) -> Any:
        return operation(halves, self.build.bitcast(constant, _HALVES))

    def _low_product(self, *factors: Any) -> Any:
        return self.build.mul(*(self.build.and_(factor, _WORDS([_LOW] * 4)) for factor in factors))

    def _mixed(self, words: Any, shift: int) -> Any:
        return self.build.xor(words, self.build.lshr(words, _WORDS([shift] * 4)))

    def _halves(self, pair: list[Any], order: Any = _ORDER) -> list[Any]:
        """The low halves of eight words, and the high ones."""
        first, second = (self.build.bitcast(words, _HALVES) for words in pair)
        return [shuffle(self.build, first, second, [2 * word + high for word in order]) for high in (0, 1)]

    def _raised(self, halves: Any) -> list[Any]:
        """Eight words with these high halves, and low halves of zero."""
        lanes = [lane for place in _ORDER for lane in (STEP + place, place)]
        pair = (shuffle(self.build, halves, _HALVES(None), lanes[k : k + STEP]) for k in (0, STEP))
        return [self.build.bitcast(words, _WORDS) for words in pair]

    def _product(self, pair: list[Any], factor_low: Any, factor_high: Any) -> tuple[list[Any], Any]:
        """The words times a factor: the products of the low halves, and what their high halves lack."""
        low, high = self._halves(pair)
        terms = (
            self._by_halves(self.build.mul, low, factor_high),
            self._by_halves(self.build.mul, high, factor_low),
        )
        return [self._low_product(words, factor_low) for words in pair], self.build.add(*terms)

    def first(self, indices: list[Any]) -> list[Any]:
        build, given, pair = self.build, self.given, []
        for part in indices:
            if part.type == _WORDS:
                state = build.mul(part, _WORDS([int(GAMMA)] * 4))
            else:
                low, high = (
                    self._low_product(build.zext(part, _WORDS), half) for half in (given.gamma_low, given.gamma_high)
                )
                state = build.add(low, build.shl(high, _WORDS([32] * 4)))
            pair.append(self._mixed(build.add(state, given.origin), 30))
        return pair

    def second(self, pair: list[Any]) -> list[Any]:
        products, lack = self._product(pair, self.given.first_low, self.given.first_high)
        return [self._mixed(words, 27) for words in map(self.build.add, products, self._raised(lack))]

    def third(self, pair: list[Any]) -> list[Any]:
        """The low and high halves of the words, short of their last `z ^= z >> 31`."""
        products, lack = self._product(pair, self.given.second_low, self.given.second_high)
        low, high = self._halves(products)
        return [low, self.build.add(high, lack)]

    def buckets(self, high: Any) -> tuple[Any, Any]:
        """The buckets by the top 31 bits of each word, and where the other bits could change them."""
        build = self.build
        top = build.bitcast(self._by_halves(build.and_, high, self.given.top_bits), _WORDS)
        products = [self._low_product(part, self.given.size) for part in (top, build.lshr(top, _WORDS([32] * 4)))]
        doubtful = build.icmp_unsigned(">", self._halves(products)[0], build.bitcast(self.given.margin, _HALVES))
        return self._halves(products, [place // 2 + place % 2 * 4 for place in _ORDER])[1], doubtful

    def signed(self, low: Any, values: Any) -> Any:
        build = self.build
        signs = self._by_halves(build.and_, build.xor(low, build.shl(low, _HALVES([31] * STEP))), self.given.sign_bit)
        if isinstance(values.type.element, ir.FloatType):
            signs = shuffle(build, signs, signs, _ORDER)
        else:
            first, second = self._raised(signs)
            signs = shuffle(build, first, second, range(STEP))
        return build.bitcast(build.xor(build.bitcast(values, signs.type), signs), values.type)

    def outside(self, indices: Any) -> Any:
        last = self.given.last_row
        last = (
            self.build.bitcast(last, _HALVES)
            if indices.type == _HALVES
            else shuffle(self.build, last, last, range(STEP))
        )
        return self.build.icmp_unsigned(">", indices, last)


@intrinsic
def empty_pipeline(typing: Any) -> Any:
    return _PIPELINE(), lambda context, *_: context.get_value_type(_PIPELINE)(None)


@intrinsic
def hash_step(
    typing: Any, pipeline: Any, table: Any, rows: Any, entering: Any, values: Any, leaving: Any, buckets: Any,
    weights: Any, slot: Any,
) -> Any:  # fmt: skip
    """Feed in the rows at `entering`, and store at `slot` the buckets and signed values of those at `leaving`.

    Those were fed in three steps ago. The layer must have fewer than 2³¹ buckets. Returns the new pipeline, and
    whether all is sure: no entering row is out of range, and no bucket is in doubt, as B in 2³¹ are.
    """
    result = types.Tuple([_PIPELINE, types.boolean])

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        def vector_at(array: int, index: Any, count: int = STEP) -> Any:
            array_type = signature.args[array]
            vector = ir.VectorType(context.get_value_type(array_type.dtype), count)
            return address(context, builder, array_type, arguments[array], index, vector)

        held = cgutils.unpack_tuple(builder, arguments[0])
        entering, leaving, slot = arguments[3], arguments[5], arguments[8]
        stages = _Stages(builder, vector_at(1, INT32(0), 4))
        indices = [builder.load(builder.gep(vector_at(2, entering, 4), [INT32(k)]), align=1) for k in (0, 1)]
        outside = stages.outside(builder.load(vector_at(2, entering), align=1))
        found, doubtful = stages.buckets(held[5])
        signed = stages.signed(held[4], builder.load(vector_at(4, leaving), align=1))
        third, second, first = stages.third(held[2:4]), stages.second(held[:2]), stages.first(indices)

        target = vector_at(6, slot)
        builder.store(builder.zext(found, ir.VectorType(ir.IntType(buckets.dtype.bitwidth), STEP)), target, align=1)
        builder.store(signed, vector_at(7, slot), align=1)
        flags = builder.bitcast(builder.or_(doubtful, outside), ir.IntType(STEP))
        advanced = context.make_tuple(builder, _PIPELINE, [*first, *second, *third])
        return context.make_tuple(builder, result, [advanced, builder.icmp_unsigned("==", flags, flags.type(0))])

    integer = types.intp
    return result(pipeline, table, rows, integer, values, integer, buckets, weights, integer), generate
