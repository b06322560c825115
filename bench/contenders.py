"""What is timed. Each takes a case, does what its user would do in advance, and returns the call to time."""

import importlib.util
import itertools
import os
import warnings
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numba
import numpy as np
import scipy.linalg
import scipy.sparse as sp

import cgpu
from bench.cases import buffers
from bench.timing import median_seconds

HAS_TORCH = importlib.util.find_spec("torch") is not None
THREADS = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
POOL = ThreadPoolExecutor(THREADS)
_SEEDS = itertools.count(2)


def with_cgpu(case):
    """Unless the case reuses its operator, no seed comes twice, so the cache cannot help."""
    if case.reused:
        return partial(cgpu.CountGauss(case.m, case.n, case.buckets, seed=1).apply, case.X, case.axis, "numba")
    return lambda: cgpu.sketch(case.X, case.m, case.axis, buckets=case.buckets, seed=next(_SEEDS), backend="numba")


def _normals(shape, dtype):
    return np.random.default_rng(1).standard_normal(shape, dtype)


def with_scipy(case):
    """SciPy's CountSketch, then a fresh Gaussian times its result."""
    X, buckets = case.X.T if case.axis else case.X, case.buckets or 5 * case.m

    def call():
        SX = scipy.linalg.clarkson_woodruff_transform(X, buckets, np.random.default_rng(1))
        return _normals((case.m, buckets), X.dtype) @ SX

    return call


def with_fresh_gaussian(case):
    """It is drawn transposed, which spares SciPy a copy of it."""
    X = case.X if case.axis else case.X.T
    return lambda: X @ _normals((case.n, case.m), X.dtype)


def with_stored_gaussian(case):
    """Drawn in advance. Where the product's left factor is a CSR, it takes the faster of SciPy and torch.sparse."""
    X, G = case.X if case.axis else case.X.T, _normals((case.n, case.m), case.X.dtype)
    if not (sp.issparse(X) and X.format == "csr" and HAS_TORCH):
        return lambda: X @ G
    import torch

    rows, table = sp.csr_array(X, copy=True), torch.from_numpy(G)
    rows.sum_duplicates()
    with warnings.catch_warnings(action="ignore"):
        tensor = torch.sparse_csr_tensor(*map(torch.from_numpy, (rows.indptr, rows.indices, rows.data)), X.shape)
    return min(lambda: X @ G, lambda: tensor @ table, key=partial(median_seconds, rounds=3, budget=0.3))


def with_index_add(case):
    """CountGauss in torch, with its buckets, signs and G all stored."""
    import torch

    X, B = torch.from_numpy(case.X), 5 * case.m
    buckets, signs = torch.randint(B, (case.n,)), torch.randint(2, (case.n,)).to(X.dtype) * 2 - 1
    G = torch.from_numpy(_normals((B, case.m), case.X.dtype))
    return lambda: X.new_zeros(len(X), B).index_add_(1, buckets, X * signs) @ G


def with_sparse_random_projection(case):
    from sklearn.random_projection import SparseRandomProjection

    return partial(SparseRandomProjection(case.m, dense_output=True, random_state=1).fit_transform, case.X)


@numba.njit(nogil=True)
def _read_in_four_streams(words):
    quarter, total = len(words) // 4, np.int32(0)
    a, b, c, d = words, words[quarter:], words[2 * quarter :], words[3 * quarter :]
    for k in range(quarter):
        total = np.int32(total | a[k] | b[k] | c[k] | d[k])
    return total


def floor(case):
    """The fastest of several threaded reads of X's bytes."""
    words = [array.view(np.int32) for array in buffers(case.X)]
    parts = [part for array in words for part in np.array_split(array, THREADS)]
    reads = [lambda read=read: list(POOL.map(read, parts)) for read in (np.max, _read_in_four_streams)]
    if HAS_TORCH:
        import torch

        tensors = [torch.from_numpy(array.view(np.float32)) for array in words]
        reads.append(lambda: [tensor.sum() for tensor in tensors])
    return min(reads, key=median_seconds)
