"""`X.T @ X`, and quadratic forms of rows. A short sparse row costs only the pairs of its entries."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..._base.faults import MalformedSparse, check_structure
from ..._base.matrix import Dense, Matrix, Sparse, spans
from .buffers import add_up, affordable_copies
from .dense import suits_blas
from .jit import frozen, helper, kernel, u64
from .threads import Range, run, serial_blas, split, task_count

_PAIR_COST = 20  # multiply-adds of a dense product
_BLOCK_BYTES = 2**19
_ROWS_PER_COLUMN = 4  # of a block, so that adding up the blocks' results costs little
_TALLEST_BLOCK = 4096


@helper
def _in_range(columns: Any, start: int, stop: int, d: int) -> bool:
    bad = False
    for k in range(start, stop):
        bad |= u64(columns[u64(k)] + 0) >= u64(d)
    return not bad


@kernel
def _add_pairs(pointers: Any, columns: Any, values: Any, beside: Any, half: Any, mixed: Any) -> bool:
    """`half + half.T` is the Gram matrix, whatever the order of a row's entries, and with repeats too."""
    if not _in_range(columns, pointers[0], pointers[-1], len(half)):
        return False
    for row in range(len(pointers) - 1):
        start = pointers[u64(row)]
        for p in range(start, pointers[u64(row + 1)]):
            column, value = u64(columns[u64(p)]), np.float64(values[u64(p)])
            for q in range(start, p):
                half[column, u64(columns[u64(q)])] += value * values[u64(q)]
            half[column, column] += 0.5 * value * value
            for side in range(beside.shape[1]):
                mixed[column, side] += value * beside[u64(row), side]
    return True


@kernel
def _forms(pointers: Any, columns: Any, values: Any, form: Any, out: Any) -> bool:
    if not _in_range(columns, pointers[0], pointers[-1], len(form)):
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


def _pairs(X: Sparse) -> float:
    return len(X.values) ** 2 / X.shape[0] / 2


def pairs_pay(X: Sparse, multiply_adds: float) -> bool:
    return _PAIR_COST * _pairs(X) <= multiply_adds


def _tasks(X: Sparse, deterministic: bool) -> int:
    return task_count(_pairs(X) + 3 * len(X.values), deterministic)


def sparse_gram(X: Sparse, beside: np.ndarray, deterministic: bool) -> np.ndarray:
    (n, d), beside = X.shape, frozen(beside, np.dtype(np.float64))
    pointers, entries = frozen(X.rows), (frozen(X.columns), frozen(X.values, X.dtype))

    def add(part: Range) -> np.ndarray:
        (top, bottom), half, mixed = part, np.zeros((d, d)), np.zeros((d, beside.shape[1]))
        if not _add_pairs(pointers[top : bottom + 1], *entries, beside[top:bottom], half, mixed):
            raise MalformedSparse
        return np.hstack([half + half.T, mixed])

    return add_up(run(add, split(n, min(_tasks(X, deterministic), affordable_copies(X, 8 * d * d)))))


def sparse_forms(X: Sparse, form: np.ndarray, deterministic: bool) -> np.ndarray:
    """`x @ form @ x` for each row x."""
    pointers, out = frozen(X.rows), np.empty(X.shape[0])
    arguments = frozen(X.columns), frozen(X.values, X.dtype), frozen(form)
    parts = split(len(out), _tasks(X, deterministic))
    if not all(run(lambda part: _forms(pointers[part[0] : part[1] + 1], *arguments, out[part[0] :]), parts)):
        raise MalformedSparse
    return out


def dense_gram(X: Matrix, beside: np.ndarray, deterministic: bool) -> np.ndarray:
    """From dense blocks of rows, each of which meets `beside` while it is in cache."""
    n, d = X.shape
    height = max(_BLOCK_BYTES // (d * X.dtype.itemsize), min(_ROWS_PER_COLUMN * d, _TALLEST_BLOCK))
    if isinstance(X, Sparse):
        check_structure(X)

    def add(part: Range) -> np.ndarray:
        squares, mixed, buffer = np.zeros((d, d)), np.zeros((d, beside.shape[1])), np.empty((d, d), X.dtype)
        with np.errstate(invalid="ignore", over="ignore"):
            for top, bottom in spans(part[1], height, part[0]):
                rows = X[top:bottom]
                block = rows.values if isinstance(rows, Dense) else rows.to_scipy().toarray()
                if not suits_blas(Dense(block), X.dtype):
                    block = block.astype(X.dtype)
                squares += np.matmul(block.T, block, out=buffer)
                if beside.size:
                    mixed += block.T @ beside[top:bottom]
        return np.hstack([squares, mixed])

    # Each task holds two squares, which together should take no more than a quarter of X.
    tasks = min(task_count(n * d * (0.5 + 0.02 * d), deterministic), max(1, n // (8 * d)))
    if tasks == 1:
        return add((0, n))
    with serial_blas():
        return add_up(run(add, split(n, tasks)))
