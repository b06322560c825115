"""Leverage scores: the squared row norms of an orthonormal basis of A's range."""

from __future__ import annotations

import warnings
from typing import Any

import numpy as np

from .._base.arguments import Seed, resolve_seed
from .._base.matrix import Array, to_host
from .._passes import Home, as_result, home_of
from .._passes.quadratic import normal_product, squared_row_norms
from .._passes.whitening import Whitening
from ._accuracy import rank_is_in_doubt
from ._embedding import Preconditioner, reduce_system, sketches
from ._normal import normal_equations
from ._tiers import tiers_of
from ._wide import Range

# With this many rows per column, the sketch changes no squared length by more than about a third.
_OVERSAMPLING = 40
_LEAST_ROWS = 2000
_SAFE_TO_SQUARE = 1e3  # a condition number whose square costs six digits


def _scores(A: Home, basis: np.ndarray) -> Array:
    return squared_row_norms(A, basis) if basis.size else A.collect(np.zeros(A.shape[0]))


def _made_exact(A: Home, basis: np.ndarray) -> np.ndarray:
    """From a basis that makes A nearly orthonormal, one that does so to rounding."""
    product = normal_product(A, A.collect(np.pad(basis, ((0, 1), (0, 0)))))
    return basis @ Whitening(basis.T @ to_host(product[:-1])).forward


def _of_wide(A: Home) -> tuple[np.ndarray, bool]:
    if not (tiers := tiers_of(A)):
        return np.zeros(A.shape[0]), False
    range_ = Range(tiers, A.dtype)
    scores = np.ones(A.shape[0]) if range_.is_everything else np.square(range_.basis).sum(axis=1)
    return scores, range_.is_in_doubt


def _of_tall(A: Home, seed: int) -> tuple[Array, bool]:
    A = A.for_many_passes()
    n, rows = A.shape[0], max(_OVERSAMPLING * A.shape[1], _LEAST_ROWS)
    is_short = n < 4 * rows
    if normal := normal_equations(A, None):
        P = normal[0]
        if P.condition <= _SAFE_TO_SQUARE:
            return squared_row_norms(A, P.basis, may_square=True), False
        return _scores(A, _made_exact(A, P.basis) if A.sparse or is_short else P.basis), False
    for S in [None] if is_short else sketches(A, rows, 8, seed):
        P = Preconditioner(reduce_system(A, None, S), A.dtype)
        if S and P.lost_rank(A, seed):
            continue
        scores = _scores(A, _made_exact(A, P.basis) if S and A.sparse and P.rank else P.basis)
        if scores.sum() <= 1.05 * P.rank + 0.5:  # a direction that the sketch shrank adds more
            break
    return scores, rank_is_in_doubt(P.values, A.dtype)


def leverage_scores(A: Any, seed: Seed = None, *, backend: str | None = None) -> Array:
    """How much each row of A weighs in its range: from 0 to 1, and summing to about the rank.

    They are exact for sparse A, and for dense A wherever that is the cheaper. Otherwise, with high probability,
    every score is within a factor of 2 of the exact one.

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
