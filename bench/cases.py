"""The inputs of the benchmark table, and the contenders that are timed on them."""

import os
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse as sp

import cgpu


@dataclass
class Case:
    X: Any
    m: int
    axis: int = 0
    buckets: int | None = None


def random_csr(lengths, d, dtype=np.float64):
    """Row i has lengths[i] entries, in sorted, uniformly random columns."""
    rng = np.random.default_rng(0)
    pointers = np.concatenate([[0], np.cumsum(lengths)]).astype(np.int32)
    columns = rng.integers(0, d, pointers[-1], np.int32)
    X = sp.csr_array((rng.standard_normal(len(columns), dtype), columns, pointers), shape=(len(lengths), d))
    X.sort_indices()
    return X


def _dense(rows):
    return np.random.default_rng(0).standard_normal((rows, 128))


TABLE = {
    "A": lambda scale=1: Case(random_csr(np.full(int(2e6 * scale), 10), 256), 256),
    "B": lambda scale=1: Case(TABLE["A"](scale).X.tocsc(), 256),
    "C": lambda scale=1: Case(_dense(int(5e5 * scale)), 128),
    "D": lambda scale=1: Case(np.asfortranarray(_dense(int(5e5 * scale))), 128),
    "E": lambda scale=1: Case(random_csr(np.full(int(5e4 * scale), 100), 2**20, np.float32), 256, axis=1),
    "F": lambda scale=1: Case(random_csr(np.full(int(250 * scale), 150), 30_000), 512, axis=1),
}


def buffers(X):
    if not sp.issparse(X):
        return [X.ravel("K")]
    return [X.data, *(X.coords if X.format == "coo" else (X.indices, X.indptr))]


def with_cgpu(case):
    return cgpu.sketch(case.X, case.m, case.axis, buckets=case.buckets, seed=1)


def with_scipy(case):
    """SciPy's CountSketch, then a fresh Gaussian times its result."""
    rng = np.random.default_rng(1)
    buckets = case.buckets or 5 * case.m
    SX = scipy.linalg.clarkson_woodruff_transform(case.X.T if case.axis else case.X, buckets, rng)
    return rng.standard_normal((case.m, buckets), case.X.dtype) @ SX


def with_dense_gaussian(case):
    """A fresh NumPy Gaussian times X. It is drawn transposed, which spares SciPy a copy of it."""
    X = case.X if case.axis else case.X.T
    return X @ np.random.default_rng(1).standard_normal((X.shape[1], case.m), X.dtype)


def with_sparse_random_projection(case):
    from sklearn.random_projection import SparseRandomProjection

    return SparseRandomProjection(case.m, dense_output=True, random_state=1).fit_transform(case.X)


_THREADS = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
_POOL = ThreadPoolExecutor(_THREADS)


def read_floor(case):
    """One threaded read of X's bytes, by NumPy's vectorised maximum."""
    parts = [part for array in buffers(case.X) for part in np.array_split(array.view(np.int32), _THREADS)]
    return max(_POOL.map(np.max, parts))
