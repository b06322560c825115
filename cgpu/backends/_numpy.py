"""The backend for small jobs, and the reference: NumPy and SciPy alone, a piece of X at a time."""

from __future__ import annotations

import functools
import operator
from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any, TypeVar

import numpy as np
import scipy.sparse as sp

from cgpu._base.cache import ENTRIES
from cgpu._base.faults import check_structure
from cgpu._base.generator import Hashing, Projection
from cgpu._base.matrix import Dense, Matrix, Sparse, spans
from cgpu._base.types import BackendName

from ._blas import serial_blas
from ._costs import NUMPY_RATES
from ._routes import DIRECT, SCATTER_FIRST, cheaper_order

Value = TypeVar("Value")

_SMALL_PRODUCT = 2**22  # multiply-adds; one product with T's own entries then beats any way of saving work
_SMALL_GATHER = 2**18  # entries of a table, which are copied for one sample
_PIECE_ENTRIES = 2**20
_SPARSE_PIECE_ENTRIES = 2**17  # each entry brings several index temporaries


def explicit_countsketch(S: Hashing, count: int, dtype: Any = np.float64) -> Any:
    """`S[:, :count]` as a SciPy array."""
    layers = [S.entries(np.arange(count), layer) for layer in range(S.layers)]
    rows, values = (np.stack(part, axis=1).ravel() for part in zip(*layers, strict=True))
    pointers = np.arange(count + 1) * S.layers
    return sp.csc_array((values.astype(dtype), rows, pointers), shape=(S.buckets, count))


def _reused(key: tuple[Any, ...], size: int, make: Callable[[], Value], wanted: int | None = None) -> Value | None:
    """A value from the cache of entries, if that has it or takes it."""
    return ENTRIES.recall(("numpy", *key), size, size if wanted is None else wanted, make)


def _table(T: Projection, count: int, dtype: np.dtype) -> np.ndarray:
    """`T[:, :count].T`, which must not be changed."""

    def draw() -> np.ndarray:
        return T.columns(np.arange(count), dtype)

    table = _reused((T.identity, count, dtype), count * T.rows * dtype.itemsize, draw)
    return draw() if table is None else table


def _countsketch(S: Hashing, count: int, dtype: np.dtype) -> Any:
    make = functools.partial(explicit_countsketch, S, count, dtype)
    held = _reused((S, count, dtype), count * (8 + 16 * S.layers), make)
    return make() if held is None else held


def _hashed(S: Hashing, layer: int, rows: np.ndarray, top: int, height: int, dtype: np.dtype) -> tuple[Any, Any]:
    """The bucket and the entry of each row, counted from `top`. Where rows repeat, each is hashed once."""
    repeats = height < len(rows)
    buckets, signs = S.entries(np.arange(top, top + height) if repeats else rows.astype(np.int64) + top, layer)
    signs = signs.astype(dtype, copy=False)
    return (buckets[rows], signs[rows]) if repeats else (buckets, signs)


def _checked_pieces(X: Sparse, entries: int) -> Iterable[tuple[int, int, Sparse]]:
    check_structure(X)
    return [(0, 0, X)] if len(X.values) <= entries and len(X.values) == X.used else X.pieces(entries)


def _project_piece(T: Projection, X: Sparse, top: int, n: int) -> np.ndarray:
    """`(T @ X).T` for a checked piece from row `top` on of a matrix of n rows. Only the needed entries are drawn."""
    dtype, S, values = X.dtype, T.hashing, X.values.astype(X.dtype, copy=False)
    slots, columns = (X.rows, None) if X.layout == "csc" else X.coordinates()
    if S and T.layers == 1 and S.buckets < n:  # rows that share a bucket share a column of G
        slots, signs = _hashed(S, 0, slots, top, X.shape[0], dtype)
        T, n, values = T.gaussian, S.buckets, values * signs
    elif top:
        slots = slots.astype(np.int64) + top
    row_bytes = T.rows * dtype.itemsize
    draw = functools.partial(T.columns, dtype=dtype)
    table = _reused((T.identity, n, dtype), n * row_bytes, lambda: draw(np.arange(n)), min(n, len(slots)) * row_bytes)
    if table is None:
        used, slots = (np.arange(n), slots) if n <= len(slots) // 2 else np.unique(slots, return_inverse=True)
        table = draw(used)
    if X.shape[1] == 1 and len(slots) * T.rows <= _SMALL_GATHER:  # SciPy would take longer to start
        return (values @ table[slots])[None]
    shape = X.shape[1], len(table)
    if columns is None:
        return sp.csr_array((values, slots, X.columns), shape) @ table
    return sp.coo_array((values, (columns, slots)), shape) @ table


def _quietly() -> AbstractContextManager[Any]:
    return np.errstate(invalid="ignore", over="ignore")  # the caller reports these with their cause


@contextmanager
def _with_one_thread() -> Iterator[None]:
    with _quietly(), serial_blas():
        yield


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


