"""Loops over a sparse matrix's indices and pointers alone: checking, spelling out and sorting them."""

from __future__ import annotations

from typing import Any

from cgpu.backends._numba.runtime.jit import kernel, u64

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
