"""Operations that any backend can compose from its array module, its `multiply` and its `expand`."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from cgpu._base.faults import check_structure
from cgpu._base.matrix import Dense, Matrix, Sparse, spans
from cgpu._base.types import Array

from ._protocol import Backend

_BLOCK_ENTRIES = 2**21


def normal_residual_by_products(backend: Backend, X: Matrix, x: Array, b: Array | None) -> tuple[Array, Array]:
    """`Backend.normal_residual` in two passes."""
    fitted = backend.multiply(X.T, x)
    residual = -fitted if b is None else b - fitted
    return backend.multiply(X, residual), (residual * residual).sum(axis=0)


def normal_product_by_products(backend: Backend, X: Matrix, table: Array, weights: Array | None) -> Array:
    """`Backend.normal_product` in two passes."""
    fitted = backend.multiply(X.T, table[:-1]) + table[-1]
    if weights is not None:
        fitted *= weights
    return backend.xp.concatenate([backend.multiply(X, fitted), fitted.sum(axis=0, keepdims=True)])


def _runs(X: Matrix, height: int) -> Iterator[tuple[slice, Matrix]]:
    """The runs of X's rows that have entries."""
    if isinstance(X, Sparse):
        check_structure(X)
    runs = ((slice(*span), X[slice(*span)]) for span in spans(X.shape[0], height))
    return ((rows, run) for rows, run in runs if run.values.size)


def gram_by_products(backend: Backend, X: Matrix, appended: Array, block_entries: int = _BLOCK_ENTRIES) -> Array:
    """`Backend.gram`, from a dense block of rows at a time."""
    d = X.shape[1]
    out = backend.xp.zeros((d, d + appended.shape[1]))
    for rows, run in _runs(X, max(512, block_entries // d)):
        block = run.values.astype(X.dtype, copy=False) if isinstance(run, Dense) else backend.expand(run)
        if run.values.size * backend.rates.sparse_term > block.size:
            run = Dense(block)
        out[:, :d] += backend.multiply(run, block)
        if appended.size:
            out[:, d:] += backend.multiply(run, appended[rows])
    return out


def quadratic_forms_by_products(backend: Backend, X: Matrix, factor: Array) -> Array:
    """`Backend.quadratic_forms`. The product is never whole in memory."""
    out = backend.xp.zeros(X.shape[0])
    for rows, run in _runs(X, _BLOCK_ENTRIES // factor.shape[1]):
        block = backend.multiply(run.T, factor)
        out[rows] = (np.square(block, out=block) @ backend.xp.ones((block.shape[1], 1), block.dtype))[:, 0]
    return out


def least_product(dtype: np.dtype) -> float:
    """What `Backend.ratio_product` divides by in place of zero. The quotient leaves room for sums of it."""
    return float(np.finfo(dtype).tiny) ** 0.6


def ratio_product_by_blocks(backend: Backend, X: Dense, U: Array, V: Array, with_logs: bool) -> Array:
    """`Backend.ratio_product` for a dense X. The product of the factors is never whole in memory."""
    k = U.shape[1]
    out = backend.xp.empty((len(U), k + with_logs), U.dtype)
    for rows, run in _runs(X, max(16, _BLOCK_ENTRIES // X.shape[1])):
        fitted = np.maximum(U[rows] @ V.T, least_product(U.dtype))
        if with_logs:
            out[rows, k:] = (run.values * np.log(fitted)) @ backend.xp.ones((len(V), 1), U.dtype)
        out[rows, :k] = np.divide(run.values, fitted, out=fitted, casting="unsafe") @ V
    return out
