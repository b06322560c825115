"""What the scatter kernels do to a batch of rows or entries first: hash it, in loops that vectorise.

`layers` comes from `layer_table`, and `scratch` from `new_scratch`.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from cgpu.backends._numba.runtime.jit import helper, u64

from .generator import bucket_of, index_words, range_words, signed

BATCH = 512


def new_scratch(dtype: np.dtype, size: int = BATCH) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Room for a batch's buckets, its weights, and two lists of positions."""
    return np.empty(size, np.int64), np.empty(size, dtype), np.empty(2 * BATCH, np.int64)


@helper
def hash_range(layers: Any, layer: int, start: int, count: int, weight: Any, scratch: Any) -> None:
    key, first, size = layers[3 * layer], layers[3 * layer + 1], layers[3 * layer + 2]
    buckets, weights, _ = scratch
    range_words(key, start, count, buckets)
    for k in range(count):
        bits = u64(buckets[u64(k)])
        buckets[u64(k)] = first + bucket_of(bits, size)
        weights[u64(k)] = signed(bits, weight)


@helper
def hash_rows(layers: Any, layer: int, rows: Any, values: Any, weight: Any, scratch: Any) -> None:
    key, first, size = layers[3 * layer], layers[3 * layer + 1], layers[3 * layer + 2]
    buckets, weights, _ = scratch
    index_words(key, rows, buckets)
    for k in range(len(rows)):
        bits = u64(buckets[k])
        buckets[k] = first + bucket_of(bits, size)
        weights[k] = signed(bits, values[k] * weight)


@helper
def select(count: int, low: int, high: int, scratch: Any) -> int:
    """List the members of the batch whose buckets are ours, without a branch to mispredict."""
    buckets, _, members = scratch
    chosen = 0
    for k in range(count):
        members[u64(chosen)] = k
        chosen += u64(buckets[u64(k)] - low) < u64(high - low)
    return chosen
