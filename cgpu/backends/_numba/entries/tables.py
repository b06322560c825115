"""Whole tables of an operator's entries: from the cache, or drawn by all threads.

A table holds the same numbers as the tiles that stand in for it, and goes through the same sums. So a result
does not depend, even in its last bit, on what the cache holds.
"""

from __future__ import annotations

import numpy as np

from cgpu._base.cache import ENTRIES
from cgpu._base.generator import Projection
from cgpu._base.matrix import spans
from cgpu.backends._numba import tuning
from cgpu.backends._numba.runtime.buffers import CACHE_LINE, aligned_empty
from cgpu.backends._numba.runtime.threads import Span, run, split, task_count

from .tiles import operator_tile


def padded_pitch(width: int, dtype: np.dtype) -> int:
    """Long rows take an odd number of cache lines, so that a strip of the table spreads over the cache's sets."""
    size = width * dtype.itemsize
    return width + width % 2 if size <= 4 * CACHE_LINE else (-(-size // CACHE_LINE) | 1) * CACHE_LINE // dtype.itemsize


def draw_table(T: Projection, columns: range | np.ndarray, dtype: np.dtype, padded: bool = False) -> np.ndarray:
    """`T[:, columns].T`. If it is `padded`, it suits reading by strips of columns."""
    even = T.rows + T.rows % 2
    out = aligned_empty((len(columns), padded_pitch(T.rows, dtype) if padded else even), dtype)

    def draw(part: Span) -> None:
        if out.shape[1] == even:
            operator_tile(T, columns[part[0] : part[1]], 0, T.rows, out[part[0] : part[1]].ravel())
            return
        step = max(tuning.DRAWN_AT_ONCE // even, 1) if T.layers == 1 else part[1] - part[0]
        buffer = np.empty(step * even, dtype)
        for top, bottom in spans(part[1], step, part[0]):
            out[top:bottom, : T.rows] = operator_tile(T, columns[top:bottom], 0, T.rows, buffer)

    run(draw, split(len(columns), task_count(1.2 * out.size * T.layers**0.5, deterministic=False)))
    return out[:, : T.rows]


def cached_table(T: Projection, count: int, dtype: np.dtype) -> np.ndarray | None:
    """`T[:, :count].T`, if the cache has it or takes it."""

    def make() -> np.ndarray:
        table = draw_table(T, range(count), dtype)
        table.flags.writeable = False
        return table

    size = count * (T.rows + 1) * dtype.itemsize
    return ENTRIES.recall((T.identity, count, dtype), size, size, make)
