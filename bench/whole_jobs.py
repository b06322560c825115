"""The whole jobs that `python -m bench jobs` times. Each has a peer and a check."""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse as sp
import scipy.sparse.linalg
from sklearn import decomposition, random_projection, svm
from sklearn.kernel_approximation import RBFSampler
from sklearn.metrics import normalized_mutual_info_score
from sklearn.metrics.pairwise import euclidean_distances, rbf_kernel

import cgpu
from bench import cases, large_inputs
from bench.cases import svm_objective
from bench.general_nmf import how_settled, solver_for
from bench.linalg import by_normal_equations, planted
from cgpu import estimators

# The samples, the features and the mean entries in a row of each public data set, which its stand-in copies.
SHAPES = {
    "k1b": (2340, 21839, 150),
    "reuters": (7770, 8315, 44),
    "classic3": (3891, 4303, 45),
    "pbmc_facs": (3774, 16791, 716),
    "many cells": (10_000, 16791, 716),
    "hashed text": (10_000, 100_000, 150),
}
LARGE = {"many cells": lambda: large_inputs.cells(100_000), "hashed text": lambda: large_inputs.hashed_text(500_000)}
_FEWEST = 130  # samples or features, so that every job's k fits
_SAMPLED_ROWS = 1000  # among which distances and kernel values are checked


@dataclass(frozen=True)
class Inputs:
    """The public data sets in CGPU_DATA or, given a `scale`, made-up stand-ins with so many times their samples."""

    scale: float | None = None

    def _shape(self, samples, features):
        scale = self.scale or 1
        return max(_FEWEST, int(samples * scale)), min(features, max(_FEWEST, int(features * scale)))

    def counts(self, name):
        if self.scale is None:
            return LARGE[name]() if name in LARGE else cases.counts_of(name)
        *shape, length = SHAPES[name]
        return cases.topical_text(*self._shape(*shape), max(5, length * min(1, self.scale) ** 0.5))

    def features(self, name):
        """TF-IDF, or for cells the log-normalised counts; and the labels."""
        if name == "dense":
            X = cases.decaying(*self._shape(50_000, 1000), 0.5)
            scores = X @ np.cos(np.arange(X.shape[1]))
            return X, scores + 0.3 * scores.std() * np.random.default_rng(1).standard_normal(len(X)) > 0
        if name == "embeddings":
            return np.random.default_rng(0).standard_normal(self._shape(20_000, 12288), np.float32), None
        counts, labels = self.counts(name)
        return cases.as_features("pbmc_facs" if name == "many cells" else name, counts), labels

    def sparse_least_squares(self):
        n, d = self._shape(10**7 if self.scale is None else 10**5, 256)
        A, x = cases.random_csr(np.random.default_rng(0).poisson(10, n), d), np.cos(np.arange(d))
        return A, A @ x, x

    def least_squares(self, condition):
        """A condition of None gives a large sparse problem."""
        if condition is None:
            return self.sparse_least_squares()
        return planted(*self._shape(200_000, 128), condition, 1e-6)


@dataclass(frozen=True)
class Job:
    ours: Callable
    peer: Callable
    error: Callable
    """Of a result; less is better."""
    wording: str
    """The format in which the error is given."""
    margin: float = 0.0
    least_told: float = 0.0
    """Our error may be above the peer's by the share `margin`, and errors under `least_told` count as equal."""
    settling: Callable | None = None
    """Of a result: what `how_settled` gives, and any further words."""

    def is_equal(self, ours, theirs):
        return ours <= max(self.least_told, (1 + self.margin) * theirs)


def _transforming(ours, peer, X, peer_options=(), **options):
    """Both calls, for two classes that take the same options. Each gives the model and the transformed X."""

    def fitted(kind, **more):
        model = kind(random_state=0, **options, **more)
        return model, model.fit_transform(X)

    return lambda: fitted(ours), lambda: fitted(peer, **dict(peer_options))


def projection(inputs, name, peer=random_projection.GaussianRandomProjection):
    X = inputs.features(name)[0]

    def error(result):
        exact, found = (euclidean_distances(each[:_SAMPLED_ROWS], squared=True) for each in (X, result[1]))
        is_apart = exact > 0.05 * exact.max()
        return np.sqrt(np.mean(np.square(found[is_apart] / exact[is_apart] - 1)))

    calls = _transforming(estimators.CountGaussProjection, peer, X, n_components=256)
    return Job(*calls, error, "distances off by {:.3f}", margin=0.15)


