"""SciPy's sparse arrays and matrices, and CuPy's, which have the same attributes."""

from __future__ import annotations

import contextlib
from typing import Any

import numpy as np
import scipy.sparse as sp

from cgpu._base.faults import MalformedSparse, check_structure
from cgpu._base.matrix import Sparse, on_host
from cgpu._base.optional import imported_name
from cgpu._base.types import Array
from cgpu.backends import without_repeats

from .common import Adapted, check_layout


def accepts(X: Any) -> bool:
    is_device_sparse = imported_name("cupyx.scipy.sparse", "issparse")
    return sp.issparse(X) or (is_device_sparse is not None and is_device_sparse(X))


def as_indices(indices: Array) -> Array:
    if indices.dtype.kind not in "iu":
        raise MalformedSparse(f"sparse indices must be integers, not {indices.dtype}; rebuild the matrix")
    if indices.dtype in (np.int32, np.int64) and indices.flags.c_contiguous:
        return indices
    with contextlib.nullcontext() if isinstance(indices, np.ndarray) else indices.device:
        return indices.astype(np.int64)


def _view(X: Any, name: str) -> Sparse:
    if X.ndim == 1:
        X = X.tocoo()
        rows = as_indices(X.coords[0])
        return Sparse("coo", (X.shape[0], 1), X.data, rows, rows * 0)
    if X.format == "bsr":  # SciPy's conversion trusts the pointers
        blocks = (X.shape[0] // X.blocksize[0], X.shape[1] // X.blocksize[1])
        check_structure(Sparse("csr", blocks, X.data, X.indptr, X.indices))
    if X.format not in ("csr", "csc", "coo"):
        X = X.tocoo()
    shape = (int(X.shape[0]), int(X.shape[1]))
    if X.format == "coo":
        if not len(X.data) == len(X.row) == len(X.col):
            raise MalformedSparse(f"{name}'s data, row and col differ in length; rebuild the matrix")
        return Sparse("coo", shape, X.data, as_indices(X.row), as_indices(X.col))
    owners, other = shape if X.format == "csr" else shape[::-1]
    if len(X.indptr) != owners + 1 or len(X.data) != len(X.indices):
        raise MalformedSparse(
            f"{name} needs {owners + 1} pointers and one index per value, but has {len(X.indptr)} pointers, "
            f"{len(X.indices)} indices and {len(X.data)} values; rebuild the matrix"
        )
    # Buffers may run past the last pointer. On a device, reading that pointer would synchronise.
    used = slice(max(0, X.indptr[-1]) if isinstance(X.indptr, np.ndarray) else None)
    view = Sparse("csr", (owners, other), X.data[used], as_indices(X.indptr), as_indices(X.indices[used]))
    return view if X.format == "csr" else view.T


def _repeats_add_up(X: Sparse) -> bool:
    """Whether entries in one cell surely mean their plain sum. Booleans do not, and integers may wrap around."""
    if X.values.dtype.kind not in "biu" or not len(X.values):
        return True
    if X.values.dtype.kind == "b" or not on_host(X):
        return False
    largest, limit = max(int(X.values.max()), -int(X.values.min())), np.iinfo(X.values.dtype).max
    if largest * len(X.values) <= limit:
        return True
    return X.layout != "coo" and largest * int(np.diff(X.pointers).max(initial=0)) <= limit


def with_repeats_settled(X: Sparse) -> Sparse:
    """X such that the plain sum of each cell's entries is what its library's `toarray` gives."""
    return X if _repeats_add_up(X) else without_repeats(X)


def convert(X: Any, name: str) -> Adapted:
    check_layout(X.shape, X.dtype, name)
    return Adapted(with_repeats_settled(_view(X, name)), X.ndim == 1)
