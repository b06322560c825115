"""The pass of the Kullback-Leibler loss over a CSR, and the step that follows it."""

from __future__ import annotations

import functools
from typing import Any

import numpy as np

from cgpu._base.faults import MalformedSparse
from cgpu._base.matrix import Sparse
from cgpu.backends._composed import least_product
from cgpu.backends._numba.runtime.buffers import aligned_empty, aligned_zeros
from cgpu.backends._numba.runtime.jit import flat_lines, kernel, readonly, u64, within
from cgpu.backends._numba.runtime.threads import Span, brief_runs, run, split, split_by_entries, task_count
from cgpu.backends._numba.simd.lanes import STRIPE_BYTES
from cgpu.backends._numba.simd.ratio_row import ratio_row

_ROWS_OF_GAINS = 64


@functools.cache
def _kernel_for(vectors: int) -> Any:
    add_row = ratio_row(vectors)

    def add_ratios(
        pointers: Any, columns: Any, values: Any, d: int, U: Any, U_pitch: int, V: Any, V_pitch: int, k: int,
        least: Any, with_logs: bool, out: Any,
    ) -> bool:  # fmt: skip
        """All arrays are flat."""
        if not within(columns[pointers[0] : pointers[-1]], d):
            return False
        width = k + with_logs
        for i in range(len(pointers) - 1):
            start, stop, row, sums = pointers[u64(i)], pointers[u64(i + 1)], U[i * U_pitch :], out[i * width :]
            log_sum = add_row(columns, values, start, stop, row, V, V_pitch, k, least, with_logs, sums)
            if with_logs:
                sums[u64(k)] = log_sum
        return True

    return kernel(add_ratios, variant=(vectors,))


def _widened(factor: np.ndarray, width: int) -> np.ndarray:
    out = aligned_zeros((len(factor), width), factor.dtype)
    out[:, : factor.shape[1]] = factor
    return out


def ratio_product(X: Sparse, U: np.ndarray, V: np.ndarray, with_logs: bool) -> np.ndarray:
    (n, k), dtype = U.shape, U.dtype
    if k < (lanes := STRIPE_BYTES // dtype.itemsize):
        wide = ratio_product(X, _widened(U, lanes), _widened(V, lanes), with_logs)
        if with_logs:
            wide[:, k] = wide[:, -1]
        return wide[:, : k + with_logs]
    pointers, entries = readonly(X.rows), (readonly(X.columns), readonly(X.values, dtype), X.shape[1])
    (rows, pitch), table, least = flat_lines(U, dtype), flat_lines(V, dtype), dtype.type(least_product(dtype))
    out, nanoseconds = np.empty((n, k + with_logs), dtype), len(X.values) * (2 + 0.1 * k)

    def add(top: int, bottom: int) -> bool:
        factors, sums = (rows[top * pitch :], pitch, *table, k), out[top:bottom].ravel()
        return _kernel_for(-(-k // lanes))(pointers[top : bottom + 1], *entries, *factors, least, with_logs, sums)

    def work(part: Span) -> bool:
        return all(add(*span) for span in brief_runs(part, nanoseconds / n))

    if not all(run(work, split_by_entries(X, task_count(nanoseconds, deterministic=False)))):
        raise MalformedSparse
    return out


@kernel
def _step(ahead: Any, ratios: Any, gains: Any, last: Any, floor: Any, weight: Any, stepped: Any, pushed: Any) -> None:
    """All arrays are flat. The gains are repeated for some rows, so that the inner loop is a long one."""
    for start in range(0, len(ahead), len(gains)):
        for place in range(min(len(gains), len(ahead) - start)):
            cell = u64(start + place)
            given, old = ahead[cell], last[cell]
            new = max(given * ratios[cell] * gains[u64(place)], floor)
            both, change = new + old, weight * (new - old)
            further = new * ((both + change) / (both - change))
            stepped[cell], pushed[cell] = new, further if (new > given) == (new > old) else new


def multiplicative_step(
    factor: np.ndarray, ratios: np.ndarray, gains: np.ndarray, last: np.ndarray, floor: float, weight: float
) -> tuple[np.ndarray, np.ndarray]:
    (n, k), dtype = factor.shape, factor.dtype
    stepped, pushed = aligned_empty((n, k), dtype), aligned_empty((n, k), dtype)
    gains, numbers = np.tile(gains.astype(dtype), _ROWS_OF_GAINS), (dtype.type(floor), dtype.type(weight))

    def work(part: Span) -> None:
        rows = slice(*part)
        ahead, own_ratios, old = (readonly(each[rows], dtype).ravel() for each in (factor, ratios, last))
        _step(ahead, own_ratios, gains, old, *numbers, stepped[rows].ravel(), pushed[rows].ravel())

    run(work, split(n, task_count(0.25 * factor.nbytes, deterministic=False)))
    return stepped, pushed
