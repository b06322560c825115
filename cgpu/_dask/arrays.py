"""Recognises and checks Dask arrays, without importing Dask."""

from __future__ import annotations

import itertools
from typing import Any

import numpy as np

from .._optional import imported_name

FAN_IN = 4  # of the tree that adds up partial results


def is_dask_array(X: Any) -> bool:
    return isinstance(X, imported_name("dask.array", "Array") or ())


def check_array(X: Any, dimensions: tuple[int, ...]) -> None:
    if X.ndim not in dimensions:
        raise ValueError(f"X must be a matrix, but has shape {X.shape}; reshape it")
    if X.dtype.kind not in "biufc":
        raise TypeError(f"X must hold numbers, not {X.dtype}; convert it with astype(float)")
    if np.isnan(X.shape).any():
        raise ValueError("the sizes of X's chunks are unknown; call X.compute_chunk_sizes() first")


def starts(chunks: tuple[int, ...]) -> list[int]:
    return [0, *itertools.accumulate(chunks[:-1])]
