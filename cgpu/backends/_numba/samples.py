"""`X @ T.T` for dense samples: a block of them is sketched into the cache, and multiplied at once.

Buckets that no feature falls into are left out, which shortens the product where n is not far above B.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ..._base.cache import ENTRIES
from ..._base.generator import Hashing, Projection
from ..._base.matrix import Dense, spans
from .buffers import aligned_empty, aligned_zeros
from .dense_kernels import scatter_samples
from .generator import hashed
from .jit import flat_lines, frozen, readable_in_place
from .lanes import NARROW_LANES
from .tables import draw_table
from .threads import Range, run, serial_blas, split, task_count

_FEWEST_SAMPLES = 64
_MOST_FEATURES = 2**20
_LARGEST_TABLE = 2**25  # in entries
_LEAST_SAVED = 24  # multiply-adds for each entry of X, to repay scattering it
_LEAST_SAVED_IN_ALL = 2**25  # to repay starting our threads rather than those of BLAS
_BLOCK_BYTES = 2**21
_SHORTEST_BLOCK = 256  # BLAS copies the table for each block


class _Plan(NamedTuple):
    slots: np.ndarray
    signs: np.ndarray
    """Both for each feature."""
    table: np.ndarray
    """The row of Gᵀ for each slot."""


def suits(T: Projection, X: Dense) -> bool:
    n, samples = X.values.shape
    if samples < _FEWEST_SAMPLES or not T.hashing or T.layers > 1 or X.row_major or n > _MOST_FEATURES:
        return False
    occupied = -T.hashing.buckets * math.expm1(-n / T.hashing.buckets)
    saved = T.rows * (n - occupied)
    pays = n > 4 * occupied or (saved > _LEAST_SAVED * n and saved * samples > _LEAST_SAVED_IN_ALL)
    return pays and T.rows * occupied <= _LARGEST_TABLE


def _plan(T: Projection, S: Hashing, n: int, dtype: np.dtype) -> _Plan:
    def make() -> _Plan:
        slots, signs = hashed(S, np.arange(n), np.ones(n, dtype))
        used, slots = (
            np.unique(slots, return_inverse=True) if n < 4 * S.buckets else (np.arange(S.buckets), slots)
        )
        table = draw_table(T.gaussian, used.astype(np.int64), dtype)
        return _Plan(frozen(slots, np.dtype(np.int32)), frozen(signs), table)

    size = (min(n, S.buckets) * (T.rows + 1) + 2 * n) * dtype.itemsize
    return ENTRIES.recall((T.identity, n, dtype, _Plan), size, size, make) or make()


def project_samples(T: Projection, X: Dense, deterministic: bool) -> np.ndarray:
    assert T.hashing
    (n, count), dtype, samples = X.shape, X.dtype, X.values.T
    slots, signs, table = _plan(T, T.hashing, n, dtype)
    height = (-(-len(table) // 16) | 1) * 16  # rows a power of two apart would compete in the cache
    step = max(_SHORTEST_BLOCK, _BLOCK_BYTES // (height * dtype.itemsize) // 64 * 64)
    at_once = step if readable_in_place(samples, dtype) else NARROW_LANES * max(1, 2**13 // n)
    out = np.empty((count, T.rows), dtype)

    def project(part: Range) -> None:
        sketches = aligned_empty((min(step, part[1] - part[0]), height), dtype)
        sums = aligned_zeros((height * NARROW_LANES,), dtype)
        for top, bottom in spans(part[1], step, part[0]):
            for first, last in spans(bottom, at_once, top):
                source = *flat_lines(samples[first:last], dtype), last - first
                scatter_samples(slots, signs, *source, sums, sketches[first - top :].ravel(), height)
            with np.errstate(invalid="ignore", over="ignore"):
                np.matmul(sketches[: bottom - top, : len(table)], table, out=out[top:bottom])

    tasks = task_count(count * dtype.itemsize * (0.08 * n + 0.008 * table.size), deterministic)
    with serial_blas():
        run(project, split(count, tasks, NARROW_LANES))
    return out
