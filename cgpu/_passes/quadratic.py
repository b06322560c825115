"""Passes that use X twice. Their results may overflow, and it is for the caller to look."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from cgpu._base.matrix import Matrix, to_host
from cgpu._base.memory import require_memory
from cgpu._base.types import Array

from .home import Home, Part, Pass, Rows, derived
from .products import inner, times
from .rows import by_rows

_FLOAT64 = np.dtype(np.float64)


def gram_matrix(X: Home, appended: Array | None = None, precise: bool = False) -> np.ndarray:
    """`X.T @ [X, appended]` in float64. Unless `precise`, the products may be rounded to X's dtype."""
    d = X.shape[1]
    require_memory((4 * d, d), _FLOAT64, f"the Gram matrix of {X.name}", "use fewer columns")

    def step(part: Part, appended: Array | None = None) -> np.ndarray:
        appended = part.backend.xp.empty((part.matrix.shape[0], 0)) if appended is None else appended

        def product(matrix: Matrix) -> Array:
            return part.backend.gram(replace(by_rows(part, matrix), precise=precise), appended)

        return to_host(part.unchecked(product, (d, d + appended.shape[1]), _FLOAT64))

    return X.run(Pass(step, needs="rows"), [] if appended is None else [appended])


def squared_row_norms(X: Home, factor: np.ndarray, may_square: bool = False) -> Array:
    """The squared norm of each row of `X @ factor`. If it `may_square`, `factor @ factor.T` may be used."""

    def step(part: Part) -> Array:
        def forms(matrix: Matrix) -> Array:
            return part.backend.quadratic_forms(by_rows(part, matrix), part.put(factor), may_square)

        return part.unchecked(forms, part.matrix.shape[:1], _FLOAT64)[:, None]

    return X.run(Pass(step, Rows(0, 1, _FLOAT64, "memory"), needs="rows"))[:, 0]


def normal_product(X: Home, table: Array, weights: Array | None = None) -> Array:
    """`Y.T @ (weights * (Y @ table))`, where Y is X with a last column of ones. One pass, if rows are at hand.

    The table and the result are in the memory that X's results go to.
    """
    operands, dtype = [] if weights is None else [weights], table.dtype

    def fused(part: Part, weights: Array | None = None) -> Array:
        if part.matrix.values.size:
            factors = part.put(table)
            result = part.unchecked(lambda X: part.backend.normal_product(X, factors, weights), table.shape, dtype)
        else:
            total = part.matrix.shape[0] if weights is None else weights.sum(axis=0)
            result = part.backend.xp.zeros(table.shape, dtype)
            result[-1] = total * part.put(table[-1])
        return result

    def weighed(part: Part, weights: Array = 1) -> Array:
        return ((part.matrix.values + part.put(last)) * weights).astype(dtype, copy=False)

    if X.has_whole_rows:
        return X.collect(X.run(Pass(fused, needs="rows", vectors=2 * table.shape[1]), operands))
    last, fitted = table[-1], derived(X, times(X, table[:-1], "lazy"))
    weighted = fitted.run(Pass(weighed, Rows(0, table.shape[1], dtype, "home"), needs="rows"), operands)
    return np.concatenate([inner(X, weighted), X.collect(weighted.sum(axis=0, keepdims=True))])
