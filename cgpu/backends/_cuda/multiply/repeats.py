"""Adds up a sparse matrix's repeated entries on the device. CuPy's `sum_duplicates` would change the user's."""

from __future__ import annotations

import cupy
import numpy as np

from cgpu._base.faults import FAILED_SORT
from cgpu._base.matrix import Sparse
from cgpu._base.types import DeviceArray
from cgpu.backends._cuda.runtime.launch import device_of
from cgpu.backends._cuda.scatter import sparse_sums

from .layouts import checked
from .sorting import has_repeats, runs_of_rows, sorted_by_rows

Entries = tuple[DeviceArray, DeviceArray, DeviceArray]


def _merged(values: DeviceArray, rows: DeviceArray, columns: DeviceArray) -> Entries:
    """The entries in order, with one for each cell."""
    order = cupy.lexsort(cupy.stack([columns, rows]).astype(np.int64))
    rows, columns, values = rows[order], columns[order], values[order]
    if cupy.where(rows[1:] == rows[:-1], columns[1:] < columns[:-1], rows[1:] < rows[:-1]).any():
        raise MemoryError(FAILED_SORT)
    last = cupy.ones(len(order), bool)
    last[:-1] = (rows[1:] != rows[:-1]) | (columns[1:] != columns[:-1])
    if values.dtype.kind not in "biu":
        groups = cupy.cumsum(last) - last
        members = Sparse("coo", (1, int(groups[-1]) + 1), values, cupy.zeros_like(groups), groups)
        totals = sparse_sums.gather(None, members, cupy.ones((1, 1)), exact=True)[:, 0]
    else:
        running = cupy.cumsum(values.astype(np.int64))[last]
        totals = cupy.diff(running, prepend=0).astype(values.dtype)
    return totals, rows[last], columns[last]


def _merged_run(X: Sparse, start: int, stop: int) -> Entries:
    rows = cupy.searchsorted(X.rows, cupy.arange(start, stop, dtype=X.rows.dtype), "right") - 1
    return _merged(X.values[start:stop], rows.astype(X.columns.dtype), X.columns[start:stop])


def without_repeats(X: Sparse) -> Sparse:
    """Booleans and integers are added in their own dtype, as `toarray` does."""
    if X.layout == "csc":
        return without_repeats(X.T).T
    with device_of(X):
        used, may_repeat = checked(X)
        if not (used and may_repeat):
            return X
        if X.layout == "coo" and X.shape[0] > 4 * used:  # pointers would outweigh the sort's workspace
            return Sparse("coo", X.shape, *_merged(X.values, X.rows, X.columns))
        by_rows = sorted_by_rows(X) if X.layout == "coo" else X
        if not has_repeats(by_rows, used):
            return X
        runs = [_merged_run(by_rows, *run) for run in runs_of_rows(by_rows, used)]
        values, rows, columns = map(cupy.concatenate, zip(*runs, strict=True))
        return Sparse("coo", X.shape, values, rows, columns)
