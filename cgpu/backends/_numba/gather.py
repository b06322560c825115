"""Sparse `X.T @ table`, where the table is stored or is rows of Gᵀ made a cache-sized tile at a time."""

from __future__ import annotations

import itertools
from collections.abc import Callable

import numpy as np

from ..._base.generator import Projection
from ..._base.matrix import Sparse, spans
from .buffers import LARGEST_REUSED, add_up, affordable_copies, aligned_copy, aligned_empty, aligned_zeros
from .chunks import Chunk, RowChunk, read_ungrouped
from .gather_kernels import index_range
from .generator import hashed, normal_tile
from .jit import frozen
from .lanes import WIDE_BYTES
from .tables import Source, draw_table
from .threads import Range, run, split, task_count
from .tiles import operator_tile

_LARGEST_TILE_ROWS = 2**16  # beyond this, making a row of Gᵀ again is as quick as fetching it
_TILE_BYTES = 2**18
_TABLE_BYTES = 2**23  # up to this, a whole table is drawn for one product
_READS_TO_COPY = 32
_SHORT_CHUNK = 2**12
_USUAL_CHUNK = 2**17
_LONG_CHUNK = 2**20

Adder = Callable[[Sparse, Range, Range, np.ndarray], None]
TileMaker = Callable[[int, int, np.ndarray], np.ndarray]


