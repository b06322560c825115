"""Adds up a sparse matrix's repeated entries on the device. CuPy's `sum_duplicates` would change the user's."""

from __future__ import annotations

import cupy
import numpy as np

from cgpu._base.matrix import Sparse
from cgpu.backends._cuda.runtime.launch import device_of
from cgpu.backends._cuda.scatter import sparse_sums

from .layouts import checked


def without_repeats(X: Sparse) -> Sparse:
    """Booleans and integers are added in their own dtype, as `toarray` does."""
    if X.layout == "csc":
        return without_repeats(X.T).T
    with device_of(X):
        if not checked(X)[1]:
            return X
        rows, columns = X.coordinates()
        values = X.values[: len(rows)]
        if (
            X.layout == "coo"
            and cupy.where(rows[1:] == rows[:-1], columns[1:] > columns[:-1], rows[1:] > rows[:-1]).all()
        ):
            return X
        order = cupy.lexsort(cupy.stack([columns, rows]).astype(np.int64))
        rows, columns, values = rows[order], columns[order], values[order]
        last = cupy.ones(len(order), bool)
        last[:-1] = (rows[1:] != rows[:-1]) | (columns[1:] != columns[:-1])
        if values.dtype.kind not in "biu":
            groups = cupy.cumsum(last) - last
            members = Sparse("coo", (1, int(groups[-1]) + 1), values, cupy.zeros_like(groups), groups)
            totals = sparse_sums.gather(None, members, cupy.ones((1, 1)), exact=True)[:, 0]
        else:
            running = cupy.cumsum(values.astype(np.int64))[last]
            totals = cupy.diff(running, prepend=0).astype(values.dtype)
        return Sparse("coo", X.shape, totals, rows[last], columns[last])
