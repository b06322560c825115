"""Nonnegative least squares in a few variables, for many right-hand sides: by descent, or exactly."""

from __future__ import annotations

from typing import Any

import numpy as np

from cgpu.backends._lawson_hanson import may_square
from cgpu.backends._numba import tuning
from cgpu.backends._numba.runtime.buffers import aligned_zeros
from cgpu.backends._numba.runtime.jit import helper, readonly, subroutine, summing_kernel, u64
from cgpu.backends._numba.runtime.threads import Span, run, split, task_count
from cgpu.backends._numba.simd.lanes import WIDE_BYTES, load, multiply_add, store, wide_zeros

_ROWS_AT_ONCE = 64
_EPSILON = float(np.finfo(np.float64).eps)


@summing_kernel
def _descend(factor: Any, products: Any, gram: Any, sweeps: int, x: Any, p: Any, slope: Any) -> None:
    """`x` and `p` hold some rows transposed, so that each step is a vector operation."""
    k = len(gram)
    for top in range(0, len(factor), _ROWS_AT_ONCE):
        height = min(_ROWS_AT_ONCE, len(factor) - top)
        for i in range(height):
            for j in range(k):
                x[u64(j * _ROWS_AT_ONCE + i)] = factor[u64(top + i), j]
                p[u64(j * _ROWS_AT_ONCE + i)] = products[u64(top + i), j]
        for _ in range(sweeps):
            for j in range(k):
                if gram[j, j] > 0:
                    _descend_along(gram, j, x, p, slope)
        for i in range(height):
            for j in range(k):
                factor[u64(top + i), j] = x[u64(j * _ROWS_AT_ONCE + i)]


