"""Anchors, the SVM, PCA and Fourier features: python -m bench.applications [FIGURE ...]. It needs CGPU_DATA."""

import warnings
from functools import partial

import numpy as np
import scipy.sparse as sp
from sklearn.decomposition import PCA
from sklearn.metrics.pairwise import rbf_kernel
from sklearn.model_selection import train_test_split
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler, normalize
from sklearn.svm import LinearSVC

from bench import on_the_kernels
from bench.cases import corpus, decaying, features_of, random_text
from bench.text import peak_megabytes
from bench.timing import compare, run_chosen
from cgpu.estimators import FourierFeatures, SeparableNMF, SketchedPCA, SketchedSVC


def objective(model, X, y, C=1.0, weights=1.0):
    """LinearSVC's, summed over the classes."""
    signs = np.where(np.asarray(y)[:, None] == model.classes_[-len(model.coef_) :], 1, -1)
    slack = np.maximum(0, 1 - signs * (X @ model.coef_.T + model.intercept_))
    return (np.square(model.coef_).sum() + np.square(model.intercept_).sum()) / 2 + C * (weights * slack**2).sum()


def search():
    X = corpus("k1b")[0]
    calls = {f"k = {k}": partial(SeparableNMF(k, random_state=0).fit, X) for k in (10, 50)}
    compare('"auto", k1b', calls, lambda model: model.relative_error_)


def dense_problem():
    X, rng = decaying(20_000, 2048, 0.5), np.random.default_rng(1)
    scores = X @ rng.standard_normal(X.shape[1])
    return X, scores + 0.3 * scores.std() * rng.standard_normal(len(X)) > 0


def svm_speed():
    problems = {name: partial(corpus, name) for name in ("k1b", "tr11", "classic3", "reuters", "synthetic")}
    for name, make in (problems | {"dense": dense_problem}).items():
        X, y = make()
        for C in (1.0,) if name == "dense" else (1.0, 100.0):
            models = {
                "cgpu": SketchedSVC(C=C, refine=True, random_state=0),
                "LinearSVC": LinearSVC(C=C, random_state=0),
            }
            calls = {label: partial(model.fit, X, y) for label, model in models.items()}
            compare(f"SVM, {name}, {X.size} entries, C = {C:g}", calls, partial(objective, X=X, y=y, C=C), turns=3)


def scaled_pca():
    """On log-normalised counts. The error is the largest of a singular value, relative to the dense answer's."""
    X = features_of("pbmc_facs")
    dense = StandardScaler().fit_transform(X.toarray())
    exact = np.sqrt(np.linalg.eigvalsh(dense @ dense.T)[::-1][:50])
    del dense
    calls = {
        "cgpu": lambda: SketchedPCA(50, scale=True, random_state=0).fit(X),
        "StandardScaler and PCA": lambda: make_pipeline(StandardScaler(), PCA(50, random_state=0)).fit(X.toarray())[-1],
        "the same on sparse X": lambda: make_pipeline(StandardScaler(with_mean=False), PCA(50, random_state=0)).fit(X)[
            -1
        ],
    }
    compare(f"scaled PCA, {X.shape}", calls, lambda model: np.abs(model.singular_values_ / exact - 1).max(), turns=3)
    size = sum(each.nbytes for each in (X.data, X.indices, X.indptr))
    print(f"extra memory: {peak_megabytes(calls['cgpu']) * 1e6 / size:.2f} times the sparse X")


def fourier_limits():
    one_hot = sp.eye_array(1500, 50_000, format="csr")
    Z = FourierFeatures(n_components=1024, random_state=0).fit_transform(one_hot)
    worst = np.abs(Z @ Z.T - rbf_kernel(one_hot, gamma=1)).max()
    print(f"1500 one-hot rows, 1024 features: the worst kernel value is off by {worst:.3f}")
    X, model = (
        normalize(random_text(25_000, 2**20, 125, np.float32)),
        FourierFeatures(n_components=4096, random_state=0),
    )
    result_megabytes = model.fit_transform(X).nbytes // 10**6
    beyond = peak_megabytes(lambda: model.set_params(random_state=1).fit_transform(X)) - result_megabytes
    print(f"25,000 texts of 2^20 features: {beyond} MB beyond the result, with {model.operator_}")


def svm_accuracy():
    for name in ("classic3", "k1b", "tr11"):
        X, unseen, y, truth = train_test_split(*corpus(name), random_state=0)
        models = (
            SketchedSVC(random_state=0),
            SketchedSVC(refine=True, random_state=0),
            LinearSVC(random_state=0),
        )
        print(f"| {name} |", *(f"{model.fit(X, y).score(unseen, truth):.3f} |" for model in models))


if __name__ == "__main__":
    on_the_kernels()
    warnings.simplefilter("ignore")
    run_chosen([search, svm_speed, scaled_pca, fourier_limits, svm_accuracy])
