"""The components that recur over random restarts, and the k for which they do.

The method is that of Kotliar and others, "Identifying gene expression programs of cell-type identity and cellular
activity with single-cell RNA-Seq" (2019).
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from cgpu._base.generator import word
from cgpu._base.matrix import spans, to_host
from cgpu._base.memory import require_memory
from cgpu._base.types import Array
from cgpu._passes.iteration import solve_all
from cgpu.nmf._data import Data

from .fit import Fit, most_at_once, step_together
from .front import transformed
from .loss import Loss
from .problem import NMFProblem
from .samples import Samples
from .starts import random_components

_NEIGHBOURS = 0.3  # of the restarts; a component is judged by so many of its nearest others
_STRAY_DISTANCE = 0.5  # their mean distance from it, at unit length
_STABILITY_MARGIN = 0.02  # within which two silhouettes count as equal
_LEAST_STABILITY = 0.8  # below which several components are no better supported than one
_DISTANCES_AT_ONCE = 2**18


@dataclass(frozen=True)
class Consensus:
    components: np.ndarray
    """A row for each, of sum 1."""
    stabilities: np.ndarray
    """The mean silhouette of each component's cluster."""
    stability: float
    """That of all restarts' components."""
    error: float
    iterations: int
    """The most that any restart took."""


class _Clusters(NamedTuple):
    centres: np.ndarray
    stabilities: np.ndarray
    stability: float


def _coordinates(rows: np.ndarray) -> np.ndarray:
    """Return the rows in no more dimensions than there are rows, with all their distances kept."""
    if rows.shape[1] <= len(rows):
        return rows.astype(np.float64)
    values, vectors = np.linalg.eigh((rows @ rows.T).astype(np.float64))
    return vectors * np.sqrt(np.maximum(values, 0))


def _isolation(points: np.ndarray, neighbours: int) -> np.ndarray:
    """Return each point's mean distance from so many of its nearest others."""
    squares, out = np.square(points).sum(axis=1), np.empty(len(points))
    for top, bottom in spans(len(points), _DISTANCES_AT_ONCE // len(points)):
        distances = np.sqrt(np.maximum(squares[top:bottom, None] + squares - 2 * points[top:bottom] @ points.T, 0))
        out[top:bottom] = np.partition(distances, neighbours, axis=1)[:, : neighbours + 1].sum(axis=1) / neighbours
    return out


def _clustered(rows: np.ndarray, k: int, restarts: int, seed: int, loss: Loss) -> _Clusters:
    """Return the centres of k clusters of the rows, without strays, and the silhouettes of all the rows."""
    from sklearn import config_context
    from sklearn.cluster import KMeans
    from sklearn.metrics import silhouette_samples

    rows /= np.maximum(np.linalg.norm(rows, axis=1, keepdims=True), np.finfo(rows.dtype).tiny)
    points = _coordinates(rows)
    recurs = _isolation(points, max(1, int(_NEIGHBOURS * restarts))) < _STRAY_DISTANCE
    recurs |= recurs.sum() < k
    clusters = KMeans(k, n_init=10, random_state=seed % 2**32).fit(points[recurs])
    members = [np.flatnonzero(recurs)[clusters.labels_ == label] for label in range(k)]
    centres = np.array([loss.centre_of(rows[own]) if len(own) else 0 * rows[0] for own in members])
    labels = clusters.predict(points)
    if len(np.unique(labels)) < 2:
        return _Clusters(centres, np.full(k, float(k == 1)), float(k == 1))
    with config_context(working_memory=8 * _DISTANCES_AT_ONCE / 2**20):
        silhouettes = silhouette_samples(points, labels)
    return _Clusters(
        centres,
        np.bincount(labels, silhouettes, k) / np.maximum(np.bincount(labels, minlength=k), 1),
        float(silhouettes.mean()),
    )


def _restarts(samples: Samples, problem: NMFProblem, sizes: Sequence[int], count: int, seed: int) -> Iterator[Fit]:
    for k in sizes:
        for number in range(count):
            start = random_components(samples.data, k, np.random.default_rng(word(word(seed, k), number)))
            yield problem.loss.solver()(samples, problem, start)


def chosen(sizes: Sequence[int], stabilities: Sequence[float]) -> int:
    """Return the place of the largest k that is about as stable as the best. Too small a k is often stable too.

    Every restart finds the same single component, so k = 1 is chosen only if no other is stable.
    """
    places = [place for place, k in enumerate(sizes) if k > 1]
    best = max((stabilities[place] for place in places), default=-math.inf)
    if 1 in sizes and best < _LEAST_STABILITY:
        return sizes.index(1)
    return max(
        (place for place in places if stabilities[place] >= best - _STABILITY_MARGIN), key=lambda place: sizes[place]
    )


def consensus_of(
    data: Data, problem: NMFProblem, sizes: Sequence[int], restarts: int, seed: int
) -> tuple[list[Consensus], Array]:
    """Return the consensus for each of the rising sizes, and the weights for the one that is `chosen`."""
    if not data.total:
        raise ValueError("X is all zeros, so it has no components; check that it is the right matrix")
    samples = Samples(data, problem.tol)
    d = len(samples.feature_masses)
    require_memory((2 * restarts * sizes[-1], d), samples.dtype, "the restarts' components", "use fewer restarts")
    fits, at_once = _restarts(samples, problem, sizes, restarts, seed), most_at_once(samples, problem.loss, sizes[-1])
    found, ended = dict[int, np.ndarray](), [list[int]() for _ in sizes]
    clusters = dict[int, _Clusters]()
    for number, fit in solve_all(samples.X, fits, problem.max_iter, at_once, step_together):
        place, restart = divmod(number, restarts)
        k = sizes[place]
        found.setdefault(place, np.empty((restarts, k, d), samples.dtype))[restart] = to_host(fit.result()).T
        ended[place].append(fit.iterations)
        if len(ended[place]) == restarts:
            clusters[place] = _clustered(found.pop(place).reshape(restarts * k, d), k, restarts, seed, problem.loss)
    best, results = chosen(sizes, [clusters[place].stability for place in range(len(sizes))]), []
    for place, (centres, stabilities, stability) in sorted(clusters.items()):
        centres = problem.loss.covering(centres.T.astype(np.float64), to_host(samples.feature_masses))
        sums = centres.sum(axis=0)
        result = transformed(
            data, problem, samples.expanded((centres / np.where(sums, sums, 1)).astype(data.X.dtype)).T
        )
        results.append(Consensus(result.components, stabilities, stability, result.error, max(ended[place])))
        if place == best:
            weights = result.weights
    return results, weights
