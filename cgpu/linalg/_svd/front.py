"""A truncated SVD, to a tolerance or in a given number of passes."""

from __future__ import annotations

import math
from functools import partial
from typing import overload

import numpy as np

from cgpu._base.arguments import check_count, check_flag, check_fraction, resolve_seed
from cgpu._base.faults import Overflow
from cgpu._base.types import Array, BackendName, Floats, HostMatrix, MatrixLike, Seed
from cgpu._passes import Effort, Home, as_result, between_passes, home_of, run_algorithm
from cgpu._passes.views.centred import Centre, Centred
from cgpu._passes.views.standardised import standardised
from cgpu._passes.views.units import in_own_unit, unit_of

from .directions import leading_directions
from .power import by_subspace_iteration
from .triplets import Triplets, triplets

USUAL_TOL = 1e-4


def check_rank(X: Home, k: int, name: str = "k") -> None:
    if k > min(X.shape):
        raise ValueError(f"{name} = {k} is more than a matrix of shape {X.shape} has singular values; lower it")


def checked_tolerance(tol: float) -> float:
    """Zero asks for all the precision there is."""
    return float(np.finfo(np.float64).eps) if tol == 0 and tol is not False else check_fraction("tol", tol)


def effort_for(k: int, n: int, d: int) -> Effort:
    """Return the effort of forming a small Gram matrix, or of Lanczos with its usual number of vectors."""
    short_side, k = min(n, d), min(k, n, d)
    return Effort(short_side + k if short_side <= 128 else 8 * k + 200)


def to_tolerance(
    X: Home, centre: Centre | None, k: int, tol: float, seed: int, block: int | None = None, energy: float = 0
) -> Triplets:
    """Return k triplets or, if their squared values do not add up to more than `energy`, ever three times as many."""
    is_wide, most = X.shape[0] < X.shape[1], min(X.shape)
    A = Centred(X, centre, transposed=is_wide, many_passes=True)
    found = leading_directions(A, k, tol, block, seed)
    while energy and k < most and np.square(found.values).sum() <= energy:
        found = leading_directions(A, k := min(3 * k, most), tol, block, seed)
    with between_passes(X):
        return triplets(X, found.vectors, A.times(found.vectors), k, basis_is_left=is_wide)


@overload
def svd(
    A: HostMatrix, k: int, seed: Seed = ..., *, tol: float = ..., center: bool = ..., oversampling: int | None = ...,
    iterations: int | None = ..., backend: BackendName | None = ..., scale: bool = ...,
) -> tuple[Floats, Floats, Floats]: ...  # fmt: skip
@overload
def svd(
    A: MatrixLike, k: int, seed: Seed = ..., *, tol: float = ..., center: bool = ..., oversampling: int | None = ...,
    iterations: int | None = ..., backend: BackendName | None = ..., scale: bool = ...,
) -> tuple[Array, Array, Array]: ...  # fmt: skip
def svd(
    A: MatrixLike, k: int, seed: Seed = None, *, tol: float = 1e-4, center: bool = False, scale: bool = False,
    oversampling: int | None = None, iterations: int | None = None, backend: BackendName | None = None,
) -> tuple[Array, Array, Array]:  # fmt: skip
    """Compute the k largest singular triplets of A: ``A ≈ U * s @ Vt``.

    Parameters
    ----------
    A : array-like or sparse matrix, of shape (n, d)
        A real matrix, wherever it lives.
    k : int
        The number of triplets.
    seed : int, numpy.random.Generator, numpy.random.RandomState or None
        Fixes the random start.
    tol : float
        The error of each singular value, relative to itself, down to the rounding of the largest, which 0 asks
        for. There is a warning if it is not reached.
    center : bool
        Decompose A less its column means. Sparse A stays sparse.
    scale : bool
        Divide each column by its standard deviation first, or by 1 if it is constant. Sparse A stays sparse.
    oversampling : int, optional
        Each pass then carries k + oversampling directions. By default the number follows from the cost of a pass.
    iterations : int, optional
        Make this many power iterations instead, in 2·iterations + 2 passes (and one or two to centre or scale).
    backend : {"numpy", "numba", "cuda"}, optional
        What computes. By default it is as `cgpu.configure` or ``CGPU_BACKEND`` says; or else "cuda" for input on a
        GPU, "numpy" for a small job, and "numba" for the rest.

    Returns
    -------
    U : array of shape (n, k)
        The left singular vectors. All three results are where A lives.
    s : array of shape (k,)
        The singular values, descending.
    Vt : array of shape (k, d)
        The right singular vectors. The largest entry of each is positive.

    Examples
    --------
    >>> svd(np.diag([1.0, 5.0, 3.0]), 2, seed=0)[1].round(12)
    array([5., 3.])
    """
    k, seed, tol = check_count("k", k), resolve_seed(seed), checked_tolerance(tol)
    size = None if oversampling is None else k + check_count("oversampling", oversampling, least=0)
    iterations = None if iterations is None else check_count("iterations", iterations, least=0)
    center, scale = check_flag("center", center), check_flag("scale", scale)

    def decompose(X: Home) -> tuple[Array, Array, Array]:
        check_rank(X, k)
        X, unit, centre = standardised(X, center=center, scale=scale)[:3] if center or scale else (X, 1.0, None)
        if iterations is None:
            try:
                U, values, V = to_tolerance(X, centre, k, tol, seed, size)
            except Overflow:  # never with a centre, which has found a safe unit
                U, values, V = to_tolerance(X.divided_by(unit := unit_of(X)), None, k, tol, seed, size)
        else:
            width = size or 8 * math.ceil((k + 10) / 8)
            U, values, V = by_subspace_iteration(X, centre, k, tol, seed, width, iterations)
        return as_result(X, U), in_own_unit(as_result(X, values[:k]), unit, "A"), as_result(X, V).T

    return run_algorithm(decompose, home_of(A, backend, "A", effort=partial(effort_for, k)), "svd")
