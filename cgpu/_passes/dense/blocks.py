"""Blocks of a few long vectors, in the memory that X's results go to, and their products with small host matrices."""

from __future__ import annotations

import numpy as np

from cgpu._base.matrix import spans, to_host
from cgpu._base.types import Array, HostArray
from cgpu._operators import Gaussian
from cgpu._passes.home import Home, Part, Pass, derived

from .formulas import assign, cast, column_sums, on_device, same

_CONVERTED_AT_ONCE = 2**16  # entries


def like(V: Array, small: Array) -> Array:
    """Return a small array in V's memory and dtype."""
    if on_device(small):
        return cast(small, V.dtype)
    return np.asarray(np.asarray(small, V.dtype), like=V)


def times_small(V: Array, M: HostArray) -> Array:
    return V @ like(V, M)


def overlaps(V: Array, W: Array) -> HostArray:
    """Compute `V.T @ W`."""
    return to_host(V.T @ W)


def gram_in_float64(V: Array) -> HostArray:
    """Compute `V.T @ V`. A V of another dtype is converted a few rows at a time."""
    height = len(V) if V.dtype == np.float64 or on_device(V) else _CONVERTED_AT_ONCE // V.shape[1]
    blocks = (cast(V[top:bottom], np.float64) for top, bottom in spans(len(V), height))
    return sum((overlaps(block, block) for block in blocks), np.zeros((V.shape[1],) * 2))


def sums_of_columns(V: Array) -> Array:
    """Return the sum of each column. NumPy's own sum down short rows is several times slower than BLAS."""
    return column_sums(same, V) if on_device(V) else np.ones(len(V), V.dtype) @ V


def column_dots(V: Array, W: Array) -> Array:
    """Return the inner product of each column of V with the same column of W."""
    return np.einsum("ij,ij->j", V, W) if isinstance(V, np.ndarray) else column_sums(np.multiply, V, W)


def downloaded(*blocks: Array) -> list[HostArray]:
    """Small arrays, on the host. From a device they come in one copy, and so cost one wait."""
    if isinstance(blocks[0], np.ndarray):
        return list(blocks)
    ends = np.cumsum([block.size for block in blocks]).tolist()
    flat = np.empty_like(blocks[0], np.result_type(*(block.dtype for block in blocks)), shape=ends[-1])
    for block, end in zip(blocks, ends, strict=True):
        assign(flat[end - block.size : end].reshape(block.shape), same, block)
    return [run.reshape(block.shape) for run, block in zip(np.split(to_host(flat), ends[:-1]), blocks, strict=True)]


def no_columns(X: Home, length: int, dtype: np.dtype | type) -> Array:
    return X.collect(np.empty((length, 0), dtype))


def random_columns(X: Home, shape: tuple[int, int], dtype: np.dtype, seed: int) -> Array:
    """Standard normals, which are the same in every home."""
    recipe = Gaussian(*shape[::-1], seed, normalize=False)._recipe

    def draw(part: Part) -> Array:
        return part.backend.columns(recipe, shape[0], dtype)

    return derived(X, X.collect(np.zeros((1, 1), dtype))).run(Pass(draw))
