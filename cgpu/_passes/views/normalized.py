"""Counts that are scaled to a common total for each sample, and then put on a logarithmic scale."""

from __future__ import annotations

import functools
from dataclasses import replace
from typing import Any, NoReturn

import numpy as np
import scipy.sparse as sp

from cgpu._base.arguments import check_axis, check_positive
from cgpu._base.chunked import Chunked, Graph, Stream
from cgpu._base.faults import Location, check_entries, explain_failure
from cgpu._base.matrix import Dense, Matrix, Sparse, on_host
from cgpu._base.types import Array, MatrixLike
from cgpu._inputs import as_matrix, names_of
from cgpu._passes.homes.rewritten import rewritten
from cgpu._passes.rows import runs_of_rows
from cgpu.backends import Execution, as_library_matrix, backend_for

_ENTRIES_AT_ONCE = 2**16  # on the host, where their temporaries stay in cache


def _row_sums(X: Matrix) -> Array:
    if isinstance(X, Dense):
        return X.values.sum(axis=1, dtype=np.float64)
    if not on_host(X):
        backend = backend_for(Execution("cuda"), X)
        return backend.multiply(X.T, backend.xp.ones((X.shape[1], 1)))[:, 0]
    sums, filled = np.zeros(X.shape[0]), np.flatnonzero(np.diff(X.rows))
    sums[filled] = np.add.reduceat(X.values, X.rows[filled], dtype=np.float64)
    return sums


def _normalized_rows(total: float, where: Location, X: Matrix, top: int) -> Matrix:
    out, n = np.empty_like(X.values, X.dtype, "C"), X.shape[0]
    height = _ENTRIES_AT_ONCE * n // max(1, X.values.size) if on_host(X) else n
    for rows, run in runs_of_rows(X, max(1, height)):
        if not run.values.size:
            continue
        sums, place = _row_sums(run), where.shifted(top + rows.start, 0)
        if not (np.isfinite(sums).all() and (least := run.values.min()) >= 0):
            check_entries(run, place)
            if not np.isfinite(sums).all():
                explain_failure(run, place)
            raise ValueError(f"{where.name} has negative values, such as {least}; log_normalize takes raw counts")
        factors = (total / np.where(sums > 0, sums, 1)).astype(X.dtype)
        if isinstance(X, Sparse) and isinstance(run, Sparse):
            own = out[int(X.rows[rows.start]) : int(X.rows[rows.stop])]
            factors = np.repeat(factors, np.diff(run.rows)) if on_host(X) else factors[run.coordinates()[0]]
        else:
            own, factors = out[rows], factors[:, None]
        np.log1p(np.multiply(run.values, factors, out=own, casting="unsafe"), out=own)
    return replace(X, values=out)


def _normalized(X: Matrix | Chunked, total: float, axis: int) -> Matrix | Chunked:
    """The result, with a row for each sample."""
    where, is_stream = Location(transposed=not axis), isinstance(X, Stream)
    return rewritten(X if axis else X.T, functools.partial(_normalized_rows, total, where), where, is_costly=is_stream)


class _LazilyNormalized:
    """What `log_normalize` gives for a matrix that is read in chunks. Every product and algorithm takes it."""

    __array_ufunc__ = None
    ndim = 2

    def __init__(self, counts: Any, total: float, axis: int, *, transposed: bool = False) -> None:
        self._counts, self._total, self._axis, self._transposed = counts, total, axis, transposed
        matrix = as_matrix(counts).matrix
        self.shape, self.dtype = matrix.shape[:: -1 if transposed else 1], matrix.dtype

    def _as_matrix(self) -> tuple[Matrix | Chunked, bool]:
        samples = _normalized(as_matrix(self._counts).matrix, self._total, self._axis)
        return samples if bool(self._axis) != self._transposed else samples.T, False

    def _names_along(self, axis: int) -> Any:
        names = names_of(self._counts)
        return names and (names.columns if bool(axis) != self._transposed else names.rows())

    @property
    def T(self) -> _LazilyNormalized:
        return _LazilyNormalized(self._counts, self._total, self._axis, transposed=not self._transposed)

    def __array__(self, *_: Any, **__: Any) -> NoReturn:
        raise TypeError("the normalised matrix is not read whole; load the counts, and call log_normalize on those")

    def __reduce__(self) -> tuple[Any, ...]:
        return (
            (getattr, (self.T, "T")) if self._transposed else (log_normalize, (self._counts, self._total, self._axis))
        )

    def __repr__(self) -> str:
        return f"<log_normalize of {self._counts!r}{', transposed' * self._transposed}>"


def log_normalize(X: MatrixLike, total: float = 1e4, axis: int = 1) -> Any:
    """Scale each sample's counts so that they add up to `total`, and take ``log(1 + x)`` of each.

    It equals `scanpy.pp.normalize_total` with ``target_sum=total``, followed by `scanpy.pp.log1p`. Sparse X stays
    sparse, a sample without counts stays zero, and X is not changed.

    Parameters
    ----------
    X : array-like or sparse matrix
        Nonnegative counts, wherever they live.
    total : float
        The sum of each sample after scaling.
    axis : {1, 0}
        The axis that is summed: 1 if the samples are rows, and 0 if they are columns.

    Returns
    -------
    array, sparse matrix, Dask array or lazy matrix
        For X in memory, a new array there; a sparse one is compressed by sample. For a Dask array, a Dask array. For
        a file, a lazy matrix that every function of cgpu takes. It is computed as the file is read. A fit keeps the
        result in a temporary file for its later passes, if there is room.

    Examples
    --------
    >>> np.expm1(log_normalize([[1, 3], [0, 0]], total=100)).round(9)
    array([[25., 75.],
           [ 0.,  0.]])
    """
    (matrix, is_vector), total, axis = as_matrix(X), check_positive("total", total), check_axis(axis)
    if is_vector or matrix.dtype.kind == "c":
        raise ValueError("X must be a real matrix of counts; for one sample, pass a matrix with one row")
    if isinstance(matrix, Stream) or hasattr(X, "_names_along"):
        return _LazilyNormalized(X, total, axis)
    samples = _normalized(matrix, total, axis)
    if isinstance(samples, Graph):
        return samples.array if axis else samples.array.T
    assert isinstance(samples, Dense | Sparse)
    if isinstance(samples, Sparse):  # SciPy's methods may reorder indices in place, so X's must not be shared
        samples = replace(samples, rows=samples.rows.copy(), columns=samples.columns.copy())
    result = as_library_matrix(samples if axis else samples.T)
    return getattr(sp, f"{result.format}_matrix")(result) if isinstance(X, sp.spmatrix) else result
