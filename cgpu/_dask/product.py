"""An operator times a Dask array, lazily. Only the operator's few integers go out to each worker."""

from __future__ import annotations

import functools
from typing import Any

import numpy as np

from .._inputs import as_matrix
from .._operators import Sketch
from ..backends import _cuda
from ..backends._faults import located
from ..backends._matrix import Array, on_host, working_dtype
from .arrays import FAN_IN, check_array, starts


def _sketch_chunk(
    chunk: Any, top: np.ndarray, left: np.ndarray, T: Sketch, axis: int, options: dict[str, Any]
) -> Array:
    matrix, origin = as_matrix(chunk)[0], (int(top[0]), int(left[0]))
    with located(matrix, "X", origin):
        return T[:, origin[axis] : origin[axis] + matrix.shape[axis]].apply(matrix, axis, **options)[None]


def lazy_product(T: Sketch, X: Any, axis: int, **options: Any) -> Any:
    """`T.apply(X, axis)` as a Dask array, chunked as X is along its other axis."""
    import dask.array as da

    check_array(X, (1, 2))
    if X.ndim == 1:
        return lazy_product(T, X[:, None], 0, **options)[:, 0]
    T._check_shape(X.shape, axis)
    meta = np.empty((0, 0, 0), working_dtype(X.dtype))
    if not on_host(as_matrix(X._meta)[0]):
        meta = _cuda.to_device(meta)
    tops, lefts = (da.from_array(np.array(starts(chunks)), chunks=1) for chunks in X.chunks)
    summed, indices = ("j", "jim") if axis else ("i", "imj")
    partials = da.blockwise(
        functools.partial(_sketch_chunk, T=T, axis=axis, options=options), indices, X, "ij", tops, "i", lefts, "j",
        new_axes={"m": T.shape[0]}, adjust_chunks={summed: 1, "ij"[1 - axis]: X.chunks[1 - axis]},
        align_arrays=False, meta=meta, token="sketch",
    )  # fmt: skip
    return partials.sum(axis=0, split_every=FAN_IN)
