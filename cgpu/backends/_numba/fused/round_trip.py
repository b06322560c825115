"""The pass of NMF. Each block of rows is read from memory once, and used again while it is in cache."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from cgpu._base.matrix import Dense, Matrix, Sparse, least_product, spans
from cgpu.backends._blas import serial_blas
from cgpu.backends._numba import tuning
from cgpu.backends._numba.runtime.buffers import add_up, aligned_empty, aligned_zeros
from cgpu.backends._numba.runtime.threads import Span, run, split, split_by_entries, task_count

from .row_products import blocks_of, gather, padded, scatter

Update = Callable[[slice, np.ndarray], tuple[np.ndarray, Any]]


def scattered_sums(
    X: Matrix, table: np.ndarray, add: Callable[[slice, Any, np.ndarray], Any], deterministic: bool
) -> tuple[np.ndarray, list[Any]]:
    """Call `add(rows, block, sums)` for all blocks of X, with sums of the table's shape for each thread.

    It returns the total of the sums, and the results of the calls in the order of their rows.
    """

    def work(part: Span) -> tuple[np.ndarray, list[Any]]:
        total, results = None, []
        for rows in spans(part[1], tuning.LONGEST_SUM, part[0]):  # subtotals round less than one long sum
            sums = aligned_zeros(table.shape, table.dtype)
            with np.errstate(over="ignore", invalid="ignore"):
                results += [add(*block, sums) for block in blocks_of(X, rows)]
                total = sums if total is None else add_up([total, sums])
        assert total is not None
        return total, results

    nanoseconds = X.values.size * ((2 if X.sparse else 0.5) + 0.1 * table.shape[1])
    affordable = max(2, X.values.nbytes // (tuning.ENTRIES_PER_SUM * table.nbytes))
    tasks = min(task_count(nanoseconds, deterministic), affordable)
    with serial_blas():
        totals, results = zip(
            *run(work, split_by_entries(X, tasks) if isinstance(X, Sparse) else split(X.shape[0], tasks)), strict=True
        )
    return add_up(list(totals)), [each for own in results for each in own]


def by_sparse_blocks(
    X: Sparse, table: np.ndarray, update: Update, U: np.ndarray | None, with_logs: bool, deterministic: bool
) -> tuple[np.ndarray, list[Any]]:
    k, table = table.shape[1], padded(table)

    def add(rows: slice, block: Sparse, sums: np.ndarray) -> Any:
        products = aligned_empty((block.shape[0], table.shape[1] + with_logs), table.dtype)
        logs = np.empty(len(products)) if with_logs else None
        gather(block, None if U is None else padded(U[rows]), table, logs, products)
        if logs is not None:
            products[:, k] = logs
        new, result = update(rows, products[:, : k + with_logs])
        scatter(block, padded(new), table, None, sums, U is not None)
        return result

    sums, results = scattered_sums(X, table, add, deterministic)
    return sums[:, :k], results


def by_dense_blocks(
    X: Dense, table: np.ndarray, update: Update, U: np.ndarray | None, with_logs: bool, deterministic: bool
) -> tuple[np.ndarray, list[Any]]:
    least = least_product(table.dtype)

    def fitted(own: np.ndarray) -> np.ndarray:
        return np.maximum(product := own @ table.T, least, out=product)

    def add(rows: slice, block: Dense, sums: np.ndarray) -> Any:
        values = block.values.astype(table.dtype, copy=False)
        if U is None:
            new, result = update(rows, values @ table)
            sums += values.T @ new
            return result
        rates = fitted(U[rows])
        logs = [np.einsum("ij,ij->i", values, np.log(rates))] if with_logs else []
        new, result = update(rows, np.column_stack([np.divide(values, rates, out=rates) @ table, *logs]))
        sums += np.divide(values, rates := fitted(new), out=rates).T @ new
        return result

    return scattered_sums(X, table, add, deterministic)
