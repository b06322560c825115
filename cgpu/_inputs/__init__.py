"""The one place that asks what X is.

An adapter is a module with `accepts(X)` and `convert(X, name)`. It gives either the finished `Adapted`, or
something that another adapter accepts, such as the array inside a data frame. None imports its library.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from ..backends._matrix import Dense, Sparse, to_host
from . import arrow, cupy, dlpack, numpy, pandas, polars, scipy, sequences
from .common import Adapted, unsupported

# The first that accepts X converts it, so libraries come before the protocols that they also speak.
ADAPTERS: tuple[Any, ...] = (
    numpy,
    scipy,
    cupy,
    pandas,
    polars,
    arrow,
    dlpack,
    sequences,
)


def as_matrix(X: Any, name: str = "X") -> Adapted:
    """A view of X where that is possible, and whether X was a vector, which becomes one column."""
    if isinstance(X, Dense | Sparse):
        return Adapted(X, False)
    while not isinstance(X, Adapted):
        for adapter in ADAPTERS:
            if adapter.accepts(X):
                X = adapter.convert(X, name)
                break
        else:
            raise unsupported(X, name)
    return X


def as_host_vector(values: Any, name: str) -> np.ndarray:
    """Real numbers, one for each of some things, in float64."""
    matrix, vector = as_matrix(values, name)
    if not (vector and isinstance(matrix, Dense)) or matrix.dtype.kind == "c":
        raise ValueError(
            f"{name} must be a dense, real vector, not {matrix.dtype} of shape {matrix.shape}; convert it"
        )
    return to_host(matrix.values)[:, 0].astype(np.float64)


def as_labels(labels: Any, name: str) -> np.ndarray:
    """A host array of any dtype, text included."""
    numpy.refuse_masked(labels, name)
    if dlpack.accepts(labels) and not arrow.accepts(labels):
        return np.asarray(to_host(dlpack.convert(labels, name)))
    return np.asarray(labels)
