"""Sparse times dense: for each entry, `out[column] += weight * table[slot]`, over `width` lanes.

`table` and `out` are flat, with their row pitches given. The caller checks the indices, except for `add_rows`.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from .jit import helper, kernel, u64
from .lanes import (
    NARROW_LANES,
    WIDE_BYTES,
    fused,
    load,
    multiply_add,
    narrow_zeros,
    prefetch,
    store,
    wide_zeros,
)
from .unrolled import add_cached_row

_LONG_RUN = 24  # entries to a row; on shorter ones, a loop for each row loses more to its branches


@kernel
def index_range(indices: Any) -> tuple[int, int]:
    low = high = indices[0]
    for k in range(len(indices)):
        low, high = min(low, indices[k]), max(high, indices[k])
    return low, high


@kernel
def ascending(pointers: Any) -> bool:
    falls = False
    for k in range(len(pointers) - 1):
        falls |= pointers[u64(k + 1)] < pointers[u64(k)]
    return not falls


@kernel
def expand_pointers(pointers: Any, top: int, rows: Any) -> None:
    """Each entry's row (or column). `rows` comes in as zeros, one longer than the entries."""
    if len(rows) > _LONG_RUN * len(pointers):
        for row in range(len(pointers) - 1):
            for k in range(pointers[u64(row)], pointers[u64(row + 1)]):
                rows[u64(k)] = top + row
        return
    for row in range(len(pointers) - 1):  # where several start together, the last is the one with entries
        rows[u64(pointers[u64(row)])] = top + row
    latest = rows[0]
    for k in range(len(rows)):
        rows[k] = latest = max(latest, rows[k])


@kernel
def group_by_column(
    columns: Any, first: int, slots: Any, weights: Any, pointers: Any, new_slots: Any, new_weights: Any
) -> None:
    """A counting sort. `pointers` comes in as zeros, two longer than the range of columns."""
    for k in range(len(columns)):
        pointers[u64(columns[k] - first + 2)] += 1
    for k in range(2, len(pointers)):
        pointers[u64(k)] += pointers[u64(k - 1)]
    for k in range(len(columns)):
        cursor = u64(columns[k] - first + 1)
        place = pointers[cursor]
        pointers[cursor] = place + 1
        new_slots[u64(place)], new_weights[u64(place)] = slots[k], weights[k]


@kernel
def add_runs(
    pointers: Any, slots: Any, weights: Any, table: Any, pitch: int, width: int, out: Any, out_pitch: int,
    spill: Any,
) -> None:  # fmt: skip
    """Entries grouped by column: each column's sum stays in registers until it is complete."""
    wide_lanes = WIDE_BYTES // out.itemsize
    for column in range(len(pointers) - 1):
        start, stop, target = pointers[u64(column)] + 0, pointers[u64(column + 1)] + 0, column * out_pitch
        if start == stop:
            continue
        j = 0
        while j + wide_lanes <= width:
            for line in range(0, wide_lanes, wide_lanes // 4):  # arrives while the sum is being formed
                prefetch(out, target + j + line)
            wide = wide_zeros(out)
            for k in range(start, stop):
                wide = multiply_add(weights[u64(k)], load(table, slots[u64(k)] * pitch + j, wide), wide)
            store(out, target + j, multiply_add(1, wide, load(out, target + j, wide)))
            j += wide_lanes
        while j < width and width >= NARROW_LANES:
            # The last group steps back to stay inside the row, and drops the lanes already done.
            first = min(j, width - NARROW_LANES)
            narrow = narrow_zeros(out)
            for k in range(start, stop):
                narrow = multiply_add(
                    weights[u64(k)], load(table, slots[u64(k)] * pitch + first, narrow), narrow
                )
            if first == j:
                store(out, target + j, multiply_add(1, narrow, load(out, target + j, narrow)))
                j += NARROW_LANES
            store(spill, 0, narrow)
            while j < first + NARROW_LANES:
                out[u64(target + j)] += spill[u64(j - first)]
                j += 1
        while j < width:
            total = out.dtype.type(0)
            for k in range(start, stop):
                total = fused(weights[u64(k)], table[u64(slots[u64(k)] * pitch + j)], total)
            out[u64(target + j)] += total
            j += 1


@helper
def _add_each(
    columns: Any, slots: Any, weights: Any, table: Any, pitch: int, width: Any, out: Any, out_pitch: int
) -> None:
    last = len(columns) - 1
    for k in range(len(columns)):
        if width > 2 * NARROW_LANES:
            prefetch(out, columns[u64(min(k + 16, last))] * out_pitch)
        add_cached_row(out, columns[k] * out_pitch, weights[k], table, slots[k] * pitch, width)


@kernel
def add_entries(
    columns: Any, slots: Any, weights: Any, table: Any, pitch: int, width: int, out: Any, out_pitch: int
) -> None:
    """Entries in any order. At the usual narrow widths, testing the width would cost more than the sum."""
    if width == 8:
        _add_each(columns, slots, weights, table, pitch, np.intp(8), out, out_pitch)
    elif width == 16:
        _add_each(columns, slots, weights, table, pitch, np.intp(16), out, out_pitch)
    else:
        _add_each(columns, slots, weights, table, pitch, width, out, out_pitch)


@helper
def _add_each_row(
    pointers: Any, columns: Any, values: Any, d: int, slots: Any, signs: Any, table: Any, pitch: int, width: Any,
    out: Any, out_pitch: int,
) -> bool:  # fmt: skip
    last = len(columns) - 1
    for row in range(len(slots)):
        source, sign = slots[row] * pitch, signs[row]
        for k in range(pointers[row], pointers[u64(row + 1)]):
            if width > NARROW_LANES:
                prefetch(out, columns[u64(min(k + 16, last))] * out_pitch)
            column = columns[u64(k)] + 0
            if u64(column) >= u64(d):
                return False
            add_cached_row(out, column * out_pitch, sign * values[u64(k)], table, source, width)
    return True


@kernel
def add_rows(
    pointers: Any, columns: Any, values: Any, d: int, slots: Any, signs: Any, table: Any, pitch: int, width: int,
    out: Any, out_pitch: int,
) -> bool:  # fmt: skip
    """A CSR, with a slot and a sign for each row. This one checks its columns: False if one is out of range."""
    if width == 8:
        return _add_each_row(
            pointers, columns, values, d, slots, signs, table, pitch, np.intp(8), out, out_pitch
        )
    if width == 16:
        return _add_each_row(
            pointers, columns, values, d, slots, signs, table, pitch, np.intp(16), out, out_pitch
        )
    return _add_each_row(pointers, columns, values, d, slots, signs, table, pitch, width, out, out_pitch)
