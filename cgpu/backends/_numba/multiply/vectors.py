"""A compressed sparse matrix times one vector, straight from its own arrays."""

from __future__ import annotations

from typing import Any

import numpy as np

from cgpu._base.faults import MalformedSparse
from cgpu._base.matrix import Sparse
from cgpu.backends._numba.runtime.buffers import add_up, affordable_copies
from cgpu.backends._numba.runtime.jit import readonly, summing_kernel, u64
from cgpu.backends._numba.runtime.threads import Span, run, split_by_entries, task_count


@summing_kernel
def _dot_each(pointers: Any, indices: Any, values: Any, vector: Any, out: Any) -> bool:
    for line in range(len(pointers) - 1):
        total = out.dtype.type(0)
        for k in range(pointers[u64(line)], pointers[u64(line + 1)]):
            if u64(indices[u64(k)] + 0) >= u64(len(vector)):
                return False
            total += values[u64(k)] * vector[u64(indices[u64(k)])]
        out[u64(line)] = total
    return True


@summing_kernel
def _add_each(pointers: Any, indices: Any, values: Any, vector: Any, out: Any) -> bool:
    for line in range(len(pointers) - 1):
        weight = vector[u64(line)]
        for k in range(pointers[u64(line)], pointers[u64(line + 1)]):
            if u64(indices[u64(k)] + 0) >= u64(len(out)):
                return False
            out[u64(indices[u64(k)])] += values[u64(k)] * weight
    return True


def multiply_vector(X: Sparse, table: np.ndarray, deterministic: bool) -> np.ndarray:
    """`X.T @ table`."""
    d, vector, is_csr = X.shape[1], readonly(table[:, 0]), X.layout == "csr"
    pointers, entries = readonly(X.pointers), (readonly(X.columns if is_csr else X.rows), readonly(X.values))
    shared, tasks = np.empty(0 if is_csr else d, table.dtype), task_count(1.5 * len(X.values), deterministic)

    def add(part: Span) -> np.ndarray:
        lines, out = (
            pointers[part[0] : part[1] + 1],
            np.zeros(d, table.dtype) if is_csr else shared[part[0] :],
        )
        if not (
            _add_each(lines, *entries, vector[part[0] :], out) if is_csr else _dot_each(lines, *entries, vector, out)
        ):
            raise MalformedSparse
        return out

    if not is_csr:
        run(add, split_by_entries(X, tasks))
        return shared[:, None]
    return add_up(run(add, split_by_entries(X, min(tasks, affordable_copies(X, d * table.itemsize)))))[:, None]
