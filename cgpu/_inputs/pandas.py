"""pandas frames and series, and those of libraries that copy its interface."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.sparse as sp

from .common import NUMERIC_KINDS, refused_column


def accepts(X: Any) -> bool:
    return hasattr(X, "iloc") and hasattr(X, "to_numpy")


def _check_columns(table: Any, name: str) -> list[Any]:
    """The dtype of each column. Columns of objects are left to be checked cell by cell."""
    dtypes = list(table.dtypes.items()) if table.ndim == 2 else [(table.name, table.dtype)]
    for label, dtype in dtypes:
        if dtype.kind not in NUMERIC_KINDS and dtype != np.dtype(object):
            raise refused_column(name, label, dtype, dtype.kind in "mM" or hasattr(dtype, "freq"))
    return [dtype for _, dtype in dtypes]


def _is_sparse(dtype: Any) -> bool:
    """pandas fills sparse floats with NaN by default; only zeros may be left out."""
    return hasattr(dtype, "subtype") and dtype.kind in NUMERIC_KINDS and dtype.fill_value == 0


def _stored_entries(column: Any, dtype: type) -> tuple[np.ndarray, np.ndarray]:
    if _is_sparse(column.dtype):
        return column.array.sp_values.astype(dtype), column.array.sp_index.to_int_index().indices
    values = column.to_numpy(dtype, na_value=np.nan)
    return values[rows := np.flatnonzero(values)], rows


def _as_csc(table: Any, dtype: type) -> Any:
    values, rows = zip(*(_stored_entries(column, dtype) for _, column in table.items()), strict=True)
    pointers = np.cumsum([0, *map(len, rows)])
    return sp.csc_array((np.concatenate(values), np.concatenate(rows), pointers), shape=table.shape)


def _holds_categories_of_numbers(dtype: Any) -> bool:
    return getattr(dtype, "categories", None) is not None and dtype.categories.dtype.kind in "biuf"


def _with_plain_numbers(table: Any) -> Any:
    """Replace each categorical column whose categories are numbers by its values."""
    if table.ndim == 1:
        return table.astype(float) if _holds_categories_of_numbers(table.dtype) else table
    labels = [label for label, dtype in table.dtypes.items() if _holds_categories_of_numbers(dtype)]
    return table.astype(dict.fromkeys(labels, float)) if labels else table


def convert(table: Any, name: str) -> Any:
    table = _with_plain_numbers(table)
    dtypes = _check_columns(table, name)
    kinds = {dtype.kind for dtype in dtypes}
    if "O" in kinds or (len(kinds) == 1 and all(isinstance(dtype, np.dtype) for dtype in dtypes)):
        return table.to_numpy()
    dtype = np.complex128 if "c" in kinds else np.float64
    # A dense column takes half as much again in a sparse matrix.
    if table.ndim == 2 and 3 * sum(map(_is_sparse, dtypes)) > len(dtypes):
        return _as_csc(table, dtype)
    return table.to_numpy(dtype, na_value=np.nan)
