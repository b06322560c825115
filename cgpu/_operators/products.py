"""Products with an operator, written once for all backends: chooses the cheapest order of work."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from .._base.faults import MalformedSparse, Whereabouts, check_structure, explain_failure
from .._base.generator import Hashing, Projection
from .._base.matrix import Array, Dense, Matrix, Sparse, on_host, spans
from .._base.memory import require_memory
from ..backends._protocol import Backend

Recipe = Hashing | Projection

# Costs in units of one multiply-add of a dense float64 product.
_NORMAL_COST = 16  # making one entry of G
_CELL_COST = 40  # clearing, filling and reading one cell of S @ X
_COPY_COST = 10  # BLAS's copy of one entry of a C-ordered X, which scattering it does not need
_ENTRY_COST = 40  # staging one nonzero for the fused product, beyond what scattering it takes
_LAYER_COST = 12  # adding one float64 to one more bucket

_FEW = 2**16  # entries, which take less time to check than any proof does
_LARGEST_ENTRY = 2**20  # a normal is below 8, and T adds up `nonzeros` of them over its square root


def _columns_cost(backend: Backend, S: Hashing, count: int) -> float:
    """Of making one row of `count` columns of `G @ S`."""
    adding_up = count * S.layers * backend.sparse_penalty if S.layers > 1 else 0
    return min(S.buckets, count * S.layers) * _NORMAL_COST + adding_up


def _scatter_pays(backend: Backend, m: int, S: Hashing, X: Matrix) -> bool:
    """Whether `G @ (S @ X)` costs less than adding up columns of T directly."""
    (n, d), stored = X.shape, X.values.size
    if isinstance(X, Dense):
        size, copy = X.dtype.itemsize / 8, _COPY_COST * X.row_major
        scattering = stored * (S.layers - 1) * _LAYER_COST * size
        through_buckets = scattering + S.buckets * (m * _NORMAL_COST + d * (m * size + _CELL_COST))
        return through_buckets < m * max(n * _NORMAL_COST, _columns_cost(backend, S, n)) + stored * (
            m * size + copy
        )
    scattering = stored * (S.layers - 1) * _ENTRY_COST
    through_buckets = scattering + S.buckets * (m * _NORMAL_COST + d * (m + _CELL_COST))
    direct = m * _columns_cost(backend, S, min(n, stored)) + stored * (
        m * backend.sparse_penalty + _ENTRY_COST
    )
    return through_buckets < direct


def forward(backend: Backend, T: Recipe, X: Matrix) -> Array:
    """`T @ X` for a real, non-empty X."""
    if isinstance(T, Hashing):
        return backend.scatter(T, X)
    if not T.hashing or backend.projects_best(T, X) or not _scatter_pays(backend, T.rows, T.hashing, X):
        return backend.project(T, X).T
    d, width = X.shape[1], max(1024, backend.workspace_cells // T.hashing.buckets)
    if isinstance(X, Sparse) or d <= width:
        return backend.project(T.gaussian, Dense(backend.scatter(T.hashing, X))).T
    out = backend.xp.empty((d, T.rows), X.dtype).T
    for left, right in spans(d, width):
        out[:, left:right] = forward(backend, T, X[:, left:right])
    return out


def adjoint(backend: Backend, T: Recipe, Y: Matrix, n: int) -> Array:
    """`T[:, :n].T @ Y` for a real, non-empty Y."""
    if isinstance(T, Hashing):
        return backend.spread(T, Y, n)
    if T.hashing and T.hashing.buckets < n:
        return backend.spread(T.hashing, Dense(adjoint(backend, T.gaussian, Y, T.hashing.buckets)), n)
    out = backend.xp.empty((n, Y.shape[1]), Y.dtype)
    for top, bottom in spans(n, backend.workspace_cells // max(T.rows, Y.shape[1])):
        out[top:bottom] = backend.multiply(Y, backend.columns(T.shifted(top), bottom - top, Y.dtype).T).T
    return out


def cannot_overflow(X: Matrix, result_size: int) -> bool:
    """Whether X alone proves a sketch of it finite. It is only asked where X is far smaller than the sketch."""
    if not (
        0 < 4 * X.values.size < result_size and result_size > _FEW and on_host(X) and X.dtype.kind == "f"
    ):
        return False
    bound = float(np.finfo(X.dtype).max) / (_LARGEST_ENTRY * X.values.size)
    return -bound < float(X.values.min()) and float(X.values.max()) < bound


def checked_product(
    backend: Backend,
    product: Callable[[Matrix], Array],
    X: Matrix,
    axis: int,
    height: int,
    check_finite: bool,
    where: Whereabouts,
) -> Array:
    """Apply a real linear map with `height` rows along an axis of any X, and explain what goes wrong."""
    oriented = X.T if axis else X
    shape, dtype = (height, oriented.shape[1]), X.dtype
    if height * shape[1] > _FEW and on_host(X):
        require_memory(shape[::-1] if axis else shape, dtype, mend="use a smaller m, or work in blocks")

    def real_product(part: Matrix) -> Array:
        result = product(part)
        if check_finite and not backend.all_finite(result):
            explain_failure(X, where)
        return result

    with backend.running(X):
        try:
            if 0 in shape or not X.values.size:
                if isinstance(X, Sparse) and on_host(X):
                    check_structure(X)
                out = backend.xp.zeros(shape, dtype)
            elif dtype.kind == "c":
                out = backend.xp.empty(shape, dtype)
                out.real = real_product(replace(oriented, values=oriented.values.real))
                out.imag = real_product(replace(oriented, values=oriented.values.imag))
            else:
                out = real_product(oriented)
        except MalformedSparse:
            out = None
        if out is None:  # outside the handler, so that the traceback shows one error
            explain_failure(X, where)
    return out.T if axis else out
