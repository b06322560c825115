"""The pass of the Kullback-Leibler loss over a CSR. A row of U and its sums stay in registers."""

from __future__ import annotations

import functools
from typing import Any

import numpy as np

from cgpu._base.faults import MalformedSparse
from cgpu._base.matrix import Sparse
from cgpu.backends._composed import least_product
from cgpu.backends._numba.runtime.buffers import aligned_zeros
from cgpu.backends._numba.runtime.jit import kernel, readonly, u64
from cgpu.backends._numba.runtime.threads import Span, brief_runs, run, split, split_by_entries, task_count
from cgpu.backends._numba.simd.lanes import NARROW_LANES, dot, load, multiply_add, store, zeros_of


@functools.cache
def _kernel_for(lanes: int, with_logs: bool) -> Any:
    zeros = zeros_of(lanes)

    def add_ratios(
        pointers: Any, columns: Any, values: Any, d: int, U: Any, V: Any, least: Any, out: Any, logs: Any
    ) -> bool:
        """All arrays are flat."""
        for i in range(len(pointers) - 1):
            sums, log_sum = zeros(U), 0.0
            row = load(U, i * lanes, sums)
            for entry in range(pointers[u64(i)], pointers[u64(i + 1)]):
                column, value = columns[u64(entry)], values[u64(entry)]
                if u64(column) >= u64(d):
                    return False
                line = load(V, np.intp(column) * lanes, sums)
                fitted = max(dot(row, line), least)
                sums = multiply_add(value / fitted, line, sums)
                if with_logs:
                    log_sum += value * np.log(fitted)
            store(out, i * lanes, sums)
            if with_logs:
                logs[u64(i)] = log_sum
        return True

    return kernel(add_ratios, variant=(lanes, int(with_logs)))


def _padded(factor: np.ndarray, lanes: int) -> np.ndarray:
    if factor.shape[1] == lanes and factor.flags.c_contiguous:
        return readonly(factor)
    out = aligned_zeros((len(factor), lanes), factor.dtype)
    out[:, : factor.shape[1]] = factor
    return readonly(out)


def ratio_product(X: Sparse, U: np.ndarray, V: np.ndarray, with_logs: bool) -> np.ndarray:
    (n, k), dtype = U.shape, U.dtype
    lanes = -(-k // NARROW_LANES) * NARROW_LANES
    pointers, entries = readonly(X.rows), (readonly(X.columns), readonly(X.values, dtype), X.shape[1])
    U, table, least = _padded(U, lanes), _padded(V, lanes).ravel(), dtype.type(least_product(dtype))
    out, logs = np.empty((n, lanes), dtype), np.empty(n * with_logs, dtype)
    nanoseconds = len(X.values) * (2 + 0.1 * lanes)

    def add(top: int, bottom: int) -> bool:
        factors = U[top:bottom].ravel(), table, least
        return _kernel_for(lanes, with_logs)(
            pointers[top : bottom + 1], *entries, *factors, out[top:bottom].ravel(), logs[top:bottom]
        )

    def work(part: Span) -> bool:
        return all(add(*rows) for rows in brief_runs(part, nanoseconds / n))

    if not all(run(work, split_by_entries(X, task_count(nanoseconds, deterministic=False)))):
        raise MalformedSparse
    return np.column_stack([out[:, :k], logs]) if with_logs else out[:, :k]


@kernel
def _step(ahead: Any, ratios: Any, gains: Any, last: Any, floor: Any, more: Any, less: Any, out: Any) -> None:
    """All but the ratios are flat, so that the second loop is one long run."""
    k = len(gains)
    for i in range(len(ratios)):
        for j in range(k):
            out[u64(i * k + j)] = ratios[i, j] * gains[j]
    for cell in range(len(out)):
        new, old = max(ahead[cell] * out[cell], floor), last[cell]
        out[cell] = new * ((more * new + less * old) / (less * new + more * old))
        last[cell] = new


def multiplicative_step(
    factor: np.ndarray, ratios: np.ndarray, gains: np.ndarray, last: np.ndarray, floor: float, weight: float
) -> np.ndarray:
    assert last.flags.c_contiguous
    (n, k), pushed = factor.shape, np.empty_like(last)
    numbers = [factor.dtype.type(each) for each in (floor, 1 + weight, 1 - weight)]

    def work(part: Span) -> None:
        rows = slice(*part)
        _step(factor[rows].ravel(), ratios[rows], gains, last[rows].ravel(), *numbers, pushed[rows].ravel())

    run(work, split(n, task_count(1.5 * n * k, deterministic=False)))
    return pushed
