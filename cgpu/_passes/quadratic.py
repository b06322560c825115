"""Passes that use X twice. Their results may overflow, and it is for the caller to look."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from cgpu._base.matrix import Dense, Matrix, spans, to_host
from cgpu._base.memory import require_memory
from cgpu._base.types import Array
from cgpu.backends._protocol import Backend

from .dense.blocks import sums_of_columns
from .dense.formulas import assign, joined
from .fusion import fused
from .home import Home, Part, Pass, Rows, derived
from .products import inner, times
from .rows import block_height, by_rows, runs_of_rows

_FLOAT64 = np.dtype(np.float64)
_NARROWEST_STRIP = 16


def _runs_with_entries(X: Matrix, height: int) -> Iterator[tuple[slice, Matrix]]:
    return ((rows, run) for rows, run in runs_of_rows(X, height) if run.values.size)


@fused("gram")
def gram_matrix_of(backend: Backend, X: Matrix, appended: Array) -> Array:
    """`X.T @ [X, appended]` in float64, from products in `X.dtype` or better. Sparse X is a CSR."""
    d = X.shape[1]
    out = backend.xp.zeros((d, d + appended.shape[1]))
    for rows, run in _runs_with_entries(X, max(512, backend.workspace_cells // (4 * d))):
        block = run.values.astype(X.dtype, copy=False) if isinstance(run, Dense) else backend.expand(run)
        if run.values.size * backend.rates.sparse_term > block.size:
            run = Dense(block)
        out[:, :d] += backend.multiply(run, block)
        if appended.size:
            out[:, d:] += backend.multiply(run, appended[rows])
    return out


@fused("quadratic forms")
def quadratic_forms_of(backend: Backend, X: Matrix, factor: Array, may_square: bool) -> Array:
    """The squared norm of each row of `X @ factor`, in float64. Sparse X is a CSR.

    If it `may_square`, the factor is conditioned well enough for a kernel to use `factor @ factor.T`.
    """
    out = backend.xp.zeros(X.shape[0])
    for rows, run in _runs_with_entries(X, block_height(factor.shape[1])):
        block = backend.multiply(run.T, factor)
        out[rows] = (np.square(block, out=block) @ backend.xp.ones((block.shape[1], 1), block.dtype))[:, 0]
    return out


@fused("normal product")
def normal_product_of(backend: Backend, X: Matrix, table: Array, weights: Array | None) -> Array:
    """`normal_product` of a matrix in one memory, in the table's dtype, with the rows of `X @ table` weighted.

    The weights have a column for each of the table's, or one for all.
    """
    width, strips = max(_NARROWEST_STRIP, X.values.size // (2 * X.shape[0])), []
    for left, right in spans(table.shape[1], width):  # so that `fitted` is not much larger than X
        fitted = backend.multiply(X.T, table[:-1, left:right])
        own = 1.0 if weights is None else weights[:, left:right] if weights.shape[1] > 1 else weights
        assign(fitted, _shifted_and_weighted, fitted, table[-1, left:right], own)
        strips.append(joined([backend.multiply(X, fitted), sums_of_columns(fitted)[None]]))
    return joined(strips, axis=1)


def _shifted_and_weighted(fitted: Array, shift: Array, weights: Array) -> Array:
    return (fitted + shift) * weights


def gram_matrix(X: Home, appended: Array | None = None, precise: bool = False) -> np.ndarray:
    """`X.T @ [X, appended]` in float64. Unless `precise`, the products may be rounded to X's dtype."""
    d = X.shape[1]
    require_memory((4 * d, d), _FLOAT64, f"the Gram matrix of {X.name}", "use fewer columns")

    def step(part: Part, appended: Array | None = None) -> np.ndarray:
        appended = part.backend.xp.empty((part.matrix.shape[0], 0)) if appended is None else appended

        def product(matrix: Matrix) -> Array:
            return gram_matrix_of(part.backend, replace(by_rows(matrix), precise=precise), appended)

        return to_host(part.unchecked(product, (d, d + appended.shape[1]), _FLOAT64))

    return X.run(Pass(step, needs="rows"), [] if appended is None else [appended])


def squared_row_norms(X: Home, factor: np.ndarray, may_square: bool = False) -> Array:
    """The squared norm of each row of `X @ factor`. If it `may_square`, `factor @ factor.T` may be used."""

    def step(part: Part) -> Array:
        def forms(matrix: Matrix) -> Array:
            return quadratic_forms_of(part.backend, by_rows(matrix), part.put(factor), may_square)

        return part.unchecked(forms, part.matrix.shape[:1], _FLOAT64)[:, None]

    return X.run(Pass(step, Rows(0, 1, _FLOAT64, "memory"), needs="rows"))[:, 0]


def normal_product_of_part(part: Part, table: Array, weights: Array | None = None) -> Array:
    """A part's share of `normal_product`, with its rows weighted. It has whole rows."""
    factors = part.put(table)
    if part.matrix.values.size:
        return part.unchecked(lambda X: normal_product_of(part.backend, X, factors, weights), table.shape, table.dtype)
    result = part.backend.xp.zeros(table.shape, table.dtype)
    result[-1] = (part.matrix.shape[0] if weights is None else weights.sum(axis=0)) * factors[-1]
    return result


def normal_product(X: Home, table: Array) -> Array:
    """`Y.T @ (Y @ table)`, where Y is X with a last column of ones. It takes one pass if whole rows are at hand.

    The table and the result are in the memory that X's results go to.
    """
    if X.has_whole_rows:
        return X.collect(X.run(Pass(lambda part: normal_product_of_part(part, table), needs="rows", is_pinned=True)))
    last, products = table[-1], derived(X, times(X, table[:-1], "lazy"))

    def shifted(part: Part) -> Array:
        return (part.matrix.values + part.put(last)).astype(last.dtype, copy=False)

    fitted = products.run(Pass(shifted, Rows(0, table.shape[1], table.dtype, "home"), needs="rows"))
    return np.concatenate([inner(X, fitted), X.collect(fitted.sum(axis=0, keepdims=True))])
