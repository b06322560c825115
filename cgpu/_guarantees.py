"""How close to Gaussian one operator is on the data at hand. See docs/guarantees.md."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp

from ._operators import CountGauss, Gaussian, Sketch
from ._passes import Passes, block_height
from .backends._faults import check_structure
from .backends._generator import Hashing
from .backends._matrix import Sparse, spans, to_host

_LOST = 1e-12  # an eigenvalue of M this small is a lost direction


@dataclass(frozen=True)
class Certificate:
    """What one operator ``T = G @ S`` does to one matrix X, whose columns have the orthonormal basis U.

    Attributes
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


def _without_empty_rows(X: Passes) -> tuple[Passes, np.ndarray | range]:
    """The rows that matter, and their numbers in X."""
    if not isinstance(X.matrix, Sparse):
        return X, range(X.shape[0])
    matrix = X.matrix.map_arrays(to_host)
    check_structure(matrix)
    if X.shape[0] <= len(matrix.values):
        return X, range(X.shape[0])
    entries = matrix.to_scipy().tocoo()
    used, rows = np.unique(entries.row, return_inverse=True)
    compact = sp.csr_array((entries.data, (rows, entries.col)), shape=(max(1, len(used)), X.shape[1]))
    return X.for_host_array(compact), used


def _whitening(X: Passes) -> np.ndarray:
    """The (d, rank) matrix that takes X to an orthonormal basis of its range."""
    R = X.triangular_factor()
    sizes = np.abs(R).max(axis=0)
    sizes[sizes == 0] = 1  # scaling columns keeps the range, and keeps small ones from passing for noise
    _, values, Vt = np.linalg.svd(R / sizes, full_matrices=False)
    kept = values > max(1e-12, 2 * np.finfo(X.dtype).eps) * values[0]
    return Vt[kept].T / values[kept] / sizes[:, None]


def _entries(S: Hashing, rows: np.ndarray | range) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each entry of S in those columns: its place among them, its bucket and its value."""
    columns = np.arange(rows.start, rows.stop) if isinstance(rows, range) else rows
    buckets, signs = map(
        np.concatenate, zip(*(S.entries(columns, layer) for layer in range(S.layers)), strict=True)
    )
    return np.tile(np.arange(len(rows)), S.layers), buckets, signs


def _bucket_sums(S: Hashing, X: Passes, numbers: np.ndarray | range) -> Iterator[np.ndarray]:
    """The rows of SX in float64, a bounded block at a time. Empty buckets may be left out."""
    height = block_height(max(X.shape[1], 8))
    if S.buckets <= 4 * height:
        sums = np.zeros((S.buckets, X.shape[1]))
        for top, bottom in spans(len(numbers), height):
            places, buckets, signs = _entries(S, numbers[top:bottom])
            block = sp.coo_array((signs, (buckets, places)), shape=(S.buckets, bottom - top))
            sums += block @ X.rows(slice(top, bottom))
        yield sums
        return
    places, buckets, signs = _entries(S, numbers)
    order = np.argsort(buckets)
    buckets, start = buckets[order], 0
    while start < len(order):
        stop = int(np.searchsorted(buckets, buckets[min(start + height, len(order)) - 1], side="right"))
        firsts, members = np.unique(buckets[start:stop], return_index=True)[1], order[start:stop]
        yield np.add.reduceat(X.rows(places[members]) * signs[members, None], firsts)
        start = stop


def certify(T: Sketch, X: Any) -> Certificate:
    """Measure how close ``T @ X`` is to a true Gaussian projection of X.

    It takes a blockwise QR of X: about n·d² operations, in memory for a few d x d blocks.

    Parameters
    ----------
    T : CountGauss, CountSketch or Gaussian, of shape (m, n)
        A Gaussian is at distance 0, and a bare CountSketch at distance 1.
    X : array-like or sparse matrix, of shape (n, d)
        Real, of any rank.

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
    passes = Passes(X)
    if passes.shape[0] != T.shape[1]:
        raise ValueError(
            f"T needs {T.shape[1]} rows, but X has shape {passes.shape}; for X @ T.T, certify(T, X.T)"
        )
    m, sketched = T.shape[0], passes.sketch(T)
    passes, numbers = _without_empty_rows(passes)
    whitening = _whitening(passes)
    rank = whitening.shape[1]
    if not rank:
        return Certificate(0.0, 0.0, 0.0, 0, 0, 0.0)

    TU = sketched @ whitening / (1 if getattr(T, "normalize", True) else math.sqrt(m))
    embedding_distortion = float(np.abs(np.linalg.eigvalsh(TU.T @ TU) - 1).max())
    if isinstance(T, Gaussian):
        return Certificate(0.0, 0.0, 0.0, rank, rank, embedding_distortion)

    S = (T.countsketch if isinstance(T, CountGauss) else T)._recipe
    assert isinstance(S, Hashing)
    M = np.zeros((rank, rank))
    for sums in _bucket_sums(S, passes, numbers):
        SU = sums @ whitening
        M += SU.T @ SU
    eigenvalues = np.linalg.eigvalsh(M)
    sketch_rank = int((eigenvalues > _LOST).sum())
    log_affinity = -math.inf  # of the Bhattacharyya coefficient
    if sketch_rank == rank and isinstance(T, CountGauss):
        log_affinity = m / 2 * np.log1p(-np.square(1 - np.sqrt(eigenvalues)) / (1 + eigenvalues)).sum()
    lower, upper = abs(math.expm1(log_affinity)), math.sqrt(abs(math.expm1(2 * log_affinity)))
    distortion = float(np.abs(np.where(eigenvalues > _LOST, eigenvalues, 0) - 1).max())
    return Certificate(distortion, lower, upper, rank, sketch_rank, embedding_distortion)
