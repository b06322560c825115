"""The interpolative decomposition: a few columns of A, and the weights that give the rest."""

from __future__ import annotations

from typing import Any

import numpy as np

from .._base.arguments import Seed, check_count, resolve_seed
from .._base.matrix import Array
from .._passes import Home, as_result, derived, fetch, home_of
from .._passes.basis import find_range, orthonormal
from .._passes.products import columns, inner
from ._accuracy import norms
from ._svd import check_rank

_STALE = 1e-6  # a squared length that subtraction has cut to this share is computed afresh
_TIE = 1e-9


def _pivots(Z: Array, k: int) -> np.ndarray:
    """The rows that the first k steps of a pivoted QR factorisation of `Z.T` take."""
    Z = Z.astype(np.float64) / (float(np.abs(Z).max()) or 1)
    basis, chosen = Z[:0], list[int]()
    squares = np.square(Z).sum(axis=1)
    reference = float(squares.max())
    for _ in range(k):
        if float(squares.max()) < _STALE * reference:
            Z -= Z @ basis.T @ basis
            squares = np.where(np.isinf(squares), squares, np.square(Z).sum(axis=1))
            reference = float(squares.max())
        best = float(squares.max())
        chosen.append(
            int(np.argmax(squares >= best - _TIE * abs(best)))
        )  # rounding should not decide among repeats
        direction = Z[chosen[-1] : chosen[-1] + 1]
        for _ in range(2):
            direction = direction - direction @ basis.T @ basis
        if length := float(np.linalg.norm(direction)):
            basis = np.concatenate([basis, direction / length])
            squares -= np.square(Z @ basis[-1:].T)[:, 0]
        squares[chosen[-1]] = -np.inf
    return np.array(chosen, np.intp)


def _weights(X: Home, chosen: np.ndarray) -> Array:
    """The transpose of the P that fits best."""
    C = X.hold(columns(X, chosen).astype(np.float64, copy=False))
    Q = orthonormal(X, C)
    R = fetch(X, inner(derived(X, Q), C))
    sizes = np.where((sizes := norms(R)) > 0, sizes, 1)
    left, values, right = np.linalg.svd(R / sizes)
    gains = np.divide(
        1, values, out=np.zeros_like(values), where=values > np.finfo(X.dtype).eps * values[0] * 4
    )
    # In two steps, as the rounding of an explicit inverse would spoil the fit.
    return X.collect(inner(X, Q)) @ X.collect(left * gains) @ X.collect(right / sizes)


def interpolative(
    A: Any, k: int, seed: Seed = None, *, backend: str | None = None
) -> tuple[np.ndarray, Array]:
    """k columns of A, and the weights with which they fit the others best: ``A ≈ A[:, columns] @ P``.

    Parameters
    ----------
    A : array-like or sparse matrix, of shape (n, d)
        Real.
    k : int
    seed : int, numpy.random.Generator, numpy.random.RandomState or None
    backend : {"numpy", "numba", "cuda"}, optional

    Returns
    -------
    columns : ndarray of shape (k,)
        Distinct, the most important first.
    P : array of shape (k, d), where A lives
        ``P[:, columns]`` is the identity.

    Examples
    --------
    >>> columns, P = interpolative([[1, 4, 0], [1, 4, 1], [1, 4, 0]], 2, seed=0)
    >>> columns.tolist(), P.round(12) + 0
    ([1, 2], array([[0.25, 1.  , 0.  ],
           [0.  , 0.  , 1.  ]]))
    """
    k, seed = check_count("k", k), resolve_seed(seed)
    with home_of(A, backend, "A") as X, X.host.between_passes():
        check_rank(X, k)
        chosen = _pivots(X.collect(inner(X, find_range(X, -(-(2 * k + 10) // 8) * 8, 1, seed))), k)
        weights = _weights(X, chosen)
        weights[X.collect(chosen)] = X.collect(np.eye(k))
        return chosen, as_result(X, weights).T
