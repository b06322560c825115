"""Leverage scores: the squared row norms of an orthonormal basis of A's range."""

from __future__ import annotations

import warnings
from typing import overload

import numpy as np

from cgpu._base.arguments import resolve_seed
from cgpu._base.types import Array, BackendName, Floats, HostMatrix, MatrixLike, Seed
from cgpu._passes import Effort, Home, as_result, home_of, run_algorithm
from cgpu._passes.dense.blocks import overlaps
from cgpu._passes.dense.formulas import same, total
from cgpu._passes.dense.whitening import Whitening
from cgpu._passes.quadratic import normal_product, squared_row_norms

from ._accuracy import rank_is_in_doubt
from ._embedding import Preconditioner, reduce_system, sketches
from ._lstsq.tiers import tiers_of
from ._lstsq.wide import ColumnSpace
from ._normal import normal_equations

# With this many rows per column, the sketch changes no squared length by more than about a third.
_OVERSAMPLING = 40
_LEAST_ROWS = 2000
_SAFE_TO_SQUARE = 1e3  # a condition number whose square costs six digits


def _scores(A: Home, basis: np.ndarray) -> Array:
    return squared_row_norms(A, basis) if basis.size else np.zeros(A.shape[0])


def _made_exact(A: Home, basis: np.ndarray) -> np.ndarray:
    """Return a basis that makes A orthonormal to rounding, from one that nearly does."""
    table = A.collect(np.pad(basis, ((0, 1), (0, 0))))
    return basis @ Whitening(overlaps(table, normal_product(A, table))).forward


def _of_wide(A: Home) -> tuple[np.ndarray, bool]:
    if not (tiers := tiers_of(A)):
        return np.zeros(A.shape[0]), False
    space = ColumnSpace(tiers, A.dtype)
    scores = np.ones(A.shape[0]) if space.is_everything else np.square(space.basis).sum(axis=1)
    return scores, space.is_in_doubt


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
        if total(same, scores) <= 1.05 * P.rank + 0.5:  # a direction that the sketch shrank adds more
            break
    return scores, rank_is_in_doubt(P.values, A.dtype)


@overload
def leverage_scores(A: HostMatrix, seed: Seed = ..., *, backend: BackendName | None = ...) -> Floats: ...
@overload
def leverage_scores(A: MatrixLike, seed: Seed = ..., *, backend: BackendName | None = ...) -> Array: ...
def leverage_scores(A: MatrixLike, seed: Seed = None, *, backend: BackendName | None = None) -> Array:
    """Compute how much each row of A weighs in its range: from 0 to 1, and summing to about the rank.

    They are exact for sparse A, and for dense A wherever that is the cheaper. Otherwise, with high probability,
    every score is within a factor of 2 of the exact one.

    Parameters
    ----------
    A : array-like or sparse matrix, of shape (n, d)
        Real, of any rank, with columns in any units. If its rank is in doubt, there is a warning.
    seed : int, numpy.random.Generator, numpy.random.RandomState or None
        Fixes the random draws. None takes a new one.
    backend : {"numpy", "numba", "cuda"}, optional
        What computes. By default it is as `cgpu.configure` or ``CGPU_BACKEND`` says; or else "cuda" for input on a
        GPU, "numpy" for a small job, and "numba" for the rest.

    Returns
    -------
    array of shape (n,)
        The scores, where A lives.

    Examples
    --------
    >>> leverage_scores([[1, 0], [0, 1], [0, 1]], seed=0).round(12)
    array([1. , 0.5, 0.5])
    """
    seed = resolve_seed(seed)

    def score(X: Home) -> tuple[Array, bool]:
        scores, is_in_doubt = _of_wide(X) if X.shape[0] < X.shape[1] else _of_tall(X, seed)
        return as_result(X, np.minimum(scores, 1)), is_in_doubt

    home = home_of(A, backend, "A", effort=lambda n, d: Effort(2 * min(n, d)))
    scores, is_in_doubt = run_algorithm(score, home, "leverage scores")
    if is_in_doubt:
        warnings.warn(
            f"A has directions too weak to tell from the rounding of {home.dtype}, and the scores leave them "
            "out; drop nearly dependent columns, or rescale very small rows",
            stacklevel=2,
        )
    return scores
