"""Sparse times dense: for each entry, `out[column] += weight * table[slot]`, over `width` lanes.

`table` and `out` are flat, with their row pitches given. Indices have been checked by `index_range`.
"""

from __future__ import annotations

from typing import Any

from .jit import kernel, u64
from .lanes import NARROW_LANES, WIDE_BYTES, load, multiply_add, narrow_zeros, prefetch, store, wide_zeros

_CACHED_CELLS = 2**20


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
    """Each entry's row (or column). It writes whole vectors, so `rows` needs NARROW_LANES of room past its end."""
    for row in range(len(pointers) - 1):
        start = pointers[u64(row)] + 0
        while True:  # even for an empty row, which spares a branch that could not be predicted
            for k in range(NARROW_LANES):
                rows[u64(start + k)] = top + row
            start += NARROW_LANES
            if start >= pointers[u64(row + 1)]:
                break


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
        start, stop, target = pointers[u64(column)], pointers[u64(column + 1)], column * out_pitch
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
            total = out[u64(target + j)]
            for k in range(start, stop):
                total += weights[u64(k)] * table[u64(slots[u64(k)] * pitch + j)]
            out[u64(target + j)] = total
            j += 1


@kernel
def add_entries(
    columns: Any, slots: Any, weights: Any, table: Any, pitch: int, width: int, out: Any, out_pitch: int
) -> None:
    """Entries in any order."""
    like = narrow_zeros(out)
    whole = width - width % NARROW_LANES
    if width == whole and width <= 2 * NARROW_LANES and len(out) <= _CACHED_CELLS:
        for j in range(0, width, NARROW_LANES):  # outermost, since so short a loop is slow to start
            for k in range(len(columns)):
                source, target = slots[k] * pitch + j, columns[k] * out_pitch + j
                store(
                    out, target, multiply_add(weights[k], load(table, source, like), load(out, target, like))
                )
        return
    for k in range(len(columns)):
        prefetch(out, columns[u64(min(k + 16, len(columns) - 1))] * out_pitch)
        source, target, weight = slots[k] * pitch, columns[k] * out_pitch, weights[k]
        for j in range(0, whole, NARROW_LANES):
            store(
                out,
                target + j,
                multiply_add(weight, load(table, source + j, like), load(out, target + j, like)),
            )
        j = whole
        while j < width:
            out[u64(target + j)] += weight * table[u64(source + j)]
            j += 1
