"""Dask arrays and data frames. Their chunks are adapted one by one, on the workers."""

from __future__ import annotations

from typing import Any

import numpy as np

from cgpu._base.chunked import Graph
from cgpu._base.matrix import working_dtype
from cgpu._base.optional import is_instance

from .common import Adapted, check_layout


def accepts(X: Any) -> bool:
    return is_instance(X, "dask.array", "Array") or is_instance(X, "dask.dataframe", "DataFrame", "Series")


def _partition(frame: Any, dtype: np.dtype, name: str) -> Any:
    from . import as_memory

    matrix: Any = as_memory(frame, name)
    return matrix.to_scipy(dtype) if matrix.sparse else matrix.values.astype(dtype, copy=False)


def _from_frame(frame: Any, name: str) -> Any:
    """Counting the rows of the partitions takes a pass."""
    import dask.array

    from . import as_memory

    empty = as_memory(frame._meta, name)
    meta = _partition(frame._meta, empty.dtype, name)
    blocks = [
        dask.array.from_delayed(dask.delayed(_partition)(each, empty.dtype, name), (height, empty.shape[1]), meta=meta)
        for each, height in zip(frame.to_delayed(), frame.map_partitions(len).compute(), strict=True)
    ]
    return dask.array.concatenate(blocks)


def _refuse_query_planning(name: str) -> None:
    """Its arrays lack much of the usual interface, such as `blocks`."""
    import dask.config

    if dask.config.get("array.query-planning", None):
        raise ValueError(
            f"{name} is a Dask collection, and cgpu does not support Dask's experimental setting array.query-planning; "
            "set it to False before dask.array is imported"
        )


def convert(X: Any, name: str) -> Adapted:
    _refuse_query_planning(name)
    vector = X.ndim == 1
    if not is_instance(X, "dask.array", "Array"):
        X = _from_frame(X, name)
    check_layout(X.shape, X.dtype, name)
    if np.isnan(X.shape).any():
        raise ValueError(f"the sizes of {name}'s chunks are unknown; call {name}.compute_chunk_sizes() first")
    X = X[:, None] if X.ndim == 1 else X
    sparse, on_host = hasattr(X._meta, "nnz"), not type(X._meta).__module__.startswith("cupy")
    return Adapted(Graph(shape=X.shape, dtype=working_dtype(X.dtype), sparse=sparse, on_host=on_host, array=X), vector)
