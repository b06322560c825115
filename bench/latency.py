"""Calls that are mostly overhead, beside scikit-learn's: python -m bench latency [FIGURE ...]. It needs CGPU_DATA."""

import pickle
import warnings
from functools import partial

import numpy as np
from sklearn import decomposition, kernel_approximation, random_projection, svm
from sklearn.base import clone, is_classifier

from bench import large_inputs
from bench.cases import Case, corpus, counts_of, random_text, tf_idf
from bench.contenders import with_cgpu, with_scipy
from bench.timing import in_turns, median_seconds, run_chosen
from cgpu import estimators

_KL = {"beta_loss": "kullback-leibler", "solver": "mu"}


def _pairs():
    """Each with its data, our estimator and scikit-learn's nearest one."""
    hashed, k1b, counts = tf_idf(random_text(500, 2**21, 150)), corpus("k1b")[0], counts_of("k1b")[0]
    sparse_projection = random_projection.SparseRandomProjection(256, dense_output=True)
    yield "2²¹ hashed, 50 classes", hashed, estimators.LinearSVC(), svm.LinearSVC()
    yield "2²¹ hashed, 50 classes", hashed, estimators.SketchedSVC(), svm.LinearSVC()
    yield "2²¹ hashed, k = 100", hashed, estimators.TruncatedSVD(100), decomposition.TruncatedSVD(100, n_iter=0)
    yield "2²¹ hashed, k = 20", hashed, estimators.PCA(20), decomposition.PCA(20)
    yield "2²¹ hashed, m = 256", hashed, estimators.CountGaussProjection(256), sparse_projection
    yield "k1b, k = 50", k1b, estimators.SketchedPCA(50), decomposition.PCA(50)
    yield (
        "k1b, 1024",
        k1b,
        *(kind(n_components=1024) for kind in (estimators.FourierFeatures, kernel_approximation.RBFSampler)),
    )
    yield "k1b, k = 20", k1b, estimators.NMF(20), decomposition.NMF(20)
    yield "k1b's counts, k = 20", counts, estimators.NMF(20, **_KL), decomposition.NMF(20, max_iter=30, **_KL)
    yield "k1b, k = 20", k1b, estimators.ConsensusNMF(20, n_init=3), decomposition.NMF(20)
    yield "k1b, k = 20", k1b, estimators.SeparableNMF(20), decomposition.NMF(20)


def _for_one_sample(model, X):
    """The call, on a model that has been through a pickle."""
    fitted = pickle.loads(pickle.dumps(clone(model).set_params(random_state=0).fit(X, np.arange(X.shape[0]) % 50)))
    if hasattr(fitted, "max_iter"):
        fitted.max_iter = type(model)(2).max_iter  # a short fit must not shorten `transform`
    return partial(fitted.predict if is_classifier(fitted) else fitted.transform, X[[3]])


def one_sample():
    print("| estimator | data | cgpu | scikit-learn | ratio |\n" + "|---" * 5 + "|")
    for data, X, *models in _pairs():
        calls = [_for_one_sample(model, X) for model in models]
        ours, theirs = np.median([[1e3 * median_seconds(call, 41, 0.5) for call in calls] for _ in range(3)], axis=0)
        name, other = (type(model).__name__ for model in models)
        named = f", `{other}`" * (name != other)
        print(f"| `{name}` | {data} | {ours:.3g} ms | {theirs:.4g} ms{named} | {theirs / ours:.1f}x |", flush=True)


def after_a_pause():
    """The product with m = 256 and a new seed, beside SciPy's CountSketch and a Gaussian. Each call follows a pause."""
    k1b, hashed = counts_of("k1b")[0], large_inputs.hashed_text(500_000)[0]
    print("| text | dtype | cgpu | SciPy | ratio |\n" + "|---" * 5 + "|")
    for name, X in (("k1b", k1b), ("made-up, 25k x 75k", corpus("synthetic")[0]), ("large", hashed)):
        for dtype in ("float64", "float32"):
            case = Case(X.astype(dtype), 256, axis=1)
            ours, theirs = in_turns({0: with_cgpu(case), 1: with_scipy(case)}, 15)[0].values()
            print(f"| {name} | {dtype} | {ours:.3g} s | {theirs:.3g} s | {theirs / ours:.1f}x |", flush=True)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    run_chosen([one_sample, after_a_pause])
