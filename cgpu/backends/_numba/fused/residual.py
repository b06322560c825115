"""`X.T @ (b - X @ x)` in one pass: rows are used a second time while they are still in cache.

Each batch of rows has its own subtotal. Near a solution the terms cancel, and the rounding of one long running
sum would limit the accuracy of least squares.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from cgpu._base.faults import MalformedSparse
from cgpu._base.matrix import Dense, Matrix
from cgpu.backends._numba.runtime.buffers import add_up
from cgpu.backends._numba.runtime.jit import flat_lines, readable_in_place, readonly, summing_kernel, u64
from cgpu.backends._numba.runtime.threads import Span, run, split, task_count
from cgpu.backends._numba.simd.lanes import prefetch

_MOST_SIDES = 4  # beyond this, two matrix products do better
_BATCH_ENTRIES = 2**14


@summing_kernel
def _by_rows(values: Any, pitch: int, top: int, bottom: int, x: Any, residuals: Any, out: Any) -> None:
    for i in range(top, bottom):
        fitted = 0.0
        for j in range(0, len(x), 8):
            prefetch(values, i * pitch + j + 512)
        for j in range(len(x)):
            fitted += values[u64(i * pitch + j)] * x[j]
        residual = residuals[u64(i - top)] = residuals[u64(i - top)] - fitted
        for j in range(len(x)):
            out[j] += values[u64(i * pitch + j)] * residual


@summing_kernel
def _by_columns(values: Any, pitch: int, top: int, bottom: int, x: Any, residuals: Any, out: Any) -> None:
    for j in range(len(x)):
        weight = x[j]
        for i in range(bottom - top):
            residuals[u64(i)] -= values[u64(j * pitch + top + i)] * weight
    for j in range(len(x)):
        total = 0.0
        for i in range(bottom - top):
            total += values[u64(j * pitch + top + i)] * residuals[u64(i)]
        out[j] = total


@summing_kernel
def _by_sparse_rows(values: Any, structure: Any, top: int, bottom: int, x: Any, residuals: Any, out: Any) -> bool:
    pointers, columns = structure
    for i in range(top, bottom):
        residual = residuals[u64(i - top)]
        for k in range(pointers[u64(i)], pointers[u64(i + 1)]):
            if u64(columns[u64(k)] + 0) >= u64(len(x)):
                return False
            residual -= values[u64(k)] * x[u64(columns[u64(k)])]
        residuals[u64(i - top)] = residual
        for k in range(pointers[u64(i)], pointers[u64(i + 1)]):
            out[u64(columns[u64(k)])] += values[u64(k)] * residual
    return True


@summing_kernel
def _over_batches(
    values: Any, pitch: int, row_major: bool, structure: Any, top: int, bottom: int, batch: int, x: Any, b: Any,
    work: Any, out: Any,
) -> bool:  # fmt: skip
    """`x` is (sides, d), and `b` is (sides, n) or empty. The last column of `out` takes the squares."""
    d = x.shape[1]
    residuals, subtotal = work[:batch], work[batch:]
    for start in range(top, bottom, batch):
        stop = min(start + batch, bottom)
        for side in range(len(x)):
            for i in range(stop - start):
                residuals[u64(i)] = b[side, u64(start + i)] if len(b) else 0.0
            for j in range(d):
                subtotal[u64(j)] = 0
            if len(structure[0]):
                if not _by_sparse_rows(values, structure, start, stop, x[side], residuals, subtotal):
                    return False
            elif row_major:
                _by_rows(values, pitch, start, stop, x[side], residuals, subtotal)
            else:
                _by_columns(values, pitch, start, stop, x[side], residuals, subtotal)
            for j in range(d):
                out[side, u64(j)] += subtotal[u64(j)]
            squares = 0.0
            for i in range(stop - start):
                squares += residuals[u64(i)] * residuals[u64(i)]
            out[side, d] += squares
    return True


def _lines(X: Dense) -> np.ndarray:
    return X.values if X.row_major else X.values.T


def can_fuse(X: Matrix, x: np.ndarray) -> bool:
    if isinstance(X, Dense):
        return x.shape[1] <= _MOST_SIDES and readable_in_place(_lines(X), X.dtype)
    return X.layout == "csr" and X.values.dtype == X.dtype


def fused_normal_residual(
    X: Matrix, x: np.ndarray, b: np.ndarray | None, deterministic: bool
) -> tuple[np.ndarray, np.ndarray]:
    (n, d), none = X.shape, readonly(np.empty(0, np.int32))
    if isinstance(X, Dense):
        source = (*flat_lines(_lines(X), X.dtype), X.row_major, (none, none))
        batch = max(_BATCH_ENTRIES // d, 16 if X.row_major else 256)
    else:
        source = (readonly(X.values), 0, True, (readonly(X.rows), readonly(X.columns)))
        batch = max(1, n * max(_BATCH_ENTRIES, 16 * d) // max(n, len(X.values)))
    sides = readonly(x.T), readonly(np.empty((0, 0)) if b is None else b.T)

    def add(part: Span) -> np.ndarray:
        out = np.zeros((x.shape[1], d + 1))
        if not _over_batches(*source, *part, batch, *sides, np.empty(batch + d), out):
            raise MalformedSparse
        return out

    total = add_up(run(add, split(n, task_count(X.values.size * x.shape[1], deterministic))))
    return total[:, :d].T, total[:, d]
