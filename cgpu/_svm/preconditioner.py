"""A low-rank sketch of the SVM's Hessian. At w = 0 every sample counts, so it also solves for the first step."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from cgpu._base.types import Array
from cgpu._passes import Home
from cgpu._passes.blocks import like, overlaps, random_columns, times_small
from cgpu._passes.quadratic import normal_product
from cgpu._passes.statistics import stored_entries

_SMALL_BASIS = 2**16  # entries, which cost nothing to use
_ENTRIES_PER_BASIS_ENTRY = 8  # of X, so that using the basis costs less than a pass


class Nystrom:
    """`Y.T @ (weights * Y)` is about `basis * values @ basis.T`, where Y is X with a column of ones."""

    def __init__(self, X: Home, weights: Array, rank: int, seed: int, dtype: np.dtype) -> None:
        self.dtype, self.total, size = dtype, float(weights.sum()), X.shape[1] + 1
        affordable = max(_SMALL_BASIS, stored_entries(X) // _ENTRIES_PER_BASIS_ENTRY) // size
        rank = max(1, min(rank, size, affordable))
        probes = random_columns(X, (size, rank), dtype, seed)
        fractions = np.repeat((weights / self.total).astype(dtype), rank, axis=1)
        image, probes = normal_product(X, probes, fractions).astype(np.float64), probes.astype(np.float64)
        if not float(np.abs(image).max()) * self.total < np.finfo(dtype).max ** 0.5:
            raise ValueError(f"C times the squares of X is too large for {dtype}; scale the features, or lower C")
        core, vectors = np.linalg.eigh(overlaps(probes, image))
        kept = core > rank * np.finfo(dtype).eps * core[-1]
        factor = times_small(image, vectors[:, kept] / np.sqrt(core[kept]))
        values, vectors = np.linalg.eigh(overlaps(factor, factor))
        kept = values > 1e-12 * values[-1]
        self.values = values[kept]
        self.basis = times_small(factor, vectors[:, kept] / np.sqrt(self.values)).astype(dtype)
        self.rest = self.values[0] if kept.sum() == rank < size else 0

    def for_weights(self, totals: Array) -> Callable[[Array], Array]:
        """Nearly the inverse of each class's Hessian, if its weights are like ours but have those sums."""
        gains = (1 + float(self.rest) * totals) / (1 + like(totals, self.values[:, None]) * totals)
        changes = np.maximum(gains, 1e3 * np.finfo(self.dtype).eps) - 1
        return lambda residual: residual + self.basis @ (changes * (self.basis.T @ residual))
