"""Nonnegative least squares for many right-hand sides: Lawson and Hanson's method, on all of them in step.

SciPy's `nnls` takes one column at a time. Here, columns with the same free variables share a factorisation.
"""

from __future__ import annotations

import numpy as np

from cgpu._base.matrix import spans

Constraint = np.ndarray | None
"""Given, its product with each solution is 1."""

_EPSILON = float(np.finfo(np.float64).eps)
_DEPENDENT = 1e-10  # a unit column this near the span of the others adds nothing
_WORKSPACE = 2**21
_WORST_CONDITION = 1e4  # one refinement then undoes the squaring


def may_square(A: np.ndarray) -> bool:
    """Whether the compiled solvers, which factorise A's Gram matrix, are as exact as this one."""
    eigenvalues = np.linalg.eigvalsh(A.T @ A)
    return bool(eigenvalues[0] * _WORST_CONDITION**2 > eigenvalues[-1])


def _pseudoinverses(A: np.ndarray, patterns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each pattern, its columns (padded with others), and their pseudoinverse; NaN if they are dependent."""
    size = max(1, int(patterns.sum(axis=1).max()))
    members = np.argsort(~patterns, axis=1, kind="stable")[:, :size]
    used = np.take_along_axis(patterns, members, axis=1)
    # Padding gets unit vectors in extra rows, where every right-hand side is zero.
    stacked = np.concatenate([A.T[members] * used[:, :, None], np.eye(size) * ~used[:, :, None]], axis=2)
    Q, R = np.linalg.qr(stacked.mT)
    dependent = np.abs(np.diagonal(R, axis1=1, axis2=2)).min(axis=1) < _DEPENDENT
    R[dependent] = np.eye(size)
    inverses = np.linalg.inv(R) @ Q[:, : len(A)].mT
    inverses[dependent] = np.nan
    return members, inverses


def _solve_free(A: np.ndarray, targets: np.ndarray, free: np.ndarray, constraint: Constraint) -> np.ndarray:
    """Least squares for each row of `targets` in its free variables, the others held at zero."""
    packed = np.ascontiguousarray(np.packbits(free, axis=1))
    keys = packed.view(f"V{packed.shape[1]}")[:, 0] if free.shape[1] > 52 else free @ 2.0 ** np.arange(free.shape[1])
    order = np.argsort(keys)
    out = np.zeros(free.shape)
    for start, stop in spans(len(order), _WORKSPACE // A.size):
        rows = order[start:stop]
        _, first, pattern = np.unique(keys[rows], return_index=True, return_inverse=True)
        members, inverses = _pseudoinverses(A, free[rows[first]])
        if len(first) == 1:
            out[rows[:, None], members] = targets[rows] @ inverses[0].T
        else:
            out[rows[:, None], members[pattern]] = np.einsum("npr,nr->np", inverses[pattern], targets[rows])
        if constraint is not None:  # move along the direction that costs least, until it holds
            along = np.einsum("npr,nr->np", inverses, np.einsum("npr,np->nr", inverses, constraint[members]))
            reach = (along * constraint[members]).sum(axis=1, keepdims=True)
            lack = 1 - out[rows] @ constraint
            out[rows[:, None], members[pattern]] += lack[:, None] * (along / np.where(reach, reach, 1))[pattern]
    return np.where(free, out, 0)


def _feasible_start(A: np.ndarray, targets: np.ndarray, free: np.ndarray, constraint: Constraint) -> np.ndarray:
    """Drop variables from each guess until its least-squares solution is positive."""
    H, rows, is_first = np.zeros(free.shape), np.arange(len(free)), True
    while len(rows):
        H[rows] = _solve_free(A, targets[rows], free, constraint)
        kept = H[rows] > 0
        if is_first:  # a dependent guess is often a sound one with a last column added
            kept[:, :-1] |= free[:, :-1] & np.isnan(H[:, -1:])
        is_first = False
        again = (kept != free).any(axis=1)
        rows, free = rows[again], kept[again]
    if constraint is not None:  # where the guess was dependent, start from the first corner
        H[~H.any(axis=1), 0] = 1 / constraint[0]
    return H


def _admit(
    A: np.ndarray, targets: np.ndarray, H: np.ndarray, entering: np.ndarray, constraint: Constraint
) -> np.ndarray:
    """Free one more variable in each row of H, and move to the next feasible optimum. Says where that helped."""
    rows, free = np.arange(len(H)), H > 0
    free[rows, entering] = True
    trial = _solve_free(A, targets, free, constraint)
    helped = trial[rows, entering] > 0
    rows, free, trial = rows[helped], free[helped], trial[helped]
    while len(rows):
        blocked = free & ~(trial > 0)
        arrived = ~blocked.any(axis=1)
        H[rows[arrived]] = trial[arrived]
        rows, blocked, trial = rows[~arrived], blocked[~arrived], np.nan_to_num(trial[~arrived])
        here = H[rows]
        reach = np.where(blocked, here / np.maximum(here - trial, 1e-300), np.inf)
        step = reach.min(axis=1, keepdims=True)
        H[rows] = np.where(reach == step, 0, np.maximum(here + step * (trial - here), 0))
        free = H[rows] > 0
        trial = _solve_free(A, targets[rows], free, constraint)
    return helped


def solve(A: np.ndarray, targets: np.ndarray, free: np.ndarray, constraint: Constraint) -> np.ndarray:
    """`Backend.nonnegative_fit`, for any A."""
    H, rows = _feasible_start(A, targets, free, constraint), np.arange(len(targets))
    for _ in range(30 * A.shape[1] + 100):
        here = H[rows]
        slopes = (targets[rows] - here @ A.T) @ A
        if constraint is not None:
            slopes -= (slopes * here).sum(axis=1, keepdims=True) * constraint
        slopes = np.where(here > 0, 0, slopes)
        improvable = slopes.max(axis=1) > 8 * _EPSILON * (1 + here.sum(axis=1))
        rows, here = rows[improvable], here[improvable]
        if not len(rows):
            return H
        helped = _admit(A, targets[rows], here, slopes[improvable].argmax(axis=1), constraint)
        # Exact arithmetic always descends. Where rounding does not, the optimum has been reached.
        before, after = (np.square(targets[rows] - weights @ A.T).sum(axis=1) for weights in (H[rows], here))
        helped &= after < before
        rows = rows[helped]
        H[rows] = here[helped]
    raise RuntimeError("nonnegative least squares did not converge; use fewer, more distinct anchors")