def as_csr(X: Sparse) -> Sparse:
    """A checked matrix as a CSR. One that is marked for it keeps the copy, as `Sparse.other_layout` describes."""
    if X.layout == "csr":
        return X
    if X.other_layout and (kept := X.other_layout[0]):
        return kept
    csr = X.to_scipy().tocsr()
    copy = Sparse("csr", X.shape, csr.data, csr.indptr, csr.indices)
    if X.other_layout is not None:
        X.other_layout[:] = [copy]
    return copy


class NumpyBackend:
    name: BackendName = "numpy"
    xp: Any = np
    rates = NUMPY_RATES
    workspace_cells = 2**23

    def __init__(self, deterministic: bool = False) -> None:
        self.deterministic = deterministic

    def running(self, X: Matrix) -> AbstractContextManager[Any]:
        return _with_one_thread() if self.deterministic and self.name == "numpy" else _quietly()

    def between_passes(self) -> AbstractContextManager[None]:
        return nullcontext()

    def scatter(self, S: Hashing, X: Matrix) -> np.ndarray:
        (n, d), dtype = X.shape, X.dtype
        if isinstance(X, Sparse):
            out = np.zeros((S.buckets, d), dtype)
            for top, left, piece in _checked_pieces(X, _SPARSE_PIECE_ENTRIES):
                rows, columns = piece.coordinates()
                for layer in range(S.layers):
                    buckets, signs = _hashed(S, layer, rows, top, piece.shape[0], dtype)
                    np.add.at(out.ravel()[left:], buckets * d + columns, signs * piece.values.astype(dtype, copy=False))
            return out
        if n * d <= _PIECE_ENTRIES:
            return _countsketch(S, n, dtype) @ X.values.astype(dtype, copy=False)
        out = np.zeros((S.buckets, d), dtype)
        for top, left, block in X.pieces(_PIECE_ENTRIES):
            out[:, left : left + block.shape[1]] += self.scatter(S.shifted(top), block)
        return out

    def scatters_first(self, T: Projection, X: Matrix) -> bool:
        is_small = not X.sparse and X.shape[0] * T.rows * (X.shape[1] + 8) * T.layers <= _SMALL_PRODUCT
        (route := DIRECT if is_small else cheaper_order(T, X, self.rates)).log("sketch", X)
        return route is SCATTER_FIRST

    def project(self, T: Projection, X: Matrix) -> np.ndarray:
        (n, d), step = X.shape, max(1, 4 * _PIECE_ENTRIES // T.rows)
        if isinstance(X, Dense) and n <= step:
            return self.multiply(X, _table(T, n, X.dtype))
        if isinstance(X, Dense):
            return functools.reduce(operator.iadd, (self.project(T.shifted(i), X[i:j]) for i, j in spans(n, step)))
        height = min(n, T.hashing.buckets) if T.hashing and T.layers == 1 else n
        pieces = list(_checked_pieces(X, 4 * _PIECE_ENTRIES if height <= step else step))
        if len(pieces) == 1 and pieces[0][2].shape[1] == d:
            return _project_piece(T, pieces[0][2], pieces[0][0], n)
        out = np.zeros((d, T.rows), X.dtype)
        for top, left, piece in pieces:
            if piece.shape[1] <= len(piece.values):
                out[left : left + piece.shape[1]] += _project_piece(T, piece, top, n)
                continue
            rows, columns = piece.coordinates()  # most of its columns are empty, and would each cost a row of sums
            used, columns = np.unique(columns, return_inverse=True)
            out[left + used] += _project_piece(
                T, Sparse("coo", (piece.shape[0], len(used)), piece.values, rows, columns, X.precise), top, n
            )
        return out

    def multiply(self, X: Matrix, table: np.ndarray) -> np.ndarray:
        if isinstance(X, Sparse):
            if X.other_layout is None:
                check_structure(X)
            if X.values.dtype == table.dtype or len(X.values) <= 4 * _PIECE_ENTRIES:
                return X.to_scipy(table.dtype).T @ table
            return self._multiply_in_pieces(X, table, 4 * _PIECE_ENTRIES)
        if X.values.dtype == table.dtype:
            return X.values.T @ table
        return self._multiply_in_pieces(X, table, _PIECE_ENTRIES)

    def _multiply_in_pieces(self, X: Matrix, table: np.ndarray, entries: int) -> np.ndarray:
        """X's values are converted to the table's dtype a piece at a time, so that X is never copied whole."""
        out = np.zeros((X.shape[1], table.shape[1]), table.dtype)
        for top, left, piece in X.pieces(entries):
            height, width = piece.shape
            converted = piece.to_scipy(table.dtype) if isinstance(piece, Sparse) else piece.values.astype(table.dtype)
            out[left : left + width] += converted.T @ table[top : top + height]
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

    def kernel_for(self, operation: str) -> Callable[..., Any] | None:
        return None

    def all_finite(self, result: np.ndarray) -> bool:
        return bool(np.count_nonzero(np.isfinite(result)) == result.size)  # starts sooner than `all`
