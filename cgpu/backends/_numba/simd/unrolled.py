"""Short runs of numbers, added by straight-line code, where a loop would spend much of its time on counting."""

from __future__ import annotations

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from cgpu.backends._numba.runtime.buffers import CACHE_LINE

from .codegen import INT32, address, broadcast, fused_multiply_add, load_widened, start_loading
from .vector_hash import STEP

_BLOCK = 32
_BYTES_AHEAD = 1024


@intrinsic
def add_step(typing: Any, out: Any, cells: Any, weights: Any, start: Any) -> Any:
    """`out[cells[k]] += weights[k]` for the STEP entries from `start`. Narrow cells are loaded in pairs."""
    width = cells.dtype.bitwidth

    def generate(context: Any, builder: Any, _: Any, arguments: Any) -> None:
        word = arguments[3].type
        words = address(context, builder, cells, arguments[1], arguments[3], word)
        terms = address(context, builder, weights, arguments[2], arguments[3])
        for k in range(STEP):
            place, shift = divmod(k * width, 64)
            if not shift:
                packed = builder.load(builder.gep(words, [INT32(place)]), align=1)
            index = builder.and_(builder.lshr(packed, word(shift)), word(2**width - 1))
            cell = address(context, builder, out, arguments[0], index)
            builder.store(builder.fadd(builder.load(cell), builder.load(builder.gep(terms, [INT32(k)]))), cell)

    return types.void(out, cells, weights, types.intp), generate


def _add_side_by_side(
    builder: Any, rows: list[tuple[Any, Any, Any]], width: Any, itemsize: int, bytes_ahead: int
) -> None:
    """`sums[:width] += factor * terms[:width]` for each row, with a step for each low bit of `width`."""

    def add_piece(sums: Any, factor: Any, terms: Any, lanes: int) -> None:
        if bytes_ahead:
            start_loading(builder, builder.gep(terms, [INT32(bytes_ahead // itemsize)]))
        vector = ir.VectorType(factor.type, lanes)
        cells = builder.bitcast(sums, vector.as_pointer())
        operands = load_widened(builder, terms, vector), builder.load(cells, align=1)
        builder.store(fused_multiply_add(builder, broadcast(builder, factor, lanes), *operands), cells, align=1)

    def add(start: Any, lanes: int) -> None:
        piece = min(lanes, CACHE_LINE // itemsize) if bytes_ahead else lanes
        for offset in range(0, lanes, piece):
            place = [builder.add(start, start.type(offset))]
            for sums, factor, terms in rows:
                add_piece(builder.gep(sums, place), factor, builder.gep(terms, place), piece)

    with cgutils.for_range(builder, builder.udiv(width, width.type(_BLOCK))) as loop:
        add(builder.mul(loop.index, width.type(_BLOCK)), _BLOCK)
    for lanes in (16, 8, 4, 2, 1):
        with builder.if_then(cgutils.is_not_null(builder, builder.and_(width, width.type(lanes)))):
            add(builder.and_(width, width.type(-2 * lanes)), lanes)


@intrinsic
def add_cached_row(typing: Any, out: Any, target: Any, weight: Any, values: Any, source: Any, width: Any) -> Any:
    """`out[target:][:width] += weight * values[source:][:width]`."""

    def generate(context: Any, builder: Any, _: Any, arguments: Any) -> None:
        sums, target, factor, terms, source, count = arguments
        row = (
            address(context, builder, out, sums, target),
            factor,
            address(context, builder, values, terms, source),
        )
        _add_side_by_side(builder, [row], count, out.dtype.bitwidth // 8, 0)

    integer = types.intp
    return types.void(out, integer, out.dtype, values, integer, integer), generate


@intrinsic
def add_streamed_rows(typing: Any, out: Any, targets: Any, weights: Any, values: Any, sources: Any, width: Any) -> Any:
    """`add_cached_row` for tuples of rows that lie in memory, a cache line of each in turn.

    Memory serves several streams at once faster than it serves one. The targets may be the same.
    """

    def generate(context: Any, builder: Any, _: Any, arguments: Any) -> None:
        sums, terms, count = arguments[0], arguments[3], arguments[5]
        tuples = (cgutils.unpack_tuple(builder, arguments[k]) for k in (1, 2, 4))
        rows = [
            (
                address(context, builder, out, sums, target),
                factor,
                address(context, builder, values, terms, source),
            )
            for target, factor, source in zip(*tuples, strict=True)
        ]
        _add_side_by_side(builder, rows, count, out.dtype.bitwidth // 8, _BYTES_AHEAD)

    integers, factors = (types.UniTuple(kind, len(targets)) for kind in (types.intp, out.dtype))
    return types.void(out, integers, factors, values, integers, types.intp), generate
