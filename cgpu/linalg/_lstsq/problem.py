"""A least-squares problem, with its right-hand sides brought to size 1."""

from __future__ import annotations

from typing import Any

import numpy as np

from cgpu._base.matrix import to_host
from cgpu._inputs import as_matrix
from cgpu._passes import Home, derived
from cgpu._passes.dense.blocks import column_dots, like
from cgpu._passes.dense.formulas import column_maxima
from cgpu._passes.entry import as_real_matrix
from cgpu._passes.products import columns
from cgpu.linalg._accuracy import norms


class Problem:
    """Minimise ‖Ax − b‖² + ridge·‖x‖². The user's b, and x, are ours times `sizes`."""

    def __init__(self, A: Home, b: Any, ridge: float) -> None:
        matrix, self.is_vector = as_matrix(b, "b")
        if matrix.shape[0] != A.shape[0]:
            raise ValueError(f"A has {A.shape[0]} rows, but b has {matrix.shape[0]}; they must agree")
        with derived(A, as_real_matrix(matrix, "b"), "b") as given:
            sides = A.collect(columns(given, np.arange(matrix.shape[1])))
        # This keeps squared norms from overflowing or vanishing. Powers of two scale exactly.
        self.sizes = np.ldexp(1.0, np.frexp(to_host(column_maxima(np.abs, sides)))[1] - 1)
        sides = sides.astype(np.float64, order="F")
        sides /= like(sides, self.sizes)
        self.b_norms = np.sqrt(to_host(column_dots(sides, sides)))
        self.A, self.b, self.ridge = A, A.hold(sides), ridge

    def representable(self, x: np.ndarray) -> np.ndarray:
        """Return x as A's dtype will hold it. An entry that overflows is dropped, which the residual then shows."""
        with np.errstate(over="ignore"):
            rounded = (x * self.sizes).astype(self.A.dtype) / self.sizes
        return np.where(np.isfinite(rounded), rounded, 0)

    def objectives(self, x: np.ndarray, residual_norms: np.ndarray) -> np.ndarray:
        return np.hypot(residual_norms, norms(self.ridge**0.5 * x))