def fourier_features(inputs, name):
    X = inputs.features(name)[0]

    def error(result):
        Z = result[1][:_SAMPLED_ROWS]
        return np.sqrt(np.mean(np.square(Z @ Z.T - rbf_kernel(X[:_SAMPLED_ROWS], gamma=1))))

    calls = _transforming(estimators.FourierFeatures, RBFSampler, X, n_components=4096)
    return Job(*calls, error, "kernel off by {:.4f}", margin=0.15)


def _by_singular_values(calls, find_exact):
    exact = functools.cache(find_exact)

    def error(result):
        return np.abs(result[0].singular_values_ / exact() - 1).max()

    return Job(*calls, error, "values off by {:.0e}", least_told=1e-4)


def pca(inputs, name):
    X = inputs.features(name)[0]
    return _by_singular_values(
        _transforming(estimators.PCA, decomposition.PCA, X, n_components=50),
        lambda: decomposition.PCA(50, svd_solver="arpack" if sp.issparse(X) else "full").fit(X).singular_values_,
    )


def lsa(inputs, name):
    X = inputs.features(name)[0]
    return _by_singular_values(
        _transforming(estimators.TruncatedSVD, decomposition.TruncatedSVD, X, n_components=100),
        lambda: np.sort(scipy.sparse.linalg.svds(X, 100, return_singular_vectors=False))[::-1],
    )


def large_svd(inputs, name, kind):
    """There is no time for the exact values, so the error is the share of the variance that the scores leave."""
    X = inputs.features(name)[0]
    calls = _transforming(getattr(estimators, kind), getattr(decomposition, kind), X, n_components=50)
    return Job(*calls, lambda result: 1 - result[0].explained_variance_ratio_.sum(), "leaves {:.5f}", margin=1e-5)


def large_nmf(inputs, name, k, loss, peer_iterations):
    """scikit-learn's 200 iterations would take up to an hour, so it is stopped early where the row says so."""
    X, limit = (inputs.features if loss == "frobenius" else inputs.counts)(name)[0], {"max_iter": peer_iterations}
    options = {"n_components": k, "beta_loss": loss, "solver": solver_for(loss)}
    calls = _transforming(estimators.NMF, decomposition.NMF, X, limit, **options)
    return Job(*calls, lambda result: result[0].reconstruction_err_, "error {:.2f}", margin=5e-4)


def _by_lapack(A, b):
    return np.linalg.lstsq(A, b, rcond=1e-15)[0]


def least_squares(inputs, condition, peer):
    """A backward stable solver's error varies tenfold by chance."""
    A, b, exact = inputs.least_squares(condition)
    return Job(
        lambda: cgpu.linalg.lstsq(A, b, seed=0).x, lambda: peer(A, b),
        lambda x: np.linalg.norm(x - exact), "x off by {:.0e}", margin=9, least_told=1e-13,
    )  # fmt: skip


def nmf(inputs, name, k, loss="frobenius"):
    """Two local optima are never quite equal. For the likelihood, ours must be no worse."""
    X, labels = inputs.features(name) if loss == "frobenius" else inputs.counts(name)

    def settling(result):
        model, W = result
        main, words = (W * model.components_.sum(axis=1)).argmax(axis=1), ""
        if loss != "frobenius" and labels is not None:
            words = f", NMI {normalized_mutual_info_score(labels, main):.2f}"
        return *how_settled(X, W, model.components_, loss), words

    calls = _transforming(estimators.NMF, decomposition.NMF, X, n_components=k, beta_loss=loss, solver=solver_for(loss))
    margin = 5e-4 if loss == "frobenius" else 1e-5
    return Job(*calls, lambda result: result[0].reconstruction_err_, "error {:.2f}", margin, settling=settling)


def consensus(inputs, name, k):
    """The peer's loop does not even cluster its factors."""
    X = inputs.features(name)[0]
    return Job(
        lambda: [estimators.ConsensusNMF(k, random_state=0).fit(X)],
        lambda: [decomposition.NMF(k, init="random", random_state=seed).fit(X) for seed in range(20)],
        lambda models: np.median([model.reconstruction_err_ for model in models]), "error {:.2f}", margin=1e-3,
    )  # fmt: skip


