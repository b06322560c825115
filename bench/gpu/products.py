"""The paper's product, against a device copy of X, cuSPARSE's `S @ X` and a dense Gaussian."""

from functools import partial

import numpy as np
import scipy.sparse as sp

import cgpu
from bench.cases import random_csr, random_text
from bench.gpu.inputs import NONZEROS, Repeated, shrunk
from bench.gpu.report import Section, beside, duration, relative_difference, require, timed, warm_seconds
from cgpu._base.generator import Hashing
from cgpu.backends import _cuda
from cgpu.backends._numpy import explicit_countsketch

_SEED = 1
_GAUSSIAN_CELLS = 2**28  # of the dense Gaussian, which is drawn a block at a time where X can be cut


def _copy_of(X):
    """One device-to-device copy of X's bytes."""
    import cupy

    sources = [X] if isinstance(X, cupy.ndarray) else [X.data, X.indices, X.indptr]
    pairs = [(cupy.empty_like(source), source) for source in sources]
    return lambda: [cupy.copyto(*pair) for pair in pairs]


def _cusparse_sketch(X, S, axis):
    """`S @ X` alone, with S already built and on the device."""
    if axis:
        transposed = _cuda.to_device(S.T.astype(X.dtype))
        return lambda: X @ transposed
    S = _cuda.to_device(S.astype(X.dtype).tocsr())
    return lambda: S @ X


def _dense_gaussian(X, m, axis):
    """It is drawn by cuRAND, and multiplied by cuBLAS where X is dense and by cuSPARSE where it is not."""
    import cupy

    rng, step = cupy.random.default_rng(_SEED), _GAUSSIAN_CELLS // m
    if axis:
        return lambda: X @ rng.standard_normal((X.shape[1], m), X.dtype)
    runs = [X] if X.shape[0] <= step else [X[top : top + step] for top in range(0, X.shape[0], step)]
    return lambda: sum(run.T @ rng.standard_normal((run.shape[0], m), X.dtype) for run in runs)


def _difference(result, data, T, S, axis):
    """From SciPy's product with the explicit S, which needs only the repeated block."""
    block, G = data.block.astype(float), T.gaussian.toarray()
    if axis:
        expected = (block @ S.T @ G.T).astype(result.dtype)
        return relative_difference(result.reshape(data.copies, *expected.shape), _cuda.to_device(expected))
    places = S.indices, np.arange(S.shape[1]) % block.shape[0]
    folded = sp.coo_array((S.data, places), shape=(S.shape[0], block.shape[0])).tocsr()
    return relative_difference(result.get(), G @ (folded @ block))


def _row(make_block, m, axis, arranged, scale):
    data = Repeated.of(make_block(scale), NONZEROS * scale)
    X, n = arranged(data), data.shape[axis]

    def ours():
        return cgpu.CountGauss(m, n, seed=_SEED).apply(X, axis, check_finite=False)

    S, tolerance = explicit_countsketch(Hashing(_SEED, 5 * m), n), 1000 * np.finfo(X.dtype).eps
    error = _difference(timed(ours)[0], data, cgpu.CountGauss(m, n, seed=_SEED), S, axis)
    check, seconds = require("off by", error, tolerance), warm_seconds(ours, rounds=15)
    others = partial(_copy_of, X), partial(_cusparse_sketch, X, S, axis), partial(_dense_gaussian, X, m, axis)
    return [f"{data}, m = {m}", duration(seconds), *(beside(each, seconds) for each in others), check]


def _tall(dtype, scale):
    X = random_csr(np.random.default_rng(0).poisson(10, shrunk(20_011, scale, 100)), 256, dtype)
    X.sum_duplicates()
    return X


def _dense(columns, dtype, scale):
    return np.random.default_rng(0).standard_normal((shrunk(1009, scale, 10), shrunk(columns, scale, 16)), dtype)


def _text(scale):
    return random_text(shrunk(5003, scale, 20), shrunk(2**20, scale, 2000), 125, np.float32)


def _as_csc(data):
    """The copies' entries are joined column by column, which is quicker than converting the whole."""
    block = data.block.tocsc()
    shifts = block.shape[0] * np.arange(data.copies, dtype=np.int32)[:, None]
    rows = [(shifts + own).ravel() for own in np.split(block.indices, block.indptr[1:-1])]
    values = [np.tile(own, data.copies) for own in np.split(block.data, block.indptr[1:-1])]
    return _cuda.to_device(sp.csc_array((*map(np.concatenate, (values, rows)), block.indptr * data.copies), data.shape))


def _as_fortran(data):
    return data.on_device().copy("F")


_ROWS = {
    "tall CSR, float32": (partial(_tall, np.float32), 256, 0, Repeated.on_device),
    "dense, float32": (partial(_dense, 128, np.float32), 128, 0, Repeated.on_device),
    "hashed text, float32": (_text, 256, 1, Repeated.on_device),
    "tall CSC, float32": (partial(_tall, np.float32), 256, 0, _as_csc),
    "dense, Fortran order, float32": (partial(_dense, 128, np.float32), 128, 0, _as_fortran),
    "embeddings, float32": (partial(_dense, 12288, np.float32), 256, 1, Repeated.on_device),
    "tall CSR, float64": (partial(_tall, np.float64), 256, 0, Repeated.on_device),
    "dense, float64": (partial(_dense, 128, np.float64), 128, 0, Repeated.on_device),
}


def section(scale):
    header = "X", "size", "cgpu", "a device copy of X", "cuSPARSE, `S @ X` alone", "dense Gaussian", "check"
    return Section("The product", header, {name: partial(_row, *row, scale) for name, row in _ROWS.items()}, 0.2)
