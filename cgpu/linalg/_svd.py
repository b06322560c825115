"""A truncated SVD by randomized subspace iteration."""

from __future__ import annotations

from typing import Any

import numpy as np

from .._arguments import Seed, check_count, resolve_seed
from .._passes import Passes
from .._range_finder import find_range, orthonormal
from ..backends._matrix import Array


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
    passes, k = Passes(A, backend, "A"), check_count("k", k)
    if k > min(passes.shape):
        raise ValueError(
            f"k = {k} is more than a matrix of shape {passes.shape} has singular values; lower it"
        )
    size = (
        -(-(k + 10) // 8) * 8
        if oversampling is None
        else k + check_count("oversampling", oversampling, least=0)
    )
    Q = find_range(passes, size, check_count("iterations", iterations, least=0), resolve_seed(seed))
    projected = passes.inner(Q)
    Z = orthonormal(projected.T)
    left, values, right = np.linalg.svd(projected @ Z)
    U, Vt = Q @ left[:, :k], right[:k] @ Z.T
    signs = np.sign(Vt[np.arange(k), np.abs(Vt).argmax(axis=1)])
    return passes.beside(U * signs), passes.beside(values[:k]), passes.beside(Vt * signs[:, None])
