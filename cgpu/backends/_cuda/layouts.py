"""A sparse matrix on a device in both compressed layouts, so that products gather whichever way they go."""

from __future__ import annotations

from dataclasses import replace

import cupy
import numpy as np

from cgpu._base.faults import check_structure
from cgpu._base.matrix import Sparse
from cgpu._base.notes import LOGGER

from .launch import widened


def sorted_by_rows(X: Sparse) -> Sparse:
    """A checked CSC or COO as a CSR. The sort is stable, so a CSC's rows come out with their columns in order."""
    index = np.result_type(X.rows.dtype, X.columns.dtype, np.int32 if len(X.values) < 2**31 else np.int64)
    index = np.dtype(np.int64) if max(X.shape) >= 2**31 else index
    order = cupy.argsort(X.rows[: X.used])
    pointers = cupy.searchsorted(X.rows[order], cupy.arange(X.shape[0] + 1, dtype=index)).astype(index)
    columns = X.columns[order] if X.layout == "coo" else cupy.searchsorted(X.columns[1:], order, "right")
    return Sparse("csr", X.shape, X.values[order], pointers, columns.astype(index, copy=False), X.precise)


def for_many_passes(X: Sparse) -> Sparse:
    """X checked, compressed, with values that kernels read as they are, and with leave to keep its other layout."""
    check_structure(X)
    used = X.used
    if not used or max(X.shape) > 4 * used:  # pointers would outweigh it
        return X
    try:
        ready = sorted_by_rows(X) if X.layout == "coo" else X if X.layout == "csr" else X.T
        values = ready.values[:used]
        if values.dtype.kind in "biu" or not values.flags.c_contiguous:
            values = widened(values[:, None], X.dtype)[:, 0]
    except cupy.cuda.memory.OutOfMemoryError:
        return X
    ready = replace(ready, values=values, columns=ready.columns[:used])
    ready.other_layout = []
    return ready.T if X.layout == "csc" else ready


def as_csr(X: Sparse) -> Sparse | None:
    """X if it is a CSR, or else the copy that it keeps. None if it may keep none, or there is no room for one."""
    if X.layout == "csr" or X.other_layout is None:
        return X if X.layout == "csr" else None
    if not X.other_layout:
        try:
            X.other_layout.append(sorted_by_rows(X))
        except cupy.cuda.memory.OutOfMemoryError:
            LOGGER.debug("there is no room on the device for X's other layout, so products will scatter")
            X.other_layout.append(None)
    return X.other_layout[0]
