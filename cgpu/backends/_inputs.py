"""Turns whatever a user passes into a `Dense` or a `Sparse`, without copying where that is possible."""

from __future__ import annotations

import contextlib
import numbers
from typing import Any

import numpy as np
import scipy.sparse as sp

from .._optional import imported_name
from . import _cuda
from ._faults import MalformedSparse, check_structure
from ._matrix import Array, Dense, Matrix, Sparse

_NUMERIC_KINDS = "biufc"
_DLPACK_CUDA = (2, 13)  # device memory and managed memory


def _is_sparse(X: Any) -> bool:
    is_device_sparse = imported_name("cupyx.scipy.sparse", "issparse")
    return sp.issparse(X) or (is_device_sparse is not None and is_device_sparse(X))


def is_on_device(X: Any) -> bool:
    if _is_sparse(X):
        return not sp.issparse(X)
    return hasattr(X, "__dlpack_device__") and X.__dlpack_device__()[0] in _DLPACK_CUDA


def as_matrix(X: Any, name: str = "X") -> tuple[Matrix, bool]:
    """A view of X, and whether X was a vector, which becomes one column."""
    if isinstance(X, Dense | Sparse):
        return X, False
    if not _is_sparse(X):
        X = _as_array(X, name)
    if X.ndim not in (1, 2):
        raise ValueError(f"{name} must be a matrix or a vector, but has shape {X.shape}; reshape it")
    vector = X.ndim == 1
    if not hasattr(X, "format"):
        return Dense(X[:, None] if vector else X), vector
    if vector:
        X = X.tocoo()
        rows = _as_indices(X.coords[0])
        return Sparse("coo", (X.shape[0], 1), X.data, rows, rows * 0), True
    return _as_sparse(X, name), False


def _as_sparse(X: Any, name: str) -> Sparse:
    if X.format == "bsr":  # SciPy's conversion trusts the pointers
        blocks = (X.shape[0] // X.blocksize[0], X.shape[1] // X.blocksize[1])
        check_structure(Sparse("csr", blocks, X.data, X.indptr, X.indices))
    if X.format not in ("csr", "csc", "coo"):
        X = X.tocoo()
    if X.data.dtype.kind not in _NUMERIC_KINDS:
        raise TypeError(f"{name} must hold numbers, not {X.data.dtype}; convert it with astype(float)")
    shape = (int(X.shape[0]), int(X.shape[1]))
    if X.format == "coo":
        if not len(X.data) == len(X.row) == len(X.col):
            raise MalformedSparse(f"{name}'s data, row and col differ in length; rebuild the matrix")
        return Sparse("coo", shape, X.data, _as_indices(X.row), _as_indices(X.col))
    owners, other = shape if X.format == "csr" else shape[::-1]
    if len(X.indptr) != owners + 1 or len(X.data) != len(X.indices):
        raise MalformedSparse(
            f"{name} needs {owners + 1} pointers and one index per value, but has {len(X.indptr)} pointers, "
            f"{len(X.indices)} indices and {len(X.data)} values; rebuild the matrix"
        )
    # Buffers may run past the last pointer. On a device, reading that pointer would synchronise.
    used = slice(max(0, X.indptr[-1]) if isinstance(X.indptr, np.ndarray) else None)
    view = Sparse("csr", (owners, other), X.data[used], _as_indices(X.indptr), _as_indices(X.indices[used]))
    return view if X.format == "csr" else view.T


def _as_indices(indices: Array) -> Array:
    if indices.dtype.kind not in "iu":
        raise MalformedSparse(f"sparse indices must be integers, not {indices.dtype}; rebuild the matrix")
    if indices.dtype in (np.int32, np.int64) and indices.flags.c_contiguous:
        return indices
    with contextlib.nullcontext() if isinstance(indices, np.ndarray) else indices.device:
        return indices.astype(np.int64)


def _as_array(X: Any, name: str) -> Array:
    if isinstance(X, np.ma.MaskedArray) and np.ma.is_masked(X):
        first = tuple(np.argwhere(np.ma.getmaskarray(X))[0].tolist())
        raise ValueError(
            f"{name} has masked values, the first at {first}; choose theirs with {name}.filled()"
        )
    if isinstance(X, list | tuple) and any(np.ma.is_masked(row) for row in X):
        raise ValueError(f"{name} has masked values; choose theirs with filled()")
    if hasattr(X, "__dlpack_device__") and not isinstance(X, np.ndarray):
        if isinstance(X, imported_name("cupy", "ndarray") or ()):
            return X
        if is_on_device(X):
            return _cuda.from_dlpack(X)
        if not hasattr(X, "__array__"):
            return np.from_dlpack(X)
    if hasattr(X, "iloc"):
        return _from_pandas(X, name)
    try:
        array = np.asarray(X)
    except ValueError as error:
        raise ValueError(f"{name} is not rectangular; give every row the same length") from error
    if array.dtype.kind in _NUMERIC_KINDS:
        return array
    if array.dtype.kind == "O" and array.ndim:
        return _from_objects(array, name)
    found = "text" if array.dtype.kind in "UST" else array.dtype if array.ndim else type(X).__name__
    mend = "read a file with cgpu.load(path)" if isinstance(X, str) else "convert it to a numeric array"
    raise TypeError(f"{name} must hold numbers, not {found}; {mend}")


def _from_objects(array: np.ndarray, name: str) -> np.ndarray:
    dtype: type = np.float64
    for where, value in np.ndenumerate(array):
        if not isinstance(value, numbers.Number | np.bool_):
            found = f"the text {value!r}" if isinstance(value, str | bytes) else repr(value)
            raise TypeError(f"{name} must hold numbers, but has {found} at {where}; remove or convert it")
        if isinstance(value, complex | np.complexfloating):
            dtype = np.complex128
    return array.astype(dtype)


def _from_pandas(table: Any, name: str) -> np.ndarray:
    dtypes = list(table.dtypes.items()) if table.ndim == 2 else [(table.name, table.dtype)]
    for label, dtype in dtypes:
        if dtype.kind not in _NUMERIC_KINDS and dtype != np.dtype(object):
            raise TypeError(
                f"{name}'s column {label!r} holds text or other non-numbers ({dtype}); drop or encode it"
            )
    kinds = {dtype.kind for _, dtype in dtypes}
    if "O" in kinds:
        return _from_objects(table.to_numpy(), name)
    if len(kinds) == 1 and all(isinstance(dtype, np.dtype) for _, dtype in dtypes):
        return table.to_numpy()
    return table.to_numpy(np.complex128 if "c" in kinds else np.float64, na_value=np.nan)
