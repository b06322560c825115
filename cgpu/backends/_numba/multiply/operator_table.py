"""The table in which a sparse product looks up an operator."""

from __future__ import annotations

import numpy as np

from cgpu._base.cache import ENTRIES
from cgpu._base.generator import Projection
from cgpu._base.matrix import Sparse
from cgpu.backends._numba import tuning
from cgpu.backends._numba.entries.tables import draw_table, padded_pitch
from cgpu.backends._numba.runtime.jit import flat_lines

from .lookup import Lookup

_FLOAT32 = np.dtype(np.float32)


def own_table_pays(T: Projection, X: Sparse) -> bool:
    """Whether T's own entries stay near the processor, and take less time to draw than X's take to hash."""
    cells = X.shape[0] * T.rows
    return X.layout != "csr" and cells * X.dtype.itemsize <= tuning.BLOCK_BYTES and cells <= 2 * len(X.values)


class OperatorTable:
    """The table that a gather reads: the columns of G if `hashing` leads there, and else T's own.

    With one layer it holds the generator's float32 normals, which halves the traffic for float64. The product
    then puts the `scale` into its weights.
    """

    def __init__(self, T: Projection, X: Sparse) -> None:
        S, n, is_plain = T.hashing, X.shape[0], T.layers > 1 or own_table_pays(T, X)
        self.dtype: np.dtype = X.dtype if is_plain else _FLOAT32
        self.whole, self.scale = (T, 1.0) if self.dtype == X.dtype else (T.unscaled, T.scale)
        self.hashing = S if S and not is_plain and S.buckets < n else None
        self.recipe, self.height = (self.whole.gaussian, self.hashing.buckets) if self.hashing else (self.whole, n)

    def _draw(self) -> tuple[np.ndarray, int]:
        return flat_lines(draw_table(self.recipe, range(self.height), self.dtype, padded=True), self.dtype)

    def drawn(self) -> Lookup:
        return Lookup(*self._draw(), self.scale, self.hashing)

    def cached(self, entries: int) -> Lookup | None:
        """If the cache has it or takes it. If not, the caller will draw a row for each of its `entries`."""
        row = padded_pitch(self.recipe.rows, self.dtype) * self.dtype.itemsize
        key = self.recipe.identity, self.height, self.dtype, Lookup
        lines = ENTRIES.recall(key, self.height * row, min(self.height, entries) * row, self._draw)
        return lines and Lookup(*lines, self.scale, self.hashing)
