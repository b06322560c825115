"""Gathers and scatters along the rows of a CSR, with or without the ratios of the Kullback-Leibler loss."""

from __future__ import annotations

import functools
from collections.abc import Iterator
from typing import Any

import numpy as np

from cgpu._base.faults import MalformedSparse
from cgpu._base.matrix import Matrix, Sparse, least_product
from cgpu.backends._numba import tuning
from cgpu.backends._numba.runtime.buffers import aligned_zeros
from cgpu.backends._numba.runtime.jit import flat_lines, kernel, readonly, u64, within
from cgpu.backends._numba.runtime.threads import Span, interruptible, split, split_by_entries
from cgpu.backends._numba.simd.lanes import STRIPE_BYTES
from cgpu.backends._numba.simd.sparse_row import sparse_row


@functools.cache
def _kernel_for(vectors: int, divides: bool, scatters: bool) -> Any:
    add_row = sparse_row(vectors, divides, scatters)

    def add_rows(
        pointers: Any, columns: Any, values: Any, d: int, U: Any, U_pitch: int, V: Any, V_pitch: int, k: int,
        least: Any, logs: Any, out: Any, out_pitch: int,
    ) -> bool:  # fmt: skip
        """All arrays are flat. `logs` gets a sum for each row, unless it is empty."""
        if not within(columns, d):
            return False
        for i in range(len(pointers) - 1):
            start, stop, row, sums = pointers[u64(i)], pointers[u64(i + 1)], U[i * U_pitch :], out[i * out_pitch :]
            log_sum = add_row(columns, values, start, stop, row, V, V_pitch, k, least, len(logs) > 0, sums)
            if len(logs):
                logs[u64(i)] = log_sum
        return True

    return kernel(add_rows, variant=(vectors, divides, scatters))


def padded(factor: np.ndarray) -> np.ndarray:
    """The factor with columns of zeros, so that each row is a whole number of aligned vectors."""
    n, k = factor.shape
    if not (lack := -k % (STRIPE_BYTES // factor.itemsize)) and factor.flags.c_contiguous:
        return factor
    out = aligned_zeros((n, k + lack), factor.dtype)
    out[:, :k] = factor
    return out


def blocks_of(X: Matrix, rows: Span) -> Iterator[tuple[slice, Any]]:
    """Some rows of a dense X or a CSR, in blocks that stay in cache. Ctrl-C is obeyed between two blocks."""
    own = X[slice(*rows)]
    count = -(-own.values.size // tuning.ENTRIES_OF_A_BLOCK)
    spans = split_by_entries(own, count) if isinstance(own, Sparse) and count else split(own.shape[0], count)
    return ((slice(rows[0] + top, rows[0] + bottom), own[top:bottom]) for top, bottom in interruptible(spans))


def _add_rows(
    X: Sparse, U: np.ndarray | None, V: np.ndarray, logs: np.ndarray | None, out: np.ndarray, divides: bool,
    scatters: bool,
) -> None:  # fmt: skip
    k, dtype = V.shape[1], V.dtype
    values = readonly(X.values, None if X.values.dtype in (np.float32, np.float64) else dtype)
    entries = readonly(X.rows), readonly(X.columns), values, X.shape[1]
    factors = *((readonly(V[0]), 0) if U is None else flat_lines(U, dtype)), *flat_lines(V, dtype), k
    results = np.empty(0) if logs is None else logs, out.ravel(), 0 if scatters else out.shape[1]
    add = _kernel_for(-(-k * dtype.itemsize // STRIPE_BYTES), divides, scatters)
    if not add(*entries, *factors, dtype.type(least_product(dtype)), *results):
        raise MalformedSparse


def gather(X: Sparse, U: np.ndarray | None, V: np.ndarray, logs: np.ndarray | None, out: np.ndarray) -> None:
    """Write `X @ V` or, with U, `(X / (U @ V.T)) @ V` to the first columns of `out`. V fills a vector at least."""
    _add_rows(X, U, V, logs, out, U is not None, False)


def scatter(X: Sparse, U: np.ndarray, V: np.ndarray, logs: np.ndarray | None, out: np.ndarray, divides: bool) -> None:
    """Add `X.T @ U` or, if it `divides`, `(X / (U @ V.T)).T @ U` to `out`. That has V's shape and layout."""
    _add_rows(X, U, V, logs, out, divides, True)
