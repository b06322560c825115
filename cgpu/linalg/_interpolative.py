"""The interpolative decomposition: a few columns of A, and the weights that give the rest."""

from __future__ import annotations

import math
from typing import overload

import numpy as np

from cgpu._base.arguments import check_count, resolve_seed
from cgpu._base.types import Array, BackendName, Floats, HostMatrix, Indices, MatrixLike, Seed
from cgpu._passes import Effort, Home, as_result, between_passes, derived, home_of, run_algorithm
from cgpu._passes.basis import find_range, orthonormal
from cgpu._passes.dense.blocks import like, times_small
from cgpu._passes.products import columns, inner

from ._accuracy import norms
from ._svd.front import check_rank

_STALE = 1e-6  # a squared length that subtraction has cut to this fraction is computed afresh
_TIE = 1e-9


def _pivots(Z: Array, k: int) -> np.ndarray:
    """Return the rows that the first k steps of a pivoted QR factorisation of `Z.T` take."""
    Z = Z.astype(np.float64) / (float(np.abs(Z).max()) or 1)
    basis, chosen = Z[:0], list[int]()
    squared_norms = np.square(Z).sum(axis=1)
    reference = float(squared_norms.max())
    for _ in range(k):
        if float(squared_norms.max()) < _STALE * reference:
            Z -= Z @ basis.T @ basis
            squared_norms = np.where(np.isinf(squared_norms), squared_norms, np.square(Z).sum(axis=1))
            reference = float(squared_norms.max())
        best = float(squared_norms.max())
        is_tied = squared_norms >= best - _TIE * abs(best)  # rounding should not decide among repeats
        chosen.append(int(np.argmax(is_tied)))
        direction = Z[chosen[-1] : chosen[-1] + 1]
        for _ in range(2):
            direction = direction - direction @ basis.T @ basis
        if length := float(np.linalg.norm(direction)):
            basis = np.concatenate([basis, direction / length])
            squared_norms -= np.square(Z @ basis[-1:].T)[:, 0]
        squared_norms[chosen[-1]] = -np.inf
    return np.array(chosen, np.intp)


def _weights(X: Home, chosen: np.ndarray) -> Array:
    """Return the transpose of the P that fits best."""
    C = X.hold(columns(X, chosen, "lazy").astype(np.float64, copy=False))
    Q = orthonormal(X, C)
    R = inner(derived(X, Q), C, "host")
    sizes = np.where((sizes := norms(R)) > 0, sizes, 1)
    left, values, right = np.linalg.svd(R / sizes)
    gains = np.divide(1, values, out=np.zeros_like(values), where=values > np.finfo(X.dtype).eps * values[0] * 4)
    # In two steps, as the rounding of an explicit inverse would spoil the fit.
    return times_small(times_small(inner(X, Q), left * gains), right / sizes)


@overload
def interpolative(
    A: HostMatrix, k: int, seed: Seed = ..., *, backend: BackendName | None = ...
) -> tuple[Indices, Floats]: ...
@overload
def interpolative(
    A: MatrixLike, k: int, seed: Seed = ..., *, backend: BackendName | None = ...
) -> tuple[Indices, Array]: ...
def interpolative(
    A: MatrixLike, k: int, seed: Seed = None, *, backend: BackendName | None = None
) -> tuple[Indices, Array]:
    """Choose k columns of A, and the weights with which they fit the others best: ``A ≈ A[:, columns] @ P``.

    Parameters
    ----------
    A : array-like or sparse matrix, of shape (n, d)
        A real matrix, wherever it lives.
    k : int
        The number of columns to choose.
    seed : int, numpy.random.Generator, numpy.random.RandomState or None
        Fixes the random draws. None takes a new one.
    backend : {"numpy", "numba", "cuda"}, optional
        What computes. By default it is as `cgpu.configure` or ``CGPU_BACKEND`` says; or else "cuda" for input on a
        GPU, "numpy" for a small job, and "numba" for the rest.

    Returns
    -------
    columns : ndarray of shape (k,)
        Distinct, the most important first.
    P : array of shape (k, d)
        The weights, where A lives. ``P[:, columns]`` is the identity.

    Examples
    --------
    >>> columns, P = interpolative([[1, 4, 0], [1, 4, 1], [1, 4, 0]], 2, seed=0)
    >>> columns.tolist(), P.round(12) + 0
    ([1, 2], array([[0.25, 1.  , 0.  ],
           [0.  , 0.  , 1.  ]]))
    """
    k, seed = check_count("k", k), resolve_seed(seed)

    def decompose(X: Home) -> tuple[Indices, Array]:
        check_rank(X, k)
        with between_passes(X):
            basis = find_range(X, size=8 * math.ceil((2 * k + 10) / 8), iterations=1, seed=seed)
            chosen = _pivots(inner(X, basis), k)
            del basis
            weights = _weights(X, chosen)
        weights[chosen] = like(weights, np.eye(k))
        return chosen, as_result(X, weights).T

    return run_algorithm(decompose, home_of(A, backend, "A", effort=lambda n, d: Effort(10 * k + 40)), "interpolative")
