"""Checks on a matrix of more than 2³¹ entries, where a 32-bit index would overflow.

The matrix repeats one small block of rows, so the right results follow from that block. The block's height is a prime,
so an index that wraps round reads other values.
"""

from __future__ import annotations

import functools
from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy.sparse as sp

from cgpu._base.generator import Hashing
from cgpu._base.matrix import Dense, Matrix, Sparse
from cgpu._operators import CountGauss, CountSketch, Gaussian
from cgpu._passes import home_of
from cgpu._passes.statistics import moments
from cgpu.backends import _cuda
from cgpu.backends._numpy import explicit_countsketch

from .check import Comparison, Target, tolerance_for

ENTRIES = 2**31 + 2**27
_HEIGHT, _WIDTH, _BUCKETS, _M = 31, 1000, 4096, 4


def _repeated(block: np.ndarray, copies: int, *, sparse: bool) -> Matrix:
    """The block's copies, one below the other, made on the device. Sparse, it stores every entry."""
    values = np.tile(_cuda.to_device(block), (copies, 1))
    if not sparse:
        return Dense(values)
    columns = np.tile(_cuda.to_device(np.arange(_WIDTH)), len(values))
    return Sparse("csr", values.shape, values.ravel(), _cuda.to_device(_WIDTH * np.arange(len(values) + 1)), columns)


def checks(*, sparse: bool, entries: int = ENTRIES) -> Iterator[Comparison]:
    block = np.random.default_rng(0).standard_normal((_HEIGHT, _WIDTH)).astype(np.float16)
    copies, exact = -(-entries // block.size), block.astype(float)
    n, matrix = copies * _HEIGHT, functools.cache(lambda: _repeated(block, copies, sparse=sparse))

    def product(T: Any, axis: int, target: Target) -> list[Any]:
        return [T.apply(matrix(), axis, target.backend)]

    def sketched_rows() -> list[Any]:
        own_row = sp.csr_array((np.ones(n), np.arange(n) % _HEIGHT, np.arange(n + 1)), shape=(n, _HEIGHT))
        return [(explicit_countsketch(Hashing(0, _BUCKETS), n) @ own_row) @ exact]

    def sums(target: Target) -> list[Any]:
        with home_of(matrix(), target.backend) as home:
            return list(moments(home)[:2])

    def tiled_product(T: Any) -> list[Any]:
        return [np.tile(exact @ T.toarray().T, (copies, 1))]

    tolerance = tolerance_for(np.float32)
    yield Comparison("S @ X", functools.partial(product, CountSketch(_BUCKETS, n, seed=0), 0), tolerance, sketched_rows)
    for T in (CountGauss(_M, _WIDTH, seed=0), Gaussian(_M, _WIDTH, seed=0)):
        compute, reference = functools.partial(product, T, 1), functools.partial(tiled_product, T)
        yield Comparison(f"X @ T.T, {type(T).__name__}", compute, tolerance, reference)
    yield Comparison(
        "moments", sums, tolerance, lambda: [copies * (abs(exact) ** power).sum(axis=0) for power in (1, 2)]
    )


# A title, the free memory that it needs, and its checks.
GROUPS = [
    ("over 2^31 entries, dense", 3 * ENTRIES, functools.partial(checks, sparse=False)),
    ("over 2^31 entries, CSR", 12 * ENTRIES, functools.partial(checks, sparse=True)),
]
