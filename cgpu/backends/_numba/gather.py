"""Sparse `X.T @ table`, where the table is stored or is rows of Gᵀ made a cache-sized tile at a time."""

from __future__ import annotations

import itertools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from .._faults import MalformedSparse
from .._generator import Projection
from .._matrix import Sparse, spans
from . import gather_kernels as kernels
from .generator import hashed, normal_tile
from .jit import flat_lines, frozen
from .lanes import NARROW_LANES, WIDE_BYTES
from .scatter import Range, add_up, affordable_copies, aligned_zeros
from .threads import run, split, task_count

_LARGEST_TILE_ROWS = 2**16  # beyond this, making a row of Gᵀ again is as quick as fetching it
_SHORT_CHUNK = 2**12
_USUAL_CHUNK = 2**17
_LONG_CHUNK = 2**20


@dataclass
class _Chunk:
    """Some entries of X. `columns` holds the pointers of the columns from `left` on once they are grouped."""

    slots: np.ndarray
    weights: np.ndarray
    columns: np.ndarray
    left: int | None

    def group(self) -> None:
        """Sort by column, where the columns are few enough to repay it."""
        if self.left is not None:
            return
        first, last = kernels.index_range(self.columns)
        if 2 * (last - first + 1) > len(self.slots):
            return
        pointers = np.zeros(last - first + 3, np.int64)
        slots, weights = np.empty_like(self.slots), np.empty_like(self.weights)
        kernels.group_by_column(
            self.columns, first, self.slots, frozen(self.weights), pointers, slots, weights
        )
        self.slots, self.weights, self.columns, self.left = slots, weights, pointers[:-1], first

    def add(self, table: np.ndarray, lanes: Range, out: np.ndarray) -> None:
        """`out[column, lanes] += weight * table[slot]` for every entry."""
        source = (self.slots, frozen(self.weights), *flat_lines(table, out.dtype), lanes[1] - lanes[0])
        target = (out.ravel()[(self.left or 0) * out.shape[1] + lanes[0] :], out.shape[1])
        if self.left is None:
            kernels.add_entries(self.columns, *source, *target)
        else:
            kernels.add_runs(self.columns, *source, *target, np.empty(NARROW_LANES, out.dtype))


def _read_chunk(X: Sparse, start: int, stop: int, dtype: np.dtype) -> _Chunk:
    """Entries `start` to `stop`, checked, with their rows as slots."""
    top, left, piece = X.piece(start, stop)
    for indices, extent, compressed_in in (
        (piece.rows, X.shape[0], "csr"),
        (piece.columns, X.shape[1], "csc"),
    ):
        if X.layout != compressed_in:
            low, high = kernels.index_range(frozen(indices))
            if low < 0 or high >= extent:
                raise MalformedSparse
    weights = frozen(piece.values, dtype)
    if X.layout == "csc":
        return _Chunk(piece.rows, weights, piece.columns.astype(np.int64), left)
    rows = piece.coordinates()[0]
    return _Chunk(rows + top if top else rows, weights, frozen(piece.columns), None)


def _share(
    X: Sparse, width: int, dtype: np.dtype, tasks: int, chunk: int, add: Callable[..., None]
) -> np.ndarray:
    """Call `add(entries, lanes, out)` from several threads, such that no two write the same cell."""
    stored, shape = len(X.values), (X.shape[1], width)
    wide_lanes = WIDE_BYTES // dtype.itemsize
    # Splitting the lanes repeats the reading of X; splitting X repeats the making of tiles.
    by_lanes = stored < chunk * tasks and width >= wide_lanes * tasks
    parts = split(stored, 1 if by_lanes else tasks)
    if X.layout == "csc":
        cuts = sorted({0, stored, *(int(X.columns[X.owners(*part)[0]]) for part in parts)})
        parts = list(itertools.pairwise(cuts))
        outs = [aligned_zeros(shape, dtype)] * len(parts)
    else:
        parts = split(stored, min(len(parts), affordable_copies(X, shape[0] * width * dtype.itemsize)))
        outs = [aligned_zeros(shape, dtype) for _ in parts]
    groups = split(width, tasks // len(parts), wide_lanes)
    run(lambda task: add(*task), [(part, lanes, outs[k]) for k, part in enumerate(parts) for lanes in groups])
    return outs[0] if X.layout == "csc" else add_up(outs)


def multiply_sparse(X: Sparse, table: np.ndarray, deterministic: bool) -> np.ndarray:
    table = frozen(table)

    def add(part: Range, lanes: Range, out: np.ndarray) -> None:
        for start, stop in spans(part[1], _USUAL_CHUNK, part[0]):
            chunk = _read_chunk(X, start, stop, table.dtype)
            chunk.slots = chunk.slots.astype(np.int64)
            chunk.add(table[:, lanes[0] : lanes[1]], lanes, out)

    tasks = task_count(len(X.values) * (2 + 0.15 * table.shape[1]), deterministic)
    return _share(X, table.shape[1], table.dtype, tasks, 0, add)


def _choose_tile_rows(T: Projection, chunk: _Chunk) -> np.ndarray:
    """The fewest columns of G that serve the chunk: one per bucket, row or entry. Points the slots at them."""
    rows, S = chunk.slots, T.hashing
    entries = len(rows)
    buckets = rows
    if S:
        buckets, chunk.weights = hashed(S, rows, chunk.weights)
    low, high = kernels.index_range(frozen(rows))
    if S and S.buckets <= min(entries, high - low + 1):
        chunk.slots = buckets
        return np.arange(S.buckets, dtype=np.int64)
    if high - low < entries:
        chunk.slots = np.subtract(rows, low, dtype=np.int64)
        used = np.arange(low, high + 1, dtype=np.int64)
        return hashed(S, used, np.ones(len(used), chunk.weights.dtype))[0] if S else used
    chunk.slots = np.arange(entries, dtype=np.int64)
    return buckets.astype(np.int64)


def project_sparse(T: Projection, X: Sparse, deterministic: bool) -> np.ndarray:
    dtype, stored = X.dtype, len(X.values)
    distinct = min(X.shape[0], T.hashing.buckets if T.hashing else X.shape[0])
    if distinct <= _LARGEST_TILE_ROWS:
        step = min(max(_USUAL_CHUNK, 256 * distinct), _LONG_CHUNK)
    else:
        step = _SHORT_CHUNK * (min(16, max(1, stored // X.shape[0])) if X.layout == "csr" else 1)

    def add(part: Range, lanes: Range, out: np.ndarray) -> None:
        for start, stop in split(part[1] - part[0], -(-(part[1] - part[0]) // step)):
            chunk = _read_chunk(X, part[0] + start, part[0] + stop, dtype)
            columns = _choose_tile_rows(T, chunk)
            if (lanes[1] - lanes[0]) * dtype.itemsize > WIDE_BYTES:
                chunk.group()
            # Grouped entries want tiles that fit L2; loose ones want long runs of the output.
            tile_bytes = 2**18 if chunk.left is not None else 2**22
            width = max(1, tile_bytes // (len(columns) * WIDE_BYTES)) * WIDE_BYTES // dtype.itemsize
            buffer = aligned_zeros((len(columns), min(width, lanes[1] - lanes[0] + 1)), dtype).ravel()
            for tile in spans(lanes[1], width, lanes[0]):
                chunk.add(normal_tile(T, columns, *tile, buffer), tile, out)

    work = stored * (3 + 0.12 * T.rows) + 0.7 * min(distinct, stored) * T.rows
    return _share(X, T.rows, dtype, task_count(work, deterministic), step, add)
