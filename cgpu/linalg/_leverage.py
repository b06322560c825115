"""Leverage scores: the squared row norms of an orthonormal basis of A's range."""

from __future__ import annotations

from typing import Any

import numpy as np

from .._arguments import Seed, resolve_seed
from .._passes import Passes, block_height
from ..backends._matrix import Array, spans
from ._embedding import Preconditioner, factor_of_transpose, reduce_system, sketches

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


def leverage_scores(A: Any, seed: Seed = None, *, backend: str | None = None) -> Array:
    """How much each row of A weighs in its range: from 0 to 1, and summing to about the rank.

    With high probability every score is within a factor of 2 of the exact one. Where A is too short for
    sketching to pay, they are exact.

    Parameters
    ----------
    A : array-like or sparse matrix, of shape (n, d)
        Real, of any rank.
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
    (n, d), rows = passes.shape, max(_OVERSAMPLING * passes.shape[1], _LEAST_ROWS)
    if n < d:  # the scores depend only on A's range, which the small square Rᵀ of Aᵀ = QR shares
        square = factor_of_transpose(passes).T
        return passes.beside(np.square(Preconditioner.of(square, passes.dtype, False).left).sum(axis=1))
    for S in sketches(passes, rows, 8, seed) if n >= 4 * rows else [None]:
        P = Preconditioner.of(reduce_system(passes, np.empty((n, 0)), S), passes.dtype)
        if not (S and P.lost_rank(passes, seed)):
            break
    return passes.beside(np.minimum(_squared_row_norms(passes, P.basis), 1))
