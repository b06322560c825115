"""The factors from which a solver starts. `data.X` has the samples as its columns."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from cgpu._base.matrix import to_host
from cgpu._base.types import Array
from cgpu._passes.dense.blocks import column_dots
from cgpu._passes.dense.formulas import cast, evaluated, joined
from cgpu._passes.products import columns, times
from cgpu.linalg._svd.front import to_tolerance
from cgpu.nmf._anchors.selection import leading_anchors
from cgpu.nmf._data import Data

from .samples import Samples

_SVD_TOL = 1e-3
_NEGLIGIBLE = 1e-6  # as in scikit-learn
_MOST_OCTAVES = 12  # by which a start may be off in size


class Start(NamedTuple):
    components: Array
    weights: Array | None = None


def _mean_entry(data: Data) -> float:
    return data.mass / math.prod(data.X.shape)


def _folded_normals(data: Data, k: int, normals: np.ndarray) -> Array:
    return data.X.collect(np.ascontiguousarray(math.sqrt(_mean_entry(data) / k) * np.abs(normals)))


def random_components(data: Data, k: int, rng: Any) -> Array:
    return _folded_normals(data, k, rng.standard_normal((k, data.X.shape[0])).T)


def at_random(data: Data, k: int, rng: Any) -> Start:
    """Folded normals whose product has about X's mean. They are drawn in scikit-learn's order."""
    return Start(random_components(data, k, rng), _folded_normals(data, k, rng.standard_normal((data.X.shape[1], k))))


def from_svd(data: Data, k: int, variant: str, seed: int) -> Start:
    """NNDSVD: Boutsidis and Gallopoulos, "SVD based initialization" (2008). The variants fill its zeros."""
    U, values, V = to_tolerance(data.X, None, k, _SVD_TOL, seed)
    U, V = (to_host(data.X.collect(vectors)).astype(np.float64) for vectors in (U, V))

    def mass(sign: int) -> np.ndarray:
        return np.linalg.norm(np.maximum(sign * U, 0), axis=0) * np.linalg.norm(np.maximum(sign * V, 0), axis=0)

    signs, lengths = np.where(mass(1) > mass(-1), 1, -1), np.sqrt(values[:k] * np.maximum(mass(1), mass(-1)))
    rng, mean, factors = np.random.default_rng(seed), _mean_entry(data) * math.sqrt(data.unit), []
    for vectors in (U, V):
        half = np.maximum(signs * vectors, 0)
        factor = half * (lengths / np.maximum(np.linalg.norm(half, axis=0), np.finfo(float).tiny))
        size = min(mean, 2**_MOST_OCTAVES * factor.max())  # in a large unit the mean would drown the vectors
        fill = {"nndsvd": 0, "nndsvda": size, "nndsvdar": size / 100 * np.abs(rng.standard_normal(factor.shape))}
        factors.append(data.X.collect(np.where(factor < _NEGLIGIBLE * factor.max(), fill[variant], factor)))
    return Start(*factors)


def from_given(data: Data, H: np.ndarray, W: np.ndarray, *, keeps_zeros: bool) -> Start:
    """Return a user's factors.

    They are scaled only where their sizes would put the solvers' sums or floors out of range.
    """
    peaks = np.array([H.max(axis=0), W.max(axis=0)])
    is_used = peaks.all(axis=0)
    if is_used.any() and data.mass:
        peaks = np.where(peaks, peaks, 1)
        shapes, logs = [H / peaks[0], W / peaks[1]], np.log2(peaks)
        log_masses = logs.sum(axis=0)[is_used] + np.log2((shapes[0].sum(axis=0) * shapes[1].sum(axis=0))[is_used])
        excess, imbalances = np.logaddexp2.reduce(log_masses) - math.log2(data.mass), (logs[0] - logs[1])[is_used]
        if max(abs(excess), np.ptp(imbalances), np.abs(imbalances).max() / 4) > _MOST_OCTAVES:
            octaves = (logs.sum(axis=0) - excess) / 2
            sizes = np.exp2(np.where(is_used, octaves, octaves[is_used].mean()))  # the other half may still be of use
            H, W = (shape * sizes for shape in shapes)
    if not keeps_zeros and len(empty := np.flatnonzero(W.any(axis=0) & ~H.any(axis=0))):
        # The weights are updated first, and would be lost before they had given such a component a shape.
        H = H.copy()
        H[:, empty] = to_host(times(data.X, W[:, empty] / np.square(W[:, empty]).sum(axis=0))) / H.shape[1]
    return Start(*(data.X.collect(np.ascontiguousarray(factor)) for factor in (H, W)))


def of_usual_length(data: Data, components: Array) -> Array:
    """Return components of about the length that their weights will have."""
    length = (data.total / components.shape[1]) ** 0.25
    squares = column_dots(components, components)
    return evaluated(
        lambda H, squares, length: H * (length / np.sqrt(squares + (squares == 0))), components, squares, length
    )


def from_anchors(samples: Samples, k: int, seed: int) -> Array:
    """Return components from the paper's anchors. Random ones make up for any that X lacks."""
    data, found = samples.for_a_start(), []
    if len(anchors := leading_anchors(data, k, seed)):
        found.append(samples.restricted(columns(data.X, anchors)))
    if len(anchors) < k:
        found.append(samples.restricted(random_components(samples.data, k - len(anchors), np.random.default_rng(seed))))
    return of_usual_length(data, cast(joined(found, axis=1), np.float64))
