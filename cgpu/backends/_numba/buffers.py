"""Accumulators: aligned, and bounded in number however many threads there are."""

from __future__ import annotations

import math

import numpy as np

from .._matrix import Matrix

_CACHE_LINE = 64


def aligned_zeros(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    """Zeros that start on a cache line, so that vector loads do not straddle two."""
    size = math.prod(shape) * dtype.itemsize
    raw = np.zeros(size + _CACHE_LINE, np.uint8)
    skip = -raw.ctypes.data % _CACHE_LINE
    return raw[skip : skip + size].view(dtype).reshape(shape)


def affordable_copies(X: Matrix, accumulator_bytes: int) -> int:
    """How many private accumulators X pays for: the spare ones take a sixteenth of its size, or 4 MB."""
    return 1 + max(X.values.nbytes // 16, min(2**22, X.values.nbytes)) // accumulator_bytes


def add_up(parts: list[np.ndarray]) -> np.ndarray:
    for part in parts[1:]:
        parts[0] += part
    return parts[0]
