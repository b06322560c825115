"""`X.T @ X`, and quadratic forms of rows. A short sparse row costs only the pairs of its entries."""

from __future__ import annotations

from typing import Any

import numpy as np

from cgpu._base.faults import MalformedSparse, check_structure
from cgpu._base.matrix import Dense, Matrix, Sparse, spans
from cgpu.backends._blas import serial_blas
from cgpu.backends._numba import tuning
from cgpu.backends._numba.runtime.buffers import add_up, affordable_copies
from cgpu.backends._numba.runtime.jit import kernel, readonly, suits_blas, u64, within
from cgpu.backends._numba.runtime.threads import Span, brief_runs, interruptible, run, split, task_count


@kernel
def _add_pairs(pointers: Any, columns: Any, values: Any, appended: Any, half: Any, mixed: Any) -> bool:
    """`half + half.T` is the Gram matrix, whatever the order of a row's entries, and with repeats too."""
    if not within(columns[pointers[0] : pointers[-1]], len(half)):
        return False
    for row in range(len(pointers) - 1):
        start = pointers[u64(row)]
        for p in range(start, pointers[u64(row + 1)]):
            column, value = u64(columns[u64(p)]), np.float64(values[u64(p)])
            for q in range(start, p):
                half[column, u64(columns[u64(q)])] += value * values[u64(q)]
            half[column, column] += 0.5 * value * value
            for side in range(appended.shape[1]):
                mixed[column, side] += value * appended[u64(row), side]
    return True


@kernel
def _forms(pointers: Any, columns: Any, values: Any, form: Any, out: Any) -> bool:
    if not within(columns[pointers[0] : pointers[-1]], len(form)):
        return False
    for row in range(len(pointers) - 1):
        start, total = pointers[u64(row)], 0.0
        for p in range(start, pointers[u64(row + 1)]):
            column, value, across = u64(columns[u64(p)]), np.float64(values[u64(p)]), 0.0
            for q in range(start, p):
                across += form[column, u64(columns[u64(q)])] * values[u64(q)]
            total += value * (2 * across + value * form[column, column])
        out[u64(row)] = max(total, 0.0)
    return True


def pair_count(X: Sparse) -> float:
    return len(X.values) ** 2 / X.shape[0] / 2


def _nanoseconds(X: Sparse) -> float:
    return pair_count(X) + 3 * len(X.values)


def _tasks(X: Sparse, deterministic: bool) -> int:
    return task_count(_nanoseconds(X), deterministic)


def sparse_gram(X: Sparse, appended: np.ndarray, deterministic: bool) -> np.ndarray:
    (n, d), appended = X.shape, readonly(appended, np.dtype(np.float64))
    pointers, entries = readonly(X.rows), (readonly(X.columns), readonly(X.values, X.dtype))

    def add(part: Span) -> np.ndarray:
        half, mixed = np.zeros((d, d)), np.zeros((d, appended.shape[1]))
        for top, bottom in brief_runs(part, _nanoseconds(X) / n):
            if not _add_pairs(pointers[top : bottom + 1], *entries, appended[top:bottom], half, mixed):
                raise MalformedSparse
        return np.hstack([half + half.T, mixed])

    return add_up(run(add, split(n, min(_tasks(X, deterministic), affordable_copies(X, 8 * d * d)))))


def sparse_forms(X: Sparse, factor: np.ndarray, may_square: bool, deterministic: bool) -> np.ndarray:
    """`x @ factor @ factor.T @ x` for each row x."""
    pointers, out = readonly(X.rows), np.empty(X.shape[0])
    arguments = readonly(X.columns), readonly(X.values, X.dtype), readonly(factor @ factor.T)

    def work(part: Span) -> bool:
        runs = brief_runs(part, _nanoseconds(X) / len(out))
        return all(_forms(pointers[top : bottom + 1], *arguments, out[top:]) for top, bottom in runs)

    if not all(run(work, split(len(out), _tasks(X, deterministic)))):
        raise MalformedSparse
    return out


def dense_gram(X: Matrix, appended: np.ndarray, deterministic: bool) -> np.ndarray:
    """The Gram matrix from dense blocks of rows, each of which meets `appended` while it is in cache."""
    n, d = X.shape
    height = max(tuning.BLOCK_BYTES // (d * X.dtype.itemsize), min(tuning.ROWS_PER_COLUMN * d, tuning.TALLEST_BLOCK))
    if isinstance(X, Sparse):
        check_structure(X)

    def add(part: Span) -> np.ndarray:
        gram, mixed, buffer = np.zeros((d, d)), np.zeros((d, appended.shape[1])), np.empty((d, d), X.dtype)
        with np.errstate(invalid="ignore", over="ignore"):
            for top, bottom in interruptible(spans(part[1], height, part[0])):
                rows = X[top:bottom]
                block = rows.values if isinstance(rows, Dense) else rows.to_scipy().toarray()
                if not suits_blas(block, X.dtype):
                    block = block.astype(X.dtype)
                gram += np.matmul(block.T, block, out=buffer)
                if appended.size:
                    mixed += block.T @ appended[top:bottom]
        return np.hstack([gram, mixed])

    # Each task holds two d x d matrices, which together should take no more than a quarter of X.
    tasks = min(task_count(n * d * (0.5 + 0.02 * d), deterministic), max(1, n // (8 * d)))
    if tasks == 1:
        return add((0, n))
    with serial_blas():
        return add_up(run(add, split(n, tasks)))
