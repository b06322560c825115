"""Nonnegative least squares for many right-hand sides, by block principal pivoting (Kim and Park).

Every variable that breaks an optimality condition changes sides at once, so a few rounds of batched solves do. It
works on A's Gram matrix, which must be conditioned well enough for one refinement to undo the squaring. It is the
numpy backend's kernel for the plain problem, and `_lawson_hanson` is the reference for all.
"""

from __future__ import annotations

import itertools

import numpy as np

from cgpu._base.matrix import spans

from . import _lawson_hanson

_EPSILON = float(np.finfo(np.float64).eps)
_MOST_ROUNDS = 12  # pivoting can cycle, so the few that are left go to Lawson and Hanson's method
_WORKSPACE = 2**18
_MILD_CONDITION = 1e3  # of the Gram matrix, below which no digit worth a refinement is lost


def _solve_free(gram: np.ndarray, right: np.ndarray, free: np.ndarray) -> np.ndarray:
    """Least squares in each row's free variables. Rows go in groups of a like number of those, which is their cost."""
    out, counts = np.zeros(free.shape), free.sum(axis=1)
    order = np.argsort(counts, kind="stable")
    edges = np.searchsorted(counts[order], [1, *range(4, free.shape[1] + 4, 3)]).tolist()
    for first, last in itertools.pairwise(edges):
        for start, stop in spans(last, _WORKSPACE // max(1, counts[order[last - 1]]) ** 2, first):
            rows = order[start:stop, None]
            members = np.argsort(~free[rows[:, 0]], axis=1, kind="stable")[:, : counts[rows[-1, 0]]]
            used = free[rows, members]
            systems = gram[members[:, :, None], members[:, None]] * (used[:, :, None] & used[:, None])
            systems.reshape(len(rows), -1)[:, :: members.shape[1] + 1] += ~used
            out[rows, members] = np.linalg.solve(systems, (right[rows, members] * used)[:, :, None])[:, :, 0]
    return out


def solve(A: np.ndarray, targets: np.ndarray, free: np.ndarray) -> np.ndarray:
    """`Backend.nonnegative_fit` without a constraint."""
    gram, products, H, rows = A.T @ A, targets @ A, np.zeros(free.shape), np.arange(len(free))
    for _ in range(_MOST_ROUNDS):
        H[rows] = here = _solve_free(gram, products[rows], free)
        slopes = products[rows] - here @ gram
        rounding = 8 * _EPSILON * (1 + np.abs(here).sum(axis=1, keepdims=True) + np.abs(products[rows]))
        wrong = np.where(free, here < 0, slopes > rounding)
        again = wrong.any(axis=1)
        rows, free = rows[again], (free ^ wrong)[again]
        if not len(rows):
            break
    if np.linalg.cond(gram) > _MILD_CONDITION:
        H = np.maximum(H + _solve_free(gram, (targets - H @ A.T) @ A, H > 0), 0)
    if len(rows):
        H[rows] = _lawson_hanson.solve(A, targets[rows], free, None)
    return H
