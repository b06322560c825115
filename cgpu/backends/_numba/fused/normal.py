"""`Y.T @ (weights * (Y @ table))` in one pass, where Y is X with a last column of ones.

A row is used twice while it is in cache, and a sparse row whose weights are all zero is never read.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from cgpu._base.faults import MalformedSparse
from cgpu._base.matrix import Dense, Sparse, spans
from cgpu.backends._blas import serial_blas
from cgpu.backends._numba import tuning
from cgpu.backends._numba.runtime.buffers import add_up, affordable_copies, aligned_zeros
from cgpu.backends._numba.runtime.jit import flat_lines, helper, kernel, readonly, suits_blas, summing_kernel, u64
from cgpu.backends._numba.runtime.threads import (
    Span,
    brief_runs,
    interruptible,
    run,
    split,
    split_by_entries,
    task_count,
)
from cgpu.backends._numba.simd.lanes import NARROW_LANES, load, multiply_add, narrow_zeros, store

Finish = Callable[[Any, np.ndarray], np.ndarray]
_STRIP = 2 * NARROW_LANES


@summing_kernel
def _one_lane(pointers: Any, columns: Any, values: Any, table: Any, weights: Any, out: Any) -> bool:
    d = u64(len(table) - 1)
    for row in range(len(pointers) - 1):
        weight = weights[u64(row)] if len(weights) else out.dtype.type(1)
        if weight == 0:
            continue
        start, stop, fitted = pointers[u64(row)], pointers[u64(row + 1)], table[d]
        for k in range(start, stop):
            if u64(columns[u64(k)] + 0) >= d:
                return False
            fitted += values[u64(k)] * table[u64(columns[u64(k)])]
        fitted *= weight
        for k in range(start, stop):
            out[u64(columns[u64(k)])] += values[u64(k)] * fitted
        out[d] += fitted
    return True


@functools.cache
def _strip_kernel(width: int) -> Any:
    """The kernel for a strip of one or two vectors of lanes."""
    both = width > NARROW_LANES

    def add_strip(
        pointers: Any, columns: Any, values: Any, d: int, table: Any, weights: Any, out: Any, spill: Any
    ) -> bool:
        """`table` and `out` are flat."""
        like, (has_weights, lanes) = narrow_zeros(out), weights.shape
        for row in range(len(pointers) - 1):
            is_active = not has_weights
            for lane in range(lanes):
                is_active |= weights[u64(row), u64(lane)] != 0
            if not is_active:
                continue
            start, stop = pointers[u64(row)], pointers[u64(row + 1)]
            low, high = load(table, d * width, like), load(table, (d + 1) * width - NARROW_LANES, like)
            for k in range(start, stop):
                column = columns[u64(k)] + 0
                if u64(column) >= u64(d):
                    return False
                low = multiply_add(values[u64(k)], load(table, column * width, like), low)
                if both:
                    high = multiply_add(values[u64(k)], load(table, column * width + NARROW_LANES, like), high)
            if has_weights:
                store(spill, 0, low)
                store(spill, NARROW_LANES, high)
                for lane in range(width):
                    spill[u64(lane)] *= weights[u64(row), u64(min(lane, lanes - 1))]
                low, high = load(spill, 0, like), load(spill, NARROW_LANES, like)
            for k in range(start, stop):
                _add_to(out, columns[u64(k)] * width, values[u64(k)], low, high, both)
            _add_to(out, d * width, out.dtype.type(1), low, high, both)
        return True

    return kernel(add_strip, variant=(width,))


@helper
def _add_to(out: Any, target: int, value: Any, low: Any, high: Any, both: bool) -> None:
    store(out, target, multiply_add(value, low, load(out, target, low)))
    if both:
        store(out, target + NARROW_LANES, multiply_add(value, high, load(out, target + NARROW_LANES, high)))


def _sparse_strip(X: Sparse, table: np.ndarray, weights: np.ndarray | None, deterministic: bool) -> np.ndarray:
    d, lanes, dtype = X.shape[1], table.shape[1], table.dtype
    width = 1 if lanes == 1 else NARROW_LANES if lanes <= NARROW_LANES else _STRIP
    padded = aligned_zeros((d + 1, width), dtype)
    padded[:, :lanes] = table
    pointers, entries, flat = readonly(X.rows), (readonly(X.columns), readonly(X.values)), readonly(padded.ravel())
    weights = readonly(np.empty((0, 0)) if weights is None else weights, dtype)

    nanoseconds = len(X.values) * (2 + 0.2 * width)

    def add(part: Span) -> np.ndarray:
        out, spill = aligned_zeros(padded.shape, dtype), np.zeros(_STRIP, dtype)
        for top, bottom in brief_runs(part, nanoseconds / X.shape[0]):
            rows, own_weights = pointers[top : bottom + 1], weights[top:bottom]
            if width == 1:
                is_sound = _one_lane(rows, *entries, flat, own_weights.ravel(), out.ravel())
            else:
                is_sound = _strip_kernel(width)(rows, *entries, d, flat, own_weights, out.ravel(), spill)
            if not is_sound:
                raise MalformedSparse
        return out

    tasks = task_count(nanoseconds, deterministic)
    tasks = min(tasks, max(affordable_copies(X, padded.nbytes), min(2, len(X.values) // d)))
    return add_up(run(add, split_by_entries(X, tasks)))[:, :lanes]


@summing_kernel
def _one_dense_lane(values: Any, pitch: int, table: Any, weights: Any, out: Any) -> None:
    """Each row is added from the cache while the next one comes from memory."""
    d, previous, factor = len(table) - 1, values, out.dtype.type(0)
    for row in range(len(weights)):
        if weights[row] == 0:
            continue
        line, fitted = values[row * pitch :], table[u64(d)]
        for j in range(d):
            fitted += line[u64(j)] * table[u64(j)]
            out[u64(j)] += factor * previous[u64(j)]
        previous, factor = line, fitted * weights[row]
        out[u64(d)] += factor
    for j in range(d):
        out[u64(j)] += factor * previous[u64(j)]


def by_dense_rows(X: Dense, table: np.ndarray, weights: np.ndarray | None, deterministic: bool) -> np.ndarray:
    (n, d), dtype, vector = X.shape, table.dtype, readonly(table[:, 0])
    weights = readonly(np.ones(n, dtype) if weights is None else weights[:, 0], dtype)

    def add(part: Span) -> np.ndarray:
        out = np.zeros(d + 1)
        for top, bottom in interruptible(spans(part[1], tuning.ROWS_OF_A_SUM, part[0])):
            sums = aligned_zeros((d + 1,), dtype)
            _one_dense_lane(*flat_lines(X.values[top:bottom], dtype), vector, weights[top:bottom], sums)
            with np.errstate(invalid="ignore", over="ignore"):
                out += sums
        return out

    tasks = min(task_count(0.6 * n * d, deterministic), max(2, n // 16))
    return add_up(run(add, split(n, tasks))).astype(dtype, copy=False)[:, None]


def _over_blocks(
    X: Dense, factors: np.ndarray, chosen: np.ndarray | None, finish: Finish, deterministic: bool
) -> np.ndarray:
    """`X.T @ R` in float64, with a last row that `finish` supplies. It makes each block of `X @ factors` into R."""
    (n, d), lanes, dtype = X.shape, factors.shape[1], factors.dtype
    least_rows = tuning.LEAST_ROWS if X.row_major else tuning.LEAST_STRIDED_ROWS
    height = max(tuning.BLOCK_BYTES // (d * dtype.itemsize), least_rows, 4 * lanes)

    def add(part: Span) -> np.ndarray:
        out, buffer = np.zeros((d + 1, lanes)), np.empty((d, lanes), dtype)
        with np.errstate(invalid="ignore", over="ignore"):
            for top, bottom in interruptible(spans(part[1], height, part[0])):
                block = X.values[rows := slice(top, bottom) if chosen is None else chosen[top:bottom]]
                block = block if suits_blas(block, dtype) else block.astype(dtype)
                out[-1] += finish(rows, fitted := block @ factors)
                out[:-1] += np.matmul(block.T, fitted, out=buffer)
        return out

    count = n if chosen is None else len(chosen)
    tasks = task_count(count * d * (0.6 + 0.1 * lanes), deterministic)
    with serial_blas():
        return add_up(run(add, split(count, min(tasks, max(2, count // (16 * lanes))))))


def by_blocks(X: Dense, table: np.ndarray, weights: np.ndarray | None, deterministic: bool) -> np.ndarray:
    def weigh(rows: Any, fitted: np.ndarray) -> np.ndarray:
        fitted += table[-1]
        if weights is not None:
            fitted *= weights[rows]
        return fitted.sum(axis=0)

    chosen = None if weights is None or not X.row_major else np.flatnonzero(weights.any(axis=1))
    if chosen is not None and 2 * len(chosen) > X.shape[0]:  # copying those rows would cost more than reading all
        chosen = None
    product = _over_blocks(X, np.ascontiguousarray(table[:-1]), chosen, weigh, deterministic)
    return product.astype(table.dtype, copy=False)


def residual_by_blocks(
    X: Dense, x: np.ndarray, b: np.ndarray | None, deterministic: bool
) -> tuple[np.ndarray, np.ndarray]:
    def subtract(rows: Any, fitted: np.ndarray) -> np.ndarray:
        np.subtract(0 if b is None else b[rows], fitted, out=fitted)
        return np.einsum("ij,ij->j", fitted, fitted)

    sums = _over_blocks(X, np.ascontiguousarray(x), None, subtract, deterministic)
    return sums[:-1], sums[-1]


def by_sparse_rows(X: Sparse, table: np.ndarray, weights: np.ndarray | None, deterministic: bool) -> np.ndarray:
    def weights_of(low: int, high: int) -> np.ndarray | None:
        return weights if weights is None or weights.shape[1] == 1 else weights[:, low:high]

    strips = [
        _sparse_strip(X, table[:, slice(*span)], weights_of(*span), deterministic)
        for span in spans(table.shape[1], _STRIP)
    ]
    return strips[0] if len(strips) == 1 else np.hstack(strips)
