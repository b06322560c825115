"""What the adapters share: their result, and their refusals."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from cgpu._base.chunked import Chunked, Graph
from cgpu._base.matrix import Dense, Matrix
from cgpu._base.types import Array

NUMERIC_KINDS = "biufc"


class Adapted(NamedTuple):
    matrix: Matrix | Chunked
    vector: bool


class Names(NamedTuple):
    """What a matrix calls its rows and its columns. Either may be None."""

    rows: Callable[[], Any]
    """Gives them when they are wanted, which is seldom."""
    columns: Any


class NotNumeric(TypeError, ValueError):
    """Input that holds no numbers. It is also a ValueError, which is what users of scikit-learn catch."""


def unsupported(X: Any, name: str) -> NotNumeric:
    kind = type(X)
    found = kind.__name__ if kind.__module__ == "builtins" else f"{kind.__module__}.{kind.__name__}"
    is_path = isinstance(X, str) or hasattr(X, "__fspath__")
    mend = (
        "read a file with cgpu.load(path) or cgpu.scan(path)"
        if is_path
        else "convert it to a NumPy, SciPy or CuPy array"
    )
    return NotNumeric(f"{name} must be a matrix of numbers, not {found}; {mend}")


def refused_column(name: str, label: Any, dtype: Any, is_time: bool) -> NotNumeric:
    holds = "dates or times" if is_time else "text or other non-numbers"
    where = name if label is None else f"{name}'s column {label!r}"
    return NotNumeric(f"{where} holds {holds} ({dtype}); drop it, or encode it as numbers")


def check_layout(shape: tuple[int, ...], dtype: np.dtype, name: str) -> None:
    if dtype.kind not in NUMERIC_KINDS and dtype.name != "bfloat16":
        found = "text" if dtype.kind in "UST" else f"dates or times ({dtype})" if dtype.kind in "mM" else dtype
        raise NotNumeric(f"{name} must hold numbers, not {found}; convert it to a numeric array")
    if len(shape) not in (1, 2):
        raise ValueError(f"{name} must be a matrix or a vector, but has shape {shape}; reshape it")


def dense(array: Array, name: str) -> Adapted:
    check_layout(array.shape, array.dtype, name)
    return Adapted(Dense(array[:, None]), vector=True) if array.ndim == 1 else Adapted(Dense(array), vector=False)


def contents(array: Any, name: str) -> Adapted:
    """Adapt an array that another library wraps. A Dask array inside is never gathered, but its products are."""
    from . import as_matrix

    matrix, vector = as_matrix(array, name)
    return Adapted(replace(matrix, lazy=False) if isinstance(matrix, Graph) else matrix, vector)
