"""A small Gram matrix for each row of a CSR, a Newton step with each, and the fitted values at a CSR's entries."""

from __future__ import annotations

from typing import Any

import numpy as np

from cgpu._base.faults import MalformedSparse
from cgpu._base.matrix import Sparse
from cgpu.backends._numba.runtime.buffers import aligned_zeros
from cgpu.backends._numba.runtime.jit import helper, kernel, readonly, summing_kernel, u64, within
from cgpu.backends._numba.runtime.threads import Span, run, split_by_entries, task_count
from cgpu.backends._numba.simd.lanes import (
    NARROW_LANES,
    fused,
    lane_sum,
    load,
    multiply_add,
    narrow_zeros,
    prefetch,
    prefetch_vectors,
    store,
)

from .row_products import blocks_of

_BATCH = 32  # entries whose lines are multiplied together, from L1
_TILE_ROWS = 4
_AHEAD = 8


@helper
def _copy_line(table: Any, source: int, k: int, factor: Any, lines: Any, target: int) -> float:
    """Copy a line in whole vectors, with whatever follows it, and return its product with the padded factor."""
    like, pitch = narrow_zeros(lines), len(factor)
    is_last = source + pitch > len(table)
    for j in range(k if is_last else 0):
        lines[u64(target + j)] = table[u64(source + j)]
    total = like
    for j in range(0, pitch, NARROW_LANES):
        vector = load(lines, target + j, like) if is_last else load(table, source + j, like)
        store(lines, target + j, vector)
        total = fused(vector, load(factor, j, like), total)
    return lane_sum(total)


@helper
def _add_tile(lines: Any, scaled: Any, count: int, pitch: int, top: int, left: int, sums: Any) -> None:
    like, cell = narrow_zeros(sums), top * pitch + left
    a, b = load(sums, cell, like), load(sums, cell + pitch, like)
    c, d = load(sums, cell + 2 * pitch, like), load(sums, cell + 3 * pitch, like)
    for entry in range(count):
        line, place = load(scaled, entry * pitch + left, like), entry * pitch + top
        a, b = multiply_add(lines[u64(place)], line, a), multiply_add(lines[u64(place + 1)], line, b)
        c, d = multiply_add(lines[u64(place + 2)], line, c), multiply_add(lines[u64(place + 3)], line, d)
    store(sums, cell, a)
    store(sums, cell + pitch, b)
    store(sums, cell + 2 * pitch, c)
    store(sums, cell + 3 * pitch, d)


