"""The arrays of pydata/sparse."""

from __future__ import annotations

from typing import Any

import scipy.sparse as sp

from cgpu._base.optional import is_instance

from .common import check_layout


def accepts(X: Any) -> bool:
    return is_instance(X, "sparse", "SparseArray")


def convert(X: Any, name: str) -> Any:
    check_layout(X.shape, X.dtype, name)
    if X.fill_value != 0:
        raise ValueError(f"{name} has the fill value {X.fill_value}, not 0; subtract it, or call {name}.todense()")
    if X.ndim == 2 and is_instance(X, "sparse", "GCXS"):
        kind = sp.csr_array if tuple(X.compressed_axes) == (0,) else sp.csc_array
        return kind((X.data, X.indices, X.indptr), shape=X.shape)
    X = X.asformat("coo")
    return sp.coo_array((X.data, tuple(X.coords)), shape=X.shape)
