"""Passes that sum something over the entries."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from cgpu._base.matrix import Sparse
from cgpu._base.types import Array
from cgpu.backends import without_repeats

from .home import Home, Part, Pass, Place, Rows
from .rows import block_height, dense_rows, row_runs


def moments(X: Home, to: Place = "host", *, check: bool = True) -> Array:
    """For each column, the sums of |x|, of x², of min(x, 0)² and of x, as (4, d) float64."""

    def step(part: Part) -> Array:
        return part.product(part.backend.moments, 0, 4, check).astype(np.float64, copy=False)

    return X.run(Pass(step, Rows(1, 4, np.dtype(np.float64), to), needs="cells")).T


def stored_entries(X: Home) -> int:
    """The number of X's stored entries. Counting takes a pass only if X is sparse."""
    return X.run(Pass(lambda part: part.matrix.values.size)) if X.sparse else X.shape[0] * X.shape[1]


def features_carrying_rows(X: Home) -> np.ndarray:
    """(Σx²)² / Σx⁴ of each row: the number of its entries, if they are equal. It is 0 for a row of zeros."""

    def step(part: Part) -> Array:
        out = part.backend.xp.zeros((part.matrix.shape[0], 2))
        height = block_height(part.matrix.values.size // part.matrix.shape[0])
        for rows, run in row_runs(part, part.matrix, height):
            if run.values.size:
                run = without_repeats(run) if isinstance(run, Sparse) else run
                squares = replace(run, values=np.square(run.values.astype(np.float64)))
                out[rows] = part.backend.moments(squares.T)[:2].T
        return out

    squares, fourth_powers = X.run(Pass(step, Rows(0, 2, np.dtype(np.float64), "host"), needs="rows")).T
    return squares**2 / np.where(fourth_powers, fourth_powers, np.inf)


def misfit(X: Home, W: Array, H: Array) -> float:
    """‖X − WH‖², entry by entry."""

    def step(part: Part, W: Array, Ht: Array) -> float:
        return sum(float(np.square(block - W[rows] @ Ht.T).sum()) for rows, block in dense_rows(part))

    return X.run(Pass(step, needs="cells"), [W], [H.T])
