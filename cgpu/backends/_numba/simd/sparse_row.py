"""One sparse row against a table, for the passes of NMF. The row's factor and its sums stay in registers.

The Kullback-Leibler loss divides each entry by its fitted value. Taken one by one, each entry would wait for a sum
across the lanes, and then for a division. So entries go in batches, which share their shuffles and one division.
"""

from __future__ import annotations

import itertools
import math
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from cgpu.backends._numba.runtime.buffers import CACHE_LINE

from .codegen import INT32, address, broadcast, converted, fused_multiply_add, load_widened, shuffle, start_loading
from .lanes import STRIPE_BYTES

_BATCH = 4
_AHEAD = 16  # entries between fetching a line of the table and using it
_MOST_FETCHED = 4 * CACHE_LINE  # of a line; the processor goes on by itself
_LOG_SUMS = ir.VectorType(ir.DoubleType(), _BATCH)


def _sums_across_lanes(builder: Any, vectors: list[Any]) -> Any:
    """Lane j, and lane j + 4 if there is one, is the sum of vector j. x86 shuffles best within half a register."""
    lanes = vectors[0].type.count
    half = lanes // 2

    def add(first: Any, second: Any, chosen: list[int], step: int) -> Any:
        partners = [lane + step for lane in chosen]
        return builder.fadd(shuffle(builder, first, second, chosen), shuffle(builder, first, second, partners))

    evens = [base + other + lane for base in (0, half) for other in (0, lanes) for lane in range(0, half, 2)]
    for _ in range(half.bit_length() - 1):
        vectors = [add(first, second, evens, 1) for first, second in zip(vectors[::2], vectors[1::2], strict=True)]
    return add(vectors[0], vectors[-1], [other + lane for other in (0, lanes) for lane in range(half)], half)


