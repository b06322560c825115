"""Passes that sum something over the entries."""

from __future__ import annotations

import numpy as np

from cgpu._base.types import Array

from .home import Home, Part, Pass, Place, Rows
from .rows import dense_rows


def moments(X: Home, to: Place = "host", *, check: bool = True) -> Array:
    """For each column, the sums of |x|, of x², of min(x, 0)² and of x, as (4, d) float64."""

    def step(part: Part) -> Array:
        return part.product(part.backend.moments, 0, 4, check).astype(np.float64, copy=False)

    return X.run(Pass(step, Rows(1, 4, np.dtype(np.float64), to), needs="cells")).T


def stored_entries(X: Home) -> int:
    """The number of X's stored entries. Counting takes a pass only if X is sparse."""
    return X.run(Pass(lambda part: part.matrix.values.size)) if X.sparse else X.shape[0] * X.shape[1]


def misfit(X: Home, W: Array, H: Array) -> float:
    """‖X − WH‖², entry by entry."""

    def step(part: Part, W: Array, Ht: Array) -> float:
        return sum(float(np.square(block - W[rows] @ Ht.T).sum()) for rows, block in dense_rows(part))

    return X.run(Pass(step, needs="cells"), [W], [H.T])
