"""Sparse times dense: for each entry, `out[column] += weight * table[slot]`, over `width` lanes.

An entry's slot is its row, and its weight is `scale` times its value. If `size` is not zero, the row is first
hashed with `key` to one of that many slots, and to a sign. The indices and values are those of the entries from
`base` on; `table` and `out` are flat, with their row pitches given. All return False at an index out of range,
before following it.

Each cell takes its terms one by one, as they are stored, so a sum has the same bits whichever kernel forms it.
"""

from __future__ import annotations

import functools
from typing import Any

import numpy as np

from cgpu.backends._numba.entries.generator import bucket_of, hash_entries, signed, word
from cgpu.backends._numba.runtime.buffers import CACHE_LINE
from cgpu.backends._numba.runtime.jit import helper, kernel, u64, within
from cgpu.backends._numba.simd.lanes import NARROW_LANES, lane_count, load, multiply_add, prefetch, store, zeros
from cgpu.backends._numba.simd.unrolled import add_cached_row

from .index_kernels import count_below

_AHEAD = 16  # entries between fetching a row and using it
_EMPTY_ROWS = 32  # skipped at once
_NEAR_BYTES = 2**21  # of a strip of the table; the rows of a taller one are fetched ahead


@helper
def _staged(rows: Any, values: Any, key: Any, size: Any, scale: Any, scratch: Any) -> tuple[Any, Any]:
    """The slots and the weights of a batch."""
    words, slots, weights = scratch
    if size:
        hash_entries(key, size, rows, values, scale, words, slots, weights)
        rows, values = slots[: len(rows)], weights
    elif scale != 1:
        for k in range(len(rows)):
            weights[k] = values[k] * scale
        values = weights
    return rows, values


