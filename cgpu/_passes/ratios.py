"""The products of the Kullback-Leibler loss. They form the product of the factors only where X is not zero."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from cgpu._base.faults import check_structure
from cgpu._base.matrix import Dense, Matrix, least_product
from cgpu._base.types import Array
from cgpu.backends._protocol import Backend

from .dense.formulas import assign, evaluated, same
from .entries import products_at
from .fusion import fused
from .rows import block_height, runs_of_rows

_ENTRIES_AT_ONCE = 2**20


def _of_dense(backend: Backend, X: Dense, U: Array, V: Array, with_logs: bool) -> Array:
    k, least = U.shape[1], least_product(U.dtype)
    out = backend.xp.empty((len(U), k + with_logs), U.dtype)
    for rows, run in runs_of_rows(X, max(16, block_height(X.shape[1]))):
        fitted = U[rows] @ V.T
        if with_logs:
            terms = evaluated(
                lambda x, f, least: x * np.log(np.maximum(f, least)), run.values, fitted, least, dtype=U.dtype
            )
            assign(out[rows, k:], same, terms @ backend.xp.ones((len(V), 1), U.dtype))
        assign(fitted, lambda x, f, least: x / np.maximum(f, least), run.values, fitted, least)
        assign(out[rows, :k], same, fitted @ V)
    return out


@fused("ratio product")
def ratio_product(backend: Backend, X: Matrix, U: Array, V: Array, with_logs: bool) -> Array:
    """`(X / (U @ V.T)) @ V` in U's dtype, from X's nonzeros alone.

    `with_logs`, a last column adds up to the sum of `X * log(U @ V.T)`. Unless X is a CSC, each row has its own share.
    """
    if isinstance(X, Dense):
        return _of_dense(backend, X, U, V, with_logs)
    if X.other_layout is None:
        check_structure(X)
    k = U.shape[1]
    out = np.zeros((len(U), k + with_logs), U.dtype)
    for top, left, piece in X.pieces(_ENTRIES_AT_ONCE):
        (rows, columns), (height, width) = piece.coordinates(), piece.shape
        own, table = out[top : top + height], V[left : left + width]
        fitted = np.maximum(products_at(U[top:], table, rows, columns), least_product(U.dtype))
        own[:, :k] += replace(piece, values=piece.values / fitted).to_scipy(U.dtype) @ table
        if with_logs:
            own[:, k] += np.bincount(rows, piece.values * np.log(fitted), height)
    return out
