"""Sparse `X.T @ table`, where the table is stored or is rows of Gᵀ made a cache-sized tile at a time."""

from __future__ import annotations

import itertools
from collections.abc import Callable
from functools import partial

import numpy as np

from ..._base.generator import Projection
from ..._base.matrix import Sparse, spans
from .buffers import LARGEST_REUSED, add_up, affordable_copies, aligned_empty, aligned_zeros
from .chunks import SHORTEST_GROUPS, Chunk
from .generator import hashed, normal_tile
from .index_kernels import index_range
from .jit import frozen
from .lanes import WIDE_BYTES
from .lookup import Lookup
from .tables import Source, own_table_pays
from .threads import Range, run, split, task_count
from .tiles import operator_tile

_LARGEST_TILE_ROWS = 2**16  # beyond this, making a row of Gᵀ again is as quick as fetching it
_TILE_BYTES = 2**18
_TABLE_BYTES = 2**23  # up to this, a whole table is drawn for one product
_CACHE_LINE = 64
_WORK_OF_A_STAGE = (
    2**23
)  # bytes of a table that are read in the time of the Python around a scatter and its product
_SORT_COST = 128  # normals; a longer row of Gᵀ repays the sort that keeps it from being made twice
_SHORT_CHUNK = 2**12
_USUAL_CHUNK = 2**17
_LONG_CHUNK = 2**20

Adder = Callable[[Sparse, Range, Range, np.ndarray], None]
TileMaker = Callable[[int, int, np.ndarray], np.ndarray]