def linear_svm(inputs, name):
    X, y = inputs.features(name)
    return Job(
        lambda: estimators.LinearSVC(random_state=0).fit(X, y),
        lambda: svm.LinearSVC(random_state=0).fit(X, y),
        lambda model: svm_objective(model, X, y), "objective {:.5g}", margin=1e-4,
    )  # fmt: skip


class Row(NamedTuple):
    job: str
    data: str
    peer: str
    make: Callable
    """It takes the `Inputs`, and gives the `Job`."""

    @property
    def title(self):
        return f"{self.job}, {self.data}"


def _row(job, data, peer, make, *arguments):
    return Row(job, data, peer, lambda inputs: make(inputs, *arguments))


_SPARSE_PROJECTION = functools.partial(random_projection.SparseRandomProjection, dense_output=True)
_KL = "kullback-leibler"
ROWS = [
    _row("PCA", "large cells", "`PCA`", large_svd, "many cells", "PCA"),
    _row("NMF", "large cells, k = 12", "`NMF`", large_nmf, "many cells", 12, "frobenius", 200),
    _row("NMF of counts", "large cells, k = 12", "`NMF`, `mu`, 10 iterations", large_nmf, "many cells", 12, _KL, 10),
    _row("projection", "large text", "`SparseRandomProjection`", projection, "hashed text", _SPARSE_PROJECTION),
    _row("LSA", "large text, k = 50", "`TruncatedSVD`", large_svd, "hashed text", "TruncatedSVD"),
    _row("NMF", "large text, k = 20", "`NMF`, 20 iterations", large_nmf, "hashed text", 20, "frobenius", 20),
    _row("linear SVM", "large text", "`LinearSVC`", linear_svm, "hashed text"),
    _row("least squares", "large sparse", "normal equations", least_squares, None, by_normal_equations),
    _row("projection", "k1b", "`GaussianRandomProjection`", projection, "k1b"),
    _row("projection", "reuters", "`SparseRandomProjection`", projection, "reuters", _SPARSE_PROJECTION),
    _row("projection", "dense 20k x 12288", "`GaussianRandomProjection`", projection, "embeddings"),
    _row("Fourier features", "k1b", "`RBFSampler`", fourier_features, "k1b"),
    _row("PCA", "k1b", "`PCA`", pca, "k1b"),
    _row("PCA", "pbmc_facs", "`PCA`", pca, "pbmc_facs"),
    _row("PCA", "dense 50k x 1000", "`PCA`", pca, "dense"),
    _row("LSA", "k1b", "`TruncatedSVD`", lsa, "k1b"),
    _row("LSA", "reuters", "`TruncatedSVD`", lsa, "reuters"),
    _row("least squares", "condition 3", "normal equations", least_squares, 3, by_normal_equations),
    _row("least squares", "condition 10¹⁰", "`numpy.linalg.lstsq`", least_squares, 1e10, _by_lapack),
    _row("NMF", "k1b, k = 20", "`NMF`", nmf, "k1b", 20),
    _row("NMF", "reuters, k = 15", "`NMF`", nmf, "reuters", 15),
    _row("NMF", "pbmc_facs, k = 12", "`NMF`", nmf, "pbmc_facs", 12),
    _row("NMF of counts", "classic3, k = 3", "`NMF`, `mu`", nmf, "classic3", 3, _KL),
    _row("NMF of counts", "k1b, k = 20", "`NMF`, `mu`", nmf, "k1b", 20, _KL),
    _row("NMF of counts", "pbmc_facs, k = 12", "`NMF`, `mu`", nmf, "pbmc_facs", 12, _KL),
    _row("consensus", "k1b, k = 20", "20 fits of `NMF`", consensus, "k1b", 20),
    _row("linear SVM", "k1b", "`LinearSVC`", linear_svm, "k1b"),
    _row("linear SVM", "reuters", "`LinearSVC`", linear_svm, "reuters"),
    _row("linear SVM", "dense 50k x 1000", "`LinearSVC`", linear_svm, "dense"),
]
