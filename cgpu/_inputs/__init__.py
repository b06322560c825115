"""The one place that asks what X is.

An adapter is a module with `accepts(X)` and `convert(X, name)`. It gives either the finished `Adapted`, or
something that another adapter accepts, such as the array inside a data frame. None imports its library.
One whose library names rows and columns, in other ways than a data frame does, also has `names(X)`.
"""

from __future__ import annotations

import importlib
from typing import Any

import numpy as np

from cgpu._base.chunked import Chunked
from cgpu._base.matrix import Dense, Matrix, Sparse, to_host

from . import arrow, dask, dlpack, numpy
from .common import Adapted, Names, NotNumeric, unsupported

# The first that accepts X converts it, so libraries come before the protocols that they also speak.
_ADAPTERS = [
    importlib.import_module(f".{name}", __name__)
    for name in (
        "numpy",
        "scipy",
        "torch",
        "own",
        "dataset",
        "dask",
        "xarray",
        "anndata",
        "pydata_sparse",
        "stored",
        "pandas",
        "polars",
        "arrow",
        "cupy",
        "dlpack",
        "sequences",
    )
]


def as_matrix(X: Any, name: str = "X") -> Adapted:
    """A view of X where that is possible, and whether X was a vector, which becomes one column."""
    if type(X) is np.ndarray:  # by far the most usual, and it may be tiny
        return numpy.convert(X, name)
    if isinstance(X, Dense | Sparse | Chunked):
        return Adapted(X, vector=False)
    while not isinstance(X, Adapted):
        for adapter in _ADAPTERS:
            if adapter.accepts(X):
                X = adapter.convert(X, name)
                break
        else:
            raise unsupported(X, name)
    return X


def as_memory(X: Any, name: str) -> Matrix:
    """A view of an X that must be in one memory, such as a chunk."""
    if isinstance(matrix := as_matrix(X, name).matrix, Chunked):
        raise NotNumeric(f"{name} must be in memory, not a {type(X).__name__}; compute or load it first")
    return matrix


def as_host_vector(values: Any, name: str) -> np.ndarray:
    """Real numbers, one for each of some things, in float64."""
    matrix, vector = as_matrix(values, name)
    if isinstance(matrix, Chunked) and vector:
        matrix = as_memory(np.asanyarray(values), name)
    if not (vector and isinstance(matrix, Dense)) or matrix.dtype.kind == "c":
        raise ValueError(f"{name} must be a dense, real vector, not {matrix.dtype} of shape {matrix.shape}; convert it")
    return to_host(matrix.values)[:, 0].astype(np.float64)


def as_labels(labels: Any, name: str) -> np.ndarray:
    """A host array of any dtype, text included."""
    numpy.refuse_masked(labels, name)
    if dlpack.accepts(labels) and not arrow.accepts(labels):
        return np.asarray(to_host(dlpack.convert(labels, name)))
    return np.asarray(labels)


def names_of(X: Any) -> Names | None:
    """The names that X's adapter finds in it. Those of a data frame are left to scikit-learn; see `feature_table`."""
    adapter = next((each for each in _ADAPTERS if each.accepts(X)), None)
    return adapter.names(X) if adapter and hasattr(adapter, "names") else None


def feature_table(X: Any) -> Any | None:
    """X, or a frame in memory with the same columns, if X names its columns."""
    if not (hasattr(X, "columns") and hasattr(X, "shape")):
        return None
    return X._meta if dask.accepts(X) else X