def _share(X: Sparse, out: np.ndarray, tasks: int, copies: int, chunk: int, add: Adder) -> np.ndarray:
    """Call `add(X, entries, lanes, out)` on chunks, from several threads such that no two write the same cell.

    Only the number of `copies` of `out` that are added up has a say in the last bits.
    """
    stored, width = len(X.values), out.shape[1]
    if tasks == copies == 1 and stored <= chunk:
        add(X, (0, stored), (0, width), out)
        return out

    def add_part(task: tuple[Range, Range, np.ndarray]) -> None:
        (first, last), lanes, sums = task
        for start, stop in split(last - first, -(-(last - first) // chunk)):
            add(X, (first + start, first + stop), lanes, sums)

    wide_lanes = WIDE_BYTES // out.itemsize
    if X.layout == "csc":
        # Splitting the lanes repeats the reading of X; splitting X repeats the making of tiles.
        by_lanes = stored < chunk * tasks and width >= wide_lanes * tasks and X.shape[1] <= X.shape[0]
        starts = (start for start, _ in split(stored, 1 if by_lanes else tasks)[1:])
        cuts = {int(X.columns[X.owners(start, stored)[0]]) for start in starts}
        parts = list(itertools.pairwise(sorted({0, stored, *cuts})))
        outs = [out] * len(parts)
    else:
        parts = split(stored, copies)
        outs = [out, *(aligned_zeros(out.shape, out.dtype) for _ in parts[1:])]
    groups = split(width, tasks // len(parts), wide_lanes)
    run(add_part, [(part, lanes, outs[k]) for k, part in enumerate(parts) for lanes in groups])
    return out if X.layout == "csc" else add_up(outs)


def _copies(X: Sparse, out: np.ndarray, tasks: int) -> int:
    return 1 if tasks == 1 or X.layout == "csc" else min(tasks, affordable_copies(X, out.nbytes))


def _is_wide(lanes: Range, out: np.ndarray) -> bool:
    return (lanes[1] - lanes[0]) * out.itemsize > WIDE_BYTES


def _has_long_columns(X: Sparse) -> bool:
    return X.layout == "csc" and len(X.values) >= SHORTEST_GROUPS * X.shape[1]


def _is_best_as_stored(X: Sparse, count: int, is_wide: bool) -> bool:
    """Wide sums repay sorting entries by column. Narrow ones of short columns lose more to a loop for each."""
    if X.layout == "csc":
        return is_wide or _has_long_columns(X)
    return not is_wide or count < SHORTEST_GROUPS * X.shape[1]


def _add_from_table(
    table: Lookup, overwrite: bool, X: Sparse, entries: Range, lanes: Range, out: np.ndarray
) -> None:
    table, count = table.from_lane(lanes[0]), entries[1] - entries[0]
    if count < _SHORT_CHUNK or _is_best_as_stored(X, count, _is_wide(lanes, out)):
        table.add(X, entries, lanes, out, overwrite)
        return
    chunk = Chunk.read(X, *entries, out.dtype)
    if X.layout != "csc":
        chunk.group_if_dense()
    chunk.add(table, X.shape[0], lanes, out)


def _output(X: Sparse, width: int, dtype: np.dtype, has_table: bool) -> tuple[np.ndarray, bool]:
    """And whether it is to be overwritten, which spares a pass to clear it."""
    overwrite = has_table and _has_long_columns(X) and X.shape[1] * width * dtype.itemsize <= LARGEST_REUSED
    return (aligned_empty if overwrite else aligned_zeros)((X.shape[1], width), dtype), overwrite


def _longest_chunk(X: Sparse, dtype: np.dtype, usual: int) -> int:
    """From a table, a CSC that needs no converting is read in place, however long."""
    in_place = _has_long_columns(X) and X.values.dtype == dtype and X.values.flags.c_contiguous
    return max(usual, 4 * _LONG_CHUNK) if in_place else usual


def multiply_sparse(X: Sparse, table: np.ndarray, deterministic: bool) -> np.ndarray:
    out, overwrite = _output(X, table.shape[1], table.dtype, has_table=True)
    add = partial(_add_from_table, Lookup.of(frozen(table)), overwrite)
    tasks = task_count(len(X.values) * (2 + 0.15 * table.shape[1]), deterministic)
    return _share(X, out, tasks, _copies(X, out, tasks), _longest_chunk(X, out.dtype, _USUAL_CHUNK), add)


def _tiles_for(T: Projection, chunk: Chunk) -> tuple[int, TileMaker]:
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
    elif T.rows >= _SORT_COST:
        columns, chunk.slots = np.unique(rows.astype(np.int64, copy=False), return_inverse=True)
    else:
        chunk.slots, columns = np.arange(len(rows), dtype=np.int32), rows.astype(np.int64, copy=False)
    return len(columns), lambda *tile: normal_tile(T, columns, *tile)


def _add_from_tiles(source: Source, X: Sparse, entries: Range, lanes: Range, out: np.ndarray) -> None:
    is_wide, count = _is_wide(lanes, out), entries[1] - entries[0]
    if X.layout == "csr" and not is_wide:
        top, _, piece = X.piece(*entries)
        if count >= SHORTEST_GROUPS * (height := piece.shape[0]):
            buffer = aligned_empty((height * (lanes[1] - lanes[0] + 1),), source.dtype)
            rows = operator_tile(source.whole, range(top, top + height), *lanes, buffer)
            Lookup.of(rows, source.scale).add(piece, (0, count), lanes, out)
            return
    chunk = Chunk.read(X, *entries, out.dtype)
    height, make_tile = _tiles_for(source.whole, chunk)
    if source.scale != 1:
        chunk.weights = chunk.weights * source.scale
    if is_wide:
        chunk.group_if_dense()
    # Grouped entries want tiles that fit L2; loose ones, and short groups, want long runs of the output.
    long_groups = chunk.left is not None and count >= 4 * len(chunk.columns)
    step = WIDE_BYTES // out.itemsize
    width = step * max(1, (_TILE_BYTES if long_groups else 2**22) // (height * step * source.dtype.itemsize))
    buffer = aligned_empty((height * min(width, lanes[1] - lanes[0] + 1),), source.dtype)
    for tile in spans(lanes[1], width, lanes[0]):
        chunk.add(Lookup.of(make_tile(*tile, buffer)), height, tile, out)


def _whole_table(source: Source, stored: int) -> Lookup | None:
    """Tiles go straight into the processor's cache, so they are better to draw unless there are several chunks."""
    if table := source.cached(stored):
        return table
    limit = _TABLE_BYTES if stored > 2 * _USUAL_CHUNK else _TILE_BYTES
    fits = source.height <= min(stored // 2, limit // (source.whole.rows * source.dtype.itemsize))
    return source.drawn() if fits else None


def gathering_pays(T: Projection, X: Sparse) -> bool:
    """Whether a table in the cache, read once for each entry, beats writing `S @ X` and reading it back."""
    if len(X.values) * (T.rows * X.dtype.itemsize + _CACHE_LINE) * T.layers <= _WORK_OF_A_STAGE:
        return True
    if T.rows * X.dtype.itemsize <= _CACHE_LINE and own_table_pays(T, X):
        return True
    if not T.hashing or T.layers > 1 or X.layout != "csc" or 4 * T.rows * T.hashing.buckets > _TABLE_BYTES:
        return False
    cells = T.hashing.buckets * X.shape[1]
    return cells * X.dtype.itemsize > _TABLE_BYTES and 3 * len(X.values) * T.rows < cells * (T.rows + 80)


def project_sparse(T: Projection, X: Sparse, deterministic: bool) -> np.ndarray:
    (n, d), stored, source, dtype = X.shape, len(X.values), Source(T, X), X.dtype
    distinct = min(n, T.hashing.buckets) if T.hashing and T.layers == 1 else n
    if distinct <= _LARGEST_TILE_ROWS or T.layers > 1:
        step = min(max(_USUAL_CHUNK, 512 * distinct), _LONG_CHUNK)
    else:
        # A tile has a row for each entry at worst, so narrow ones can be taller. CSR's entries share rows.
        sharing = stored // n if X.layout == "csr" else 1
        step = _SHORT_CHUNK * min(16, max(1, sharing, 8 * WIDE_BYTES // (T.rows * dtype.itemsize)))

    table = _whole_table(source, stored)
    out, overwrite = _output(X, T.rows, dtype, table is not None)
    # A large output is cleared by the system as its pages are first touched, which threads can share.
    touched = min(d, 64 * stored) if out.nbytes > LARGEST_REUSED else min(d, stored) / 4
    adding = stored * (4 + 0.03 * T.rows * dtype.itemsize) + touched * (T.rows + 64)
    tasks = task_count(adding + T.rows * min(distinct, stored) * T.layers, deterministic)
    copies = _copies(X, out, tasks)
    add: Adder = partial(_add_from_tiles, source)
    if table:
        add, tasks = partial(_add_from_table, table, overwrite), task_count(adding, deterministic)
        step = _longest_chunk(X, dtype, max(step, _USUAL_CHUNK))
    outgrows_cache = T.rows * out.itemsize > WIDE_BYTES and out.nbytes > 2**23
    if X.layout == "csc" or not outgrows_cache or (distinct > _LARGEST_TILE_ROWS and stored > 2 * n):
        return _share(X, out, tasks, copies, step, add)
    # Loose entries would each fetch a row of the output from memory. Sorting a long run of them by column
    # takes less room than the output, and lets each row be visited once for the run.
    for start, stop in spans(stored, max(_LONG_CHUNK, out.nbytes // 32)):
        _share(Chunk.read(X, start, stop, dtype).as_csc(X.shape), out, tasks, 1, step, add)
    return out
