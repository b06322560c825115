"""Accumulators: aligned, and bounded in number however many threads there are."""

from __future__ import annotations

import ctypes
import math
from collections.abc import Callable

import numpy as np

from cgpu._base.matrix import Matrix
from cgpu.backends._numba import tuning

CACHE_LINE = 64


def aligned_zeros(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    """Zeros that start on a cache line, so that vector loads do not straddle two."""
    return _aligned(np.zeros, shape, dtype)


def aligned_empty(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    return _aligned(np.empty, shape, dtype)


def accumulator(shape: tuple[int, int], dtype: np.dtype) -> tuple[np.ndarray, Callable[[int, int], None]]:
    """An array, and a function that each thread must call to clear its range of rows before it adds to them."""
    if math.prod(shape) * dtype.itemsize > tuning.LARGEST_REUSED:
        return aligned_zeros(shape, dtype), lambda top, bottom: None
    out = aligned_empty(shape, dtype)
    return out, lambda top, bottom: out[top:bottom].view(np.uint8).fill(0)


def _aligned(allocate: Callable[..., np.ndarray], shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    size = math.prod(shape) * dtype.itemsize
    raw = allocate(size + CACHE_LINE, np.uint8)
    return np.ndarray(shape, dtype, raw, -ctypes.addressof(ctypes.c_char.from_buffer(raw.data)) % CACHE_LINE)


def affordable_copies(X: Matrix, accumulator_bytes: int) -> int:
    """How many private accumulators X pays for."""
    return (
        1 + max(X.values.nbytes // tuning.SPARE_FRACTION, min(tuning.SPARE_BYTES, X.values.nbytes)) // accumulator_bytes
    )


def add_up(parts: list[np.ndarray]) -> np.ndarray:
    for part in parts[1:]:
        parts[0] += part
    return parts[0]
