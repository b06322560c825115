"""A run of a sparse matrix's entries, in the form that the gather kernels take."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..._base.faults import MalformedSparse
from ..._base.matrix import Sparse
from . import gather_kernels as kernels
from .jit import flat_lines, frozen
from .lanes import NARROW_LANES
from .threads import Range

_SHORTEST_GROUPS = 3  # entries to a column or row; fewer are quicker one by one


def _expanded(pointers: np.ndarray, first: int) -> np.ndarray:
    count = int(pointers[-1])
    owners = np.zeros(count + 1, np.int32 if first + len(pointers) < 2**31 else np.int64)
    kernels.expand_pointers(frozen(pointers), first, owners)
    return owners[:count]


@dataclass
class Chunk:
    slots: np.ndarray
    """For each entry, its row of the table."""
    weights: np.ndarray
    columns: np.ndarray
    """Each entry's column or, once they are grouped, the pointers of the columns from `left` on."""
    left: int | None

    @classmethod
    def read(cls, X: Sparse, start: int, stop: int, dtype: np.dtype) -> Chunk:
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
        if X.layout == "csc" and stop - start >= _SHORTEST_GROUPS * piece.shape[1]:
            return cls(piece.rows, weights, piece.columns, left)
        rows = _expanded(piece.rows, top) if X.layout == "csr" else piece.rows
        columns = _expanded(piece.columns, left) if X.layout == "csc" else piece.columns
        return cls(rows, weights, frozen(columns), None)

    def _group(self, first: int, count: int) -> None:
        pointers = np.zeros(count + 2, np.int64)
        slots, weights = np.empty_like(self.slots), np.empty_like(self.weights)
        kernels.group_by_column(
            self.columns, first, frozen(self.slots), frozen(self.weights), pointers, slots, weights
        )
        self.slots, self.weights, self.columns, self.left = slots, weights, pointers[:-1], first

    def group_if_dense(self) -> None:
        """Sort by column, where the columns are few enough to repay it."""
        if self.left is None:
            first, last = kernels.index_range(self.columns)
            if _SHORTEST_GROUPS * (last - first + 1) <= len(self.slots):
                self._group(first, last - first + 1)

    def as_csc(self, shape: tuple[int, int]) -> Sparse:
        self._group(0, shape[1])
        return Sparse("csc", shape, self.weights, self.slots, self.columns)

    def add(self, table: np.ndarray, lanes: Range, out: np.ndarray) -> None:
        """`out[column, lanes] += weight * table[slot]` for every entry."""
        entries = frozen(self.columns), frozen(self.slots), frozen(self.weights)
        source = *flat_lines(table, table.dtype), lanes[1] - lanes[0]
        target = out.ravel()[(self.left or 0) * out.shape[1] + lanes[0] :], out.shape[1]
        if self.left is None:
            kernels.add_entries(*entries, *source, *target)
        else:
            kernels.add_runs(*entries, *source, *target, np.empty(NARROW_LANES, out.dtype))


@dataclass
class RowChunk:
    """A run of a CSR as it is stored. It cannot be grouped by column, but costs nothing to stage."""

    slots: np.ndarray
    weights: np.ndarray
    """Both for each row."""
    piece: Sparse

    def add(self, table: np.ndarray, lanes: Range, out: np.ndarray) -> None:
        piece = self.piece
        entries = frozen(piece.rows), frozen(piece.columns), frozen(piece.values, out.dtype), piece.shape[1]
        source = (
            frozen(self.slots),
            frozen(self.weights),
            *flat_lines(table, table.dtype),
            lanes[1] - lanes[0],
        )
        if not kernels.add_rows(*entries, *source, out.ravel()[lanes[0] :], out.shape[1]):
            raise MalformedSparse


def read_ungrouped(X: Sparse, start: int, stop: int, dtype: np.dtype) -> Chunk | RowChunk:
    """Entries `start` to `stop`, for a caller that will not sort them by column."""
    if X.layout == "csr":
        top, _, piece = X.piece(start, stop)
        if stop - start >= _SHORTEST_GROUPS * (height := piece.shape[0]):
            return RowChunk(np.arange(top, top + height, dtype=np.int64), np.ones(height, dtype), piece)
    return Chunk.read(X, start, stop, dtype)