@helper
def _add_strip(runs: Any, table: Any, pitch: int, out: Any, out_pitch: int, width: int, like: Any) -> None:
    """A column's sums stay in two vectors, at either end of the strip. Where those overlap, they agree."""
    pointers, base, slots, weights, overwrite = runs
    lanes, last = lane_count(like), len(slots) - 1
    second, is_far = width - lanes, len(table) * table.itemsize * width > _NEAR_BYTES * pitch
    for column in range(len(pointers) - 1):
        start, stop = pointers[u64(column)] - base, min(pointers[u64(column + 1)] - base, len(slots))
        low, high, target = like, like, column * out_pitch
        if start < 0 or not overwrite:
            if start == stop:
                continue
            low, high = load(out, target, like), load(out, target + second, like)
        for line in range(0, 2 * lanes, CACHE_LINE // out.itemsize):
            prefetch(out, target + 2 * out_pitch + line)
        for k in range(max(start, 0), stop):
            if is_far:
                for line in range(0, 2 * lanes, CACHE_LINE // table.itemsize):
                    prefetch(table, slots[u64(min(k + _AHEAD, last))] * pitch + line)
            source, weight = slots[u64(k)] * pitch, weights[u64(k)]
            low = multiply_add(weight, load(table, source, like), low)
            high = multiply_add(weight, load(table, source + second, like), high)
        store(out, target, low)
        store(out, target + second, high)


@functools.cache
def csc_kernel(lanes: int, last_lanes: int) -> Any:
    """For strips of twice `lanes`, and a last one of `last_lanes` to twice that. Each is compiled when needed."""
    has_tail = last_lanes < lanes

    def gather_csc(
        pointers: Any, base: int, rows: Any, values: Any, n: int, key: Any, size: Any, scale: Any, table: Any,
        pitch: int, width: int, out: Any, out_pitch: int, overwrite: bool, batch: int, scratch: Any, spare: Any,
    ) -> bool:  # fmt: skip
        """A batch goes over the table strip by strip, each copied to `spare` if that has room.

        It may `overwrite` the columns that begin in it.
        """
        for start in range(0, len(values), batch):
            stop = min(start + batch, len(values))
            if not within(rows[start:stop], n):
                return False
            slots, weights = _staged(rows[start:stop], values[start:stop], key, size, scale, scratch)
            left, right = count_below(pointers, base + start), count_below(pointers, base + stop)
            left -= pointers[u64(left)] > base + start
            end = len(pointers) if base + stop == pointers[-1] else right + 1
            runs = pointers[left:end], base + start, slots, weights, overwrite
            for first in range(0, width, 2 * lanes):
                strip, step, count = table[first:], pitch, min(width - first, 2 * lanes)
                if len(spare):
                    for row in range(len(spare) // (2 * lanes)):
                        for lane in range(count):
                            spare[u64(2 * lanes * row + lane)] = strip[u64(pitch * row + lane)]
                    strip, step = spare, 2 * lanes
                sums = out[left * out_pitch + first :]
                if has_tail and count <= lanes:
                    _add_strip(runs, strip, step, sums, out_pitch, count, zeros(out, last_lanes))
                else:
                    _add_strip(runs, strip, step, sums, out_pitch, count, zeros(out, lanes))
        return True

    gather_csc.__qualname__ = f"gather_csc_{lanes}_{last_lanes}"
    return kernel(gather_csc)


@helper
def _add_each(
    columns: Any, slots: Any, weights: Any, table: Any, pitch: int, width: Any, out: Any, out_pitch: int
) -> None:
    last = len(columns) - 1
    for k in range(len(columns)):
        if width > 2 * NARROW_LANES:
            prefetch(out, columns[u64(min(k + _AHEAD, last))] * out_pitch)
            prefetch(table, slots[u64(min(k + _AHEAD, last))] * pitch)
        add_cached_row(out, columns[k] * out_pitch, weights[k], table, slots[k] * pitch, width)


@kernel
def gather_coo(
    columns: Any, d: int, rows: Any, values: Any, n: int, key: Any, size: Any, scale: Any, table: Any, pitch: int,
    width: int, out: Any, out_pitch: int, batch: int, scratch: Any,
) -> bool:  # fmt: skip
    """At the usual narrow widths, testing the width would cost more than the sum."""
    for start in range(0, len(values), batch):
        stop = min(start + batch, len(values))
        targets = columns[start:stop]
        if not (within(targets, d) and within(rows[start:stop], n)):
            return False
        slots, weights = _staged(rows[start:stop], values[start:stop], key, size, scale, scratch)
        if width == 8:
            _add_each(targets, slots, weights, table, pitch, np.intp(8), out, out_pitch)
        elif width == 16:
            _add_each(targets, slots, weights, table, pitch, np.intp(16), out, out_pitch)
        else:
            _add_each(targets, slots, weights, table, pitch, width, out, out_pitch)
    return True


@helper
def _add_each_row(entries: Any, lookup: Any, width: Any, out: Any, out_pitch: int) -> bool:
    pointers, base, columns, values, d = entries
    key, size, scale, table, pitch = lookup
    row, start, last = count_below(pointers, base + 1) - 1, 0, len(columns) - 1
    while start <= last:
        stop = min(pointers[u64(row + 1)] - base, len(columns))
        if start == stop:
            while pointers[u64(min(row + _EMPTY_ROWS, len(pointers) - 1))] == base + start:
                row += _EMPTY_ROWS - 1
            while pointers[u64(row + 1)] == base + start:
                row += 1
            continue
        source, factor = row * pitch, scale
        if size:
            bits = word(key, row)
            source, factor = np.intp(bucket_of(bits, size)) * pitch, signed(bits, scale)
        for k in range(start, stop):
            if width > NARROW_LANES:
                prefetch(out, columns[u64(min(k + _AHEAD, last))] * out_pitch)
            column = columns[u64(k)] + 0
            if u64(column) >= u64(d):
                return False
            add_cached_row(out, column * out_pitch, factor * values[u64(k)], table, source, width)
        row, start = row + 1, stop
    return True


@kernel
def gather_csr(
    pointers: Any, base: int, columns: Any, values: Any, d: int, key: Any, size: Any, scale: Any, table: Any,
    pitch: int, width: int, out: Any, out_pitch: int,
) -> bool:  # fmt: skip
    entries, lookup = (pointers, base, columns, values, d), (key, size, scale, table, pitch)
    if width == 8:
        return _add_each_row(entries, lookup, np.intp(8), out, out_pitch)
    if width == 16:
        return _add_each_row(entries, lookup, np.intp(16), out, out_pitch)
    return _add_each_row(entries, lookup, width, out, out_pitch)
