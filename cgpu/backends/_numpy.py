"""The reference backend: NumPy and SciPy alone, a piece of X at a time."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from cgpu._base.faults import check_structure
from cgpu._base.generator import Hashing, Projection
from cgpu._base.matrix import Dense, Matrix, Sparse, spans
from cgpu._base.types import BackendName

from . import _composed, _lawson_hanson
from ._routes import SCATTER_FIRST, cheaper_order

_PIECE_ENTRIES = 2**20
_MOMENTS: tuple[Callable[..., Any], ...] = (np.abs, np.square, lambda x: np.square(np.minimum(x, 0)), np.asarray)
_SPARSE_PIECE_ENTRIES = 2**17  # each entry brings several index temporaries


def explicit_countsketch(S: Hashing, count: int, dtype: Any = np.float64) -> Any:
    """`S[:, :count]` as a SciPy array."""
    layers = [S.entries(np.arange(count), layer) for layer in range(S.layers)]
    rows, values = (np.stack(part, axis=1).ravel() for part in zip(*layers, strict=True))
    pointers = np.arange(count + 1) * S.layers
    return sp.csc_array((values.astype(dtype), rows, pointers), shape=(S.buckets, count))


def _triplets(X: Sparse, entries: int) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    check_structure(X)
    for top, left, piece in X.pieces(entries):
        rows, columns = piece.coordinates()
        yield rows.astype(np.int64) + top, columns.astype(np.int64) + left, piece.values.astype(X.dtype)


def without_repeats(X: Sparse) -> Sparse:
    """X with at most one entry in each cell, added up in the stored dtype, as `toarray` does."""
    check_structure(X)
    merged = X.to_scipy(X.values.dtype if X.values.dtype.kind in "biu" else None)
    if X.layout != "coo" and merged.has_canonical_format:
        return X
    if X.layout == "coo" and min(X.shape) <= 4 * len(X.values):  # pointers are affordable, and spare a sort
        merged = merged.tocsc() if X.shape[1] <= X.shape[0] else merged.tocsr()
    else:
        merged = merged.copy()
    merged.sum_duplicates()
    if merged.format == "coo":
        return Sparse("coo", X.shape, merged.data, merged.row, merged.col)
    structure = (merged.indptr, merged.indices) if merged.format == "csr" else (merged.indices, merged.indptr)
    return Sparse(merged.format, X.shape, merged.data, *structure)


class NumpyBackend:
    name: BackendName = "numpy"
    xp: Any = np
    sparse_penalty = 30.0
    workspace_cells = 2**23

    def __init__(self, deterministic: bool = False) -> None:
        self.deterministic = deterministic

    def running(self, X: Matrix) -> AbstractContextManager[Any]:
        return np.errstate(invalid="ignore", over="ignore")  # the caller reports these with their cause

    def between_passes(self) -> AbstractContextManager[None]:
        return nullcontext()

    def scatter(self, S: Hashing, X: Matrix) -> np.ndarray:
        out = np.zeros((S.buckets, X.shape[1]), X.dtype)
        if isinstance(X, Sparse):
            for rows, columns, values in _triplets(X, _SPARSE_PIECE_ENTRIES):
                for layer in range(S.layers):
                    buckets, signs = S.entries(rows, layer)
                    np.add.at(out.ravel(), buckets * X.shape[1] + columns, (signs * values).astype(X.dtype))
            return out
        for top, left, piece in X.pieces(_PIECE_ENTRIES):
            height, width = piece.shape
            block = explicit_countsketch(S.shifted(top), height, X.dtype)
            out[:, left : left + width] += block @ piece.values.astype(X.dtype, copy=False)
        return out

    def scatters_first(self, T: Projection, X: Matrix) -> bool:
        (route := cheaper_order(T, X, self.sparse_penalty)).log("sketch", X)
        return route is SCATTER_FIRST

    def project(self, T: Projection, X: Matrix) -> np.ndarray:
        out = np.zeros((X.shape[1], T.rows), X.dtype)
        step = max(1, 4 * _PIECE_ENTRIES // T.rows)
        if isinstance(X, Dense):
            for top, bottom in spans(X.shape[0], step):
                table = self.columns(T.shifted(top), bottom - top, X.dtype)
                out += self.multiply(X[top:bottom], table)
            return out
        S = T.hashing if T.layers == 1 else None  # with one layer, rows that share a bucket share a column
        table_fits = S is not None and S.buckets <= min(step, len(X.values))
        for rows, columns, values in _triplets(X, 4 * _PIECE_ENTRIES if table_fits else step):
            if S:
                rows, signs = S.entries(rows)
                values *= signs
            used_rows, rows = np.unique(rows, return_inverse=True)
            used_columns, columns = np.unique(columns, return_inverse=True)
            table = (T.gaussian if S else T).columns(used_rows, X.dtype)
            out[used_columns] += sp.csr_array((values, (columns, rows))) @ table
        return out

    def multiply(self, X: Matrix, table: np.ndarray) -> np.ndarray:
        if isinstance(X, Sparse):
            check_structure(X)
            return X.to_scipy().T @ table
        if X.values.dtype == table.dtype:
            return X.values.T @ table
        out = np.zeros((X.shape[1], table.shape[1]), table.dtype)
        for top, left, piece in X.pieces(_PIECE_ENTRIES):
            height, width = piece.shape
            out[left : left + width] += piece.values.astype(table.dtype).T @ table[top : top + height]
        return out

    def spread(self, S: Hashing, Y: Matrix, n: int) -> np.ndarray:
        out = np.empty((n, Y.shape[1]), Y.dtype)
        if isinstance(Y, Sparse):
            check_structure(Y)
        rows = Y.to_scipy().tocsr() if isinstance(Y, Sparse) else np.ascontiguousarray(Y.values, Y.dtype)
        for top, bottom in spans(n, _PIECE_ENTRIES // Y.shape[1]):
            block = explicit_countsketch(S.shifted(top), bottom - top, Y.dtype).T @ rows
            out[top:bottom] = block.toarray() if isinstance(Y, Sparse) else block
        return out

    def expand(self, X: Sparse) -> np.ndarray:
        return X.to_scipy().toarray()

    def columns(self, T: Projection, count: int, dtype: np.dtype) -> np.ndarray:
        return T.columns(np.arange(count), dtype)

    def moments(self, X: Matrix) -> np.ndarray:
        out = np.zeros((4, X.shape[1]))
        for _, left, piece in X.pieces(_PIECE_ENTRIES) if isinstance(X, Dense) else [(0, 0, without_repeats(X))]:
            values, ones = piece.values.astype(np.float64, copy=False), np.ones((piece.shape[0], 1))
            for sums, term in zip(out, _MOMENTS, strict=True):
                sums[left : left + piece.shape[1]] += self.multiply(replace(piece, values=term(values)), ones)[:, 0]
        return out

    def normal_residual(self, X: Matrix, x: np.ndarray, b: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
        return _composed.normal_residual_by_products(self, X, x, b)

    def normal_product(self, X: Matrix, table: np.ndarray, weights: np.ndarray | None) -> np.ndarray:
        return _composed.normal_product_by_products(self, X, table, weights)

    def gram(self, X: Matrix, appended: np.ndarray) -> np.ndarray:
        return _composed.gram_by_products(self, X, appended)

    def quadratic_forms(self, X: Matrix, factor: np.ndarray, may_square: bool) -> np.ndarray:
        return _composed.quadratic_forms_by_products(self, X, factor)

    def descend(self, factor: np.ndarray, products: np.ndarray, gram: np.ndarray, sweeps: int) -> None:
        for j in np.tile(np.flatnonzero(np.diagonal(gram) > 0), sweeps).tolist():
            factor[:, j] = np.maximum(factor[:, j] + (products[:, j] - factor @ gram[:, j]) / gram[j, j], 0)

    def nonnegative_fit(
        self, A: np.ndarray, targets: np.ndarray, free: np.ndarray, constraint: np.ndarray | None
    ) -> np.ndarray:
        return _lawson_hanson.solve(A, targets, free, constraint)

    def all_finite(self, result: np.ndarray) -> bool:
        return bool(np.count_nonzero(np.isfinite(result)) == result.size)  # starts sooner than `all`
