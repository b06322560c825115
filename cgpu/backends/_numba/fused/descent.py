"""A step of HALS: extrapolate a factor, descend on each of its rows, and measure the result while it is in cache."""

from __future__ import annotations

from typing import Any

import numpy as np

from cgpu.backends._numba.runtime.buffers import add_up, aligned_empty, aligned_zeros
from cgpu.backends._numba.runtime.jit import flat_lines, helper, readonly, summing_kernel, u64
from cgpu.backends._numba.runtime.threads import Span, brief_runs, run, split, task_count
from cgpu.backends._numba.simd.lanes import (
    NARROW_LANES,
    WIDE_BYTES,
    lane_count,
    load,
    load_transposed,
    multiply_add,
    store,
    stripe_zeros,
    wide_zeros,
)

_ROWS = 64  # of a block, which is held by columns so that each step of the descent is a vector operation


@helper
def _to_columns(rows: Any, pitch: int, height: int, k: int, columns: Any) -> None:
    """The vectors may read past a row's end, so `columns` has spare ones, and the last block goes cell by cell."""
    like = stripe_zeros(columns)
    lanes = lane_count(like)
    if height == _ROWS and _ROWS * pitch + k + lanes <= len(rows):
        for i in range(0, _ROWS, lanes):
            for left in range(0, k, lanes // 2):
                j = left
                for column in load_transposed(rows, i * pitch + left, pitch, like):
                    store(columns, j * _ROWS + i, column)
                    j += 1
        return
    for j in range(k):
        for i in range(_ROWS):
            columns[u64(j * _ROWS + i)] = rows[u64(i * pitch + j)] if i < height else 0


@helper
def _to_rows(columns: Any, k: int, rows: Any) -> None:
    """A row's last vector may run into the next row, whose own first vector is written later."""
    like = stripe_zeros(columns)
    lanes = lane_count(like)
    for left in range((k - 1) // lanes * lanes, -1, -lanes):
        for top in range(0, _ROWS, lanes // 2):
            i = top
            for row in load_transposed(columns, left * _ROWS + top, _ROWS, like):
                store(rows, i * k + left, row)
                i += 1


@helper
def _descend_along(gram: Any, k: int, j: int, x: Any, p: Any, slope: Any) -> None:
    like = wide_zeros(x)
    for start in range(0, _ROWS, WIDE_BYTES // x.itemsize):
        total = load(p, j * _ROWS + start, like)
        for other in range(k):
            total = multiply_add(-gram[u64(j * k + other)], load(x, other * _ROWS + start, like), total)
        store(slope, start, total)
    gain, zero = x.dtype.type(1) / gram[u64(j * k + j)], x.dtype.type(0)
    for i in range(_ROWS):
        x[u64(j * _ROWS + i)] = max(x[u64(j * _ROWS + i)] + gain * slope[u64(i)], zero)


@summing_kernel
def _step(
    current: Any, previous: Any, weight: Any, products: Any, pitch: int, gram: Any, k: int, cycles: int, x: Any,
    p: Any, slope: Any, moved: Any, new_gram: Any, alignments: Any, out: Any,
) -> None:  # fmt: skip
    """All arrays are flat. It adds to the lower half of `new_gram`, and to a block's `alignments`, unless empty."""
    zero, n = x.dtype.type(0), len(out) // k
    for top in range(0, n, _ROWS):
        height = min(_ROWS, n - top)
        now, before, block = current[top * k :], previous[top * k :], out[top * k :]
        for cell in range(height * k):
            block[u64(cell)] = max(now[u64(cell)] + weight * (now[u64(cell)] - before[u64(cell)]), zero)
        _to_columns(block, k, height, k, x)
        if cycles:
            _to_columns(products[top * pitch :], pitch, height, k, p)
            for _ in range(cycles):
                for j in range(k):
                    if gram[u64(j * k + j)] > 0:
                        _descend_along(gram, k, j, x, p, slope)
            _to_rows(x, k, moved)
            for cell in range(min(height * k, len(alignments))):
                new = moved[u64(cell)]
                alignments[u64(cell)] += (new - block[u64(cell)]) * (new - now[u64(cell)])
            for cell in range(height * k):
                block[u64(cell)] = moved[u64(cell)]
        for j in range(len(new_gram) // k):
            for other in range(j + 1):
                total = zero
                for i in range(_ROWS):
                    total += x[u64(j * _ROWS + i)] * x[u64(other * _ROWS + i)]
                new_gram[u64(j * k + other)] += total


def extrapolated_descent(
    current: np.ndarray, previous: np.ndarray, weight: float, products: np.ndarray, gram: np.ndarray, cycles: int,
    with_gram: bool, deterministic: bool,
) -> tuple[np.ndarray, np.ndarray]:  # fmt: skip
    (n, k), dtype = current.shape, current.dtype
    current, previous, gram = readonly(current), readonly(previous), readonly(gram, dtype).ravel()
    (targets, pitch), out = flat_lines(products, dtype), aligned_empty((n, k), dtype)
    row_nanoseconds = k * dtype.itemsize * (0.3 + 0.01 * k * (cycles + 1))

    def work(part: Span) -> np.ndarray:
        *room, alignments = aligned_zeros((5, (k + NARROW_LANES) * _ROWS), dtype)
        sums = (np.zeros(k * k), alignments[:0]) if with_gram else (np.zeros(0), alignments[: k * _ROWS])
        for top, bottom in brief_runs(part, row_nanoseconds, _ROWS):
            start = current[top:bottom].ravel(), previous[top:bottom].ravel(), dtype.type(weight)
            _step(*start, targets[top * pitch :], pitch, gram, k, cycles, *room, *sums, out[top:bottom].ravel())
        return sums[0].reshape(k, k) if with_gram else sums[1].reshape(_ROWS, k).sum(axis=0)

    sums = add_up(run(work, split(n, task_count(n * row_nanoseconds, deterministic), _ROWS)))
    if with_gram:
        diagonal, sums = np.diagonal(sums), sums + sums.T
        np.fill_diagonal(sums, diagonal)
    return out, sums.astype(dtype, copy=False)
