"""Whole fits on a GPU. X repeats a block of samples, so the CPU can check each result on that block alone."""

import functools
import importlib.util
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
import scipy.sparse.linalg
from sklearn import decomposition, svm
from sklearn.metrics.pairwise import rbf_kernel

import cgpu
from bench.cases import as_features, decaying, svm_objective, tf_idf, topical_text
from bench.gpu.inputs import NONZEROS, Repeated, cells, shrunk
from bench.gpu.report import Section, beside, duration, relative_difference, require, timed, warm_seconds
from bench.linalg import planted
from cgpu import estimators
from cgpu._base.matrix import to_host

_PROGRAMMES = 12
_LEAST_IN_A_BLOCK = 60


class Fit(NamedTuple):
    data: Repeated
    run: Callable
    """It takes X and a backend's name."""
    check: Callable
    """It takes the result of `run`, and gives the error in words, or raises."""
    others: tuple[tuple[str, Callable], ...] = ()
    """The name of each thing that a user might run on the GPU instead, and a function of X that runs it."""


@functools.cache
def _cells(scale):
    genes = shrunk(16_791, scale, _LEAST_IN_A_BLOCK)
    return cells(shrunk(3000, scale, _LEAST_IN_A_BLOCK), genes, _components(_PROGRAMMES, scale), max(200, genes / 7))


@functools.cache
def _text(scale):
    shape = shrunk(10_000, scale, _LEAST_IN_A_BLOCK), shrunk(50_000, scale, _LEAST_IN_A_BLOCK)
    counts, labels = topical_text(*shape, shrunk(190, scale, 10))
    return tf_idf(counts).astype(np.float32), labels


def _log_cells(scale):
    return as_features("pbmc_facs", _cells(scale)[0]).astype(np.float32)


def _dense(scale):
    return decaying(shrunk(4000, scale, _LEAST_IN_A_BLOCK), shrunk(1000, scale, 12), 0.5).astype(np.float32)


def _components(k, scale):
    return shrunk(k, scale, 3)


def _cuml(name, run):
    """A row for cuML's class of that name, if cuML is installed."""
    if not importlib.util.find_spec("cuml"):
        return ()
    return ((f"cuML's `{name}`", lambda X: run(getattr(importlib.import_module("cuml"), name), X)),)


def _svds(k, X):
    return importlib.import_module("cupyx.scipy.sparse.linalg").svds(X, k)


def _by_covariance(k, X):
    centred = X - X.mean(axis=0)
    return centred @ np.linalg.eigh(centred.T @ centred)[1][:, -k:]


def _singular_values(kind, make_block, k, scale):
    data, k = Repeated.of(block := make_block(scale), NONZEROS * scale), _components(k, scale)

    def run(X, backend):
        model = kind(k, random_state=0, backend=backend)
        return model, model.fit_transform(X)

    def check(result):
        model, scores = result
        if kind is estimators.PCA:
            exact = decomposition.PCA(k, svd_solver="arpack").fit(block.astype(float)).singular_values_
        else:
            exact = np.sort(scipy.sparse.linalg.svds(block.astype(float), k, return_singular_vectors=False))[::-1]
        last = block @ model.components_.T - getattr(model, "mean_", np.zeros(block.shape[1])) @ model.components_.T
        require("scores off by", relative_difference(to_host(scores[-len(last) :]), last), 1e-3)
        return require("values off by", np.abs(model.singular_values_ / (exact * data.copies**0.5) - 1).max(), 2e-4)

    others = _cuml(kind.__name__, lambda kind, X: kind(n_components=k).fit_transform(X))
    if not sp.issparse(block):
        others += (("CuPy, covariance and `eigh`", functools.partial(_by_covariance, k)),)
    elif kind is estimators.TruncatedSVD:
        others += (("CuPy's `svds`", functools.partial(_svds, k)),)
    return Fit(data, run, check, others)


def nmf_error(X, W, H, loss):
    """`reconstruction_err_` of a CSR without repeats, computed afresh."""
    W, H, entries = W.astype(float), H.astype(float), X.astype(float).tocoo()
    fitted = np.einsum("ij,ij->i", W[entries.row], H.T[entries.col])
    if loss == "frobenius":
        return np.sqrt(entries.data @ (entries.data - 2 * fitted) + np.vdot(W.T @ W, H @ H.T))
    return np.sqrt(2 * (entries.data @ (np.log(entries.data / fitted) - 1) + W.sum(axis=0) @ H.sum(axis=1)))


def _nmf(loss, scale):
    """Two right fits may end in different local optima, so a fit is right if the CPU cannot improve on it."""
    block = _log_cells(scale) if loss == "frobenius" else _cells(scale)[0]
    data, options = Repeated.of(block, NONZEROS * scale), {"n_components": _components(_PROGRAMMES, scale)}

    def run(X, backend):
        model = estimators.NMF(beta_loss=loss, random_state=0, backend=backend, **options)
        return model, model.fit_transform(X)

    def check(result):
        W, H = to_host(result[1][-block.shape[0] :]), result[0].components_
        error = nmf_error(block, W, H, loss)
        require("reported error off by", abs(result[0].reconstruction_err_ / (error * data.copies**0.5) - 1), 1e-4)
        more = estimators.NMF(init="custom", beta_loss=loss, tol=0, max_iter=10, backend="numpy", **options)
        gain = 1 - more.fit(block, W=W, H=H).reconstruction_err_ / error
        return f"{result[0].n_iter_} iterations; " + require("ten more on the CPU gain", gain, 1e-3)

    return Fit(data, run, check)


