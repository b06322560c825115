"""`X.T @ (b - X @ x)` in one pass: rows are used a second time while they are still in cache.

Each batch of rows has its own subtotal. Near a solution the terms cancel, and the rounding of one long running
sum would limit the accuracy of least squares.
"""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np

from cgpu._base.faults import MalformedSparse
from cgpu._base.matrix import Dense, Matrix
from cgpu.backends._numba import tuning
from cgpu.backends._numba.runtime.buffers import add_up
from cgpu.backends._numba.runtime.jit import flat_lines, helper, readonly, summing_kernel, u64
from cgpu.backends._numba.runtime.threads import Span, run, split, task_count
from cgpu.backends._numba.simd.lanes import prefetch


@summing_kernel
def _dense_rows(
    values: Any, pitch: int, top: int, bottom: int, batch: int, x: Any, b: Any, work: Any, out: Any
) -> bool:
    """`x` is (sides, d), and `b` is (sides, n) or empty. The last column of `out` takes the squared residuals."""
    d = x.shape[1]
    for start in range(top, bottom, batch):
        for side in range(len(x)):
            own = x[side]
            for i in range(start, min(start + batch, bottom)):
                fitted = 0.0
                for j in range(0, d, 8):
                    prefetch(values, i * pitch + j + 512)
                for j in range(d):
                    fitted += values[u64(i * pitch + j)] * own[u64(j)]
                residual = (b[side, u64(i)] if len(b) else 0.0) - fitted
                for j in range(d):
                    work[u64(j)] += values[u64(i * pitch + j)] * residual
                work[d] += residual * residual
            _move(work, out[side])
    return True


@summing_kernel
def _sparse_rows(
    values: Any, pointers: Any, columns: Any, top: int, bottom: int, batch: int, x: Any, b: Any, work: Any, out: Any
) -> bool:
    d = x.shape[1]
    for start in range(top, bottom, batch):
        for side in range(len(x)):
            own, total = x[side], 0.0
            for i in range(start, min(start + batch, bottom)):
                residual = b[side, u64(i)] if len(b) else 0.0
                for k in range(pointers[u64(i)], pointers[u64(i + 1)]):
                    if u64(columns[u64(k)] + 0) >= u64(d):
                        return False
                    residual -= values[u64(k)] * own[u64(columns[u64(k)])]
                for k in range(pointers[u64(i)], pointers[u64(i + 1)]):
                    work[u64(columns[u64(k)])] += values[u64(k)] * residual
                total += residual * residual
            work[d] = total
            _move(work, out[side])
    return True


@helper
def _move(subtotal: Any, total: Any) -> None:
    for j in range(len(subtotal)):
        total[j] += subtotal[j]
        subtotal[j] = 0


def by_rows(X: Matrix, x: np.ndarray, b: np.ndarray | None, deterministic: bool) -> tuple[np.ndarray, np.ndarray]:
    (n, d), sides = X.shape, (readonly(x.T), readonly(np.empty((0, 0)) if b is None else b.T))
    if isinstance(X, Dense):
        add_rows = partial(_dense_rows, *flat_lines(X.values, X.dtype))
    else:
        add_rows = partial(_sparse_rows, *map(readonly, (X.values, X.rows, X.columns)))
    batch = max(1, n * max(tuning.SUBTOTAL_ENTRIES, 16 * d) // max(n, X.values.size))

    def add(part: Span) -> np.ndarray:
        if not add_rows(*part, batch, *sides, np.zeros(d + 1), out := np.zeros((x.shape[1], d + 1))):
            raise MalformedSparse
        return out

    total = add_up(run(add, split(n, task_count(X.values.size * x.shape[1], deterministic))))
    return total[:, :d].T, total[:, d]
