"""`X @ T.T` for dense samples: a block of them is sketched into the cache, and multiplied at once.

Buckets that no feature falls into are left out, which shortens the product where n is not far above B.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from cgpu._base.cache import ENTRIES
from cgpu._base.generator import Hashing, Projection
from cgpu._base.matrix import Dense, spans
from cgpu.backends._blas import serial_blas
from cgpu.backends._numba import tuning
from cgpu.backends._numba.entries.generator import hashed
from cgpu.backends._numba.entries.tables import draw_table
from cgpu.backends._numba.runtime.buffers import aligned_empty
from cgpu.backends._numba.runtime.jit import readonly
from cgpu.backends._numba.runtime.threads import Span, interruptible, run, split, task_count
from cgpu.backends._numba.scatter.samples import write_sketches
from cgpu.backends._numba.simd.lanes import NARROW_LANES


class _Plan(NamedTuple):
    slots: np.ndarray
    signs: np.ndarray
    """Both for each feature."""
    table: np.ndarray
    """The row of Gᵀ for each slot."""


def _plan(T: Projection, S: Hashing, n: int, dtype: np.dtype) -> _Plan:
    def make() -> _Plan:
        slots, signs = hashed(S, np.arange(n), np.ones(n, dtype))
        used, slots = (
            np.unique(slots, return_inverse=True)
            if n < tuning.FEATURES_PER_BUCKET * S.buckets
            else (np.arange(S.buckets), slots)
        )
        table = draw_table(T.gaussian, used.astype(np.int64), dtype)
        return _Plan(readonly(slots, np.dtype(np.int32)), readonly(signs), table)

    size = (min(n, S.buckets) * (T.rows + 1) + 2 * n) * dtype.itemsize
    return ENTRIES.recall((T.identity, n, dtype, _Plan), size, size, make) or make()


def project_samples(X: Dense, T: Projection, deterministic: bool) -> np.ndarray:
    assert T.hashing
    (n, count), dtype, samples = X.shape, X.dtype, X.values.T
    slots, signs, table = _plan(T, T.hashing, n, dtype)
    height = (-(-len(table) // 16) | 1) * 16  # rows a power of two apart would compete in the cache
    step = max(tuning.SHORTEST_SAMPLE_BLOCK, tuning.SAMPLE_BLOCK_BYTES // (height * dtype.itemsize) // 64 * 64)
    out = np.empty((count, T.rows), dtype)

    def project(part: Span) -> None:
        sketches = aligned_empty((min(step, part[1] - part[0]), height), dtype)
        for top, bottom in interruptible(spans(part[1], step, part[0])):
            write_sketches(slots, signs, samples[top:bottom], sketches[: bottom - top])
            with np.errstate(invalid="ignore", over="ignore"):
                np.matmul(sketches[: bottom - top, : len(table)], table, out=out[top:bottom])

    tasks = task_count(count * dtype.itemsize * (0.08 * n + 0.008 * table.size), deterministic)
    with serial_blas():
        run(project, split(count, tasks, NARROW_LANES))
    return out