def _svm(scale):
    """C is divided by the number of copies, which makes it the problem of one block at C = 1."""
    block, labels = _text(scale)
    data = Repeated.of(block, NONZEROS * scale)
    y, C = np.tile(labels, data.copies), 1 / data.copies

    def check(model):
        least = svm_objective(svm.LinearSVC(tol=1e-8).fit(block, labels), block, labels)
        return require("objective over LIBLINEAR's by", svm_objective(model, block, labels) / least - 1, 1e-4)

    return Fit(data, lambda X, backend: estimators.LinearSVC(C=C, random_state=0, backend=backend).fit(X, y), check)


def _least_squares(condition, other, scale):
    A, b, exact = planted(shrunk(4000, scale, _LEAST_IN_A_BLOCK), shrunk(128, scale, 8), condition, 0)
    data = Repeated.of(A, NONZEROS * scale)
    b = np.tile(b, data.copies)

    def check(x):
        return require("x off by", np.linalg.norm(to_host(x) - exact), 1e-14 * max(condition, 100))

    others = ((other[0], lambda X: other[1](X, np.asarray(b, like=X))),)
    return Fit(data, lambda X, backend: cgpu.linalg.lstsq(X, b, seed=0, backend=backend).x, check, others)


def _by_qr(X, b):
    Q, R = np.linalg.qr(X)
    return np.linalg.solve(R, Q.T @ b)


def _fourier_features(scale):
    data, size = Repeated.of(block := _text(scale)[0], NONZEROS * scale), 512

    def check(Z):
        last = to_host(Z[-_LEAST_IN_A_BLOCK:])
        errors = last @ last.T - rbf_kernel(block[-_LEAST_IN_A_BLOCK:], gamma=1)
        return require("kernel off by", np.sqrt(np.mean(np.square(errors))), 1.5 / size**0.5)

    model = functools.partial(estimators.FourierFeatures, n_components=size, random_state=0)
    return Fit(data, lambda X, backend: model(backend=backend).fit_transform(X), check)


_NORMAL_EQUATIONS = "CuPy, normal equations", lambda X, b: np.linalg.solve(X.T @ X, X.T @ b)
FITS = {
    "PCA of cells, k = 50": functools.partial(_singular_values, estimators.PCA, _log_cells, 50),
    "NMF of cells, k = 12": functools.partial(_nmf, "frobenius"),
    "NMF of counts, k = 12": functools.partial(_nmf, "kullback-leibler"),
    "linear SVM on text": _svm,
    "LSA of text, k = 100": functools.partial(
        _singular_values, estimators.TruncatedSVD, lambda scale: _text(scale)[0], 100
    ),
    "dense PCA, k = 50": functools.partial(_singular_values, estimators.PCA, _dense, 50),
    "least squares, condition 3": functools.partial(_least_squares, 3, _NORMAL_EQUATIONS),
    "least squares, condition 1e10": functools.partial(_least_squares, 1e10, ("CuPy, QR", _by_qr)),
    "Fourier features of text, 512": _fourier_features,
}


def _row(title, scale, timed_fits):
    fit = FITS[title](scale)
    X = fit.data.on_device()
    result, first = timed(on_device := functools.partial(fit.run, X, "cuda"))
    check, seconds = fit.check(result), warm_seconds(on_device, rounds=5, budget=2)
    others = [f"{name}: {beside(lambda run=run: functools.partial(run, X), seconds)}" for name, run in fit.others]
    from_host = functools.partial(fit.run, fit.data.on_host(), "cuda")
    timed_fits[title] = seconds, warm_seconds(from_host, rounds=3, budget=2)
    return [str(fit.data), *map(duration, (first, *timed_fits[title])), "; ".join(others), check]


def section(scale, timed_fits):
    """It notes each fit's seconds in `timed_fits`, for `cpu_section`."""
    header = "fit", "size", "first call", "X on the device", "X on the host", "others on the GPU", "check"
    return Section(
        "Whole fits", header, {each: functools.partial(_row, each, scale, timed_fits) for each in FITS}, 0.35
    )


def _cpu_row(title, scale, timed_fits):
    fit = FITS[title](scale)
    call = functools.partial(fit.run, fit.data.on_host(), "numba")
    call()  # it compiles
    seconds = warm_seconds(call, rounds=3, budget=2)
    return [duration(seconds), *(f"{seconds / each:.3g}x" for each in timed_fits.get(title, ()))]


def cpu_section(scale, timed_fits):
    header = "fit", "cgpu on the CPU", "over X on the device", "over X on the host"
    rows = {each: functools.partial(_cpu_row, each, scale, timed_fits) for each in FITS}
    return Section("The same on the CPU", header, rows, 0.15)
