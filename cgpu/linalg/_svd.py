"""A truncated SVD, to a tolerance or in a given number of passes."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from .._base.arguments import Seed, check_count, check_flag, check_fraction, resolve_seed
from .._base.faults import Overflow, warn
from .._base.matrix import Array
from .._passes import Home, as_result, derived, fetch, home_of
from .._passes.basis import orthonormal, signs_of_columns, thin_svd
from .._passes.centred import Centre, Centred, centre_of
from .._passes.products import inner, times
from .._passes.units import in_own_unit, unit_of
from ._directions import leading_directions
from ._lanczos import random_columns


class Triplets(NamedTuple):
    U: Array
    values: Array
    Vt: Array


def check_rank(X: Home, k: int, name: str = "k") -> None:
    if k > min(X.shape):
        raise ValueError(
            f"{name} = {k} is more than a matrix of shape {X.shape} has singular values; lower it"
        )


def _triplets(
    X: Home, basis: Array, image: Array, k: int, basis_is_left: bool
) -> tuple[Triplets, np.ndarray]:
    """From orthonormal columns on one side, and X's product with them. All the values that they give come too."""
    Z, turn, values, right = thin_svd(X, X.hold(image), k)
    (U, turn_U), (V, turn_V) = ((basis, right.T), (Z, turn))[:: 1 if basis_is_left else -1]
    V = X.collect(times(derived(X, V), turn_V.astype(V.dtype)))
    signs = signs_of_columns(V)
    U = times(derived(X, U), (turn_U * signs).astype(U.dtype))
    V *= X.collect(signs.astype(V.dtype))
    return Triplets(as_result(X, U), as_result(X, values[:k]), as_result(X, V).T), values


def _warn_of(error: float, tol: float, mend: str) -> None:
    if error > tol:
        message = f"svd stopped short: a singular value may be off by {min(error, 1):.1g} of itself, not tol={tol:g}"
        warn(f"{message}; {mend}")


def to_tolerance(
    X: Home, centre: Centre | None, k: int, tol: float, seed: int, block: int | None = None
) -> Triplets:
    is_wide = X.shape[0] < X.shape[1]
    A = Centred(X, centre, is_wide, many_passes=True)
    directions, shortfall = leading_directions(A, k, tol, block, seed)
    _warn_of(shortfall * tol, tol, "raise tol, or raise k past the cluster of values in which it falls")
    with X.host.between_passes():
        return _triplets(X, directions, A.times(directions), k, is_wide)[0]


def _by_subspace_iteration(
    X: Home, centre: Centre | None, k: int, tol: float, seed: int, size: int, iterations: int
) -> Triplets:
    A, size = Centred(X, centre), min(size, *X.shape)
    Y = X.hold(A.times(random_columns(X, (X.shape[1], size), X.dtype, seed)))
    Q = orthonormal(X, Y)
    for _ in range(iterations):
        Z = orthonormal(X, X.hold(A.inner(Q)))
        del Q, Y  # or their memory would be held beside that of the next
        Q = orthonormal(X, Y := X.hold(A.times(Z)))
    earlier = np.linalg.svd(fetch(X, inner(derived(X, Q), Y)), compute_uv=False)[:k] if iterations else 0
    del Y
    result, values = _triplets(X, Q, A.inner(Q), k, True)
    if size < min(X.shape) and (seen := values[:k] > 64 * np.finfo(X.dtype).eps * values[0]).any():
        # Each pass shrinks an error by about this ratio, so the last change tells what is left.
        ratios = np.minimum(np.square(values[-1] / values[:k][seen]), 0.99)
        changes = np.abs(values[:k] - earlier)[seen] / values[:k][seen]
        _warn_of(
            (changes * ratios / (1 - ratios)).max(), tol, "raise iterations or tol, or leave iterations out"
        )
    return result


def svd(
    A: Any,
    k: int,
    seed: Seed = None,
    *,
    tol: float = 1e-4,
    center: bool = False,
    oversampling: int | None = None,
    iterations: int | None = None,
    backend: str | None = None,
) -> tuple[Array, Array, Array]:
    """The k largest singular triplets of A: ``A ≈ U * s @ Vt``.

    Parameters
    ----------
    A : array-like or sparse matrix, of shape (n, d)
        Real.
    k : int
    seed : int, numpy.random.Generator, numpy.random.RandomState or None
    tol : float
        The error of each singular value, relative to itself, down to the rounding of the largest. There is a
        warning if it is not reached.
    center : bool
        Decompose A less its column means. Sparse A stays sparse.
    oversampling : int, optional
        Each pass then carries k + oversampling directions. By default the number follows from the cost of a pass.
    iterations : int, optional
        Make this many power iterations instead, in 2·iterations + 2 passes (and one or two to centre).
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
    k, seed, tol = check_count("k", k), resolve_seed(seed), check_fraction("tol", tol)
    size = None if oversampling is None else k + check_count("oversampling", oversampling, least=0)
    iterations = None if iterations is None else check_count("iterations", iterations, least=0)
    center = check_flag("center", center)
    with home_of(A, backend, "A") as X:
        check_rank(X, k)
        X, unit, centre = centre_of(X) if center else (X, 1.0, None)
        if iterations is None:
            try:
                U, values, Vt = to_tolerance(X, centre, k, tol, seed, size)
            except Overflow:  # never with a centre, which has found a safe unit
                U, values, Vt = to_tolerance(X.divided_by(unit := unit_of(X)), None, k, tol, seed, size)
        else:
            size = size or -(-(k + 10) // 8) * 8
            U, values, Vt = _by_subspace_iteration(X, centre, k, tol, seed, size, iterations)
        return U, in_own_unit(values, unit, "A"), Vt
