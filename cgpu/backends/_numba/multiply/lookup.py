"""A table and the way in which a sparse matrix's rows lead into it: the one caller of the gather kernels."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from cgpu._base.faults import MalformedSparse
from cgpu._base.generator import Hashing
from cgpu._base.matrix import Sparse, spans
from cgpu.backends._numba import tuning
from cgpu.backends._numba.entries.generator import hashed, layer_key
from cgpu.backends._numba.runtime.buffers import aligned_empty
from cgpu.backends._numba.runtime.jit import flat_lines, readonly, u64
from cgpu.backends._numba.runtime.processor import L2_BYTES, VECTOR_BYTES
from cgpu.backends._numba.runtime.threads import Span

from .gather_kernels import coo_kernel, csc_kernel, csr_kernel

_NO_HASHING = u64(0), u64(0)


def _kernel_for(width: int, is_far: bool) -> Any:
    """The kernel whose two vectors cover the width. Their lanes are powers of two, as LLVM handles others badly."""
    lanes = 1 << max(width - 1, 1).bit_length() - 1
    more_lanes = lanes // 2 if lanes >= 16 and 2 * width <= 3 * lanes else lanes
    return csc_kernel(lanes, more_lanes, width == 2 * lanes >= 16, is_far)


def _strip_width(height: int, table_itemsize: int, sums_itemsize: int, width: int) -> int:
    """Eight vectors of sums hide the latency of a multiply-add. Four nearly do, and may keep the strip in L2."""
    eight = 8 * VECTOR_BYTES // sums_itemsize
    size = height * min(eight, width) * table_itemsize
    return min(width, eight // 2 if L2_BYTES // 3 < size <= L2_BYTES else eight)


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
        (start, stop), width, d, dtype = entries, lanes[1] - lanes[0], X.shape[1], out.dtype
        sums, known_width = out.ravel()[lanes[0] :], width if width in (8, 16) else 0
        table = self.flat, self.pitch, width, sums, out.shape[1]
        if X.layout == "csr":
            key, size = layer_key(self.hashing, 0) if self.hashing else _NO_HASHING
            terms = readonly(X.columns[start:stop]), readonly(X.values[start:stop], dtype), d
            origin = readonly(X.rows), X.owners(start, stop)[0] if start else 0, start
            is_sound = csr_kernel(known_width)(*origin, *terms, key, size, dtype.type(self.scale), *table)
        elif X.layout == "coo":
            is_sound = all(
                coo_kernel(known_width)(readonly(X.columns[low:high]), d, *self._terms(X, low, high, dtype), *table)
                for low, high in spans(stop, tuning.HASHED_AT_ONCE, start)
            )
        else:
            is_sound = self._add_columns(X, entries, width, sums, out.shape[1], overwrite)
        if not is_sound:
            raise MalformedSparse

    def _terms(self, X: Sparse, start: int, stop: int, dtype: np.dtype) -> tuple[np.ndarray, np.ndarray, int]:
        """The slots and the weights of those entries, and the bound on the slots."""
        rows, values = X.rows[start:stop], X.values[start:stop].astype(dtype, copy=False)
        if self.hashing:
            slots, weights = hashed(self.hashing, rows, values, scale=self.scale, extent=X.shape[0])
            slots.flags.writeable = weights.flags.writeable = False
            return slots, weights, self.hashing.buckets
        return readonly(rows), readonly(values if self.scale == 1 else values * dtype.type(self.scale)), X.shape[0]

    def _add_columns(self, X: Sparse, entries: Span, width: int, sums: np.ndarray, pitch: int, overwrite: bool) -> bool:
        count, height = entries[1] - entries[0], -(-len(self.flat) // self.pitch)
        strip = _strip_width(height, self.flat.itemsize, sums.itemsize, width)
        strips, rest = divmod(width, strip)
        is_far = height * strip * self.flat.itemsize > tuning.NEAR_BYTES
        table, batch = (self.flat, self.pitch, strips, strip), tuning.SHORT_BATCH
        if width > strip and height * width * self.flat.itemsize > L2_BYTES // 2:
            batch = max(batch, tuning.READS_OF_A_STRIP * height, len(self.flat) // 4)
            if count >= tuning.READS_TO_COPY * height:
                table = self._in_strips(height, strips, strip), strip, strips, height * strip
        at_once = max(batch, tuning.HASHED_AT_ONCE) if self.hashing or self.scale != 1 else count
        for start, stop in spans(entries[1], -(-count // max(1, count // at_once)), entries[0]):
            left, right = 0, X.shape[1]
            if stop - start < len(X.values):
                left, end = X.columns.searchsorted(np.array([start, stop], X.columns.dtype)).tolist()
                left, right = left - int(X.columns[left] > start), right if stop == len(X.values) else end
            terms = readonly(X.columns[left : right + 1]), start, *self._terms(X, start, stop, sums.dtype)
            group = -(-(right - left) // max(1, (stop - start) // batch))
            target, options = sums[left * pitch :], (pitch, overwrite, group)
            if not _kernel_for(strip, is_far)(*terms, *table, strip, target, *options):
                return False
            if rest:
                tail = self.flat[width - rest :], self.pitch, 1, 0, rest, target[width - rest :]
                _kernel_for(rest, is_far)(*terms, *tail, *options)
        return True

    def _in_strips(self, height: int, strips: int, strip: int) -> np.ndarray:
        """A copy in which each strip is one run of memory, on few pages."""
        size, copy = self.flat.itemsize, aligned_empty((strips, height, strip), self.flat.dtype)
        copy[...] = np.lib.stride_tricks.as_strided(self.flat, copy.shape, (strip * size, self.pitch * size, size))
        return readonly(copy.ravel())

    def from_lane(self, lane: int) -> Lookup:
        return self._replace(flat=self.flat[lane:]) if lane else self
