"""Leverage scores: the squared row norms of an orthonormal basis of A's range."""

from __future__ import annotations

import warnings
from typing import Any

import numpy as np

from .._arguments import Seed, resolve_seed
from .._passes import Passes, block_height
from ..backends._matrix import Array, spans
from ._accuracy import rank_is_in_doubt
from ._embedding import Preconditioner, reduce_system, sketches
from ._tiers import tiers_of
from ._wide import Range

# With this many rows per column, the sketch changes no squared length by more than about a third.
_OVERSAMPLING = 40
_LEAST_ROWS = 2000


def _squared_row_norms(A: Passes, basis: np.ndarray) -> np.ndarray:
    """Of `A @ basis`, which is never whole in memory."""
    scores = []
    for part in A.row_parts(block_height(max(1, basis.shape[1]))):
        scores.append(np.zeros(part.shape[0]))
        for left, right in spans(basis.shape[1], max(8, 4 * block_height(part.shape[0]))):
            block = part.times(basis[:, left:right])
            scores[-1] += np.einsum("ij,ij->i", block, block)
    return np.concatenate(scores)


def _of_wide(A: Passes) -> tuple[np.ndarray, bool]:
    A.check_entries()
    if not (tiers := tiers_of(A)):
        return np.zeros(A.shape[0]), False
    range_ = Range(tiers, A.dtype)
    return np.ones(A.shape[0]) if range_.is_everything else np.square(range_.basis).sum(
        axis=1
    ), range_.is_in_doubt


def _of_tall(A: Passes, seed: int) -> tuple[np.ndarray, bool]:
    n, rows = A.shape[0], max(_OVERSAMPLING * A.shape[1], _LEAST_ROWS)
    for S in sketches(A, rows, 8, seed) if n >= 4 * rows else [None]:
        P = Preconditioner(reduce_system(A, np.empty((n, 0)), S), A.dtype)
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
    passes, seed = Passes(A, backend, "A"), resolve_seed(seed)
    n, d = passes.shape
    scores, is_in_doubt = _of_wide(passes) if n < d else _of_tall(passes, seed)
    if is_in_doubt:
        warnings.warn(
            f"A has directions too weak to tell from the rounding of {passes.dtype}, and the scores leave them "
            "out; drop nearly dependent columns, or rescale very small rows",
            stacklevel=2,
        )
    return passes.beside(np.minimum(scores, 1))
