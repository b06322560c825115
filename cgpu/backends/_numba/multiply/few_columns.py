"""Dense `X.T @ table` for an X of a few columns, where BLAS would spend most of its time on copying the table."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from cgpu._base.matrix import Dense, spans
from cgpu.backends._numba import tuning
from cgpu.backends._numba.runtime.buffers import add_up, aligned_zeros
from cgpu.backends._numba.runtime.jit import flat_lines, kernel, readonly, u64
from cgpu.backends._numba.runtime.threads import Span, run, split
from cgpu.backends._numba.simd.lanes import fused, lane_count, line_zeros, load, multiply_add, prefetch, store

TileOf = Callable[[range, Span], np.ndarray]
"""Gives those rows and lanes of a table."""

_PADDING = 16  # keeps the rows of the sums out of each other's sets of the cache


@kernel
def _add_rows(x: Any, d: int, table: Any, pitch: int, width: int, out: Any, out_pitch: int) -> None:
    """Four rows of the table at a time, straight from memory. Each cell takes its terms in order."""
    like, count = line_zeros(out), len(x) // d
    whole_rows, whole = count - count % 4, width - width % lane_count(like)
    for row in range(0, whole_rows, 4):
        for lane in range(0, whole, lane_count(like)):
            start = row * pitch + lane
            for ahead in range(4, 8):
                prefetch(table, start + ahead * pitch)
            first, second = load(table, start, like), load(table, start + pitch, like)
            third, fourth = load(table, start + 2 * pitch, like), load(table, start + 3 * pitch, like)
            for column in range(d):
                k, target = row * d + column, column * out_pitch + lane
                total = multiply_add(x[u64(k)], first, load(out, target, like))
                total = multiply_add(x[u64(k + d)], second, total)
                total = multiply_add(x[u64(k + 2 * d)], third, total)
                store(out, target, multiply_add(x[u64(k + 3 * d)], fourth, total))
    for row in range(count):
        for column in range(d):
            for lane in range(whole if row < whole_rows else 0, width):
                cell = u64(column * out_pitch + lane)
                out[cell] = fused(x[u64(row * d + column)], table[u64(row * pitch + lane)], out[cell])


def multiply(X: Dense, width: int, tasks: int, depth: int, tile_of: TileOf) -> np.ndarray:
    """The table comes in tiles of at most `depth` rows, which has no say in the result's bits."""
    (n, d), dtype = X.shape, X.dtype

    def add(part: Span) -> np.ndarray:
        out, sums = (
            np.zeros((d, width), dtype),
            aligned_zeros((d, width + -width % _PADDING + _PADDING), dtype),
        )
        for first, last in spans(part[1], tuning.ROWS_OF_A_SUM, part[0]):
            for top, bottom in spans(last, depth, first):
                x, tile = readonly(X.values[top:bottom], dtype), tile_of(range(top, bottom), (0, width))
                _add_rows(x.ravel(), d, *flat_lines(tile, dtype), width, sums.ravel(), sums.shape[1])
            with np.errstate(invalid="ignore", over="ignore"):
                out += sums[:, :width]
            sums.fill(0)
        return out

    return add_up(run(add, split(n, min(tasks, n // 128))))