def _logarithms(builder: Any, x: Any, info: np.finfo[Any]) -> Any:
    """Of positive, normal numbers; NaN for others that are not finite.

    With a mantissa m between √½ and √2, log m = 2·atanh(t) for a small t, and each term of the series gains five bits.
    """
    floats, words = x.type, ir.VectorType(ir.IntType(info.bits), x.type.count)

    def constant(kind: Any, number: float) -> Any:
        return kind([number] * kind.count)

    root_half = int(np.array(math.sqrt(0.5), info.dtype).view(f"i{info.bits // 8}"))
    bits, shift = builder.bitcast(x, words), constant(words, info.nmant)
    exponent = builder.ashr(builder.sub(bits, constant(words, root_half)), shift)
    mantissa = builder.bitcast(builder.sub(bits, builder.shl(exponent, shift)), floats)
    t = builder.fdiv(builder.fsub(mantissa, constant(floats, 1.0)), builder.fadd(mantissa, constant(floats, 1.0)))
    square, series = builder.fmul(t, t), builder.fsub(x, x)
    for power in range(info.nmant // 5, -1, -1):
        series = fused_multiply_add(builder, series, square, constant(floats, 2 / (2 * power + 1)))
    octaves = builder.sitofp(builder.trunc(exponent, ir.VectorType(INT32, words.count)), floats)
    return fused_multiply_add(builder, octaves, constant(floats, math.log(2)), builder.fmul(t, series))


class _RowWriter:
    """Writes the code. A line of k numbers is read as vectors, of which the last may overlap the one before."""

    def __init__(self, builder: Any, info: np.finfo[Any], vectors: int, k: Any, factor: Any, least: Any) -> None:
        self.builder, self.info, lanes = builder, info, STRIPE_BYTES // info.dtype.itemsize
        self.vector, self.least = ir.VectorType(least.type, lanes), broadcast(builder, least, lanes)
        self.places = [k.type(number * lanes) for number in range(vectors - 1)] + [builder.sub(k, k.type(lanes))]
        self.factor = self.read(factor)
        overlap = broadcast(builder, builder.trunc(builder.sub(k.type(vectors * lanes), k), INT32), lanes)
        is_new = builder.icmp_signed(">=", overlap.type(list(range(lanes))), overlap)
        self.factor[-1] = builder.select(is_new, self.factor[-1], self.vector(None))
        self.sums = [cgutils.alloca_once_value(builder, self.vector(None)) for _ in range(vectors)]
        self.log_sums = cgutils.alloca_once_value(builder, _LOG_SUMS(None))

    def read(self, line: Any) -> list[Any]:
        return [load_widened(self.builder, self.builder.gep(line, [place]), self.vector) for place in self.places]

    def fetch(self, line: Any) -> None:
        for offset in range(0, min(len(self.places) * STRIPE_BYTES, _MOST_FETCHED), CACHE_LINE):
            start_loading(self.builder, self.builder.gep(line, [INT32(offset // self.info.dtype.itemsize)]))

    def _dot(self, line: list[Any]) -> Any:
        total = self.builder.fmul(self.factor[0], line[0])
        for own, other in zip(self.factor[1:], line[1:], strict=True):
            total = fused_multiply_add(self.builder, own, other, total)
        return total

    def quotients(self, lines: list[list[Any]], values: Any, with_logs: Any) -> Any:
        """A batch's values over their fitted values, repeated to fill a vector."""
        builder = self.builder
        fitted = _sums_across_lanes(builder, list(map(self._dot, lines)))
        fitted = builder.select(builder.fcmp_ordered("<", fitted, self.least), self.least, fitted)
        with builder.if_then(with_logs):
            logs = _logarithms(builder, shuffle(builder, fitted, fitted, range(_BATCH)), self.info)
            terms = converted(builder, builder.fmul(values, logs), _LOG_SUMS)
            builder.store(builder.fadd(builder.load(self.log_sums), terms), self.log_sums)
        return builder.fdiv(self.repeated(values), fitted)

    def repeated(self, values: Any) -> Any:
        return shuffle(self.builder, values, values, [lane % _BATCH for lane in range(self.vector.count)])

    def each_of(self, weights: Any) -> list[Any]:
        """Each of a batch's repeated weights in all lanes."""
        lanes = range(self.vector.count)
        own_lanes = ([lane - lane % _BATCH + entry for lane in lanes] for entry in range(_BATCH))
        return [shuffle(self.builder, weights, weights, chosen) for chosen in own_lanes]

    def gather(self, lines: list[list[Any]], weights: list[Any]) -> None:
        for number, sums in enumerate(self.sums):
            total = self.builder.load(sums)
            for weight, line in zip(weights, lines, strict=True):
                total = fused_multiply_add(self.builder, weight, line[number], total)
            self.builder.store(total, sums)

    def scatter(self, targets: list[Any], weights: list[Any]) -> None:
        """One entry after another, as two of them may be in the same column."""
        builder = self.builder
        for target, weight in zip(targets, weights, strict=True):
            for place, factor in zip(self.places, self.factor, strict=True):
                cells = builder.bitcast(builder.gep(target, [place]), self.vector.as_pointer())
                builder.store(fused_multiply_add(builder, weight, factor, builder.load(cells, align=1)), cells, align=1)

    def store_sums(self, out: Any) -> None:
        for place, sums in zip(self.places, self.sums, strict=True):
            cells = self.builder.bitcast(self.builder.gep(out, [place]), self.vector.as_pointer())
            self.builder.store(self.builder.load(sums), cells, align=1)

    def log_sum(self) -> Any:
        builder = self.builder
        a, b, c, d = (builder.extract_element(builder.load(self.log_sums), INT32(lane)) for lane in range(_BATCH))
        return builder.fadd(builder.fadd(a, b), builder.fadd(c, d))


def sparse_row(vectors: int, divides: bool, scatters: bool) -> Any:
    """The intrinsic for a k that fills one vector at least, and needs so many.

    It takes the entries from `start` to `stop`. An entry's line is `table[column * pitch:][:k]`. Its weight is its
    value or, if it `divides`, `value / (factor @ line)`. It sets `out[:k]` to the sum of `weight * line` or, if it
    `scatters`, adds `weight * factor` to each entry's line of `out`. `with_logs`, it returns the sum of `value *
    log(factor @ line)`.
    """

    @intrinsic
    def add_row(
        typing: Any, columns: Any, values: Any, start: Any, stop: Any, factor: Any, table: Any, pitch: Any, k: Any,
        least: Any, with_logs: Any, out: Any,
    ) -> Any:  # fmt: skip
        def generate(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
            indices, numbers, first, end, own, lines, step, length, floor, wants_logs, target = arguments
            integer, batch = first.type, ir.VectorType(floor.type, _BATCH)
            own, target = (address(context, builder, *pair, integer(0)) for pair in ((factor, own), (out, target)))
            row = _RowWriter(builder, np.finfo(str(table.dtype)), vectors, length, own, floor)
            source = address(context, builder, table, lines, integer(0))
            touched = [source] * (divides or not scatters) + [target] * scatters

            def line_of(array: Any, entry: Any) -> Any:
                column = builder.load(address(context, builder, columns, indices, entry))
                return builder.gep(array, [builder.mul(context.cast(builder, column, columns.dtype, types.intp), step)])

            def add_batch(entries: list[Any], weights: Any) -> None:
                read = [row.read(line_of(source, entry)) for entry in entries] if divides or not scatters else []
                weights = row.each_of(row.quotients(read, weights, wants_logs) if divides else row.repeated(weights))
                if scatters:
                    row.scatter([line_of(target, entry) for entry in entries], weights)
                else:
                    row.gather(read, weights)

            def entries_from(entry: Any, skip: int = 0) -> list[Any]:
                return [builder.add(entry, integer(skip + number)) for number in range(_BATCH)]

            def fetch_ahead_of(entry: Any) -> None:
                later, stored = entries_from(entry, _AHEAD), context.make_array(columns)(context, builder, indices)
                with builder.if_then(builder.icmp_signed("<", later[-1], stored.nitems), likely=True):
                    for array, each in itertools.product(touched, later):
                        row.fetch(line_of(array, each))

            rest = builder.sub(end, builder.and_(builder.sub(end, first), integer(_BATCH - 1)))
            with cgutils.for_range_slice(builder, first, rest, integer(_BATCH)) as (entry, _):
                fetch_ahead_of(entry)
                weights = load_widened(builder, address(context, builder, values, numbers, entry), batch)
                add_batch(entries_from(entry), weights)

            # The last batch is filled up with its first entry again, at a value of zero.
            with builder.if_then(builder.icmp_signed("<", rest, end)):
                fetch_ahead_of(rest)
                entries, weights = [], batch(None)
                for lane, entry in enumerate(entries_from(rest)):
                    is_present = builder.icmp_signed("<", entry, end)
                    entry = builder.select(is_present, entry, rest)
                    entries.append(entry)
                    value = builder.load(address(context, builder, values, numbers, entry))
                    weights = builder.insert_element(weights, converted(builder, value, floor.type), INT32(lane))
                count = broadcast(builder, builder.trunc(builder.sub(end, rest), INT32), _BATCH)
                are_present = builder.icmp_signed("<", count.type(list(range(_BATCH))), count)
                add_batch(entries, builder.select(are_present, weights, batch(None)))
            if not scatters:
                row.store_sums(target)
            return row.log_sum()

        integer = types.intp
        kinds = columns, values, integer, integer, factor, table, integer, integer, table.dtype, types.boolean, out
        return types.float64(*kinds), generate

    return add_row
