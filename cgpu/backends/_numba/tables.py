"""Whole tables of an operator's entries: from the cache, or drawn by all threads.

A table holds the same numbers as the tiles that stand in for it, and goes through the same sums. So a result
does not depend, even in its last bit, on what the cache holds.
"""

from __future__ import annotations

import numpy as np

from ..._base.cache import ENTRIES
from ..._base.generator import Projection
from ..._base.matrix import Sparse, spans
from .buffers import CACHE_LINE, aligned_empty
from .jit import flat_lines
from .lookup import Lookup
from .threads import Range, run, split, task_count
from .tiles import operator_tile

_DRAWN_AT_ONCE = 2**16
_OWN_BYTES = 2**19
_FLOAT32 = np.dtype(np.float32)


def _pitch(width: int, dtype: np.dtype) -> int:
    """Long rows take an odd number of cache lines, so that a strip of the table spreads over the cache's sets."""
    size = width * dtype.itemsize
    return (
        width + width % 2
        if size <= 4 * CACHE_LINE
        else (-(-size // CACHE_LINE) | 1) * CACHE_LINE // dtype.itemsize
    )


def draw_table(
    T: Projection, columns: range | np.ndarray, dtype: np.dtype, padded: bool = False
) -> np.ndarray:
    """`T[:, columns].T`. If it is `padded`, it suits reading by strips of columns."""
    even = T.rows + T.rows % 2
    out = aligned_empty((len(columns), _pitch(T.rows, dtype) if padded else even), dtype)

    def draw(part: Range) -> None:
        if out.shape[1] == even:
            operator_tile(T, columns[part[0] : part[1]], 0, T.rows, out[part[0] : part[1]].ravel())
            return
        step = max(_DRAWN_AT_ONCE // even, 1) if T.layers == 1 else part[1] - part[0]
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


def own_table_pays(T: Projection, X: Sparse) -> bool:
    """Whether T's own entries stay near the processor, and take less time to draw than X's take to hash."""
    cells = X.shape[0] * T.rows
    return X.layout != "csr" and cells * X.dtype.itemsize <= _OWN_BYTES and cells <= 2 * len(X.values)


class Source:
    """The table in which a sparse product looks up T: that of G if `hashing` leads there, else T's own.

    With one layer it holds the generator's float32 normals, which halves the traffic for float64. The product
    then puts the `scale` into its weights.
    """

    def __init__(self, T: Projection, X: Sparse) -> None:
        S, n, is_plain = T.hashing, X.shape[0], T.layers > 1 or own_table_pays(T, X)
        self.dtype: np.dtype = X.dtype if is_plain else _FLOAT32
        self.whole, self.scale = (T, 1.0) if self.dtype == X.dtype else (T.unscaled, T.scale)
        self.hashing = S if S and not is_plain and S.buckets < n else None
        self.recipe, self.height = (
            (self.whole.gaussian, self.hashing.buckets) if self.hashing else (self.whole, n)
        )

    def _draw(self) -> tuple[np.ndarray, int]:
        return flat_lines(draw_table(self.recipe, range(self.height), self.dtype, padded=True), self.dtype)

    def drawn(self) -> Lookup:
        return Lookup(*self._draw(), self.scale, self.hashing)

    def cached(self, entries: int) -> Lookup | None:
        """If the cache has it or takes it. If not, the caller will draw a row for each of its `entries`."""
        row = _pitch(self.recipe.rows, self.dtype) * self.dtype.itemsize
        key = self.recipe.identity, self.height, self.dtype, Lookup
        lines = ENTRIES.recall(key, self.height * row, min(self.height, entries) * row, self._draw)
        return lines and Lookup(*lines, self.scale, self.hashing)
