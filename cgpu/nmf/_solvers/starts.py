"""The factors from which a solver starts."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from cgpu._base.matrix import to_host
from cgpu._base.types import Array
from cgpu._passes.dense.blocks import column_dots, downloaded
from cgpu._passes.dense.formulas import cast, column_sums, evaluated, joined, same
from cgpu._passes.products import columns, inner, times
from cgpu.linalg._svd.front import to_tolerance
from cgpu.nmf._anchors.selection import leading_anchors
from cgpu.nmf._data import Data

from .problem import Loss, rebalanced
from .weights import from_products

_SVD_TOL = 1e-3
_NEGLIGIBLE = 1e-6  # as in scikit-learn
_MOST_OCTAVES = 12  # by which a start may be off in size
_BACKGROUND = 0.5  # the share of the mean column in a factor of the Kullback-Leibler start


def _mean_entry(data: Data) -> float:
    return data.mass / math.prod(data.X.shape)


def at_random(data: Data, k: int, rng: Any) -> list[Array]:
    """Folded normals whose product has about X's mean. They are drawn in scikit-learn's order."""
    (n, d), size = data.X.shape, math.sqrt(_mean_entry(data) / k)
    U, V = rng.standard_normal((k, n)).T, rng.standard_normal((d, k))
    return [data.X.collect(np.ascontiguousarray(size * np.abs(factor))) for factor in (U, V)]


def from_svd(data: Data, k: int, variant: str, seed: int) -> list[Array]:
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
    return factors


def from_given(data: Data, U: np.ndarray, V: np.ndarray) -> list[Array]:
    """A user's factors. They are scaled only where their sizes would put the solvers' sums or floors out of range."""
    peaks = np.array([U.max(axis=0), V.max(axis=0)])
    is_used = peaks.all(axis=0)
    if is_used.any() and data.mass:
        peaks = np.where(is_used, peaks, 1)
        shapes, logs = [U / peaks[0], V / peaks[1]], np.log2(peaks)
        log_masses = logs.sum(axis=0)[is_used] + np.log2((shapes[0].sum(axis=0) * shapes[1].sum(axis=0))[is_used])
        excess, imbalances = np.logaddexp2.reduce(log_masses) - math.log2(data.mass), (logs[0] - logs[1])[is_used]
        if max(abs(excess), np.ptp(imbalances), np.abs(imbalances).max() / 4) > _MOST_OCTAVES:
            sizes = np.exp2(np.where(is_used, (logs.sum(axis=0) - excess) / 2, -np.inf))
            U, V = (shape * sizes for shape in shapes)
    return [data.X.collect(np.ascontiguousarray(factor)) for factor in (U, V)]


def with_weights(data: Data, W: Array, *, sum_to_one: bool = False) -> list[Array]:
    """Some factors, and their best weights."""
    U = evaluated(np.maximum, W, 0, dtype=np.float64)
    products, gram = inner(data.X, U, check=False), U.T @ U
    return [U, from_products(data.X, None, products, gram, sum_to_one=sum_to_one)]


def from_anchors(data: Data, k: int, loss: Loss, seed: int) -> list[Array]:
    """The paper's anchors, with factors and weights of equal length. Random factors make up for any that X lacks."""
    X, anchors = data.X, leading_anchors(data, k, seed)
    U = cast(columns(X, anchors), np.float64) if len(anchors) else X.collect(np.empty((X.shape[0], 0)))
    if loss == "frobenius":
        factors = with_weights(data, U) if len(anchors) else [U, X.collect(np.empty((X.shape[1], 0)))]
    else:  # a count that an anchor lacks must not be impossible
        background = times(X, X.collect(np.full((X.shape[1], 1), _BACKGROUND / data.mass)))
        U = evaluated(lambda U, sums, rest: U * ((1 - _BACKGROUND) / sums) + rest, U, column_sums(same, U), background)
        factors = [U, evaluated(np.multiply, data.column_masses[:, None], np.full(len(anchors), 1 / k))]
    if len(anchors) < k:
        spare = at_random(data, k, np.random.default_rng(seed))
        factors = [joined([own, other[:, len(anchors) :]], axis=1) for own, other in zip(factors, spare, strict=True)]
    return of_equal_length(factors)


def of_equal_length(factors: list[Array]) -> list[Array]:
    first, second = downloaded(*(column_dots(factor, factor) for factor in factors))
    is_used = (first > 0) & (second > 0)
    return rebalanced(factors, (np.where(is_used, second, 1) / np.where(is_used, first, 1)) ** 0.25)
