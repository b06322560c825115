"""Leverage scores: the squared row norms of an orthonormal basis of A's range."""

from __future__ import annotations

import warnings
from typing import Any

import numpy as np

from .._base.arguments import Seed, resolve_seed
from .._base.matrix import Array
from .._passes import Home, Kept, Part, Pass, as_result, home_of
from .._passes.rows import block_height, row_runs
from ._accuracy import rank_is_in_doubt
from ._embedding import Preconditioner, reduce_system, sketches
from ._tiers import tiers_of
from ._wide import Range

# With this many rows per column, the sketch changes no squared length by more than about a third.
_OVERSAMPLING = 40
_LEAST_ROWS = 2000


def _squared_row_norms(A: Home, basis: np.ndarray) -> Array:
    """Of `A @ basis`, which is never whole in memory."""

    def step(part: Part) -> Array:
        scores, table = part.backend.xp.zeros((part.matrix.shape[0], 1)), part.put(basis)
        for rows, run in row_runs(part, part.matrix, block_height(basis.shape[1])):
            if run.values.size and basis.size:
                block = part.backend.multiply(run.T, table)
                scores[rows, 0] = np.square(block, out=block).sum(axis=1)
        return scores

    return A.collect(A.run(Pass(step, Kept(0, 1, np.dtype(np.float64)), needs="rows")))[:, 0]


def _of_wide(A: Home) -> tuple[np.ndarray, bool]:
    if not (tiers := tiers_of(A)):
        return np.zeros(A.shape[0]), False
    range_ = Range(tiers, A.dtype)
    scores = np.ones(A.shape[0]) if range_.is_everything else np.square(range_.basis).sum(axis=1)
    return scores, range_.is_in_doubt


def _of_tall(A: Home, seed: int) -> tuple[Array, bool]:
    n, rows = A.shape[0], max(_OVERSAMPLING * A.shape[1], _LEAST_ROWS)
    for S in sketches(A, rows, 8, seed) if n >= 4 * rows else [None]:
        P = Preconditioner(reduce_system(A, None, S), A.dtype)
        if S and P.lost_rank(A, seed):
            continue
        scores = _squared_row_norms(A, P.basis)
        if scores.sum() <= 1.05 * P.rank + 0.5:  # a direction that the sketch shrank adds more
            break
    return scores, rank_is_in_doubt(P.values, A.dtype)


def leverage_scores(A: Any, seed: Seed = None, *, backend: str | None = None) -> Array:
    """How much each row of A weighs in its range: from 0 to 1, and summing to about the rank.

    With high probability every score is within a factor of 2 of the exact one. Where A is too short for
    sketching to pay, they are exact.

    Parameters
    ----------
    A : array-like or sparse matrix, of shape (n, d)
        Real, of any rank, with columns in any units. If its rank is in doubt, there is a warning.
    seed : int, numpy.random.Generator, numpy.random.RandomState or None
    backend : {"numpy", "numba", "cuda"}, optional

    Returns
    -------
    array of shape (n,), where A lives

    Examples
    --------
    >>> leverage_scores([[1, 0], [0, 1], [0, 1]], seed=0).round(12)
    array([1. , 0.5, 0.5])
    """
    seed = resolve_seed(seed)
    with home_of(A, backend, "A") as home:
        scores, is_in_doubt = _of_wide(home) if home.shape[0] < home.shape[1] else _of_tall(home, seed)
        scores = as_result(home, np.minimum(scores, 1))
    if is_in_doubt:
        warnings.warn(
            f"A has directions too weak to tell from the rounding of {home.dtype}, and the scores leave them "
            "out; drop nearly dependent columns, or rescale very small rows",
            stacklevel=2,
        )
    return scores
