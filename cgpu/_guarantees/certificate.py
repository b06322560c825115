"""How close to Gaussian one operator is on the data at hand. See docs/guarantees.md."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from cgpu._base.exports import Exported
from cgpu._base.types import BackendName, MatrixLike
from cgpu._operators import CountGauss, Gaussian, Sketch
from cgpu._passes import Effort, Home, home_of, run_algorithm
from cgpu._passes.products import sketch
from cgpu._passes.triangular import triangular_factor

from .bucket_gram import bucket_gram

_LOST = 1e-12  # an eigenvalue of M this small is a lost direction


@dataclass(frozen=True)
class Certificate(Exported):
    """What one operator ``T = G @ S`` does to one matrix X, whose columns have the orthonormal basis U.

    Parameters
    ----------
    distortion : float
        ‖UᵀSᵀSU − I‖₂: the most by which S changes a squared length in X's range. At least 1 if it loses rank.
    tv_lower, tv_upper : float
        Bounds on the total variation distance between TX, given this S, and a true Gaussian times X.
    rank : int
        Of X.
    sketch_rank : int
        Of SX. Collisions have destroyed ``rank - sketch_rank`` directions.
    embedding_distortion : float
        ‖UᵀTᵀTU − I‖₂ for the normalised T: the ε of the margin bound.
    """

    distortion: float
    tv_lower: float
    tv_upper: float
    rank: int
    sketch_rank: int
    embedding_distortion: float


def _whitening(X: Home) -> np.ndarray:
    """Return the (d, rank) matrix that takes X to an orthonormal basis of its range."""
    R = triangular_factor(X)
    sizes = np.abs(R).max(axis=0)
    sizes[sizes == 0] = 1  # scaling columns keeps the range, and keeps small ones from passing for noise
    _, values, Vt = np.linalg.svd(R / sizes, full_matrices=False)
    kept = values > max(1e-12, 4 * np.finfo(X.dtype).eps) * values[0]
    return Vt[kept].T / values[kept] / sizes[:, None]


def certify(T: Sketch, X: MatrixLike, *, backend: BackendName | None = None) -> Certificate:
    """Measure how close ``T @ X`` is to a true Gaussian projection of X.

    It takes a blockwise QR of X: about n·d² operations, in memory for a few d x d blocks.

    Parameters
    ----------
    T : CountGauss, CountSketch or Gaussian, of shape (m, n)
        A Gaussian is at distance 0, and a bare CountSketch at distance 1.
    X : array-like or sparse matrix, of shape (n, d)
        Real, of any rank.
    backend : {"numpy", "numba", "cuda"}, optional
        What computes. By default it is as `cgpu.configure` or ``CGPU_BACKEND`` says; or else "cuda" for input on a
        GPU, "numpy" for a small job, and "numba" for the rest.

    Returns
    -------
    Certificate
        The distortion, the bounds on the distance, and the ranks.

    Examples
    --------
    >>> X = np.random.default_rng(0).random((5000, 3))
    >>> certify(CountGauss(8, 5000, buckets_for(8, 3, 0.1), seed=0), X).tv_upper < 0.1
    True
    """
    if not isinstance(T, Sketch):
        raise TypeError(
            f"T must be a CountGauss, CountSketch or Gaussian, not {type(T).__name__}; for X @ T.T, certify(T, X.T)"
        )
    home = home_of(X, backend, effort=lambda n, d: Effort(T.shape[0] + 3 * d))
    if home.shape[0] != T.shape[1]:
        raise ValueError(f"T needs {T.shape[1]} rows, but X has shape {home.shape}; for X @ T.T, certify(T, X.T)")
    return run_algorithm(lambda X: _certificate(T, X), home, "certify")


def _certificate(T: Sketch, X: Home) -> Certificate:
    m, sketched, whitening = T.shape[0], sketch(X, T, to="host", precise=True), _whitening(X)
    rank = whitening.shape[1]
    if not rank:
        return Certificate(0.0, 0.0, 0.0, 0, 0, 0.0)

    TU = sketched @ whitening / (1 if getattr(T, "normalize", True) else math.sqrt(m))
    embedding_distortion = float(np.abs(np.linalg.eigvalsh(TU.T @ TU) - 1).max())
    if isinstance(T, Gaussian):
        return Certificate(0.0, 0.0, 0.0, rank, rank, embedding_distortion)

    eigenvalues = np.linalg.eigvalsh(bucket_gram(X, T.countsketch if isinstance(T, CountGauss) else T, whitening))
    sketch_rank = int((eigenvalues > _LOST).sum())
    log_affinity = -math.inf  # of the Bhattacharyya coefficient
    if sketch_rank == rank and isinstance(T, CountGauss):
        log_affinity = m / 2 * np.log1p(-np.square(1 - np.sqrt(eigenvalues)) / (1 + eigenvalues)).sum()
    lower, upper = abs(math.expm1(log_affinity)), math.sqrt(abs(math.expm1(2 * log_affinity)))
    distortion = float(np.abs(np.where(eigenvalues > _LOST, eigenvalues, 0) - 1).max())
    return Certificate(distortion, lower, upper, rank, sketch_rank, embedding_distortion)
