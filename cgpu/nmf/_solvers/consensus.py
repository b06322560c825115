"""The factors that recur over random restarts, and the k for which they do.

The method is that of Kotliar and others, "Identifying gene expression programs of cell-type identity and cellular
activity with single-cell RNA-Seq" (2019).
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from cgpu._base.generator import word
from cgpu._base.matrix import to_host
from cgpu._base.memory import require_memory
from cgpu._base.types import Array

from .front import SOLVERS, best_weights
from .passes import Sides, side_by_side
from .problem import COLUMNS, ROWS, NMFProblem
from .starts import at_random

_NEIGHBOURS = 0.3  # of the restarts; a factor is judged by so many of its nearest others
_STRAY_DISTANCE = 0.5  # their mean distance from it, at unit length
_STABILITY_MARGIN = 0.02  # within which two silhouettes count as equal


class Consensus(NamedTuple):
    U: np.ndarray
    """The factors, each of sum 1."""
    V: Array
    stability: float
    loss: float
    sweeps: int
    """The most that any restart took."""
    unsettled: int


def _clustered(factors: np.ndarray, k: int, restarts: int, seed: int) -> tuple[np.ndarray, float]:
    """The medians of k clusters of the rows, without strays, and the silhouette of all the rows."""
    from sklearn.cluster import KMeans
    from sklearn.metrics import silhouette_score

    factors /= np.maximum(np.linalg.norm(factors, axis=1, keepdims=True), np.finfo(factors.dtype).tiny)
    # These coordinates keep all distances, and are few.
    gram = (factors @ factors.T).astype(np.float64)
    values, vectors = np.linalg.eigh(gram)
    points, squares = vectors * np.sqrt(np.maximum(values, 0)), np.diagonal(gram)
    distances = np.sqrt(np.maximum(squares[:, None] + squares - 2 * gram, 0))
    nearest = np.sort(distances, axis=1)[:, 1 : 1 + max(1, int(_NEIGHBOURS * restarts))]
    recurs = nearest.mean(axis=1) < _STRAY_DISTANCE
    recurs |= recurs.sum() < k
    clusters = KMeans(k, n_init=10, random_state=seed % 2**32).fit(points[recurs])
    members = [np.flatnonzero(recurs)[clusters.labels_ == label] for label in range(k)]
    medians = np.array([np.median(factors[own], axis=0) if len(own) else 0 * factors[0] for own in members])
    labels = clusters.predict(points)
    if len(np.unique(labels)) < 2:
        return medians, float(k == 1)
    return medians, float(silhouette_score(distances, labels, metric="precomputed"))


def consensus_for(sides: Sides, problem: NMFProblem, k: int, restarts: int, seed: int) -> Consensus:
    data, solve = sides.data, SOLVERS[problem.loss]
    require_memory((2 * restarts * k, data.X.shape[0]), sides.dtype, "the restarts' factors", "use fewer restarts")
    starts = (at_random(data, k, np.random.default_rng(word(word(seed, k), number))) for number in range(restarts))
    solvers = (solve(sides, problem, start) for start in starts)
    factors, sweeps, unsettled = np.empty((restarts, k, data.X.shape[0]), sides.dtype), 0, 0
    for number, fit in side_by_side(sides, problem.loss, solvers, sides.most_at_once(problem.loss, k)):
        factors[number] = to_host(fit.factors[ROWS]).T
        sweeps, unsettled = max(sweeps, fit.sweeps), unsettled + (not fit.converged)
    medians, stability = _clustered(factors.reshape(restarts * k, -1), k, restarts, seed)
    sums = medians.sum(axis=1, keepdims=True, dtype=np.float64)
    U = np.ascontiguousarray((medians / np.where(sums, sums, 1)).T, data.X.dtype)
    fit, loss = best_weights(sides, problem, data.X.collect(U))
    return Consensus(U, fit.factors[COLUMNS], stability, loss, sweeps, unsettled)


def chosen(sizes: Sequence[int], stabilities: Sequence[float]) -> int:
    """Too small a k is stable too, so this is the place of the largest that is about as stable as the best."""
    least = max(stabilities) - _STABILITY_MARGIN
    return max((place for place, each in enumerate(stabilities) if each >= least), key=lambda place: sizes[place])
