"""Column sums of |x|, x², min(x, 0)² and x in one pass."""

from __future__ import annotations

from typing import Any

import numpy as np

from cgpu._base.matrix import Dense, Sparse
from cgpu.backends._numba import tuning
from cgpu.backends._numba.runtime.buffers import add_up, affordable_copies
from cgpu.backends._numba.runtime.jit import (
    flat_lines,
    helper,
    kernel,
    readable_in_place,
    readonly,
    summing_kernel,
    u64,
)
from cgpu.backends._numba.runtime.threads import Span, brief_runs, run, split, split_by_entries, task_count
from cgpu.backends._numba.simd.lanes import fused

_ROWS_AT_ONCE = 8  # so that the sums are loaded and stored an eighth as often


@helper
def _add_lines(
    values: Any, start: int, pitch: int, lines: int, sizes: Any, squared_norms: Any, negatives: Any, totals: Any
) -> None:
    for j in range(len(sizes)):
        size, square, negative, total = sizes[j], squared_norms[j], negatives[j], totals[j]
        for i in range(lines):
            x = np.float64(values[u64(start + i * pitch + j)])
            below = x if x < 0 else 0.0
            size, square, negative, total = size + abs(x), fused(x, x, square), fused(below, x, negative), total + x
        sizes[j], squared_norms[j], negatives[j], totals[j] = size, square, negative, total


@summing_kernel
def _across_lines(values: Any, pitch: int, lines: int, sizes: Any, squares: Any, negatives: Any, totals: Any) -> None:
    whole = lines - lines % _ROWS_AT_ONCE
    for top in range(0, whole, _ROWS_AT_ONCE):
        _add_lines(values, top * pitch, pitch, _ROWS_AT_ONCE, sizes, squares, negatives, totals)
    for top in range(whole, lines):
        _add_lines(values, top * pitch, pitch, 1, sizes, squares, negatives, totals)


@summing_kernel
def _along_lines(values: Any, pitch: int, length: int, sizes: Any, squares: Any, negatives: Any, totals: Any) -> None:
    for j in range(len(sizes)):
        size = square = negative = total = 0.0
        for i in range(length):
            x = np.float64(values[u64(j * pitch + i)])
            size, square, negative, total = size + abs(x), square + x * x, negative + (x - abs(x)) * x, total + x
        sizes[j] += size
        squares[j] += square
        negatives[j] += negative / 2
        totals[j] += total


def dense_moments(X: Dense, deterministic: bool) -> np.ndarray:
    add_lines = _across_lines if X.row_major else _along_lines

    def lines_of(block: Dense) -> np.ndarray:
        return block.values if X.row_major else block.values.T

    def add(part: Span) -> np.ndarray:
        out, block = np.zeros((4, X.shape[1])), Dense(X.values[part[0] : part[1]])
        in_place = readable_in_place(lines_of(block), X.dtype)
        for _, left, piece in [(0, 0, block)] if in_place else block.pieces(tuning.CONVERTED_ENTRIES):
            height, width = piece.shape
            add_lines(*flat_lines(lines_of(piece), X.dtype), height, *out[:, left : left + width])
        return out

    tasks = min(task_count(0.4 * X.values.size, deterministic), X.shape[0] // 64)
    return add_up(run(add, split(X.shape[0], tasks)))


@kernel
def _add_entries(pointers: Any, indices: Any, values: Any, extent: int, by_line: bool, sums: Any) -> bool:
    """Add each entry to the four sums of its line or of its index. False says that indices do not rise within range."""
    for line in range(len(pointers) - 1):
        size = square = negative = total = 0.0
        previous = -1
        for k in range(pointers[u64(line)], pointers[u64(line + 1)]):
            index, x = indices[u64(k)] + 0, np.float64(values[u64(k)])
            if not previous < index < extent:
                return False
            previous, below = index, x if x < 0 else 0.0
            if by_line:
                size, square, negative, total = size + abs(x), square + x * x, negative + below * x, total + x
            else:
                cell = u64(4 * index)
                sums[cell] += abs(x)
                sums[cell + u64(1)] += x * x
                sums[cell + u64(2)] += below * x
                sums[cell + u64(3)] += x
        if by_line:
            cell = 4 * line
            sums[cell], sums[cell + 1], sums[cell + 2], sums[cell + 3] = size, square, negative, total
    return True


def sparse_moments(X: Sparse, deterministic: bool) -> Any:
    """It declines a matrix whose indices are unsorted, as entries may then be repeated."""
    lines, by_line, shared = X if X.layout == "csr" else X.T, X.layout == "csc", np.zeros((X.shape[1], 4))
    pointers, entries = readonly(lines.rows), (readonly(lines.columns), readonly(lines.values), lines.shape[1])

    def add(part: Span) -> np.ndarray | None:
        sums = shared if by_line or not part[0] else np.zeros_like(shared)
        for top, bottom in brief_runs(part, 3 * len(X.values) / lines.shape[0]):
            if not _add_entries(pointers[top : bottom + 1], *entries, by_line, sums[top * by_line :].ravel()):
                return None
        return sums

    tasks = min(task_count(2 * len(X.values), deterministic), affordable_copies(X, shared.nbytes))
    parts = run(add, split_by_entries(lines, tasks))
    if any(part is None for part in parts):
        return NotImplemented
    return (shared if by_line else add_up([part for part in parts if part is not None])).T