@helper
def _descend_along(gram: Any, j: int, x: Any, p: Any, slope: Any) -> None:
    like = wide_zeros(x)
    for start in range(0, _ROWS_AT_ONCE, WIDE_BYTES // x.itemsize):
        total = load(p, j * _ROWS_AT_ONCE + start, like)
        for other in range(len(gram)):
            total = multiply_add(-gram[j, other], load(x, other * _ROWS_AT_ONCE + start, like), total)
        store(slope, start, total)
    gain, zero = x.dtype.type(1) / gram[j, j], x.dtype.type(0)
    for i in range(_ROWS_AT_ONCE):
        x[u64(j * _ROWS_AT_ONCE + i)] = max(x[u64(j * _ROWS_AT_ONCE + i)] + gain * slope[u64(i)], zero)


def descend(factor: np.ndarray, products: np.ndarray, gram: np.ndarray, sweeps: int) -> None:
    (n, k), products, gram = factor.shape, readonly(products), readonly(gram)

    def work(part: Span) -> None:
        room = (aligned_zeros((count * _ROWS_AT_ONCE,), factor.dtype) for count in (k, k, 1))
        _descend(factor[slice(*part)], products[slice(*part)], gram, sweeps, *room)

    run(work, split(n, task_count(n * k * (3 + 0.1 * k * sweeps), deterministic=False), _ROWS_AT_ONCE))


@subroutine
def _factorise(gram: Any, members: Any, known: int, count: int, L: Any) -> None:
    """Rows `known` to `count` of the members' Cholesky factor. Its diagonal is stored inverted."""
    for i in range(known, count):
        for j in range(i + 1):
            total = gram[u64(members[i]), u64(members[j])]
            for m in range(j):
                total -= L[u64(i), u64(m)] * L[u64(j), u64(m)]
            L[u64(i), u64(j)] = total * L[u64(j), u64(j)] if j < i else 1 / np.sqrt(total)


@subroutine
def _substitute(L: Any, members: Any, count: int, right: Any, out: Any) -> None:
    for i in range(count):
        total = right[u64(members[i])]
        for m in range(i):
            total -= L[u64(i), u64(m)] * out[u64(m)]
        out[u64(i)] = total * L[u64(i), u64(i)]
    for i in range(count - 1, -1, -1):
        value = out[u64(i)] = out[u64(i)] * L[u64(i), u64(i)]
        for m in range(i):
            out[u64(m)] -= L[u64(i), u64(m)] * value


@subroutine
def _solve(L: Any, members: Any, count: int, right: Any, constraint: Any, total: float, out: Any, spare: Any) -> float:
    """The members' least squares, with `constraint @ out == total` if there is one. Gives its multiplier."""
    _substitute(L, members, count, right, out)
    if len(constraint) == 0:
        return 0.0
    _substitute(L, members, count, constraint, spare)
    excess, reach = -total, 0.0
    for i in range(count):
        excess += constraint[members[i]] * out[i]
        reach += constraint[members[i]] * spare[i]
    for i in range(count):
        out[i] -= excess / reach * spare[i]
    return excess / reach


@subroutine
def _drop_zeros(members: Any, count: int, h: Any) -> tuple[int, int]:
    """How many members stay in their places, and how many remain."""
    known = remaining = 0
    for i in range(count):
        if h[members[i]] > 0:
            members[remaining] = members[i]
            remaining += 1
            known += remaining == i + 1
    return known, remaining


@subroutine
def _move_towards(trial: Any, members: Any, count: int, h: Any) -> bool:
    """As far as h stays nonnegative. Whether it arrived."""
    step, blocker = 1.0, -1
    for i in range(count):
        reach = h[members[i]] / max(h[members[i]] - trial[i], 1e-300)
        if trial[i] <= 0 and reach <= step:
            step, blocker = reach, i
    for i in range(count):
        h[members[i]] = 0 if i == blocker else max(h[members[i]] + step * (trial[i] - h[members[i]]), 0.0)
    return blocker < 0


@summing_kernel
def _active_set(
    columns: Any, gram: Any, targets: Any, products: Any, free: Any, constraint: Any, H: Any, members: Any, L: Any,
    work: Any,
) -> bool:  # fmt: skip
    """Lawson and Hanson's method. `columns` is A transposed, and H comes in as zeros."""
    k, trial, spare, slopes, residual = len(gram), work[0], work[1], work[2], work[3]
    for row in range(len(H)):
        h, right, known, count, multiplier = H[row], products[row], 0, 0, 0.0
        for j in range(k):
            members[count] = j
            count += free[row, j]
        while count > known:  # drop from the guess until its solution is positive
            _factorise(gram, members, known, count, L)
            multiplier = _solve(L, members, count, right, constraint, 1.0, trial, spare)
            for i in range(count):
                h[members[i]] = max(trial[i], 0.0)
            before = count
            known, count = _drop_zeros(members, count, h)
            if count < before and known == count:
                known = max(count - 1, 0)
        for attempt in range(10 * k + 1):
            size = 1.0
            for j in range(k):
                slopes[j] = right[j] - (multiplier * constraint[j] if len(constraint) else 0.0)
                size += abs(right[j]) / k
            for i in range(count):
                size += h[members[i]]
                for j in range(k):
                    slopes[j] -= gram[u64(members[i]), j] * h[u64(members[i])]
            entering, steepest = -1, 8 * _EPSILON * size
            for j in range(k):
                if h[j] == 0 and slopes[j] > steepest:
                    entering, steepest = j, slopes[j]
            if entering < 0:
                break
            if attempt == 10 * k:
                return False
            members[count] = entering
            _factorise(gram, members, count, count + 1, L)
            multiplier = _solve(L, members, count + 1, right, constraint, 1.0, trial, spare)
            if not trial[count] > 0:  # its slope was rounding
                break
            count += 1
            while not _move_towards(trial, members, count, h):
                known, count = _drop_zeros(members, count, h)
                _factorise(gram, members, known, count, L)
                multiplier = _solve(L, members, count, right, constraint, 1.0, trial, spare)
        for m in range(columns.shape[1]):
            residual[m] = targets[row, m]
        for i in range(count):
            for m in range(columns.shape[1]):
                residual[m] -= columns[u64(members[i]), m] * h[u64(members[i])]
        lack = 1.0
        for i in range(count):
            total = 0.0
            for m in range(columns.shape[1]):
                total += columns[u64(members[i]), m] * residual[m]
            slopes[members[i]] = total
            lack -= constraint[members[i]] * h[members[i]] if len(constraint) else 0.0
        _solve(L, members, count, slopes, constraint, lack, trial, spare)
        for i in range(count):
            h[members[i]] = max(h[members[i]] + trial[i], 0.0)
    return True


def active_set(
    A: np.ndarray, targets: np.ndarray, free: np.ndarray, constraint: np.ndarray | None
) -> np.ndarray | None:
    (d, k), gram = free.shape, A.T @ A
    if d * k * k < tuning.WORTH_COMPILING or not may_square(A):
        return None
    H, shared = np.zeros((d, k)), (readonly(A.T), readonly(gram))
    by_rows, constraint = (
        [readonly(each) for each in (targets, targets @ A, free)],
        readonly(np.empty(0) if constraint is None else constraint),
    )

    def work(part: Span) -> bool:
        rows, room = slice(*part), (np.empty(k + 1, np.intp), np.empty((k, k)), np.empty((4, max(A.shape))))
        return _active_set(*shared, *(each[rows] for each in by_rows), constraint, H[rows], *room)

    return H if all(run(work, split(d, task_count(3 * d * k * k, deterministic=False)))) else None
