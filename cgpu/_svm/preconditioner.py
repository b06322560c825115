"""A low-rank sketch of the SVM's Hessian, which all classes share."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from cgpu._base.faults import Overflow
from cgpu._base.types import Array
from cgpu._passes.dense.blocks import like, overlaps, random_columns, times_small
from cgpu._passes.dense.formulas import cast, evaluated, largest
from cgpu._passes.statistics import moments, stored_entries

from .margins import Margins

_SMALL_BASIS = 2**16  # entries, which cost nothing to use
_ENTRIES_PER_BASIS_ENTRY = 8  # of X, so that using the basis costs less than a pass
_DWARFING = 1e4  # a feature's squared norm over the median one


def evening_scales(margins: Margins) -> Array | None:
    """Return a column that scales the features that dwarf the others down to their size, if there are any. One pass."""
    X = margins.X
    with np.errstate(over="ignore"):
        squares = np.append(moments(X).squared_norms, X.shape[0] * margins.bias**2)
    usual = np.median(squares[squares > 0]) if squares.any() else 0
    if not 0 < usual * _DWARFING < squares.max():
        return None
    return X.collect(np.sqrt(usual / np.where(squares > usual * _DWARFING, squares, usual))[:, None])


class Nystrom:
    """With the classes' mean weights scaled to a sum of 1, `Y.T @ (weights * Y)` is about `basis * values @ basis.T`.

    Y is X with a column of the bias, and with its columns multiplied by any `scales`.
    """

    def __init__(
        self, margins: Margins, totals: np.ndarray, rank: int, seed: int, dtype: np.dtype, scales: Array | None
    ) -> None:
        """Sketch the Hessian in one pass.

        `totals` are the sums of each class's weights. It raises Overflow if the dtype cannot hold the Hessian.
        """
        X, self.dtype, self._scales = margins.X, dtype, scales
        size, total = X.shape[1] + 1, float(totals.sum()) or 1.0
        affordable = max(_SMALL_BASIS, stored_entries(X) // _ENTRIES_PER_BASIS_ENTRY) // size
        rank = max(1, min(rank, size, affordable))
        probes = random_columns(X, (size, rank), dtype, seed)
        image = cast(self._scaled(margins.hessian_product(self._scaled(probes), 1 / total)), np.float64)
        if not largest(np.abs, image) * totals.max() < np.finfo(dtype).max ** 0.5:
            raise Overflow(f"C times the squares of X is too large for {dtype}; scale the features, or lower C")
        core, vectors = np.linalg.eigh(overlaps(cast(probes, np.float64), image))
        kept = core > rank * np.finfo(dtype).eps * core[-1]
        factor = times_small(image, vectors[:, kept] / np.sqrt(core[kept]))
        values, vectors = np.linalg.eigh(overlaps(factor, factor))
        kept = values > 1e-12 * values.max(initial=0)
        self.values = values[kept]
        self.basis = cast(times_small(factor, vectors[:, kept] / np.sqrt(self.values)), dtype)
        self.rest = self.values[0] if kept.sum() == rank < size else 0

    def _scaled(self, table: Array) -> Array:
        return table if self._scales is None else evaluated(np.multiply, table, self._scales, dtype=table.dtype)

    def for_weights(self, totals: np.ndarray) -> Callable[[Array], Array]:
        """Return a function that applies the approximate inverse of each class's Hessian, if its weights are like the
        mean ones but have those sums.
        """
        gains = (1 + float(self.rest) * totals) / (1 + self.values[:, None] * totals)
        changes = like(self.basis, np.maximum(gains, 1e3 * np.finfo(self.dtype).eps) - 1)

        def solve(residual: Array) -> Array:
            residual = self._scaled(residual)
            correction = self.basis @ evaluated(np.multiply, changes, self.basis.T @ residual)
            return self._scaled(evaluated(np.add, residual, correction))

        return solve
