"""A truncated SVD by randomized subspace iteration."""

from __future__ import annotations

from typing import Any

import numpy as np

from .._base.arguments import Seed, check_count, resolve_seed
from .._base.matrix import Array, to_host
from .._passes import as_result, derived, fetch, home_of
from .._passes.basis import find_range, orthonormal
from .._passes.products import inner, times


def svd(
    A: Any,
    k: int,
    seed: Seed = None,
    *,
    oversampling: int | None = None,
    iterations: int = 5,
    backend: str | None = None,
) -> tuple[Array, Array, Array]:
    """The k largest singular triplets of A, approximately: ``A ≈ U * s @ Vt``.

    Parameters
    ----------
    A : array-like or sparse matrix, of shape (n, d)
        Real.
    k : int
    seed : int, numpy.random.Generator, numpy.random.RandomState or None
    oversampling : int, optional
        Extra directions carried along; by default 10 or a few more, to fill vector registers.
    iterations : int
        Power iterations, each two passes over A. Slowly decaying spectra want more.
    backend : {"numpy", "numba", "cuda"}, optional

    Returns
    -------
    U : array of shape (n, k)
    s : array of shape (k,)
        Descending.
    Vt : array of shape (k, d)
        The largest entry of each row is positive. All three are where A lives.

    Examples
    --------
    >>> svd(np.diag([1.0, 5.0, 3.0]), 2, seed=0)[1].round(12)
    array([5., 3.])
    """
    k, seed, iterations = (
        check_count("k", k),
        resolve_seed(seed),
        check_count("iterations", iterations, least=0),
    )
    size = (
        -(-(k + 10) // 8) * 8
        if oversampling is None
        else k + check_count("oversampling", oversampling, least=0)
    )
    with home_of(A, backend, "A") as X:
        if k > min(X.shape):
            raise ValueError(
                f"k = {k} is more than a matrix of shape {X.shape} has singular values; lower it"
            )
        Q = find_range(X, size, iterations, seed)
        projected = X.hold(inner(X, Q))
        Z = orthonormal(X, projected)
        left, values, right = np.linalg.svd(fetch(X, inner(derived(X, projected), Z)))
        V = X.collect(times(derived(X, Z), right[:k].T))
        signs = np.where(to_host(V.max(axis=0) < -V.min(axis=0)), -1, 1).astype(X.dtype)
        U = X.collect(times(derived(X, Q), left[:, :k] * signs))
        return U, as_result(X, values[:k]), (V * X.collect(signs)).T
