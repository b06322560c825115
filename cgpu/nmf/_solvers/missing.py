"""Missing values. An iteration fills them with their fitted values, as in the EM algorithm, so they add no loss."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from cgpu._base.matrix import Dense, Matrix, Sparse
from cgpu._base.types import Array
from cgpu._passes import Part
from cgpu._passes.dense.formulas import row_major
from cgpu._passes.entries import fitted_entries
from cgpu._passes.rows import canonical


class Incomplete:
    """A copy of a matrix, whose missing entries are zeros until they are filled."""

    def __init__(self, part: Part, X: Matrix, dtype: np.dtype) -> None:
        self._backend, X, (n, d) = part.backend, canonical(X), X.shape
        self.matrix = replace(X, values=row_major(X.values, dtype))
        self._values = self.matrix.values.reshape(-1)
        self._places = np.flatnonzero(np.isnan(self._values))
        self._values[self._places] = 0
        if isinstance(X, Dense):
            starts, columns = part.backend.xp.arange(n + 1) * d, self._places % d
        else:
            starts, columns = X.rows, X.columns[self._places]
        pointers = np.searchsorted(self._places, starts.astype(np.int64))
        self.pattern = Sparse(
            "csr", X.shape, part.backend.xp.ones(len(columns), dtype), pointers, columns.astype(np.int64)
        )
        """It has a 1 for each missing entry."""

    def fill(self, weights: Array, components: Array) -> Array:
        """Give the missing entries their fitted values, and return those."""
        if not len(self._places):
            return self._values[:0]
        self._values[self._places] = fitted = fitted_entries(self._backend, self.pattern, weights, components)
        return fitted
