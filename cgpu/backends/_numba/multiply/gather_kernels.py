"""Sparse times dense: for each entry, `out[column] += weight * table[slot]`, over `width` lanes.

The indices and values are those of the entries from `base` on; `table` and `out` are flat, with their row pitches
given. All return False at an index out of range, before following it. Each is compiled for the width that it meets.

Each cell takes its terms one by one, as they are stored, so a sum has the same bits whichever kernel forms it.
"""

from __future__ import annotations

import functools
from typing import Any

import numpy as np

from cgpu.backends._numba.entries.generator import bucket_of, signed, word
from cgpu.backends._numba.runtime.jit import kernel, never_inline, subroutine, u64
from cgpu.backends._numba.simd.lanes import (
    NARROW_LANES,
    load,
    multiply_add,
    prefetch,
    prefetch_vectors,
    store,
    zeros_of,
)
from cgpu.backends._numba.simd.unrolled import add_cached_row

_AHEAD = 16  # entries between fetching a row and using it
_EMPTY_ROWS = 32  # skipped at once


@functools.cache
def csc_kernel(lanes: int, more_lanes: int, is_exact: bool, is_far: bool) -> Any:
    """The kernel for strips as wide as both numbers of lanes or, unless that `is_exact`, as `lanes` at least."""
    zeros, more_zeros = zeros_of(lanes), zeros_of(more_lanes)

    @subroutine
    def add_strip(
        pointers: Any, left: int, right: int, base: int, slots: Any, weights: Any, height: int, table: Any, origin: int,
        pitch: int, width: int, out: Any, target: int, out_pitch: int, overwrite: bool,
    ) -> bool:  # fmt: skip
        """A column's sums stay in two vectors, at either end of the strip. Where those overlap, they agree."""
        never_inline()
        like, more, count, second = zeros(out), more_zeros(out), len(slots), lanes if is_exact else width - more_lanes
        for column in range(left, right):
            start, stop = pointers[u64(column)] - base, pointers[u64(column + 1)] - base
            low, high, cell = like, more, target + column * out_pitch
            if start < 0 or not overwrite:
                if start == stop:
                    continue
                low, high = load(out, cell, like), load(out, cell + second, more)
            prefetch_vectors(out, cell + 2 * out_pitch, like)
            k, stop = start if start > 0 else 0, stop if stop < count else count
            while k < stop:
                if is_far and k + _AHEAD < count:
                    prefetch_vectors(table, origin + slots[u64(k + _AHEAD)] * pitch, like)
                slot, weight = slots[u64(k)] + 0, weights[u64(k)]
                if u64(slot) >= u64(height):
                    return False
                low = multiply_add(weight, load(table, origin + slot * pitch, like), low)
                high = multiply_add(weight, load(table, origin + slot * pitch + second, more), high)
                k += 1
            store(out, cell, low)
            store(out, cell + second, high)
        return True

    def gather_csc(
        pointers: Any, base: int, slots: Any, weights: Any, height: int, table: Any, pitch: int, strips: int,
        strip_step: int, width: int, out: Any, out_pitch: int, overwrite: bool, group: int,
    ) -> bool:  # fmt: skip
        """A `group` of columns goes over the table strip by strip. Those that begin here it may `overwrite`."""
        is_sound, columns = True, len(pointers) - 1
        for left in range(0, columns, group):
            right = left + group if left + group < columns else columns
            for strip in range(strips):
                is_sound &= add_strip(
                    pointers, left, right, base, slots, weights, height, table, strip * strip_step, pitch, width, out,
                    strip * width, out_pitch, overwrite,
                )  # fmt: skip
        return is_sound

    return kernel(gather_csc, variant=(lanes, more_lanes, is_exact, is_far))


@functools.cache
def coo_kernel(known_width: int) -> Any:
    """At the usual narrow widths, testing the width would cost more than the sum. 0 stands for any other."""

    def gather_coo(
        columns: Any, d: int, slots: Any, weights: Any, height: int, table: Any, pitch: int, any_width: int, out: Any,
        out_pitch: int,
    ) -> bool:  # fmt: skip
        width = known_width if known_width else any_width
        for k in range(len(columns)):
            if width > 2 * NARROW_LANES and k + _AHEAD < len(columns):
                prefetch(out, columns[u64(k + _AHEAD)] * out_pitch)
                prefetch(table, slots[u64(k + _AHEAD)] * pitch)
            column, slot = columns[u64(k)] + 0, slots[u64(k)] + 0
            if u64(column) >= u64(d) or u64(slot) >= u64(height):
                return False
            add_cached_row(out, column * out_pitch, weights[u64(k)], table, slot * pitch, width)
        return True

    return kernel(gather_coo, variant=(known_width,))


@functools.cache
def csr_kernel(known_width: int) -> Any:
    def gather_csr(
        pointers: Any, row: int, base: int, columns: Any, values: Any, d: int, key: Any, size: Any, scale: Any,
        table: Any, pitch: int, any_width: int, out: Any, out_pitch: int,
    ) -> bool:  # fmt: skip
        """The first entry is in that `row`. If `size` is not zero, rows are hashed with `key` to a slot and a sign."""
        width, start, count = known_width if known_width else any_width, 0, len(columns)
        while start < count:
            stop = pointers[u64(row + 1)] - base
            if start == stop:
                is_far = row + _EMPTY_ROWS < len(pointers) and pointers[u64(row + _EMPTY_ROWS)] == base + start
                row += _EMPTY_ROWS if is_far else 1
                continue
            bits = word(key, row) if size else u64(0)
            source, factor = (np.intp(bucket_of(bits, size)) if size else row) * pitch, signed(bits, scale)
            for k in range(start, stop if stop < count else count):
                if width > NARROW_LANES and k + _AHEAD < count:
                    prefetch(out, columns[u64(k + _AHEAD)] * out_pitch)
                column = columns[u64(k)] + 0
                if u64(column) >= u64(d):
                    return False
                add_cached_row(out, column * out_pitch, factor * values[u64(k)], table, source, width)
            row, start = row + 1, stop
        return True

    return kernel(gather_csr, variant=(known_width,))
