"""Gives a small job to the numpy backend, which has nothing to import or to compile.

The choice follows from the job alone, never from a clock or a cache, so a call always gives the same bits. The costs
are rough figures for NumPy and SciPy on one core, in nanoseconds.
"""

from __future__ import annotations

import contextlib
import importlib.util
import os
from collections.abc import Iterator
from contextvars import ContextVar

import numpy as np

from cgpu._base.chunked import Chunked
from cgpu._base.generator import Hashing, Projection
from cgpu._base.matrix import Dense, Matrix, on_host
from cgpu._base.notes import note_once
from cgpu._base.types import BackendName

PRODUCT_LIMIT, FIT_LIMIT = 5e7, 5e8

_NORMAL, _HASH = 10.0, 20.0  # making one entry of G, and one of S
_DENSE_READ, _DENSE_TERM = 0.8, 0.04  # reading or writing a value, and a multiply-add of BLAS
_SPARSE_READ, _SPARSE_TERM = 20.0, 0.45
_SPARSE_VECTOR, _DENSE_VECTOR = 1.0, 0.12  # for each entry of X and each vector in a fit
_VECTOR_ENTRY = 8.0  # what a fit does with one entry of a vector between two passes

_COMPILING_SECONDS = 4.0
_LEAST_COUNTED_SECONDS = 1e-3  # a shorter call is mostly Python, on either backend

_enclosing_is_small: ContextVar[bool | None] = ContextVar("enclosing_is_small", default=None)
_seconds_spent = 0.0


def _stored(X: Matrix | Chunked) -> int:
    return (X.stored or X.shape[0] * X.shape[1]) if isinstance(X, Chunked) else X.values.size


def product_cost(T: Hashing | Projection, n: int, d: int, stored: int, sparse: bool) -> float:
    """Of an operator with n columns, or its transpose, and d vectors that have `stored` entries in all."""
    S, met = T if isinstance(T, Hashing) else T.hashing, min(n, stored)
    read = _SPARSE_READ if sparse else _DENSE_READ
    scattering = S.layers * (met * _HASH + stored * read) if S else 0
    if isinstance(T, Hashing):
        return scattering + T.buckets * d * _DENSE_READ
    drawn = min(S.buckets, met * S.layers) if S else met
    direct = drawn * _NORMAL + met * T.layers * _DENSE_READ + stored * (_SPARSE_TERM if sparse else _DENSE_TERM)
    through_buckets = S.buckets * (_NORMAL + d * _DENSE_TERM) if S else direct
    return scattering + stored * read + T.rows * (min(direct, through_buckets) + d * _DENSE_READ)


def _choice(name: BackendName | None, X: Matrix | Chunked, is_small: bool) -> BackendName | None:
    is_small = is_small if (enclosing := _enclosing_is_small.get()) is None else enclosing
    if name is not None or not is_small or os.environ.get("CGPU_BACKEND"):
        return name
    return "numpy" if (X.on_host if isinstance(X, Chunked) else on_host(X)) else None


def backend_for_product(
    name: BackendName | None, T: Hashing | Projection, X: Matrix | Chunked, axis: int = 0, adjoint_rows: int = 0
) -> BackendName | None:
    """The named backend, or "numpy" for a small job, or else None. `adjoint_rows` are those of a transposed T."""
    n, d = adjoint_rows or X.shape[axis], X.shape[1 - axis]
    cost = product_cost(T, n, d, n * d, False) if adjoint_rows else product_cost(T, n, d, _stored(X), X.sparse)
    return _choice(name, X, cost <= PRODUCT_LIMIT)


def backend_for_table(T: Projection, count: int) -> BackendName | None:
    """For writing out so many of T's columns."""
    vector = Dense(np.empty((0, 1)))
    return _choice(
        None, vector, product_cost(T, count, 1, count, False) + count * T.rows * _DENSE_READ <= PRODUCT_LIMIT
    )


def backend_for_fit(name: BackendName | None, X: Matrix | Chunked, vectors: float, other: float) -> BackendName | None:
    """Likewise, for an algorithm that multiplies X by so many vectors in all, and has `other` costs."""
    each = _stored(X) * (_SPARSE_VECTOR if X.sparse else _DENSE_VECTOR) + sum(X.shape) * _VECTOR_ENTRY
    reading = _stored(X) * (_SPARSE_READ if X.sparse else _DENSE_READ) * 3
    return _choice(name, X, vectors * each + reading + other <= FIT_LIMIT)


@contextlib.contextmanager
def as_one_job(cost: float) -> Iterator[None]:
    """For a job that is made of many products, and so counts as a fit. All of them take the backend of the whole."""
    token = _enclosing_is_small.set(cost <= FIT_LIMIT)
    try:
        yield
    finally:
        _enclosing_is_small.reset(token)


def is_inside_small_job() -> bool:
    return bool(_enclosing_is_small.get()) and not os.environ.get("CGPU_BACKEND")


def count_time(seconds: float) -> None:
    """Of a job that went to numpy for being small. It has no say in any choice."""
    global _seconds_spent
    if seconds > _LEAST_COUNTED_SECONDS and _seconds_spent <= _COMPILING_SECONDS:
        _seconds_spent += seconds
        with contextlib.suppress(ValueError):  # raised for a module that has been barred
            if _seconds_spent > _COMPILING_SECONDS and importlib.util.find_spec("numba"):
                note_once(
                    "small jobs",
                    "small jobs use the numpy backend, and have now taken longer than compiling would; "
                    'backend="numba", or CGPU_BACKEND=numba, is quicker for many of them',
                )
