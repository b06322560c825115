"""A sparse matrix on a device in both compressed layouts, so that products gather whichever way they go."""

from __future__ import annotations

import cupy
import numpy as np

from cgpu._base.faults import check_structure
from cgpu._base.matrix import Sparse
from cgpu._base.notes import LOGGER
from cgpu.backends._cuda.runtime.launch import blocks_for, index_buffers, launch, sparse_buffers

from .sorting import sorted_by_rows

_VERDICT = np.dtype([("used", np.int64), ("is_broken", bool), ("may_repeat", bool)], align=True)


def checked(X: Sparse) -> tuple[int, bool]:
    """How many of its values X uses, and whether entries may repeat. It raises as `check_structure` does."""
    if X.layout == "coo":
        check_structure(X)
        return len(X.values), True
    (major, minor), verdict = index_buffers(X), cupy.zeros(_VERDICT.itemsize, np.uint8)
    sizes = *(X.shape if X.layout == "csr" else X.T.shape), len(X.values)
    launch("check_indices", (major.dtype,), blocks_for(max(len(major), sizes[2])), major, minor, *sizes, verdict)
    used, is_broken, may_repeat = verdict.get().view(_VERDICT)[0].tolist()
    if is_broken:
        check_structure(X)
    return used, may_repeat


def for_many_passes(X: Sparse) -> Sparse:
    """X checked, compressed, with values that kernels read as they are, and with leave to keep its other layout."""
    used = checked(X)[0]
    if not used or max(X.shape) > 4 * used:  # pointers would outweigh it
        return X
    try:
        ready = sorted_by_rows(X) if X.layout == "coo" else X if X.layout == "csr" else X.T
        values, pointers, columns = sparse_buffers(ready, X.dtype)
    except MemoryError:
        return X
    ready = Sparse("csr", ready.shape, values[:used], pointers, columns[:used], X.precise)
    ready.other_layout = []
    return ready.T if X.layout == "csc" else ready


def as_csr(X: Sparse) -> Sparse | None:
    """X if it is a CSR, or else the copy that it keeps. None if it may keep none, or there is no room for one."""
    if X.layout == "csr" or X.other_layout is None:
        return X if X.layout == "csr" else None
    if not X.other_layout:
        try:
            X.other_layout.append(sorted_by_rows(X))
        except MemoryError:
            LOGGER.debug("there is no room on the device for X's other layout, so products will scatter")
            X.other_layout.append(None)
    return X.other_layout[0]
