"""Divides `S @ X` among threads, so that no two write the same cell and spare accumulators stay bounded."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from cgpu._base.faults import MalformedSparse
from cgpu._base.generator import Hashing
from cgpu._base.matrix import Dense, Matrix, spans
from cgpu.backends._numba import tuning
from cgpu.backends._numba.entries.batches import new_scratch
from cgpu.backends._numba.entries.generator import layer_table
from cgpu.backends._numba.runtime.buffers import accumulator, add_up, affordable_copies, aligned_zeros
from cgpu.backends._numba.runtime.jit import flat_lines, readable_in_place, readonly
from cgpu.backends._numba.runtime.threads import Span, run, split, task_count
from cgpu.backends._numba.simd.lanes import NARROW_LANES, STRIPE_BYTES
from cgpu.backends._numba.simd.vector_hash import constant_table

from . import dense_kernels, sparse_kernels


class Scatter:
    """One product `S @ X`."""

    def __init__(self, S: Hashing, X: Matrix, deterministic: bool) -> None:
        self.S, self.X, self.dtype, self.height = S, X, X.dtype, S.buckets
        self.hashing = (layer_table(S), self.dtype.type(S.weight))
        nanoseconds_per_entry = 0.4 if isinstance(X, Dense) else 1.5
        self.tasks = task_count(X.values.size * S.layers * nanoseconds_per_entry, deterministic)

    def by_rows(self) -> np.ndarray:
        return self._by_buckets(self.X.shape[0], self._add_rows)

    def by_entries(self) -> np.ndarray:
        return self._by_buckets(len(self.X.values), self._add_entries)

    def _parts(self) -> int:
        """Into how many parts with an accumulator of their own to cut X."""
        size = self.height * self.X.shape[1] * self.dtype.itemsize
        return min(self.tasks, affordable_copies(self.X, size))

    def _by_buckets(self, length: int, add: Callable[[Span, Span, np.ndarray], None]) -> np.ndarray:
        """Parts of X get private accumulators; threads left over share those, a range of buckets each."""
        parts = split(length, self._parts())
        shards = split(self.height, self.tasks // len(parts))
        sums = [accumulator((self.height, self.X.shape[1]), self.dtype) for _ in parts]

        def add_shard(task: tuple[int, Span]) -> None:
            number, shard = task
            out, clear = sums[number]
            clear(*shard)
            add(parts[number], shard, out.ravel())

        run(add_shard, list(itertools.product(range(len(parts)), shards)))
        return add_up([out for out, _ in sums])

    def _runs(self, part: Span, short: bool = False) -> Iterator[tuple[int, int, np.ndarray]]:
        """A part's sparse values in the working dtype: whole if they already are, else in small runs."""
        values = self.X.values
        in_place = values.dtype == self.dtype and values.flags.c_contiguous and not short
        for start, stop in spans(part[1], part[1] if in_place else tuning.CONVERTED_ENTRIES, part[0]):
            yield start, stop, readonly(values[start:stop], self.dtype)

    def _add_entries(self, part: Span, shard: Span, out: np.ndarray) -> None:
        X: Any = self.X
        target = (*shard, new_scratch(self.dtype), out)
        for start, stop, values in self._runs(part):
            columns = readonly(X.columns[start:stop])
            if X.layout == "csr":
                rows = (readonly(X.rows), *X.owners(start, stop), start)
                valid = sparse_kernels.scatter_csr(*self.hashing, *rows, columns, values, X.shape[1], *target)
            else:
                entries = (readonly(X.rows[start:stop]), columns, values)
                valid = sparse_kernels.scatter_coo(*self.hashing, *entries, *X.shape, *target)
            if not valid:
                raise MalformedSparse

    def by_columns(self) -> np.ndarray:
        """Threads take equal parts of a CSC's entries. Only a column that begins in an earlier part needs a spare."""
        X: Any = self.X
        out, clear = accumulator((X.shape[1], self.height), self.dtype)
        pointers, bucket_type = readonly(X.columns), np.dtype(np.uint32 if self.height <= 2**32 else np.uint64)

        def add(part: Span, target: np.ndarray, origin: int) -> None:
            rings = [aligned_zeros((sparse_kernels.RING,), dtype) for dtype in (bucket_type, self.dtype)]
            for start, stop, values in self._runs(part, short=self.S.layers > 1):
                left = X.owners(start, stop)[0]
                values = values if self.S.layers == 1 else readonly(values * self.hashing[1])
                entries = pointers, left, start, readonly(X.rows[start:stop]), values, X.shape[0], self.height
                for key, first, size in self.hashing[0].reshape(-1, 3):
                    table = constant_table(int(key), int(size), X.shape[0], X.rows.dtype)
                    if not sparse_kernels.scatter_csc(
                        key, size, table, *entries, *rings, target[left - origin :].ravel()[first:]
                    ):
                        raise MalformedSparse

        def add_part_of_entries(part: Span) -> tuple[int, np.ndarray] | None:
            column, end = X.owners(*part)
            # A part clears the columns that begin in it, and the empty ones before them.
            clear(X.owners(0, part[0])[1] if part[0] else 0, end if part[1] < len(X.values) else len(out))
            if pointers[column] == part[0]:
                add(part, out, 0)
                return None
            middle, spare = min(part[1], int(pointers[column + 1])), np.zeros((1, self.height), self.dtype)
            add((part[0], middle), spare, column)
            add((middle, part[1]), out, 0)
            return column, spare[0]

        parts = min(self.tasks, affordable_copies(X, self.height * self.dtype.itemsize))
        for column, spare in filter(None, run(add_part_of_entries, split(len(X.values), parts))):
            out[column] += spare
        return out.T

    def _add_rows(self, part: Span, shard: Span, out: np.ndarray) -> None:
        block, d = Dense(self.X.values[part[0] : part[1]]), self.X.shape[1]
        in_place = readable_in_place(block.values, self.dtype)
        scratch = new_scratch(self.dtype)
        for top, left, piece in [(0, 0, block)] if in_place else block.pieces(tuning.CONVERTED_ENTRIES):
            source = (part[0] + top, *piece.shape, *flat_lines(piece.values, self.dtype))
            dense_kernels.scatter_rows(*self.hashing, *source, *shard, scratch, out[left:], d)

    def by_stripes(self) -> np.ndarray:
        """Threads take stripes of columns, and parts of the rows as well where stripes are few."""
        n, d = self.X.shape
        stripe = STRIPE_BYTES // self.dtype.itemsize
        group = stripe * min(8, max(2, tuning.TILE_BYTES // (STRIPE_BYTES * self.height)))
        few_stripes = d < 4 * NARROW_LANES * self.tasks
        parts = split(n, self._parts() if few_stripes else 1)
        groups = split(d, self.tasks // len(parts), NARROW_LANES)
        outs = [np.zeros((d, self.height), self.dtype) for _ in parts]

        def add(task: tuple[tuple[Span, np.ndarray], Span]) -> None:
            ((first, last), out), (left, right) = task
            lines = self.X.values.T[left:right, first:last]
            batch = tuning.STRIPE_ROWS if len(lines) > stripe else tuning.LONE_STRIPE_ROWS
            scratch = new_scratch(self.dtype, min(last - first, batch))
            sums = aligned_zeros((self.height * min(group, len(lines) - len(lines) % stripe),), self.dtype)
            width, depth = lines.shape
            if not readable_in_place(lines, self.dtype):  # deep enough to repay emptying the sums
                depth = min(depth, max(tuning.CONVERTED_ENTRIES // NARROW_LANES, 4 * self.height))
                width = NARROW_LANES * max(1, tuning.CONVERTED_ENTRIES // (NARROW_LANES * depth))
            for (j, j_end), (i, i_end) in itertools.product(spans(len(lines), width), spans(last - first, depth)):
                source = first + i, i_end - i, j_end - j, *flat_lines(lines[j:j_end, i:i_end], self.dtype)
                dense_kernels.scatter_stripes(
                    *self.hashing, *source, scratch, group, sums, out[left + j : left + j_end].ravel()
                )

        run(add, list(itertools.product(zip(parts, outs, strict=True), groups)))
        return add_up(outs).T
