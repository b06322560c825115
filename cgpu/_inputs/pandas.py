"""pandas frames and series, and those of libraries that copy its interface."""

from __future__ import annotations

from typing import Any

import numpy as np

from .common import NUMERIC_KINDS, refused_column


def accepts(X: Any) -> bool:
    return hasattr(X, "iloc") and hasattr(X, "to_numpy")


def check_columns(table: Any, name: str) -> list[Any]:
    """The dtype of each column. Columns of objects are left to be checked cell by cell."""
    dtypes = list(table.dtypes.items()) if table.ndim == 2 else [(table.name, table.dtype)]
    for label, dtype in dtypes:
        if dtype.kind not in NUMERIC_KINDS and dtype != np.dtype(object):
            raise refused_column(name, label, dtype, dtype.kind in "mM" or hasattr(dtype, "freq"))
    return [dtype for _, dtype in dtypes]


def convert(table: Any, name: str) -> Any:
    dtypes = check_columns(table, name)
    kinds = {dtype.kind for dtype in dtypes}
    if "O" in kinds or (len(kinds) == 1 and all(isinstance(dtype, np.dtype) for dtype in dtypes)):
        return table.to_numpy()
    return table.to_numpy(np.complex128 if "c" in kinds else np.float64, na_value=np.nan)
