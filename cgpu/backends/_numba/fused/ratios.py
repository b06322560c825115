"""The ratio product of the Kullback-Leibler loss over a CSR or a CSC, and the multiplicative step that follows it."""

from __future__ import annotations

from typing import Any

import numpy as np

from cgpu._base.matrix import Sparse
from cgpu.backends._numba.runtime.buffers import aligned_empty
from cgpu.backends._numba.runtime.jit import kernel, readonly, u64
from cgpu.backends._numba.runtime.threads import Span, run, split, split_by_entries, task_count
from cgpu.backends._numba.simd.lanes import STRIPE_BYTES
from cgpu.backends._numpy import as_csr

from .round_trip import scattered_sums
from .row_products import blocks_of, gather, padded, scatter

_ROWS_AT_ONCE = 64


def by_gathering(X: Sparse, U: np.ndarray, V: np.ndarray, with_logs: bool, _: bool) -> np.ndarray:
    (n, k), X = U.shape, as_csr(X)
    if k * U.itemsize < STRIPE_BYTES:
        U, V = padded(U), padded(V)
    out = np.empty((n, U.shape[1] + with_logs), U.dtype)

    def work(part: Span) -> None:
        for rows, block in blocks_of(X, part):
            gather(block, U[rows], V, logs := np.empty(block.shape[0] * with_logs), out[rows])
            if with_logs:
                out[rows, k] = logs

    run(work, split_by_entries(X, task_count(len(X.values) * (2 + 0.1 * k), deterministic=False)))
    return out[:, : k + with_logs]


def by_scattering(X: Sparse, U: np.ndarray, V: np.ndarray, with_logs: bool, deterministic: bool) -> np.ndarray:
    """X is a CSC. The sum of the logarithms goes to the first row."""
    (n, k), table = U.shape, padded(U)

    def add(columns: slice, block: Sparse, sums: np.ndarray) -> float:
        scatter(block, padded(V[columns]), table, logs := np.empty(block.shape[0] * with_logs), sums, True)
        return logs.sum()

    sums, log_sums = scattered_sums(X.T, table, add, deterministic)
    if not with_logs:
        return sums[:, :k]
    out = np.zeros((n, k + 1), U.dtype)
    out[:, :k], out[0, k] = sums[:, :k], sum(log_sums)
    return out


@kernel
def _step(
    ahead: Any, ratios: Any, gains: Any, last: Any, floors: Any, k: int, numbers: Any, spread: Any, stepped: Any,
    further: Any,
) -> None:  # fmt: skip
    """All arrays are flat. The gains and the floors are spread over some rows, so that the inner loop is a long one."""
    weight, lift, one, zero = numbers[0], numbers[1], numbers.dtype.type(1), numbers.dtype.type(0)
    for top in range(0, len(floors), _ROWS_AT_ONCE):
        height = min(_ROWS_AT_ONCE, len(floors) - top)
        for i in range(height):
            for j in range(k):
                spread[u64(i * k + j)] = floors[u64(top + i)]
        for place in range(height * k):
            cell = u64(top * k + place)
            given, old, gain = ahead[cell], last[cell], gains[u64(place)]
            growth, floor = ratios[cell] * gain, spread[u64(place)] * gain
            new = max(given * growth, floor + floor * lift * min(max(growth - one, zero), one))
            new = new if given > 0 else zero
            both, change = new + old, weight * (new - old)
            extrapolated = new * ((both + change) / (both - change))
            stepped[cell], further[cell] = new, extrapolated if ((new > given) == (new > old)) & (new > 0) else new


def multiplicative_step(
    factor: np.ndarray, ratios: np.ndarray, gains: np.ndarray, last: np.ndarray, floors: np.ndarray, weight: float,
    lift: float, _: bool,
) -> tuple[np.ndarray, np.ndarray]:  # fmt: skip
    (n, k), dtype = factor.shape, factor.dtype
    stepped, further = aligned_empty((n, k), dtype), aligned_empty((n, k), dtype)
    gains, numbers = np.tile(gains.astype(dtype), _ROWS_AT_ONCE), np.array([weight, lift], dtype)

    def work(part: Span) -> None:
        rows = slice(*part)
        ahead, own_ratios, old, own_floors = (
            readonly(each[rows], dtype).ravel() for each in (factor, ratios, last, floors)
        )
        results = stepped[rows].ravel(), further[rows].ravel()
        _step(ahead, own_ratios, gains, old, own_floors, k, numbers, np.empty_like(gains), *results)

    run(work, split(n, task_count(0.25 * factor.nbytes, deterministic=False)))
    return stepped, further