def _share(X: Sparse, out: np.ndarray, tasks: int, chunk: int, add: Adder) -> np.ndarray:
    """Call `add(X, entries, lanes, out)` from several threads, such that no two write the same cell."""
    stored, width = len(X.values), out.shape[1]
    wide_lanes = WIDE_BYTES // out.itemsize
    if X.layout == "csc":
        # Splitting the lanes repeats the reading of X; splitting X repeats the making of tiles.
        by_lanes = stored < chunk * tasks and width >= wide_lanes * tasks and X.shape[1] <= X.shape[0]
        cuts = {int(X.columns[X.owners(*part)[0]]) for part in split(stored, 1 if by_lanes else tasks)}
        parts = list(itertools.pairwise(sorted({0, stored, *cuts})))
        outs = [out] * len(parts)
    else:
        parts = split(stored, min(tasks, affordable_copies(X, out.nbytes)))
        outs = [out, *(aligned_zeros(out.shape, out.dtype) for _ in parts[1:])]
    groups = split(width, tasks // len(parts), wide_lanes)
    run(
        lambda task: add(X, *task),
        [(part, lanes, outs[k]) for k, part in enumerate(parts) for lanes in groups],
    )
    return out if X.layout == "csc" else add_up(outs)


def multiply_sparse(X: Sparse, table: np.ndarray, deterministic: bool) -> np.ndarray:
    table = frozen(table)

    def add(X: Sparse, part: Range, lanes: Range, out: np.ndarray) -> None:
        for start, stop in spans(part[1], _USUAL_CHUNK, part[0]):
            read_ungrouped(X, start, stop, table.dtype).add(table[:, lanes[0] : lanes[1]], lanes, out)

    tasks = task_count(len(X.values) * (2 + 0.15 * table.shape[1]), deterministic)
    return _share(X, aligned_zeros((X.shape[1], table.shape[1]), table.dtype), tasks, 0, add)


class _Entries:
    """T's entries for one sparse product: a whole table, or tiles that are drawn for each chunk."""

    def __init__(self, T: Projection, X: Sparse) -> None:
        source, stored = Source(T, X), len(X.values)
        self.T, self.scale, self.dtype, self.by_bucket = (
            source.whole,
            source.scale,
            source.dtype,
            source.hashing,
        )
        self.table = source.cached(stored)
        # Tiles go straight into the processor's cache, so they are better unless there are several chunks.
        limit = _TABLE_BYTES if stored > 2 * _USUAL_CHUNK else _TILE_BYTES
        if self.table is None and source.height <= min(stored // 2, limit // (T.rows * self.dtype.itemsize)):
            self.table = draw_table(source.recipe, range(source.height), self.dtype, padded=True)

    def tiles_for(self, chunk: Chunk | RowChunk) -> tuple[int, TileMaker]:
        """The height of the cheapest tiles that serve a chunk, and their maker. Points the slots at them."""
        T, S, rows, table = self.T, self.T.hashing, chunk.slots, self.table
        if table is not None:
            if self.by_bucket:
                chunk.slots, chunk.weights = hashed(self.by_bucket, rows, chunk.weights, scale=self.scale)
            else:
                chunk.weights = chunk.weights * self.scale
            if len(rows) >= _READS_TO_COPY * len(table):  # a contiguous strip is read a tenth faster
                return len(table), lambda top, bottom, _: aligned_copy(table[:, top:bottom])
            return len(table), lambda top, bottom, _: table[:, top:bottom]
        chunk.weights = chunk.weights * self.scale
        if T.layers > 1:  # a column of T costs more than the sort that keeps it from being made twice
            used, chunk.slots = np.unique(rows.astype(np.int64, copy=False), return_inverse=True)
            return len(used), lambda *tile: operator_tile(T, used, *tile)
        low, high = index_range(frozen(rows))
        if high - low < min(len(rows), S.buckets if S else len(rows)):
            chunk.slots = rows - low if low else rows
            return high + 1 - low, lambda *tile: operator_tile(T, range(low, high + 1), *tile)
        if S:
            rows, chunk.weights = hashed(S, rows, chunk.weights)
        if S and S.buckets <= len(rows):
            chunk.slots, columns = rows, np.arange(S.buckets, dtype=np.int64)
        else:
            chunk.slots, columns = np.arange(len(rows), dtype=np.int32), rows.astype(np.int64, copy=False)
        return len(columns), lambda *tile: normal_tile(T, columns, *tile)

    def add(self, X: Sparse, entries: Range, lanes: Range, out: np.ndarray) -> None:
        is_wide = (lanes[1] - lanes[0]) * out.itemsize > WIDE_BYTES
        chunk = (Chunk.read if is_wide else read_ungrouped)(X, *entries, X.dtype)
        height, make_tile = self.tiles_for(chunk)
        long_groups = False
        if isinstance(chunk, Chunk) and is_wide:
            chunk.group_if_dense()
            long_groups = chunk.left is not None and len(chunk.slots) >= 4 * len(chunk.columns)
        # Grouped entries want tiles that fit L2; loose ones, and short groups, want long runs of the output.
        step = WIDE_BYTES // out.itemsize
        width = step * max(
            1, (_TILE_BYTES if long_groups else 2**22) // (height * step * self.dtype.itemsize)
        )
        room = (height, min(width, lanes[1] - lanes[0] + 1)) if self.table is None else (0,)
        buffer = aligned_empty(room, self.dtype).ravel()
        for tile in spans(lanes[1], width, lanes[0]):
            chunk.add(make_tile(*tile, buffer), tile, out)


def gathering_pays(T: Projection, X: Sparse) -> bool:
    """Whether a table in the cache, read once for each entry, beats writing `S @ X` to memory and reading it back."""
    if not T.hashing or T.layers > 1 or X.layout != "csc" or 4 * T.rows * T.hashing.buckets > _TABLE_BYTES:
        return False
    cells = T.hashing.buckets * X.shape[1]
    return cells * X.dtype.itemsize > _TABLE_BYTES and 3 * len(X.values) * T.rows < cells * (T.rows + 80)


def project_sparse(T: Projection, X: Sparse, deterministic: bool) -> np.ndarray:
    (n, d), stored = X.shape, len(X.values)
    distinct = min(n, T.hashing.buckets) if T.hashing and T.layers == 1 else n
    entries = _Entries(T, X)
    if distinct <= _LARGEST_TILE_ROWS or T.layers > 1:
        step = min(max(_USUAL_CHUNK, 512 * distinct), _LONG_CHUNK)
    else:
        # A tile has a row for each entry at worst, so narrow ones can be taller. CSR's entries share rows.
        sharing = stored // n if X.layout == "csr" else 1
        step = _SHORT_CHUNK * min(16, max(1, sharing, 8 * WIDE_BYTES // (T.rows * X.dtype.itemsize)))

    def add(X: Sparse, part: Range, lanes: Range, out: np.ndarray) -> None:
        for start, stop in split(part[1] - part[0], -(-(part[1] - part[0]) // step)):
            entries.add(X, (part[0] + start, part[0] + stop), lanes, out)

    out = aligned_zeros((d, T.rows), X.dtype)
    # A large output is cleared by the system as its pages are first touched, which threads can share.
    touched = min(d, stored * (64 if out.nbytes > LARGEST_REUSED else 1))
    work = stored * (3 + 0.12 * T.rows) + T.rows * (min(distinct, stored) * T.layers + touched)
    tasks = task_count(work, deterministic)
    outgrows_cache = T.rows * out.itemsize > WIDE_BYTES and out.nbytes > 2**23
    if X.layout == "csc" or not outgrows_cache or (distinct > _LARGEST_TILE_ROWS and stored > 2 * n):
        return _share(X, out, tasks, step, add)
    # Loose entries would each fetch a row of the output from memory. Sorting a long run of them by column
    # takes less room than the output, and lets each row be visited once for the run.
    for start, stop in spans(stored, max(_LONG_CHUNK, out.nbytes // 32)):
        _share(Chunk.read(X, start, stop, X.dtype).as_csc(X.shape), out, tasks, step, add)
    return out
