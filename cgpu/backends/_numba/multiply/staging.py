"""A run of a sparse matrix's entries, spelled out so that they can be sorted, and their rows renumbered."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from cgpu._base.faults import MalformedSparse
from cgpu._base.matrix import Sparse
from cgpu.backends._numba import tuning
from cgpu.backends._numba.runtime.jit import readonly
from cgpu.backends._numba.runtime.threads import Span

from .index_kernels import expand_pointers, group_by_column, index_range
from .lookup import Lookup


def _expanded(pointers: np.ndarray, first: int) -> np.ndarray:
    count = int(pointers[-1])
    owners = np.zeros(count + 1, np.int32 if first + len(pointers) < 2**31 else np.int64)
    expand_pointers(readonly(pointers), first, owners)
    return readonly(owners[:count])


def _checked(indices: np.ndarray, extent: int) -> np.ndarray:
    low, high = index_range(indices := readonly(indices))
    if low < 0 or high >= extent:
        raise MalformedSparse
    return indices


def in_short_columns(X: Sparse, product: Callable[[Sparse], np.ndarray]) -> np.ndarray:
    """`product(X)`, which has a row for each column. A CSC's long ones are summed in pieces, to round less."""
    if X.layout != "csc" or min(X.shape[0], len(X.values)) <= tuning.LONGEST_SUM:
        return product(X)
    pointers = X.columns
    long = np.flatnonzero(np.diff(pointers) > tuning.LONGEST_SUM)
    if not len(long):
        return product(X)
    cuts = np.concatenate([np.arange(pointers[j], pointers[j + 1], tuning.LONGEST_SUM)[1:] for j in long])
    places = np.searchsorted(pointers, cuts)
    shape = X.shape[0], X.shape[1] + len(cuts)
    sums = product(replace(X, shape=shape, columns=np.insert(pointers, places, cuts)))
    later = places + np.arange(len(cuts))
    out = np.delete(sums, later, axis=0)
    np.add.at(out, places - 1, sums[later])
    return out


@dataclass
class StagedEntries:
    slots: np.ndarray
    """For each entry, its row of the table."""
    weights: np.ndarray
    columns: np.ndarray
    """Each entry's column or, once they are grouped, the pointers of the columns from `left` on."""
    left: int | None

    @classmethod
    def read(cls, X: Sparse, start: int, stop: int, dtype: np.dtype) -> StagedEntries:
        """Entries `start` to `stop`, checked, with their rows as slots."""
        top, left, piece = X.piece(start, stop)
        rows = _expanded(piece.rows, top) if X.layout == "csr" else _checked(piece.rows, X.shape[0])
        weights = readonly(piece.values, dtype)
        if X.layout != "csc":
            return cls(rows, weights, _checked(piece.columns, X.shape[1]), None)
        if stop - start >= tuning.SHORTEST_GROUPS * piece.shape[1]:
            return cls(rows, weights, piece.columns, left)
        return cls(rows, weights, _expanded(piece.columns, left), None)

    def _group(self, first: int, count: int) -> None:
        pointers = np.zeros(count + 2, np.int32 if len(self.slots) < 2**31 else np.int64)
        slots, weights = np.empty_like(self.slots), np.empty_like(self.weights)
        group_by_column(self.columns, first, readonly(self.slots), readonly(self.weights), pointers, slots, weights)
        self.slots, self.weights, self.columns, self.left = slots, weights, pointers[:-1], first

    def group_if_dense(self) -> None:
        """Sort by column, where the columns are few enough to repay it."""
        if self.left is None:
            first, last = index_range(self.columns)
            if tuning.SHORTEST_GROUPS * (last - first + 1) <= len(self.slots):
                self._group(first, last - first + 1)

    def as_csc(self, shape: tuple[int, int]) -> Sparse:
        self._group(0, shape[1])
        return Sparse("csc", shape, self.weights, self.slots, self.columns)

    def add(self, table: Lookup, height: int, lanes: Span, out: np.ndarray) -> None:
        """`Lookup.add` for all its entries, whose slots are below `height`."""
        arrays = self.weights, self.slots, self.columns
        entries = Sparse("coo" if self.left is None else "csc", (height, len(out)), *arrays)
        table.add(entries, (0, len(self.slots)), lanes, out[self.left :])
