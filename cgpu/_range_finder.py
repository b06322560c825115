"""A basis for the dominant range of a matrix, by randomized subspace iteration."""

from __future__ import annotations

import numpy as np
import scipy.linalg

from ._operators import Gaussian
from ._passes import Passes


def orthonormal(Y: np.ndarray) -> np.ndarray:
    """An orthonormal basis with as many columns as the tall Y, whose range contains Y's."""
    # Going through the Gram matrix is several times faster than Householder QR, and done twice is as accurate.
    Q = Y
    for _ in range(2):
        with np.errstate(over="ignore", invalid="ignore"):
            gram = Q.T @ Q
        if not np.isfinite(gram).all():
            break
        squares, directions = np.linalg.eigh(gram.astype(np.float64))
        if (
            squares[0] <= 1000 * np.finfo(Y.dtype).eps * squares[-1]
            or squares[0] < np.finfo(Y.dtype).tiny ** 0.9
        ):
            break
        Q = Q @ (directions / np.sqrt(squares)).astype(Y.dtype)
        if squares[0] > 0.1 * squares[-1]:
            return Q
    return scipy.linalg.qr(Y, mode="economic", check_finite=False)[0]


def find_range(X: Passes, size: int, iterations: int, seed: int) -> np.ndarray:
    """Q with orthonormal columns, at most `size` of them, such that `Q @ Q.T @ X` is near X."""
    # A true Gaussian: it costs no more than one of the products below, and cannot lose rank.
    Q = orthonormal(X.sketch(Gaussian(min(size, *X.shape), X.shape[1], seed), axis=1))
    for _ in range(iterations):
        Q = orthonormal(X.times(orthonormal(X.inner(Q).T)))
    return Q
