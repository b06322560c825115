"""Products with an operator, written once for all backends."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from cgpu._base.faults import Location, MalformedSparse, check_structure, explain_failure
from cgpu._base.generator import Hashing, Projection
from cgpu._base.matrix import Dense, Matrix, Sparse, on_host, spans
from cgpu._base.memory import require_memory
from cgpu._base.types import Array
from cgpu.backends._protocol import Backend

Recipe = Hashing | Projection

_FEW = 2**16  # entries, which take less time to check than any proof does
_LARGEST_ENTRY = 2**20  # a normal is below 8, and T adds up `nonzeros` of them over its square root


def forward(backend: Backend, T: Recipe, X: Matrix) -> Array:
    """Compute `T @ X` for a real, non-empty X."""
    if isinstance(T, Hashing):
        return backend.scatter(T, X)
    if not (T.hashing and backend.scatters_first(T, X)):
        return backend.project(T, X).T
    d, width = X.shape[1], max(1024, backend.workspace_cells // T.hashing.buckets)
    if isinstance(X, Sparse) or d <= width:
        return backend.project(T.gaussian, Dense(backend.scatter(T.hashing, X))).T
    out = backend.xp.empty((d, T.rows), X.dtype).T
    for left, right in spans(d, width):
        out[:, left:right] = forward(backend, T, X[:, left:right])
    return out


def adjoint(backend: Backend, T: Recipe, Y: Matrix, n: int) -> Array:
    """Compute `T[:, :n].T @ Y` for a real, non-empty Y."""
    if isinstance(T, Hashing):
        return backend.spread(T, Y, n)
    if T.hashing and T.hashing.buckets < n:
        return backend.spread(T.hashing, Dense(adjoint(backend, T.gaussian, Y, T.hashing.buckets)), n)
    out = backend.xp.empty((n, Y.shape[1]), Y.dtype)
    for top, bottom in spans(n, backend.workspace_cells // max(T.rows, Y.shape[1])):
        out[top:bottom] = backend.multiply(Y, backend.columns(T.shifted(top), bottom - top, Y.dtype).T).T
    return out


def cannot_overflow(X: Matrix, result_size: int) -> bool:
    """Tell whether X alone proves a sketch of it finite. It is only asked where X is far smaller than the sketch."""
    if not (0 < 4 * X.values.size < result_size and result_size > _FEW and on_host(X) and X.dtype.kind == "f"):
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
    where: Location,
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
