"""Lists, buffers, and whatever offers itself to NumPy.

Merely having a length and items is not enough: NumPy would read such an object cell by cell.
"""

from __future__ import annotations

import numbers
from collections.abc import Sequence
from typing import Any

import numpy as np

from .common import NotNumeric, unsupported

_PROTOCOLS = ("__array__", "__array_interface__", "__array_struct__")


def _is_buffer(X: Any) -> bool:
    try:
        memoryview(X)
    except TypeError:
        return False
    return True


def accepts(X: Any) -> bool:
    if isinstance(X, str | bytes):
        return False
    offers_itself = any(hasattr(X, protocol) for protocol in _PROTOCOLS)
    return offers_itself or isinstance(X, Sequence | numbers.Number) or _is_buffer(X)


def _check_rows(rows: Sequence[Any], name: str) -> None:
    """NumPy would drop the masks of the rows, and take a column of dates for numbers."""
    from . import as_matrix

    for kind in set(map(type, rows)):
        if hasattr(kind, "__len__") and not issubclass(kind, Sequence) and kind is not np.ndarray:
            for number, row in enumerate(rows):
                if type(row) is kind and getattr(row, "ndim", None) != 0:
                    as_matrix(row, f"{name}[{number}]")
                elif np.ma.is_masked(row):
                    raise ValueError(f"{name} has masked values, the first at {number}; choose theirs with filled()")


def convert(X: Any, name: str) -> np.ndarray:
    if isinstance(X, list | tuple):
        _check_rows(X, name)
    try:
        return np.asanyarray(X)
    except (ValueError, TypeError, RuntimeError) as error:
        if isinstance(X, Sequence) and isinstance(error, ValueError):
            raise ValueError(f"{name} is not rectangular; give every row the same length") from error
        raise NotNumeric(f"{unsupported(X, name)} ({error})") from error
