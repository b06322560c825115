"""Whole jobs beside what a user would run instead: python -m bench.jobs [JOB ...]. It needs CGPU_DATA.

Each row gives the first call in this process, the warm one, the peer's time, and a measure of both results. With an
empty NUMBA_CACHE_DIR and one job at a time, the first call includes its compiling.
"""

import statistics
import sys
import warnings
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy.io
import scipy.sparse.linalg
from sklearn import decomposition, svm
from sklearn.kernel_approximation import RBFSampler
from sklearn.metrics import normalized_mutual_info_score
from sklearn.metrics.pairwise import euclidean_distances, rbf_kernel
from sklearn.random_projection import GaussianRandomProjection

import cgpu
from bench.applications import objective
from bench.cases import corpus, counts_of, features_of
from bench.general_nmf import how_settled
from bench.timing import timed
from cgpu import estimators

_PEER_SECONDS = 4  # after which the peer is not run again


@dataclass(frozen=True)
class Job:
    ours: Callable
    peer: Callable
    measure: Callable
    """Of a result, as text."""


def _both(ours, peer, run, measure):
    return Job(lambda: run(ours), lambda: run(peer), measure)


def _fitted(model, X):
    return model, model.fit_transform(X)


def projection(name):
    exact = euclidean_distances((X := features_of(name))[:500], squared=True) + np.eye(500)

    def measure(Z):
        errors = (euclidean_distances(Z[:500], squared=True) + np.eye(500) - exact)[exact > 0.1] / exact[exact > 0.1]
        return f"distances off by {errors.std():.3f}"

    kinds = estimators.CountGaussProjection, GaussianRandomProjection
    return _both(*kinds, lambda kind: kind(256, random_state=0).fit_transform(X), measure)


def fourier(name):
    exact = rbf_kernel((X := features_of(name))[:1000], gamma=1)
    return _both(
        estimators.FourierFeatures, RBFSampler, lambda kind: kind(n_components=4096, random_state=0).fit_transform(X),
        lambda Z: f"kernel off by {np.sqrt(np.mean(np.square(Z[:1000] @ Z[:1000].T - exact))):.4f}",
    )  # fmt: skip


def _singular_values(ours, peer, X, k, exact):
    return _both(
        ours, peer, lambda kind: _fitted(kind(k, random_state=0), X)[0],
        lambda model: f"values off by {np.abs(model.singular_values_ / exact - 1).max():.0e}",
    )  # fmt: skip


def pca(name):
    exact = decomposition.PCA(50, svd_solver="arpack").fit(X := features_of(name)).singular_values_
    return _singular_values(estimators.PCA, decomposition.PCA, X, 50, exact)


def lsa(name):
    exact = scipy.sparse.linalg.svds(X := features_of(name), 100, return_singular_vectors=False)[::-1]
    return _singular_values(estimators.TruncatedSVD, decomposition.TruncatedSVD, X, 100, exact)


def least_squares(_):
    rng = np.random.default_rng(0)
    A, b = rng.standard_normal((200_000, 128)), rng.standard_normal(200_000)
    return Job(
        lambda: cgpu.linalg.lstsq(A, b, seed=0).x,
        lambda: np.linalg.lstsq(A, b)[0],
        lambda x: f"residual {np.linalg.norm(A @ x - b):.6f}",
    )


def nmf(name, k):
    X = features_of(name)

    def measure(result):
        cosine, kept = how_settled(X, result[1], result[0].components_)
        return f"error {result[0].reconstruction_err_:.2f}, cosine {cosine:.3f}, {kept:.1%} kept"

    return _both(estimators.NMF, decomposition.NMF, lambda kind: _fitted(kind(k, random_state=0), X), measure)


def kl(name, k):
    X, labels = counts_of(name)

    def measure(result):
        model, main = result[0], (result[1] * result[0].components_.sum(axis=1)).argmax(axis=1)
        score = "" if labels is None else f", NMI {normalized_mutual_info_score(labels, main):.2f}"
        return f"error {model.reconstruction_err_:.1f}{score}"

    options = {"beta_loss": "kullback-leibler", "solver": "mu", "random_state": 0}
    return _both(estimators.NMF, decomposition.NMF, lambda kind: _fitted(kind(k, **options), X), measure)


def consensus(name, k):
    """The peer's loop does not even cluster its factors."""
    X = features_of(name)
    return Job(
        lambda: [estimators.ConsensusNMF(k, random_state=0).fit(X)],
        lambda: [decomposition.NMF(k, init="random", random_state=seed).fit(X) for seed in range(20)],
        lambda models: f"error {np.median([model.reconstruction_err_ for model in models]):.2f}",
    )


def linear_svm(name):
    X, y = corpus(name)
    return _both(
        estimators.LinearSVC, svm.LinearSVC, lambda kind: kind(random_state=0).fit(X, y),
        lambda model: f"objective {objective(model, X, y):.5g}",
    )  # fmt: skip


JOBS = [
    (projection, "k1b"), (fourier, "k1b"), (pca, "k1b"), (lsa, "k1b"), (lsa, "reuters"), (least_squares, "synthetic"),
    (nmf, "k1b", 20), (nmf, "reuters", 15), (nmf, "pbmc_facs", 12), (kl, "classic3", 3), (kl, "k1b", 20),
    (kl, "pbmc_facs", 12), (consensus, "k1b", 20), (linear_svm, "k1b"), (linear_svm, "reuters"),
]  # fmt: skip


def row(make, *arguments):
    job, ours, theirs = make(*arguments), [], []
    first = timed(job.ours)[1]
    for _ in range(3):
        result, seconds = timed(job.ours)
        ours.append(seconds)
        if sum(theirs) < _PEER_SECONDS:
            expected, seconds = timed(job.peer)
            theirs.append(seconds)
    warm, peer = statistics.median(ours), statistics.median(theirs)
    times = f"{first:.2g} s | {warm:.2g} s | {peer:.3g} s | {peer / warm:.1f}x"
    data = ", k = ".join(map(str, arguments))
    return f"| {make.__name__.replace('_', ' ')} | {data} | {times} | {job.measure(result)} | {job.measure(expected)} |"


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    print("| job | data | first call | warm | peer | peer / warm | our result | the peer's |\n" + "|---" * 8 + "|")
    for make, *arguments in JOBS:
        if len(sys.argv) == 1 or {make.__name__, f"{make.__name__}:{arguments[0]}"} & set(sys.argv):
            print(row(make, *arguments), flush=True)
