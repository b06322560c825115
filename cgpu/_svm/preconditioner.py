"""A low-rank sketch of the SVM's Hessian. At w = 0 every sample counts, so it also solves for the first step."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from cgpu._base.types import Array
from cgpu._passes import Home
from cgpu._passes.dense.blocks import like, overlaps, random_columns, times_small
from cgpu._passes.dense.formulas import assign, cast, evaluated, largest, row_major, same, total
from cgpu._passes.quadratic import normal_product
from cgpu._passes.statistics import stored_entries

_SMALL_BASIS = 2**16  # entries, which cost nothing to use
_ENTRIES_PER_BASIS_ENTRY = 8  # of X, so that using the basis costs less than a pass


class Nystrom:
    """`Y.T @ (weights * Y)` is about `basis * values @ basis.T`, where Y is X with a column of the bias."""

    def __init__(self, X: Home, weights: Array, rank: int, seed: int, dtype: np.dtype, bias: float) -> None:
        self._X, self._bias = X, bias
        self.dtype, self.total, size = dtype, total(same, weights), X.shape[1] + 1
        affordable = max(_SMALL_BASIS, stored_entries(X) // _ENTRIES_PER_BASIS_ENTRY) // size
        rank = max(1, min(rank, size, affordable))
        probes = random_columns(X, (size, rank), dtype, seed)
        fractions = assign(
            np.empty_like(weights, dtype, "C", shape=(len(weights), rank)), np.divide, weights, self.total
        )
        image, probes = cast(self.exact_product(probes, fractions), np.float64), cast(probes, np.float64)
        if not largest(np.abs, image) * self.total < np.finfo(dtype).max ** 0.5:
            raise ValueError(f"C times the squares of X is too large for {dtype}; scale the features, or lower C")
        core, vectors = np.linalg.eigh(overlaps(probes, image))
        kept = core > rank * np.finfo(dtype).eps * core[-1]
        factor = times_small(image, vectors[:, kept] / np.sqrt(core[kept]))
        values, vectors = np.linalg.eigh(overlaps(factor, factor))
        kept = values > 1e-12 * values[-1]
        self.values = values[kept]
        self.basis = cast(times_small(factor, vectors[:, kept] / np.sqrt(self.values)), dtype)
        self.rest = self.values[0] if kept.sum() == rank < size else 0

    def exact_product(self, table: Array, weights: Array) -> Array:
        """`Y.T @ (weights * (Y @ table))`, in one pass."""
        if self._bias == 1:
            return normal_product(self._X, table, weights)
        table = row_major(table)
        assign(table[-1], np.multiply, table[-1], self._bias)
        product = normal_product(self._X, table, weights)
        assign(product[-1], np.multiply, product[-1], self._bias)
        return product

    def for_weights(self, totals: np.ndarray) -> Callable[[Array], Array]:
        """Nearly the inverse of each class's Hessian, if its weights are like ours but have those sums."""
        gains = (1 + float(self.rest) * totals) / (1 + like(totals, self.values[:, None]) * totals)
        changes = like(self.basis, np.maximum(gains, 1e3 * np.finfo(self.dtype).eps) - 1)

        def solve(residual: Array) -> Array:
            return evaluated(np.add, residual, self.basis @ evaluated(np.multiply, changes, self.basis.T @ residual))

        return solve
