"""A table and the way in which a sparse matrix's rows lead into it: the one caller of the gather kernels."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from cgpu._base.faults import MalformedSparse
from cgpu._base.generator import Hashing
from cgpu._base.matrix import Sparse
from cgpu.backends._numba import tuning
from cgpu.backends._numba.entries.generator import BATCH_WORDS, layer_key
from cgpu.backends._numba.runtime.buffers import aligned_empty
from cgpu.backends._numba.runtime.jit import flat_lines, readonly, u64
from cgpu.backends._numba.runtime.threads import Span
from cgpu.backends._numba.simd.lanes import WIDE_BYTES

from .gather_kernels import csc_kernel, gather_coo, gather_csr

_NO_HASHING = u64(0), u64(0)


def _vector_lanes(width: int) -> int:
    """The least power of two, of which two vectors cover `width` lanes."""
    return 1 << max(width - 1, 1).bit_length() - 1


class Lookup(NamedTuple):
    """Row i of X meets `scale` times row i of the table or, with a `hashing`, its bucket's row and its sign."""

    flat: np.ndarray
    pitch: int
    scale: float = 1
    hashing: Hashing | None = None

    @classmethod
    def of(cls, table: np.ndarray, scale: float = 1) -> Lookup:
        return cls(*flat_lines(table, table.dtype), scale)

    def add(self, X: Sparse, entries: Span, lanes: Span, out: np.ndarray, overwrite: bool = False) -> None:
        """Add those entries' terms of `X.T @ table` to `out[:, lanes]`. X's pointers must have been checked.

        A CSC may `overwrite` the rows of `out` whose columns begin among the entries, which need not be cleared.
        """
        (start, stop), width, (n, d), dtype = entries, lanes[1] - lanes[0], X.shape, out.dtype
        values = readonly(X.values[start:stop], dtype)
        key, size = layer_key(self.hashing, 0) if self.hashing else _NO_HASHING
        target = out.ravel()[lanes[0] :], out.shape[1]
        sums = key, size, dtype.type(self.scale), self.flat, self.pitch, width, *target
        if X.layout == "csr":
            is_sound = gather_csr(readonly(X.rows), start, readonly(X.columns[start:stop]), values, d, *sums)
        elif X.layout == "coo":
            columns, rows = readonly(X.columns[start:stop]), readonly(X.rows[start:stop])
            is_sound = gather_coo(columns, d, rows, values, n, *sums, *self._room(tuning.SHORT_BATCH, rows, dtype))
        else:
            rows, strip = readonly(X.rows[start:stop]), WIDE_BYTES // dtype.itemsize
            batch, spare = self._by_strips(len(rows), width, strip)
            gather = csc_kernel(_vector_lanes(min(width, strip)), _vector_lanes(width % strip or strip))
            room = *self._room(batch, rows, dtype), spare
            is_sound = gather(readonly(X.columns), start, rows, values, n, *sums, overwrite, *room)
        if not is_sound:
            raise MalformedSparse

    def _room(self, batch: int, rows: np.ndarray, dtype: np.dtype) -> tuple[int, tuple[np.ndarray, ...]]:
        """The length of a batch, and scratch for its hashes, slots and weights."""
        count = min(batch, len(rows)) if self.hashing or self.scale != 1 else 0
        return batch, (np.empty(BATCH_WORDS, np.uint64), np.empty(count, rows.dtype), np.empty(count, dtype))

    def _by_strips(self, entries: int, width: int, strip: int) -> tuple[int, np.ndarray]:
        """A batch that repays bringing each strip into the cache, and room for a copy of one, on fewer pages."""
        if width <= strip or self.flat.nbytes <= tuning.BLOCK_BYTES:
            return tuning.SHORT_BATCH, np.empty(0, self.flat.dtype)
        height = -(-len(self.flat) // self.pitch)
        batches = max(1, entries // max(tuning.SHORT_BATCH, tuning.READS_OF_A_STRIP * height, len(self.flat) // 4))
        copies = entries >= tuning.READS_TO_COPY * height
        return -(-entries // batches), aligned_empty((height * strip * copies,), self.flat.dtype)

    def from_lane(self, lane: int) -> Lookup:
        return self._replace(flat=self.flat[lane:]) if lane else self
