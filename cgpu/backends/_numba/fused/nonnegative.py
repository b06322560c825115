"""Nonnegative least squares in a few variables, for many right-hand sides, exactly."""

from __future__ import annotations

from typing import Any

import numpy as np

from cgpu.backends._lawson_hanson import may_square
from cgpu.backends._numba import tuning
from cgpu.backends._numba.runtime.jit import helper, never_inline, subroutine, summing_kernel, u64
from cgpu.backends._numba.runtime.threads import Span, brief_runs, run, split, task_count

_GUESSING, _ADMITTING, _RETREATING, _REFINING = range(4)  # the stages of the active-set method
_EPSILON = float(np.finfo(np.float64).eps)


@subroutine
def _factorise(gram: Any, k: int, members: Any, known: int, count: int, L: Any) -> None:
    """Rows `known` to `count` of the members' Cholesky factor. Its diagonal is stored inverted."""
    never_inline()
    for i in range(known, count):
        for j in range(i + 1):
            total = gram[u64(members[u64(i)] * k + members[u64(j)])] - _dot(L, i * k, L, j * k, j)
            L[u64(i * k + j)] = total * L[u64(j * k + j)] if j < i else 1 / np.sqrt(total)


@helper
def _dot(first: Any, start: int, second: Any, other_start: int, count: int) -> float:
    total = 0.0
    for m in range(count):
        total += first[u64(start + m)] * second[u64(other_start + m)]
    return total


@subroutine
def _substitute(L: Any, k: int, members: Any, count: int, right: Any, start: int, out: Any) -> None:
    never_inline()
    for i in range(count):
        out[u64(i)] = (right[u64(start + members[u64(i)])] - _dot(L, i * k, out, 0, i)) * L[u64(i * k + i)]
    for i in range(count - 1, -1, -1):
        value = out[u64(i)] = out[u64(i)] * L[u64(i * k + i)]
        for m in range(i):
            out[u64(m)] -= L[u64(i * k + m)] * value


@helper
def _move(trial: Any, members: Any, count: int, h: Any, start: int, clips: bool) -> tuple[int, int]:
    """Take h to the trial: all the way with its negative entries clipped, or only until one entry reaches zero.

    The members that are then zero leave. It gives how many stay in their places, and how many remain.
    """
    step, blocker, known, remaining = 1.0, -1, 0, 0
    for i in range(0 if clips else count):
        here = h[u64(start + members[u64(i)])]
        if trial[u64(i)] <= 0 and here <= step * (here - trial[u64(i)]):
            step, blocker = here / (here - trial[u64(i)] + 1e-300), i
    for i in range(count):
        cell = u64(start + members[u64(i)])
        moved = trial[u64(i)] if blocker < 0 else h[cell] + step * (trial[u64(i)] - h[cell])
        stays = i != blocker and moved > 0
        h[cell], members[u64(remaining)] = moved if stays else 0.0, members[u64(i)]
        remaining += stays
        known += remaining == i + 1
    return known, remaining


@summing_kernel
def _active_set(
    A: Any, gram: Any, k: int, targets: Any, products: Any, free: Any, constraint: Any, H: Any, members: Any, L: Any,
    trial: Any, spare: Any, slopes: Any,
) -> bool:  # fmt: skip
    """Lawson and Hanson's method, as in active_set.cu. All arrays are flat, A is square, and H comes in as zeros."""
    for start in range(0, len(H), k):
        known, count, size, stage, total = 0, 0, 1.0, _GUESSING, 1.0
        for j in range(k):
            members[u64(count)] = j
            count += free[u64(start + j)] or (len(constraint) > 0 and j == k - 1 and count == 0)
            size += abs(products[u64(start + j)]) / k
        right, origin = products, start
        for steps_left in range(30 * k + 100, -1, -1):
            if steps_left == 0:
                return False
            _factorise(gram, k, members, known, count, L)
            _substitute(L, k, members, count, right, origin, trial)
            known, multiplier = count, 0.0
            if len(constraint):  # move along the direction that costs least, until it holds
                _substitute(L, k, members, count, constraint, 0, spare)
                excess, reach = -total, 0.0
                for i in range(count):
                    excess += constraint[u64(members[u64(i)])] * trial[u64(i)]
                    reach += constraint[u64(members[u64(i)])] * spare[u64(i)]
                multiplier = excess / reach
                for i in range(count):
                    trial[u64(i)] -= multiplier * spare[u64(i)]
            if stage == _REFINING:
                break
            if stage == _ADMITTING and not trial[u64(count - 1)] > 0:  # the newcomer's slope was rounding
                known = count = count - 1
            else:
                before = count
                known, count = _move(trial, members, count, H, start, stage == _GUESSING)
                if count < before:
                    stage = _GUESSING if stage == _GUESSING else _RETREATING
                    continue
                steepest = size
                for j in range(k):
                    slopes[u64(j)] = products[u64(start + j)] - (multiplier * constraint[u64(j)] if multiplier else 0.0)
                for i in range(count):
                    weight, line = H[u64(start + members[u64(i)])], members[u64(i)] * k
                    steepest += weight
                    for j in range(k):
                        slopes[u64(j)] -= gram[u64(line + j)] * weight
                entering, steepest = -1, 8 * _EPSILON * steepest
                for j in range(k):
                    if slopes[u64(j)] > steepest and H[u64(start + j)] == 0:
                        entering, steepest = j, slopes[u64(j)]
                if entering >= 0:
                    members[u64(count)], count, stage = entering, count + 1, _ADMITTING
                    continue
            # One more solve, for a residual from A itself, undoes the squaring of the condition number.
            for m in range(k):
                spare[u64(m)] = targets[u64(start + m)] - _dot(A, m * k, H, start, k)
                slopes[u64(m)] = 0
            for m in range(k):
                for j in range(k):
                    slopes[u64(j)] += A[u64(m * k + j)] * spare[u64(m)]
            right, origin, stage = slopes, 0, _REFINING
            total -= _dot(constraint, 0, H, start, len(constraint))
        for i in range(count):
            refined = H[u64(start + members[u64(i)])] + trial[u64(i)]
            H[u64(start + members[u64(i)])] = refined if refined > 0 else 0.0
    return True


def active_set(A: np.ndarray, targets: np.ndarray, free: np.ndarray, constraint: np.ndarray | None, _: bool) -> Any:
    d, k = free.shape
    if d * k * k < tuning.WORTH_COMPILING or not may_square(A):
        return NotImplemented
    H, shared = np.zeros((d, k)), (A.flatten(), (A.T @ A).ravel(), k)
    by_rows = [np.require(each, requirements=("C", "W")) for each in (targets, targets @ A, free)]
    constraint = np.empty(0) if constraint is None else constraint.copy()

    def solve(span: Span) -> bool:
        rows, room = slice(*span), (np.empty(k + 1, np.intp), np.empty(k * k), *np.empty((3, k)))
        return _active_set(*shared, *(each[rows].ravel() for each in by_rows), constraint, H[rows].ravel(), *room)

    def work(part: Span) -> bool:
        return all(map(solve, brief_runs(part, k * k * (3 + k / 4))))

    return H if all(run(work, split(d, task_count(3 * d * k * k, deterministic=False)))) else NotImplemented