@kernel
def _grams(
    pointers: Any, columns: Any, values: Any, table: Any, k: int, U: Any, is_wanted: Any, factor: Any, weights: Any,
    lines: Any, scaled: Any, sums: Any, out: Any,
) -> bool:  # fmt: skip
    """All arrays are flat, and U may be empty. From `factor` to `sums` they are room, with rows of whole vectors."""
    if not within(columns, len(table) // k):
        return False
    like, pitch = narrow_zeros(sums), len(factor)
    for row in range(len(pointers) - 1):
        if not is_wanted[u64(row)]:
            continue
        for cell in range(0, len(sums), NARROW_LANES):
            store(sums, cell, like)
        for j in range(k if len(U) else 0):
            factor[u64(j)] = U[u64(row * k + j)]
        for start in range(pointers[u64(row)], pointers[u64(row + 1)], _BATCH):
            count = min(_BATCH, pointers[u64(row + 1)] - start)
            for entry in range(count):
                later = columns[u64(min(start + entry + _AHEAD, len(columns) - 1))] * k
                prefetch_vectors(table, later, like)
                prefetch(table, later + k - 1)
                weights[u64(entry)] = _copy_line(
                    table, columns[u64(start + entry)] * k, k, factor, lines, entry * pitch
                )
            for entry in range(count):
                fitted = weights[u64(entry)] if len(U) else 1.0
                inverse = 1 / fitted if fitted > 0 else 0.0
                weights[u64(entry)] = values[u64(start + entry)] * inverse * inverse
            for entry in range(count):
                for cell in range(entry * pitch, (entry + 1) * pitch, NARROW_LANES):
                    store(scaled, cell, multiply_add(weights[u64(entry)], load(lines, cell, like), like))
            for top in range(0, k, _TILE_ROWS):
                for left in range(0, top + 1, NARROW_LANES):
                    _add_tile(lines, scaled, count, pitch, top, left, sums)
        for i in range(k):
            for j in range(i + 1):
                out[u64((row * k + i) * k + j)] = out[u64((row * k + j) * k + i)] = sums[u64(i * pitch + j)]
    return True


def row_grams(X: Sparse, table: np.ndarray, U: np.ndarray | None, is_wanted: np.ndarray, _: bool) -> np.ndarray:
    k, float64 = table.shape[1], np.dtype(np.float64)
    pitch, out = k + -k % NARROW_LANES, np.zeros((X.shape[0], k * k))
    entries = readonly(X.rows), readonly(X.columns), readonly(X.values, float64)
    factors = readonly(table).ravel(), k, readonly(np.empty(0) if U is None else U).ravel(), readonly(is_wanted)
    room = (aligned_zeros((size,), float64) for size in (pitch, _BATCH, _BATCH * pitch, _BATCH * pitch, pitch * pitch))
    if not _grams(*entries, *factors, *room, out.ravel()):
        raise MalformedSparse
    return out


@summing_kernel
def _newton_steps(
    grams: Any, diagonal: Any, right: Any, point: Any, is_wanted: Any, factor: Any, step: Any, steps: Any,
    decrements: Any,
) -> None:  # fmt: skip
    """All arrays are flat. `factor` gets a Cholesky factor, with the inverses of its diagonal."""
    n, k = len(is_wanted), len(step)
    for row in range(n):
        if not is_wanted[u64(row)]:
            continue
        gram, decrement = grams[row * k * k :], 0.0
        for i in range(k):
            total = right[u64(i * n + row)]
            for j in range(k):
                total += gram[u64(i * k + j)] * point[u64(j * n + row)]
            for j in range(i + 1):
                rest = gram[u64(i * k + j)]
                for m in range(j):
                    rest -= factor[u64(i * k + m)] * factor[u64(j * k + m)]
                if j < i:
                    factor[u64(i * k + j)] = rest = rest * factor[u64(j * k + j)]
                    total -= rest * step[u64(j)]
                else:
                    factor[u64(i * k + i)] = 1 / np.sqrt(max(rest, 0.0) + diagonal[u64(i * n + row)])
            step[u64(i)] = total * factor[u64(i * k + i)]
            decrement += step[u64(i)] * step[u64(i)]
        for i in range(k - 1, -1, -1):
            steps[u64(i * n + row)] = known = step[u64(i)] * factor[u64(i * k + i)]
            for j in range(i):
                step[u64(j)] -= factor[u64(i * k + j)] * known
        decrements[u64(row)] = decrement


def newton_steps(
    grams: np.ndarray, diagonal: np.ndarray, right: np.ndarray, point: np.ndarray, is_wanted: np.ndarray, _: bool
) -> tuple[np.ndarray, np.ndarray]:
    k, n = diagonal.shape
    steps, decrements = np.zeros((k, n)), np.zeros(n)
    arrays = (readonly(each).ravel() for each in (grams, diagonal, right, point, is_wanted))
    _newton_steps(*arrays, np.empty(k * k), np.empty(k), steps.ravel(), decrements)
    return steps, decrements


@summing_kernel
def _fitted(pointers: Any, columns: Any, U: Any, V: Any, k: int, out: Any) -> bool:
    if not within(columns, len(V) // k):
        return False
    for row in range(len(pointers) - 1):
        for entry in range(pointers[u64(row)], pointers[u64(row + 1)]):
            source, total = columns[u64(entry)] * k, out.dtype.type(0)
            for j in range(k):
                total += U[u64(row * k + j)] * V[u64(source + j)]
            out[u64(entry)] = total
    return True


def fitted_entries(X: Sparse, U: np.ndarray, V: np.ndarray, _: bool) -> np.ndarray:
    k, table, out = U.shape[1], readonly(V).ravel(), np.empty(len(X.columns), U.dtype)

    def work(part: Span) -> None:
        for rows, block in blocks_of(X, part):
            own = out[X.rows[rows.start] : X.rows[rows.stop]]
            if not _fitted(readonly(block.rows), readonly(block.columns), readonly(U[rows]).ravel(), table, k, own):
                raise MalformedSparse

    run(work, split_by_entries(X, task_count(len(out) * (2 + 0.2 * k), deterministic=False)))
    return out
