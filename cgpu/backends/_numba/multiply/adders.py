"""Two ways to add a chunk of a sparse product: from a whole table, or from tiles that are drawn for it.

Each ends with the arguments of `Lookup.add`, and both give the same bits.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from cgpu._base.generator import Projection
from cgpu._base.matrix import Sparse, spans
from cgpu.backends._numba import tuning
from cgpu.backends._numba.entries.generator import hashed, normal_tile
from cgpu.backends._numba.entries.tiles import operator_tile
from cgpu.backends._numba.runtime.buffers import aligned_empty
from cgpu.backends._numba.runtime.threads import Span
from cgpu.backends._numba.simd.lanes import WIDE_BYTES

from .index_kernels import index_range
from .lookup import Lookup
from .operator_table import OperatorTable
from .staging import StagedEntries

Adder = Callable[[Sparse, Span, Span, np.ndarray], None]
TileMaker = Callable[[int, int, np.ndarray], np.ndarray]


def _is_wide(lanes: Span, out: np.ndarray) -> bool:
    return (lanes[1] - lanes[0]) * out.itemsize > WIDE_BYTES


def has_long_columns(X: Sparse) -> bool:
    return X.layout == "csc" and len(X.values) >= tuning.SHORTEST_GROUPS * X.shape[1]


def _is_best_as_stored(X: Sparse, count: int, is_wide: bool) -> bool:
    """Wide sums repay sorting entries by column. Short columns lose more to a loop for each than it saves."""
    if X.layout == "csc":
        return has_long_columns(X)
    return not is_wide or count < tuning.SHORTEST_GROUPS * X.shape[1]


def add_from_table(table: Lookup, overwrite: bool, X: Sparse, entries: Span, lanes: Span, out: np.ndarray) -> None:
    table, count = table.from_lane(lanes[0]), entries[1] - entries[0]
    if count < tuning.FEWEST_TO_STAGE or _is_best_as_stored(X, count, _is_wide(lanes, out)):
        table.add(X, entries, lanes, out, overwrite)
        return
    chunk = StagedEntries.read(X, *entries, out.dtype)
    if X.layout != "csc":
        chunk.group_if_dense()
    chunk.add(table, X.shape[0], lanes, out)


def _tiles_for(T: Projection, chunk: StagedEntries) -> tuple[int, TileMaker]:
    """The height of the cheapest tiles that serve a chunk, and their maker. Points the slots at them."""
    S, rows = T.hashing, chunk.slots
    if T.layers > 1:  # a column of T costs more than the sort that keeps it from being made twice
        used, chunk.slots = np.unique(rows.astype(np.int64, copy=False), return_inverse=True)
        return len(used), lambda *tile: operator_tile(T, used, *tile)
    low, high = index_range(rows)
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


def add_from_tiles(source: OperatorTable, X: Sparse, entries: Span, lanes: Span, out: np.ndarray) -> None:
    is_wide, count = _is_wide(lanes, out), entries[1] - entries[0]
    if X.layout == "csr" and not is_wide:
        top, _, piece = X.piece(*entries)
        if count >= tuning.SHORTEST_GROUPS * (height := piece.shape[0]):
            buffer = aligned_empty((height * (lanes[1] - lanes[0] + 1),), source.dtype)
            rows = operator_tile(source.whole, range(top, top + height), *lanes, buffer)
            Lookup.of(rows, source.scale).add(piece, (0, count), lanes, out)
            return
    chunk = StagedEntries.read(X, *entries, out.dtype)
    height, make_tile = _tiles_for(source.whole, chunk)
    if source.scale != 1:
        chunk.weights = chunk.weights * source.scale
    if is_wide:
        chunk.group_if_dense()
    # Grouped entries want tiles that fit L2; loose ones, and short groups, want long runs of the output.
    long_groups = chunk.left is not None and count >= 4 * len(chunk.columns)
    step = WIDE_BYTES // out.itemsize
    width = step * max(
        1, (tuning.TILE_BYTES if long_groups else tuning.TABLE_BYTES // 2) // (height * step * source.dtype.itemsize)
    )
    buffer = aligned_empty((height * min(width, lanes[1] - lanes[0] + 1),), source.dtype)
    for tile in spans(lanes[1], width, lanes[0]):
        chunk.add(Lookup.of(make_tile(*tile, buffer)), height, tile, out)
